-- One row: the claims from before the first record's period that are so old that half of them should
-- have had a record by then. `before_history` is the last evaluation date before `first_record`.
-- Inputs: claims
-- Variables: before_history, first_record
with usual as (
    select median(first_date - accident_date) as delay
    -- The limit bounds the memory that a median takes, and leaves ample claims to estimate it.
    from (from claims where accident_date > getvariable('before_history') limit 200000)
)
select count(*) as claims
from claims, usual
where accident_date <= getvariable('before_history')
    and getvariable('first_record') - accident_date > coalesce(delay, 0)
