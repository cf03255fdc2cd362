-- One row per row of the claims table that has no id, or whose id an earlier row has, with the
-- payments that a join would count again.
-- Inputs: attributes, records
-- Variables: none
with repeats as (
    select row_id, claim_id
    from attributes
    where left_out is null
    qualify claim_id is null or row_number() over (partition by claim_id order by row_id) > 1
)
select
    case when claim_id is null then 'no_id' else 'join_multiplies' end as fault,
    -1 - row_id as row_id,
    claim_id,
    (select sum(paid) from records where records.claim_id = repeats.claim_id) as amount,
    null::varchar as detail
from repeats
