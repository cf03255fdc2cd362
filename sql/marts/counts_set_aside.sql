-- One row per table of the study that has rows set aside for a fault, with their number.
-- Inputs: rows_set_aside
-- Variables: none
select section, count(distinct row_id) as n_rows
from rows_set_aside
group by section
order by section
