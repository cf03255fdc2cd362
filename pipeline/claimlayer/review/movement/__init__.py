"""The change in the ultimates since an earlier run, in steps that add up. Read in this order:

movement            the steps, and actual against expected
previous            the earlier run, of any format, as the steps need it
refits              its headline fitted again on today's data, at its own date and at today's
carried             its settings, as they would stand today if the actuary had changed nothing
earlier_accidents   an origin that was not over then, divided into the accidents up to then and those since
releases            the part of the change that is claimlayer's own
claims              the claims that moved most
"""
