-- One row per number of periods since the report, and from the report to the first record and to the first amount,
-- counting the claims that the source showed on the valuation date. A wait that had not ended by then is null.
-- A claim known only from a later record is not counted, so such records cannot decide how the source is read.
-- Inputs: first_versions
-- Variables: development_months, has_claims_table, opening_date, valuation_date, valuation_day, valuation_month
with known as (
    select
        report_date,
        case when first_date <= getvariable('valuation_date') then first_date end as first_date,
        case when first_amount_date <= getvariable('valuation_date') then first_amount_date end as first_amount_date
    from first_versions
    where report_date <= getvariable('valuation_date')
        and (getvariable('has_claims_table') or coalesce(first_date <= getvariable('valuation_date'), true))
        and coalesce(first_date > getvariable('opening_date'), true)
),
-- Each of the three dates becomes the number of periods before the valuation date, and keeps its name.
periods_back as (
    select (
        getvariable('valuation_month') - year(columns(*)) * 12 - month(columns(*)) + 1
        - (day(columns(*)) > getvariable('valuation_day'))::integer
    ) // getvariable('development_months') as '\0'
    from known
)
select
    report_date as since_report,
    report_date - first_date as until_record,
    report_date - first_amount_date as until_amount,
    count(*) as claims
from periods_back
group by all
order by all
