-- One row per record that cannot be used as it stands, with its first fault.
-- Inputs: records
-- Variables: blanks_are_unchanged, has_case_reserve, has_incurred, valuation_date
with judged as (
    select
        *,
        coalesce(paid <> 0 or incurred <> 0 or case_reserve <> 0, false) as has_amount,
        case
            when claim_id is null then 'no_id'
            when not has_claim then 'no_claim'
            when accident_date is null then 'no_accident_date'
            when date is null then case when has_amount then 'no_date' end
            when date < accident_date and has_amount then 'before_accident'
            when date < accident_date then null
            when paid is null then 'blank_paid'
            when getvariable('has_incurred') and incurred is null then 'blank_incurred'
            when getvariable('has_case_reserve') and case_reserve is null
                then if(getvariable('blanks_are_unchanged'), 'unchanged_case_reserve', 'blank_case_reserve')
        end as fault
    from records
    where left_out is null and (date is null or date <= getvariable('valuation_date'))
)
select
    fault,
    row_id,
    claim_id,
    paid as amount,
    concat_ws(', ', 'dated ' || date, 'accident ' || accident_date) as detail
from judged
where fault is not null
