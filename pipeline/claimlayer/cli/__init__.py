"""The command line: arguments, progress and exit codes.

Read in this order:

1. `main`: each command's arguments and help, and the exit codes.
2. `commands`: what each command does. `init` and `reading` have those that only read the data.
3. `show`: how results are printed on standard output.
4. `progress`: how progress is shown on standard error.
"""
