"""Time and peak memory."""

import subprocess
import sys
import time

# A child inherits its parent's peak memory, so the work is started by a small process in between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def seconds(work, *, repeats=1):
    """The least of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def process(*arguments):
    """A Python process's seconds, its peak GB, and the lines that it printed."""
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *map(str, arguments)], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    *lines, last = done.stdout.splitlines()
    elapsed, peak = map(float, last.split())
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, lines
