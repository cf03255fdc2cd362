-- One row per date with a paid amount that is not left out, even if it is after the valuation date.
-- `largest` is the size of that date's largest amount, and `last_accident` the latest accident among its records.
-- Inputs: record_days
-- Variables: none
select date, records, largest, last_accident
from record_days
where left_out is null and date is not null and records > 0
order by date
