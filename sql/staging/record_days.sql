-- One row per date and reason for leaving records out (null for the records that are kept).
-- Inputs: records
-- Variables: none
select
    left_out,
    date,
    count(paid) as records,
    count(*) filter (starts_row) as source_rows,
    fsum(paid) as paid,
    fsum(incurred) as incurred,
    fsum(case_reserve) as case_reserve,
    greatest(max(abs(paid)), max(abs(incurred)), max(abs(case_reserve))) as largest,
    max(accident_date) as last_accident
from records
group by left_out, date
