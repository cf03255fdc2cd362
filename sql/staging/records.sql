-- One row per dated amount, in any layout. A report lag becomes the last day of the period it points to.
-- Accidents before `first_accident` are left out. `first_age` is the first evaluation's age in months.
-- `starts_row` marks one record of each row of the source, by which the rows are counted.
-- Inputs: dated
-- Variables: development_months, first_accident, first_age, year_shift
with lagged as (
    select
        *,
        year(accident_date) * 12 + month(accident_date) - 1 as accident_month,
        -- The first evaluation month from the accident on, plus the lag. Adding 2400 years, which are whole periods
        -- and more than any allowed date, keeps the remainder from being negative.
        accident_month
            + (2400 * 12 + getvariable('year_shift') + getvariable('first_age') - 1 - accident_month)
                % getvariable('development_months')
            + report_lag * getvariable('development_months') as report_month
    from dated
)
select
    row_id,
    coalesce(
        left_out,
        case when accident_date < getvariable('first_accident') then 'origins that began before history_start' end
    ) as left_out,
    has_claim,
    starts_row,
    claim_id,
    accident_date,
    coalesce(report_date, last_day(make_date(report_month // 12, report_month % 12 + 1, 1))) as report_date,
    date,
    paid,
    incurred,
    case_reserve,
    is_open,
    columns('^x_')
from lagged
