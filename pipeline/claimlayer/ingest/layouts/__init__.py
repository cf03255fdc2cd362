"""Turns the parsed rows of each layout into the Book's segments.

- `records`: brings all four layouts to one relation, with a row for each dated amount.
- `grid_columns` and `ages`: which columns of a grid are its origins and its amounts, and the dates of their ages.
- `valuation`: chooses the valuation date and the start of history, and checks that the data fills the diagonals.
- `claims`: builds segments from transactions, snapshots and wide tables. `unpaid_claims` decides when a claim counts
  as reported, and `claim_blocks` sums the amounts into arrays.
- `triangle_cells`: builds segments from a triangle, which has no claims. `incurred_apart` joins a second one to it,
  and `prior_years` carries the rows that are no origin.
- `attributes` and `exposure`: the segment names, covariates, premium and policies that both kinds of segment carry.
"""
