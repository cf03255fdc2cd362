-- One row: whether any claim id has accidents in two calendar years, as when the numbering starts again each year; and
-- whether any has both on one date, which a corrected accident date would not.
-- Inputs: records
-- Variables: none
select
    count(distinct (claim_id, year(accident_date))) > count(distinct claim_id) as any_id_reused,
    count(distinct (claim_id, date, year(accident_date))) > count(distinct (claim_id, date)) as any_reused_at_once
from records
where left_out is null
