-- One row: the claims with an amount, and how many of them are reported over two years after it.
-- Inputs: claims
-- Variables: none
select count(first_amount_date) as n_claims, count(*) filter (report_date > first_amount_date + 731) as n_reported_later
from claims
