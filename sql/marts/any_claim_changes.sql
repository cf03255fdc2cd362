-- One row: whether any claim's dates or covariates differ between its records.
-- Inputs: claim_versions
-- Variables: none
select exists (
    select claim_id from claim_versions group by claim_id having count(*) > 1
) as any_claim_changes
