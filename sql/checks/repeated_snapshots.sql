-- One row per snapshot whose claim and date an earlier row has.
-- Inputs: records
-- Variables: valuation_date
select 'repeated_snapshot' as fault, row_id, claim_id, paid as amount, 'dated ' || date as detail
from records
where left_out is null and date <= getvariable('valuation_date')
qualify row_number() over (partition by claim_id, date order by row_id) > 1
