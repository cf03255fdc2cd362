-- One row per month of accidents, in order, with the last date on which it has a paid amount.
-- Inputs: records
-- Variables: none
select date_trunc('month', accident_date)::date as accident_month, max(date) as last_date
from records
where left_out is null and paid is not null and accident_date is not null and date is not null
group by accident_month
order by accident_month
