-- One row per claim and set of attributes; a claim whose attributes never change has one.
-- Inputs: records
-- Variables: has_ids, valuation_date
select
    claim_id,
    accident_date,
    report_date,
    columns('^x_'),
    min(row_id) as row_id,
    min(date) as first_date,
    min(case when paid <> 0 or incurred <> 0 or case_reserve <> 0 then date end) as first_amount_date,
    -- Rows that have no id are put in order by what was known of them, never by their place in the file.
    bit_xor(
        case when not getvariable('has_ids') and date <= getvariable('valuation_date') then hash(date, paid) end
    ) as fingerprint
from records
where left_out is null and claim_id is not null and accident_date is not null
group by all
