-- One row per table or view of a user's DuckDB database, on which this runs.
-- Inputs: information_schema.tables
-- Variables: none
select table_schema::text as schema_name, table_name::text as table_name
from information_schema.tables
where table_schema not in ('pg_catalog', 'information_schema')
order by 1, 2
