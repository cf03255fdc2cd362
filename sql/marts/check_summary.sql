-- One row per kind of fault among the rows that a check selected, with their count, their amount and the first of them.
-- Where the study names no id, a claim's id is only its row's number, and is not shown.
-- Inputs: offending_rows
-- Variables: has_ids
with summed as (
    select
        fault,
        count(*) as n_rows,
        fsum(amount) as amount,
        min(row_id) as first_row_id,
        arg_min({'claim_id': claim_id::varchar, 'detail': detail}, row_id) as example
    from offending_rows
    group by fault
)
select
    fault,
    n_rows,
    amount,
    first_row_id,
    case when getvariable('has_ids') then example.claim_id end as claim_id,
    example.detail
from summed
order by fault
