-- One row: the known records, the months in which their accidents fall, and how many are dated in a later month.
-- Inputs: records
-- Variables: valuation_date
select
    count(*) as records,
    count(distinct date_trunc('month', accident_date)) as accident_months,
    count(*) filter (date_trunc('month', date) > date_trunc('month', accident_date)) as in_later_months
from records
where left_out is null and date <= getvariable('valuation_date')
