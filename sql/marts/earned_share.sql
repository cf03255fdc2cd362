-- One row: of the claims of whole origins, the share whose accident came as early in the origin's
-- period as the valuation date comes in the last one.
with placed as (
    select
        year(accident_date) * 12 + month(accident_date) - 1
            + (day(accident_date) > getvariable('valuation_day'))::integer
            - origin * getvariable('origin_months') - getvariable('year_shift') as month
    from claims
    where origin < (getvariable('valuation_month') - getvariable('year_shift')) // getvariable('origin_months')
)
select
    count(*) as claims,
    avg((month <= (getvariable('valuation_month') - getvariable('year_shift')) % getvariable('origin_months'))::integer) as share
from placed
