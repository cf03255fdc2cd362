-- One row per claim that an earlier loss run holds and the last one lacks.
-- Inputs: records
-- Variables: last_run, valuation_date
select
    'vanished' as fault,
    arg_max(row_id, date) as row_id,
    claim_id,
    arg_max(paid, date) as amount,
    'last seen ' || max(date) as detail
from records
where left_out is null and date <= getvariable('valuation_date')
group by claim_id
having max(date) < getvariable('last_run')
