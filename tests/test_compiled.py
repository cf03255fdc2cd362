"""Compiled loops are cached where that is possible, and work where it is not."""

import errno
from pathlib import Path

from numba.core import caching

import claimlayer
from claimlayer.numerics.arrays import compiled


def double(number):
    return 2 * number


def test_loop_is_cached_where_a_folder_can_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr(caching.config, "CACHE_DIR", str(tmp_path))
    assert compiled()(double)(2) == 4
    assert list(tmp_path.rglob("*.nbc"))


def test_loop_is_compiled_where_no_folder_can_be_written(monkeypatch):
    def read_only(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(caching.os, "makedirs", read_only)
    function = compiled(nogil=True)(double)
    assert function(2) == 4
    assert function.dispatcher.stats.cache_path is None
    assert function.dispatcher.targetoptions["nogil"]


def test_no_module_asks_numba_for_a_cache_itself():
    modules = Path(claimlayer.__file__).parent.rglob("*.py")
    assert [path.name for path in modules if "cache=True" in path.read_text(encoding="utf-8")] == ["arrays.py"]
