-- One row per reason for leaving amounts out, and one for those that are known, with the measure's total on each date.
-- Python adds these up exactly, so that the order of the source's rows cannot change a control total.
-- Inputs: record_days
-- Variables: measure, valuation_date
with daily as (
    select left_out, date, columns([getvariable('measure')]) as amount
    from record_days
)
select
    coalesce(left_out, if(date <= getvariable('valuation_date'), 'known', 'after the valuation date')) as reason,
    list(amount order by date) as amounts
from daily
where amount is not null
group by reason
order by reason
