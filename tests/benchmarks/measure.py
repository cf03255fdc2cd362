"""Time and peak memory, of this checkout or of a release."""

import io
import os
import subprocess
import sys
import tarfile
import time
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

ROOT = Path(__file__).parents[2]
RELEASES = {"1.0.0": "0111e30", "1.1.0": "d6af01d"}
_LOOK_SECONDS = 0.3  # between looks at the memory, which take some time themselves
# A child inherits its parent's peak memory, so the work is started by a small process in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
# A first run compiles the kernels, which must not be timed.
_WARM_UP = """
import sys, claimlayer
assert claimlayer.__version__ == sys.argv[1]
claimlayer.run(claimlayer.simulate(covariates=2, claims=20_000).study())
"""


class Cost(NamedTuple):
    seconds: float
    peak_gb: float
    lines: list[str]  # that the process printed


def seconds(work, *, repeats=1):
    """The least of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def process(*arguments, release=None):
    """What a Python process costs, with those that it starts. It imports that release, if one is named."""
    environment = os.environ | ({"PYTHONPATH": _path_of(release)} if release else {})
    command, pipe, together = [sys.executable, "-c", _LAUNCHER, *map(str, arguments)], subprocess.PIPE, 0
    with psutil.Popen(command, stdout=pipe, stderr=pipe, text=True, env=environment) as launcher:
        while True:
            try:
                output, errors = launcher.communicate(timeout=_LOOK_SECONDS)
                break
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):  # one of them has just ended
                    now = sum(child.memory_info().rss for child in launcher.children(recursive=True))
                    together = max(together, now)
    assert launcher.returncode == 0, errors
    *lines, last = output.splitlines()
    elapsed, largest = map(float, last.split())
    return Cost(elapsed, max(together, largest * (1 if sys.platform == "darwin" else 1024)) / 1e9, lines)


def command(*arguments, release=None, repeats=1):
    """The quickest of some runs of a `claimlayer` command."""
    return min(process("-m", "claimlayer", *arguments, release=release) for _ in range(repeats))


def run(study, *options, release=None, repeats=1):
    """The whole `claimlayer run`, into a folder beside the study."""
    out = study.parent / (f"out-{release}" if release else "out")
    return command("run", study, "--out", out, *options, release=release, repeats=repeats)


@cache
def _path_of(release):
    """Take a release out of git, and return the path from which it is imported."""
    folder = ROOT / "build" / f"release-{release}"
    if not (folder / "pipeline/claimlayer/sql").is_dir():
        archive = subprocess.run(["git", "archive", RELEASES[release]], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        (folder / "sql").rename(folder / "pipeline/claimlayer/sql")
    path = os.pathsep.join(str(folder / part) for part in ("pipeline", "sim"))
    subprocess.run([sys.executable, "-c", _WARM_UP, release], env=os.environ | {"PYTHONPATH": path}, check=True)
    return path
