"""The property tests, on far more combinations than `make test` has time for."""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl

from generated import OPTIONS_PER_BOOK

FOLDER = Path(__file__).parents[1] / "properties"
BOOKS = 200  # for each property
COMBINATIONS = BOOKS * (1 + 5 * OPTIONS_PER_BOOK)  # a deterministic book has one set of options


def properties():
    """Six properties, each on drawn books under drawn options."""
    command = [sys.executable, "-m", "pytest", "--numprocesses", "2", "--quiet", str(FOLDER)]
    environment = os.environ | {"PROPERTY_BOOKS": str(BOOKS), "POLARS_MAX_THREADS": "1"}
    has_passed = subprocess.run(command, env=environment, check=False).returncode == 0
    return pl.DataFrame({"books": 6 * BOOKS, "combinations": COMBINATIONS}), {"every property holds": has_passed}


STUDIES = (properties,)
