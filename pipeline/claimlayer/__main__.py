"""`python -m claimlayer`, for where the scripts folder is not on the path."""

from claimlayer.cli.main import main

main()
