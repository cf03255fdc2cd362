-- One row, for a sample of claims: their payments, and those with the claim, date and amount of another.
-- One claim in `sample_stride` is taken.
-- Inputs: records
-- Variables: sample_stride, valuation_date
select count(*) as payments, count(*) - count(distinct (claim_id, date, paid)) as repeats
from records
where left_out is null
    and date <= getvariable('valuation_date')
    and paid <> 0
    and hash(claim_id) % getvariable('sample_stride') = 0
