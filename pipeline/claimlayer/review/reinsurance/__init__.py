"""Who pays each part of a reserve. Read in this order:

treaties                  the terms of a programme of treaties, applied to one claim
split                     a method's reserve divided under a programme, by fitting it again on capped claims
claim_futures, cession    simulated claims, which divide what those fits cannot: judgements and ranges
ceded                     a segment's recoveries by origin and by period, within what its claims have room for
net                       the tables of gross, ceded and net
large_losses              the tables of capped and excess, which are a split at one threshold
"""
