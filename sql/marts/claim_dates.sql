-- One row per reported claim, in the order of the claims' numbers, with the dates of its accident and first record.
-- Inputs: claims
-- Variables: none
select accident_date, first_date
from claims
