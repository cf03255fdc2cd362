"""What a quarter-end review needs beyond the estimates and their ranges.

- `review`: runs a study, and adds everything here to its tables.
- `exhibits`: the summary, the triangles, the link ratios and their averages, and the tail curves.
- `previous`, `movement`, `movement_claims`: an earlier run, the change since it, and the claims behind that.
- `large_losses`: capped and excess reserves.
- `claim_futures`, `treaties`, `reinsurance`: what each claim may yet cost, and so what is ceded and what is net.
"""
