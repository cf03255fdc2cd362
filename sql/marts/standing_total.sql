-- One row: the measure to date over all claims, each on its last date. The Book must tie to it.
-- Inputs: amounts
-- Variables: none
with last_records as (
    select amount
    from amounts
    qualify date = max(date) over (partition by claim)
)
select count(*) as records, coalesce(fsum(amount), 0) as amount
from last_records
