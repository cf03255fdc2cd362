"""What a quarter-end review needs beyond the estimates and their ranges.

- `review`: runs a study, and adds everything here to its tables.
- `exhibits`: the summary, the triangles, the link ratios and their averages, and the tail curves.
- `movement`: the change since an earlier run, `previous`. `refits` repeats that run with its settings `carried` to
  today; `earlier_accidents` divides a part origin, `releases` finds our own part, and `movement_claims` names claims.
- `split`: how a programme of `treaties` divides a method's reserve. `claim_futures` and `cession` simulate claims for
  what its fits cannot tell.
- `large_losses`: capped and excess reserves. `ceded` and `reinsurance`: what is ceded and what is net.
"""
