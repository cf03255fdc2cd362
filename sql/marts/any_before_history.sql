-- One row: whether any record is left out because its origin began before history_start.
-- Inputs: record_days
-- Variables: none
select count(*) > 0 as any_before_history
from record_days
where left_out like '%history_start%'
