-- One row per row that was set aside, with its first fault, and its payments and accident where they can be read.
-- Inputs: records, rows_set_aside
-- Variables: amounts_are_to_date
with first_faults as (
    select section, row_id, arg_min({'reason': reason, 'detail': detail}, rowid) as fault
    from rows_set_aside
    group by section, row_id
),
amounts as (
    select
        row_id,
        if(getvariable('amounts_are_to_date'), coalesce(arg_max(paid, date), max(paid)), fsum(paid)) as paid,
        min(accident_date) as accident_date
    from records
    where left_out is not null
    group by row_id
)
select section, first_faults.row_id, fault.reason, fault.detail, paid, accident_date
from first_faults
left join amounts on section = 'losses' and amounts.row_id = first_faults.row_id
order by section, first_faults.row_id
