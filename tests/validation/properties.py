"""Tests of what must always hold, on far more inputs than `make test` has time for."""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl

from books import OUTSIDE

TESTS = Path(__file__).parents[1]
BOOKS = 200  # for each property


def passes(*arguments, **variables):
    command = [sys.executable, "-m", "pytest", "--quiet", *map(str, arguments)]
    return subprocess.run(command, env=os.environ | variables, check=False).returncode == 0


def properties():
    """Each property on drawn books under drawn options, and sweeps of one claim's amounts on as many books."""
    has_passed = passes("--numprocesses", 2, TESTS / "properties", PROPERTY_BOOKS=str(BOOKS), POLARS_MAX_THREADS="1")
    return pl.DataFrame({"books for each property": BOOKS}), {"every property holds": has_passed}


def real_triangles():
    """Every Schedule P triangle gives finite figures, or a refusal with its cause."""
    n_triangles = pl.read_parquet(OUTSIDE / "schedule_p/all.parquet").n_unique(["line", "group"])
    has_passed = passes(TESTS / "triangles/test_published.py", "-k", "every_real_triangle", TRIANGLE_STRIDE="1")
    return pl.DataFrame({"triangles": n_triangles}), {"each gives figures or a refusal": has_passed}


STUDIES = (properties, real_triangles)
