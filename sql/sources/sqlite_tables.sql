-- One row per table or view of a user's SQLite database, on which this runs.
-- Inputs: sqlite_master
-- Variables: none
select 'main' as schema_name, name as table_name
from sqlite_master
where type in ('table', 'view') and name not like 'sqlite_%'
