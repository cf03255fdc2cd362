-- One row: the latest accident date of any record.
-- Inputs: record_days
-- Variables: none
select max(last_accident) as last_accident
from record_days
