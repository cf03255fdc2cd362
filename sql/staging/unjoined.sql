-- One row per loss row, in a study with no claims table. It is the view `attributed`, in place of staging/joined.
-- Inputs: losses
-- Variables: none
select *, true as has_claim, true as starts_row
from losses
