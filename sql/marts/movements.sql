-- One row per increment. Those of one claim and age add up.
-- Inputs: amounts
-- Variables: none
select claim, age, amount
from amounts
