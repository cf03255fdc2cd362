-- One row per known payment, for the first few that are met. They serve tests that nearly every row must meet.
-- Inputs: records
-- Variables: valuation_date
select accident_date, date, paid
from records
where left_out is null and date <= getvariable('valuation_date') and paid <> 0
limit 1000
