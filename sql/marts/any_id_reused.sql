-- One row: whether any claim id has accidents in two calendar years, as when the numbering starts again each year.
-- Inputs: records
-- Variables: none
select count(distinct (claim_id, year(accident_date))) > count(distinct claim_id) as any_id_reused
from records
where left_out is null
