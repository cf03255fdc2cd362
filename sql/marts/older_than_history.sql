-- One row: the claims so much older than the first record that half of them should have had one before it.
with bounds as (
    select min(first_date) as first_record from claims
),
usual as (
    select median(first_date - accident_date) as delay
    from (from claims, bounds where accident_date >= first_record - getvariable('slack_days') limit 200000)
)
select any_value(first_record) as first_record, count(*) as claims
from claims, bounds, usual
where first_record - accident_date > greatest(delay, getvariable('slack_days'))
