-- One row: a statement parsed into JSON, without running it.
-- Inputs: none
-- Variables: statement
select json_serialize_sql(getvariable('statement')) as tree
