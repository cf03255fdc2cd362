-- One row per claim, as it was first recorded.
-- Inputs: claim_versions
-- Variables: valuation_date
with versions as (
    select *, row(*columns('^x_')) as attributes from claim_versions
)
select
    * replace (
        min(first_amount_date) over (partition by claim_id) as first_amount_date,
        coalesce(
            report_date,
            min(report_date) filter (first_date <= getvariable('valuation_date')) over (partition by claim_id)
        ) as report_date
    )
from versions
qualify row_number() over (partition by claim_id order by first_date, accident_date, report_date, attributes) = 1
