"""The SQL stages, one select a file. `claimlayer.ingest.stages` runs them."""
