-- One row, counting reported claims: those first paid in a later period than their report, those with
-- nothing paid yet, and those that have a record from before any payment.
with reported as (
    select
        first_date,
        first_amount_date,
        (getvariable('valuation_month') - year(report_date) * 12 - month(report_date) + 1)
            // getvariable('development_months') as periods_since_report,
        (getvariable('valuation_month') - year(first_date) * 12 - month(first_date) + 1)
            // getvariable('development_months') as periods_since_record
    from first_versions
    where report_date <= getvariable('valuation_date')
)
select
    count(*) filter (first_date <= getvariable('valuation_date') and periods_since_record < periods_since_report) as waited,
    count(*) filter (first_date > getvariable('valuation_date')) as waiting,
    count(*) filter (
        coalesce(first_date <= getvariable('valuation_date'), true)
        and coalesce(first_amount_date > getvariable('valuation_date'), true)
    ) as recorded_unpaid
from reported
