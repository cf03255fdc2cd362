-- One row per claim whose known records disagree about its dates or covariates.
-- Inputs: claim_versions
-- Variables: origin_months, valuation_date, year_shift
with known as (
    select
        *,
        (year(accident_date) * 12 + month(accident_date) - 1 - getvariable('year_shift'))
            // getvariable('origin_months') as origin,
        lower(row(*columns('^x_'))::varchar) as covariates
    from claim_versions
    where first_date <= getvariable('valuation_date')
)
select
    case
        when min(origin) <> max(origin) then 'two_origins'
        when min(covariates) <> max(covariates) then 'covariates_change'
        else 'dates_change'
    end as fault,
    max(row_id) as row_id,
    claim_id,
    null::double as amount,
    case when min(accident_date) <> max(accident_date)
        then 'accidents ' || min(accident_date) || ' and ' || max(accident_date) end as detail
from known
group by claim_id
having min(covariates) <> max(covariates)
    or min(accident_date) <> max(accident_date)
    or min(report_date) <> max(report_date)
