-- One row per reason for which rows of a file are not data, such as being totals. Blank rows are not counted.
-- Inputs: <aside_table>
-- Variables: aside_table
select reason, count(*) as n_rows, min(row_id) as first_row_id
from query_table(getvariable('aside_table'))
where has_text
group by reason
order by reason
