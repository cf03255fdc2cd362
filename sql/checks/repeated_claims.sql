-- One row per row of a wide table whose id an earlier row has.
-- Inputs: losses
-- Variables: none
select 'repeated_id' as fault, row_id, claim_id, null::double as amount, null::varchar as detail
from losses
where left_out is null and claim_id is not null
qualify row_number() over (partition by claim_id order by row_id) > 1
