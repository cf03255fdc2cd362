-- One row per amount to date on a claim's last date in each age. Rows that share that date add up.
-- Inputs: amounts
-- Variables: none
select claim, age, amount
from amounts
qualify date = max(date) over (partition by claim, age)
