-- One row per claim and column of a wide table, dated at the end of that column's age.
-- Blanks before a claim's first value are not records. A claim with no value keeps one row with no date.
-- It is the view `dated`. `column_ages` lists each column's age in months or, where `columns_are_dates`, its month.
-- Inputs: attributed
-- Variables: column_ages, columns_are_dates, origin_months, year_shift
with cells as (
    select
        * exclude (date, paid, incurred, case_reserve, is_open, starts_row),
        starts_row as is_of_losses,
        unnest(getvariable('column_ages')) as age,
        unnest(range(1, len(getvariable('column_ages')) + 1)) as place,
        list_position(list_transform(paid, lambda amount: amount is not null), true) as first_place,
        unnest(paid) as paid,
        unnest(incurred) as incurred,
        unnest(case_reserve) as case_reserve,
        unnest(is_open) as is_open
    from attributed
),
with_dates as (
    select
        *,
        (year(accident_date) * 12 + month(accident_date) - 1 - getvariable('year_shift'))
            // getvariable('origin_months') * getvariable('origin_months')
            + getvariable('year_shift') as origin_month,
        if(getvariable('columns_are_dates'), age, origin_month + age - 1) as month,
        case when first_place is not null then last_day(make_date(month // 12, month % 12 + 1, 1)) end as date,
        is_of_losses and place = coalesce(first_place, len(getvariable('column_ages'))) as starts_row
    from cells
)
select * exclude (age, place, first_place, month, origin_month, is_of_losses)
from with_dates
where place >= coalesce(first_place, len(getvariable('column_ages')))
    or coalesce(incurred, case_reserve) <> 0
