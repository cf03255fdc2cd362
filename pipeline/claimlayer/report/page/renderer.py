"""Draws charts as SVG, in this process or in one of its own.

The renderer takes most of a second to start, and holds the interpreter's lock while it draws. So a command starts it in
another process before doing anything else. That process runs this file, which therefore imports nothing of ours.
"""

from __future__ import annotations

import atexit
import json
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache

_AXIS = {"field": "x", "type": "quantitative"}
_FIRST_CHART = {"data": {"values": [{"x": 1}]}, "layer": [{"mark": "point", "encoding": {"x": _AXIS, "y": _AXIS}}]}

_started: list[subprocess.Popen[bytes]] = []  # at most one
_asking = threading.Lock()


def start_renderer() -> None:
    """From now on, draw in another process. It ends when its input does, so also if this one is killed."""
    if _started:
        return
    with suppress(OSError):
        command, pipe = [sys.executable, "-P", __file__], subprocess.PIPE
        _started.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL))
        atexit.register(stop_renderer)


def stop_renderer() -> None:
    while _started:
        process = _started.pop()
        process.kill()
        with suppress(OSError, ValueError):
            process.communicate()


@lru_cache(maxsize=128)
def rendered(text: str) -> str:
    """Draw a chart from its JSON. It is cached, as a result is often shown and saved."""
    with _asking:
        for process in _started:
            assert process.stdin and process.stdout
            try:
                process.stdin.write(text.encode() + b"\n")
                process.stdin.flush()
                return str(json.loads(process.stdout.readline()))
            except (OSError, ValueError):  # it has ended; any fault in the chart is met again below
                stop_renderer()
    return _drawn(text)


def _drawn(text: str) -> str:
    """The renderer is given no access to the network."""
    import vl_convert

    return vl_convert.vegalite_to_svg(json.loads(text), allowed_base_urls=[])


def _serve() -> None:
    _drawn(json.dumps(_FIRST_CHART))
    for line in sys.stdin.buffer:
        print(json.dumps(_drawn(line.decode())), flush=True)


if __name__ == "__main__":
    _serve()
