-- One row per origin and set of covariates in the exposure table.
-- Inputs: exposure
-- Variables: origin_months, year_shift
select
    (year(accident_date) * 12 + month(accident_date) - 1 - getvariable('year_shift'))
        // getvariable('origin_months') as origin,
    columns('^x_'),
    count(*) as records,
    count(distinct accident_date) as dates,
    fsum(policies) as policies,
    fsum(premium) as premium
from exposure
where left_out is null
group by all
order by all
