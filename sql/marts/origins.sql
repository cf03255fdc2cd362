-- One row per origin that has a reported claim.
-- Inputs: claims
-- Variables: none
select distinct origin
from claims
order by origin
