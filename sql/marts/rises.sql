-- One row: of the amounts that follow a positive one on the same claim, how many are no smaller.
-- Amounts to date nearly always are; increments often are not.
-- Inputs: records
-- Variables: by_claim
with dated as (
    select claim_id, accident_date, row(*columns('^x_')) as segment, date, sum(paid) as paid
    from records
    where left_out is null and paid is not null
    group by all
),
paired as (
    select
        paid,
        lag(paid) over (
            partition by case when getvariable('by_claim') then claim_id end, accident_date, segment order by date
        ) as previous
    from dated
)
select count(*) as pairs, count(*) filter (paid >= previous) as rises
from paired
where previous > 0
