-- One row per faulty row of the losses whose only known fault is its id: a blank, or a placeholder such as TBA or
-- 99999 that stands in several origins. An id with no digit is a placeholder if most others have digits.
-- Inputs: faulty_rows, records
-- Variables: none
with usual as (
    select avg(regexp_matches(claim_id::varchar, '\d')::integer) > 0.5 as has_digits from records
)
select row_id
from faulty_rows
join records using (row_id), usual
where section = 'losses'
group by row_id
having bool_and(
    reason = 'no claim id'
    or reason = 'accident dates in different origins' and (
        regexp_full_match(claim_id::varchar, '\D*(0+|9{4,})|-1')
        or has_digits and not regexp_matches(claim_id::varchar, '\d')
    )
)
