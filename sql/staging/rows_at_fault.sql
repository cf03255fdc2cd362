-- One row per row of a source that a check's faults would set aside. A fault of a claim takes all of its rows.
-- Rows of the [claims] table are numbered -1, -2, ...
-- Inputs: fault_wordings, offending_rows, records
-- Variables: has_ids
with faults as (
    select row_id, claim_id, reason, is_of_claim, detail
    from offending_rows
    join fault_wordings using (fault)
),
described as (
    select *, concat_ws(', ', case when getvariable('has_ids') then 'claim ' || claim_id end, nullif(detail, '')) as about
    from faults
)
select row_id, reason, about
from described
union all
select distinct records.row_id, reason, about
from described
join records using (claim_id)
where is_of_claim and left_out is null
