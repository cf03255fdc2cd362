-- One row: the number of rows in a table, and a hash of them that their order does not affect.
-- Inputs: <loaded_table>
-- Variables: loaded_table
select count(*) as n_rows, sum(hash(*columns(*))) as hash_sum
from query_table(getvariable('loaded_table'))
