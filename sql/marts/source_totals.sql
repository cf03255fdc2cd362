-- One row per reason for leaving rows out, and one for those that are known, with their number and the measure's total
-- on each date. Python adds these up exactly, so that the order of the source's rows cannot change a control total.
-- Inputs: record_days
-- Variables: measure, valuation_date
with daily as (
    select left_out, date, source_rows, columns([getvariable('measure')]) as amount
    from record_days
)
select
    case
        when left_out is not null then left_out
        when date is null then 'rows with no date and no amount'
        when date <= getvariable('valuation_date') then 'known'
        else 'after the valuation date'
    end as reason,
    sum(source_rows) as n_rows,
    list(coalesce(amount, 0) order by date) as amounts
from daily
where amount is not null or source_rows > 0
group by reason
order by reason
