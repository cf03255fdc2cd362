-- One row per known record with a value for the measure in hand, by claim number and age.
-- A blank case reserve is zero, unless blanks mean no change and the record does not close the claim.
-- Inputs: claims, records
-- Variables: blanks_are_unchanged, development_months, measure, valuation_date, valuation_day, valuation_month
with known as (
    select claim_id, date, is_open as status, columns([getvariable('measure')]) as amount
    from records
    where left_out is null and date <= getvariable('valuation_date')
)
select
    claims.rowid::integer as claim,
    (claims.latest_age - (
        getvariable('valuation_month') - year(date) * 12 - month(date) + 1
        - (day(date) > getvariable('valuation_day'))::integer
    ) // getvariable('development_months'))::smallint as age,
    date,
    coalesce(amount, 0) as amount
from known
join claims using (claim_id)
where date >= claims.accident_date
    and (
        amount is not null
        or (getvariable('measure') = 'case_reserve' and (not getvariable('blanks_are_unchanged') or status = 0))
    )
