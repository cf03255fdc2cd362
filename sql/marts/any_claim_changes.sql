-- One row: whether any claim's dates or covariates differ between its records.
-- Inputs: claim_versions
-- Variables: none
select count(*) > count(distinct claim_id) as any_claim_changes
from claim_versions
