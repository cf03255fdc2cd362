"""A study carried out. Start with `run.run_study`, which reads as its steps. In their order:

    matching, unused      the study's names checked against the Book, and the settings that nothing will use
    estimates             a method's reserve for one segment, with its `cash_flows`
    assumption_tests      whether the business has changed in a way that the headline assumes it has not
    queries               the figures that an actuary would question at a glance
    explain/              the walks from the chain ladder, the drift in the mix, and the diagnostics
    exhibits              the summary, the triangles, the link ratios and their averages
    reinsurance/          large losses, and the ceded and net reserves
    range_results         the segments' ranges added up, as tables
    judgements_table      each choice that the study makes by hand
    movement/             the change since an earlier run

`backtest/` is the other job: the same fits at earlier dates, on the Books that `cuts` gives. Both jobs collect their
tables and warnings in `outcome.Findings`, in the forms of `output_tables`.
"""
