"""Proposes a study for a file, as `claimlayer init` prints it.

- `roles`: guesses what a column holds from its name.
- `proposal`: chooses the layout and the other settings, and writes them as TOML with each guess marked.
"""
