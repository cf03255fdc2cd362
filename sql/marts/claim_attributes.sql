-- One row per reported claim, in the order of the claims' numbers, with what places it in a segment and a block.
-- Inputs: claims
-- Variables: none
select claim_id, origin::smallint as origin, accident_day, report_age, columns('^x_')
from claims
