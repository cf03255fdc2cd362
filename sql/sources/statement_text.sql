-- One row: a statement written out again from the JSON of its syntax tree.
-- Inputs: none
-- Variables: syntax_tree
select json_deserialize_sql(getvariable('syntax_tree')) as statement
