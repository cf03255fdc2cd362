-- One row per known cell of a triangle. One whose paid amount is blank is missing, unless blanks mean no change.
-- Inputs: records
-- Variables: blanks_are_unchanged, valuation_date
select row_id, accident_date, date, paid, incurred, case_reserve, columns('^x_')
from records
where left_out is null and date <= getvariable('valuation_date')
    and (paid is not null or getvariable('blanks_are_unchanged'))
order by date, accident_date, paid
