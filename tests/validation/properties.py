"""The property tests, on far more combinations than `make test` has time for."""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl

FOLDER = Path(__file__).parents[1] / "properties"
COMBINATIONS, N_PROPERTIES = 5_000, 6


def properties():
    """Six properties, on 5,000 drawn combinations of a book and its options between them."""
    examples = -(-COMBINATIONS // N_PROPERTIES)
    command = [sys.executable, "-m", "pytest", "--numprocesses", "2", "--quiet", str(FOLDER)]
    environment = os.environ | {"PROPERTY_EXAMPLES": str(examples), "POLARS_MAX_THREADS": "1"}
    has_passed = subprocess.run(command, env=environment, check=False).returncode == 0
    return pl.DataFrame({"combinations": examples * N_PROPERTIES}), {"every property holds": has_passed}


STUDIES = (properties,)
