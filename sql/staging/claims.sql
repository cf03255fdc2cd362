-- One row per claim reported by the valuation date, in an order that the source's own does not affect.
-- `rowid` is the claim's number in the marts. A claim is reported no later than its first amount.
-- Where the source lacks the unpaid claims, it is also reported no earlier than its first record, unless that
-- record opens the history. With `waits_for_amount`, records of zero do not count.
-- `accident_day` is the accident's place in its origin: 32 x whole months + day.
-- Inputs: first_versions
-- Variables: development_months, has_ids, has_text_ids, lists_unpaid_claims, opening_date, origin_months,
--     valuation_date, valuation_day, valuation_month, waits_for_amount, year_shift
with placed as (
    select
        *,
        row(*columns('^x_')) as covariates,
        case when not getvariable('lists_unpaid_claims') and first_date > getvariable('opening_date')
            then if(getvariable('waits_for_amount'), first_amount_date, first_date) end as earliest_report,
        greatest(accident_date, least(coalesce(report_date, first_date), first_amount_date), earliest_report)
            as reported,
        ((year(accident_date) * 12 + month(accident_date) - 1 - getvariable('year_shift'))
            // getvariable('origin_months'))::integer as origin,
        ((getvariable('valuation_month') - origin * getvariable('origin_months') - getvariable('year_shift'))
            // getvariable('development_months'))::integer as latest_age,
        (accident_date, reported, fingerprint, covariates) as by_content,
        length(claim_id::varchar) as by_length,
        claim_id as by_id
    from first_versions
    where (first_date is not null or (report_date is not null and getvariable('lists_unpaid_claims')))
        and (first_amount_date is not null or not getvariable('waits_for_amount'))
)
select
    claim_id,
    row_id,
    origin,
    latest_age,
    (latest_age - (
        getvariable('valuation_month') - year(reported) * 12 - month(reported) + 1
        - (day(reported) > getvariable('valuation_day'))::integer
    ) // getvariable('development_months'))::smallint as report_age,
    (32 * (year(accident_date) * 12 + month(accident_date) - 1
        - origin * getvariable('origin_months') - getvariable('year_shift')) + day(accident_date))::smallint
        as accident_day,
    accident_date,
    report_date,
    first_date,
    first_amount_date,
    columns('^x_')
from placed
where reported <= getvariable('valuation_date')
-- Keys that do not apply are left out and not made null, as each one slows the sort.
order by origin, columns(lambda name: case name
    when 'by_content' then not getvariable('has_ids')
    when 'by_length' then getvariable('has_text_ids')
    else name = 'by_id'
end)
