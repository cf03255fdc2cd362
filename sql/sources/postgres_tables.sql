-- One row per table, view, foreign table or materialized view that the user may see in a PostgreSQL database, on which
-- this runs. The standard catalogue leaves out materialized views.
-- Inputs: information_schema.tables, pg_catalog.pg_class, pg_catalog.pg_namespace
-- Variables: none
select table_schema::text as schema_name, table_name::text as table_name, false as is_materialized
from information_schema.tables
where table_schema not in ('pg_catalog', 'information_schema')
union all
select schemas.nspname::text, relations.relname::text, true
from pg_catalog.pg_class as relations
join pg_catalog.pg_namespace as schemas on schemas.oid = relations.relnamespace
where relations.relkind = 'm' and has_any_column_privilege(relations.oid, 'select')
order by 1, 2
