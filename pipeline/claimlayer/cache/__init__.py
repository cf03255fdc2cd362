"""The optional cache, which makes a rerun quick.

fingerprints   what identifies our code, and any data or settings
store          the folder, and how an entry is written and read back safely

`claimlayer.analysis.reuse` says what is kept, and under which keys.
"""
