"""A cache of compiled kernels may cost a recompile, and never anything else."""

import errno
import importlib.util
import sys
from pathlib import Path

import numba
import pytest

SOURCE = "from polyads_cli.runtime.kernels import kernel\n\n@kernel\ndef add(x):\n    return x + {}\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a kernel afresh and call it. Returns its answer, and whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "adding.py").write_text(SOURCE.format(1), encoding="utf-8")

    def run():
        spec = importlib.util.spec_from_file_location("adding", tmp_path / "adding.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "adding", module)
        spec.loader.exec_module(module)
        return module.add(1), bool(module.add.stats.cache_hits)

    return run


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9], flip_a_bit])
def test_a_damaged_file_is_compiled_again_and_mended(run, tmp_path, damage):
    assert run() == (2, False)
    (file,) = (tmp_path / "__pycache__").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(2, False), (2, True)]


def test_a_full_disk_neither_stops_a_kernel_nor_revives_its_old_code(run, tmp_path, monkeypatch):
    def refuse(path, content):
        raise OSError(errno.ENOSPC, "full")

    run()
    (tmp_path / "adding.py").write_text(SOURCE.format(20), encoding="utf-8")
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert [run(), run()] == [(21, False), (21, False)]


def test_a_file_that_can_be_neither_read_nor_replaced(run, tmp_path):
    run()
    (file,) = (tmp_path / "__pycache__").iterdir()
    file.unlink()
    file.mkdir()
    assert run() == (2, False)
    assert list(file.parent.iterdir()) == [file]
