"""Decoded claims do not outlast a reading, however it ends."""

import os
import signal
import subprocess
import sys
import tempfile

import pytest

from claimlayer.runtime.scratch import scratch_folder

# The command line, with a command that stays in the middle of a reading.
READING = """
import time
from claimlayer.cli import main
from claimlayer.runtime.scratch import scratch_folder

def app(**_):
    with scratch_folder() as folder:
        (folder / "decoded.csv").write_text("claims")
        print("reading", flush=True)
        time.sleep(60)

main.app = app
main.main()
"""


@pytest.mark.skipif(os.name == "nt", reason="Windows has neither signal")
@pytest.mark.parametrize(("signal_name", "n_left"), [("SIGHUP", 0), ("SIGKILL", 1)])
def test_folder_is_deleted_at_a_hangup_or_by_the_next_reading(signal_name, n_left, tmp_path, monkeypatch):
    def sweep_and_count():
        with scratch_folder():
            return len(list(tmp_path.rglob("decoded.csv")))

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    keys = {"env": os.environ | {"TMPDIR": str(tmp_path)}, "stdout": subprocess.PIPE}
    keys["preexec_fn"] = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # the tests may run under nohup
    with subprocess.Popen([sys.executable, "-c", READING], **keys) as reading:
        assert reading.stdout.readline()
        assert sweep_and_count() == 1  # it is still in use
        reading.send_signal(getattr(signal, signal_name))
    assert len(list(tmp_path.rglob("decoded.csv"))) == n_left
    assert sweep_and_count() == 0
    assert not list(tmp_path.iterdir())
