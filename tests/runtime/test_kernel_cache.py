"""A cache of compiled kernels may cost a recompile, and never anything else."""

import errno
import functools
import importlib.util
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from numba.core import event

from polyads_cli.runtime import compiler, kernel_cache, machine_code

KERNEL = (
    "from helper import step\nfrom polyads_cli.runtime.kernels import kernel\n@kernel\ndef add(x): return step(x)\n"
)
HELPER = "from polyads_cli.runtime.kernels import inlined\n@inlined\ndef step(x): return x + {}\n"


@pytest.fixture(params=["alone", "through numba"])
def run(request, tmp_path, monkeypatch):
    """Call the kernel of a small package as a new process would. Returns its answer, and whether it was cached."""
    if request.param == "through numba":
        monkeypatch.setattr(machine_code, "IS_SUPPORTED", False)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(kernel_cache, "PACKAGE", tmp_path)
    (tmp_path / "adding.py").write_text(KERNEL, encoding="utf-8")
    (tmp_path / "helper.py").write_text(HELPER.format(1), encoding="utf-8")

    def run(argument=1, after_import=lambda: None):
        for name in ("_file_digest", "_with_compiler", "_remove_stale", "_folder"):
            monkeypatch.setattr(kernel_cache, name, functools.cache(getattr(kernel_cache, name).__wrapped__))
        for name in ("helper", "adding"):
            spec = importlib.util.spec_from_file_location(name, tmp_path / f"{name}.py")
            module = importlib.util.module_from_spec(spec)
            monkeypatch.setitem(sys.modules, name, module)
            spec.loader.exec_module(module)
        after_import()
        with event.install_recorder("numba:compile") as compiling:
            return module.add(argument), not compiling.buffer

    return run


def test_an_upgrade_that_changes_only_a_helper_is_seen_and_leaves_nothing_stale(run, tmp_path):
    assert [run(), run()] == [(2, False), (2, True)]
    cache = tmp_path / "__pycache__"
    (file,) = cache.iterdir()
    for name in ("renamed.kernel", "first_release.nbi", "first_release.1.nbc", "kept.pyc"):
        (cache / name).write_bytes(file.read_bytes())
    (tmp_path / "helper.py").write_text(HELPER.format(2), encoding="utf-8")
    assert [run(), run()] == [(3, False), (3, True)]
    (tmp_path / "adding.py").write_text(KERNEL + "# A new release.\n", encoding="utf-8")
    assert [run(), run()] == [(3, False), (3, True)]
    assert set(cache.iterdir()) == {file, cache / "kept.pyc"}


def test_an_edit_recompiles_only_the_kernels_that_it_can_affect(run, tmp_path):
    adding = "import helper\nfrom polyads_cli.runtime.kernels import kernel\n@kernel\ndef add(x): return x + helper.K\n"
    (tmp_path / "adding.py").write_text(adding, encoding="utf-8")
    (tmp_path / "helper.py").write_text("K = 1\n", encoding="utf-8")
    assert run() == (2, False)
    (tmp_path / "unrelated.py").write_text("K = 9\n", encoding="utf-8")
    assert run() == (2, True)
    (tmp_path / "helper.py").write_text("K = 5\n", encoding="utf-8")
    assert run() == (6, False)


def test_numba_runs_a_kernel_if_it_comes_to_pass_arguments_otherwise(run, monkeypatch):
    def refuse(*arguments):
        raise compiler.UnsupportedError

    monkeypatch.setattr(compiler, "entry_point", refuse)
    assert [run()[0], run()[0]] == [2, 2]


def test_an_upgrade_in_mid_run_does_not_put_old_code_under_the_new_stamp(run, tmp_path):
    def upgrade():
        (tmp_path / "helper.py").write_text(HELPER.format(2), encoding="utf-8")

    assert [run(after_import=upgrade), run()] == [(2, False), (3, False)]


def test_a_whole_number_beyond_64_bits_leaves_no_code_that_misreads_others(run):
    with suppress(OverflowError):
        run(2**63 + 5)
    assert run(-5)[0] == -4


def test_code_for_one_processor_is_not_run_on_another(run, monkeypatch):
    assert run() == (2, False)
    monkeypatch.setattr(kernel_cache, "processor", lambda: ("another", ""))
    monkeypatch.setattr(kernel_cache, "_platform", kernel_cache._platform.__wrapped__)
    assert [run(), run()] == [(2, False), (2, True)]


def test_a_change_in_an_intrinsic_is_seen(run, tmp_path, monkeypatch):
    adding = "from polyads_cli.runtime.kernel_cache import Intrinsic\nstep = Intrinsic('helper', 'step')\n"
    (tmp_path / "adding.py").write_text(KERNEL.replace("from helper import step\n", adding), encoding="utf-8")
    monkeypatch.setattr(kernel_cache, "_module_digest", kernel_cache._module_digest.__wrapped__)
    for added in (1, 7):
        helper = f"import numba\n@numba.njit\ndef step(x): return x + {added}\n"
        (tmp_path / "helper.py").write_text(helper, encoding="utf-8")
        assert [run(), run()] == [(1 + added, False), (1 + added, True)]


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
    (tmp_path / "helper.py").write_text(HELPER.format(20), encoding="utf-8")
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert [run(), run()] == [(21, False), (21, False)]


def test_a_file_that_can_be_neither_read_nor_replaced(run, tmp_path):
    run()
    (file,) = (tmp_path / "__pycache__").iterdir()
    file.unlink()
    file.mkdir()
    assert run() == (2, False)
    assert list(file.parent.iterdir()) == [file]
