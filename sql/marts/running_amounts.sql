-- One row per payment of a sample of claims, from each claim's third on: its incurred amount, and all paid so far.
-- One claim in `sample_stride` is taken.
-- Inputs: records
-- Variables: sample_stride, valuation_date
select incurred, sum(paid) over history as paid_to_date
from records
where left_out is null
    and date <= getvariable('valuation_date')
    and paid > 0
    and hash(claim_id) % getvariable('sample_stride') = 0
window history as (partition by claim_id order by date, paid, incurred rows unbounded preceding)
qualify count(*) over history >= 3
