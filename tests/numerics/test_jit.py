"""The cache of compiled code follows its sources, and survives damage."""

import filelock
import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from torchslice.numerics.jit import jit


def doubled(value):
    return 2 * value


@pytest.fixture
def is_rebuilt(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "inlined.py").write_text("one")

    def call():
        compiled = jit(doubled, [tmp_path / "inlined.py"])
        assert compiled(2) == 4
        return not compiled.stats.cache_hits

    return call


def test_a_change_in_another_source_rebuilds(is_rebuilt, tmp_path):
    assert [is_rebuilt(), is_rebuilt()] == [True, False]
    (tmp_path / "inlined.py").write_text("two")
    assert is_rebuilt()


def test_a_damaged_cache_is_replaced(is_rebuilt, tmp_path):
    is_rebuilt()
    next(tmp_path.rglob("*.nbi")).write_bytes(b"")
    assert [is_rebuilt(), is_rebuilt()] == [True, False]


def test_no_other_process_reads_the_cache_while_code_is_written(is_rebuilt, tmp_path, monkeypatch):
    save, checked = IndexDataCacheFile.save, []

    def checking(*arguments):
        with pytest.raises(filelock.Timeout):
            filelock.FileLock(next(tmp_path.rglob("kernels.lock")), timeout=0).acquire()
        checked.append(save(*arguments))

    monkeypatch.setattr(IndexDataCacheFile, "save", checking)
    assert [is_rebuilt(), is_rebuilt()] == [True, False] and checked
