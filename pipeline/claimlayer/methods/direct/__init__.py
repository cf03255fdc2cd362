"""The direct model: what a claim has still to pay, regressed on what is known of it now.

`model` is the method, and `features` what it knows of a claim at an age.
"""
