-- One row: of the amounts that follow a positive one on the same claim or origin, how many are no smaller, and how
-- many are the same; and the last amounts' share of the largest. Amounts to date nearly always rise, and end near their
-- peak. Increments often do neither.
-- Inputs: records
-- Variables: by_claim, last_day
with dated as (
    select
        case when getvariable('by_claim') then claim_id end as claim, accident_date,
        row(*columns('^x_\d|^x_losses')) as segment, date, sum(paid) as paid
    from records
    where left_out is null and paid is not null and date <= getvariable('last_day')
    group by all
),
paired as (
    select *, lag(paid) over (partition by claim, accident_date, segment order by date) as previous
    from dated
),
histories as (
    select
        count(*) filter (previous > 0) as pairs,
        count(*) filter (previous > 0 and paid >= previous) as rises,
        count(*) filter (previous > 0 and paid = previous) as level,
        arg_max(paid, date) as last_paid,
        max(paid) as peak
    from paired
    group by claim, accident_date, segment
)
select
    coalesce(sum(pairs), 0) as pairs, coalesce(sum(rises), 0) as rises, coalesce(sum(level), 0) as level,
    coalesce(sum(last_paid) / sum(peak), 0) as held
from histories
where pairs > 0
