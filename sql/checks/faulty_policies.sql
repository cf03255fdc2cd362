-- One row per row of the exposure table that has no origin, or a blank or negative amount.
-- Inputs: exposure
-- Variables: none
select
    case when accident_date is null then 'no_accident_date' else 'bad_exposure' end as fault,
    row_id,
    null::varchar as claim_id,
    null::double as amount,
    null::varchar as detail
from exposure
where left_out is null and (accident_date is null or (policies >= 0 and premium is not null) is not true)
