-- One row per distinct cell of a column that can be read as a date or a period, with the days that it covers.
-- The table is named after that column.
-- Inputs: spans, spelled_dates
-- Variables: none
select raw, first_day, last_day
from spelled_dates
join spans using (spelled)
