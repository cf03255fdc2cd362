-- One row per snapshot date, with the claims it holds and the claims recorded by then.
-- Inputs: claims, records
-- Variables: valuation_date
with held as (
    select date, count(*) as claims
    from records
    where left_out is null and date <= getvariable('valuation_date')
    group by date
),
added as (
    select first_date as date, count(*) as claims from claims group by first_date
)
select date, held.claims as held, (sum(coalesce(added.claims, 0)) over (order by date))::bigint as recorded
from held
left join added using (date)
order by date
