-- One row per view of a user's DuckDB database, on which this runs, with the SQL that defines it.
-- Inputs: duckdb_views
-- Variables: none
select sql as definition
from duckdb_views()
where not internal
