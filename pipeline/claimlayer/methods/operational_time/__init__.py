"""The operational time model: how many paying claims are open, times what an open claim pays.

model         the method, with its equations
closure       how paying claims close
open_costs    what an open claim pays in a period
credibility   how far one origin's own level is believed
"""
