-- One row per increment. Those of one claim and age add up.
select claim, age, amount
from amounts
