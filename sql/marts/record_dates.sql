-- One row per date with a paid amount, whether or not it is left out.
-- Inputs: record_days
-- Variables: none
select distinct date
from record_days
where date is not null and records > 0
order by date
