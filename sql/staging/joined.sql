-- One row per loss row, with its claim's attributes, and one per claim that has no loss row.
-- A claim listed twice is joined once; checks/repeated_attributes reports it. This is the view `attributed`.
-- Inputs: attributes, losses
-- Variables: none
with one_per_claim as (
    select *
    from attributes
    where claim_id is not null
    qualify row_number() over (partition by claim_id order by left_out nulls first, row_id) = 1
)
select
    coalesce(losses.row_id, -1 - claims.row_id) as row_id,
    coalesce(losses.left_out, claims.left_out) as left_out,
    claims.row_id is not null as has_claim,
    losses.row_id is not null as starts_row,
    coalesce(losses.claim_id, claims.claim_id) as claim_id,
    coalesce(claims.accident_date, losses.accident_date) as accident_date,
    coalesce(claims.report_date, losses.report_date) as report_date,
    coalesce(claims.report_lag, losses.report_lag) as report_lag,
    losses.date,
    losses.paid,
    losses.incurred,
    losses.case_reserve,
    losses.is_open,
    columns('^x_')
from losses
full join one_per_claim as claims on claims.claim_id = losses.claim_id
