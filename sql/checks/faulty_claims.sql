-- One row per claim whose dates are out of order or missing, with its first fault.
-- A report may follow the first amount by `report_slack_days`, where either is dated only by its period.
-- `has_covariates` says that snapshots give the covariates, which then come from the claim's first record.
-- Inputs: claims
-- Variables: has_covariates, has_report, report_slack_days, valuation_date
with judged as (
    select
        *,
        case
            when report_date < accident_date then 'reported_before_accident'
            when report_date > first_amount_date + getvariable('report_slack_days') then 'reported_after_amount'
            when getvariable('has_report') and report_date is null then 'no_report_date'
            when getvariable('has_covariates') and first_date > getvariable('valuation_date') then 'first_record_later'
        end as fault
    from claims
)
select
    fault,
    row_id,
    claim_id,
    null::double as amount,
    concat_ws(', ', 'accident ' || accident_date, 'reported ' || report_date, 'first record ' || first_date) as detail
from judged
where fault is not null
