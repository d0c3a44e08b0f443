"""A kernel sees its arguments as Python does, whatever it was called with before."""

import pickle
import subprocess
import sys
import threading
from typing import NamedTuple

import numpy as np
import pytest

from polyads_cli.runtime import machine_code
from polyads_cli.runtime.kernels import kernel, scramble
from tests.commands import full_panel


class Pair(NamedTuple):
    first: object
    second: object


class Swapped(NamedTuple):
    second: object
    first: object


@kernel
def weighted_total(matrix):
    total = 0.0
    for row in range(matrix.shape[0]):
        for column in range(matrix.shape[1]):
            total += matrix[row, column] * (1 + row + 10 * column)
    return total, matrix.size, matrix.itemsize


@kernel
def n_axes(array):
    return array.ndim


@kernel
def fill(array, value):
    array[0] = value


@kernel
def difference(pair):
    return pair.first - pair.second


@kernel
def first_field(records):
    return records[0]["first"]


@kernel
def length(items):
    return len(items)


@kernel
def is_over(number, bar, strictly):
    return number > bar if strictly else number >= bar


@kernel
def fail_if(condition):
    if condition:
        raise ValueError


@kernel
def wait_for_mark(marks, rounds):
    """Set mark 0, and wait for mark 1. Marks 2 to 4 keep the compiler from reading it only once."""
    marks[0] = 1
    mixed = np.uint64(0)
    for _ in range(rounds):
        mixed = scramble(mixed)
        marks[2 + (mixed & np.uint64(1))] = 1
        if marks[marks[4]]:
            return True
    return False


@pytest.mark.slow
def test_arrays_of_every_layout_and_type_in_turn():
    plain = np.arange(-5.0, 19).reshape(4, 6)
    frozen = plain.copy()
    frozen.flags.writeable = False
    views = [plain, plain.T, plain[::-1, 1::2], plain[:, :1], plain[:1], plain[:0], frozen, np.asfortranarray(plain)]
    types = [plain.astype(dtype) for dtype in (np.float32, np.int64, np.longlong, np.int32, np.int8, np.bool_)]
    unsigned = [plain.astype(np.int64).astype(dtype) for dtype in (np.uint8, np.uint32)]
    for matrix in [*views, *types, *unsigned, pickle.loads(pickle.dumps(plain))] * 2:
        rows, columns = np.indices(matrix.shape)
        assert weighted_total(matrix) == ((matrix * (1.0 + rows + 10 * columns)).sum(), matrix.size, matrix.itemsize)
    assert [n_axes(np.zeros((2,) * n)) for n in (1, 2, 3, 2, 1)] == [1, 2, 3, 2, 1]


@pytest.mark.slow
def test_an_array_that_cannot_serve_is_refused_after_one_that_can():
    array = np.zeros(2)
    assert fill(array, 3.5) is None
    assert array.tolist() == [3.5, 0]
    swapped = array.astype(array.dtype.newbyteorder())
    array.flags.writeable = False
    for unusable in (array, swapped):
        with pytest.raises(Exception, match=r"readonly array|Unsupported array dtype"):
            fill(unusable, 1.0)
        assert unusable.tolist() == [3.5, 0]


@pytest.mark.slow
def test_numbers_and_tuples():
    pairs = [Pair(5, 7), Swapped(5, 7), Pair(5.5, 7), Pair(np.int32(-5), np.uint8(200)), Pair(np.float64(1), 2**62)]
    for pair in pairs * 2:
        found = difference(pair)
        expected = np.asarray(pair.first).item() - np.asarray(pair.second).item()
        assert (found, type(found)) == (expected, type(expected))
    assert difference(Pair(np.uint64(2**64 - 1), np.uint64(1))) == 2**64 - 2
    assert [length((0,) * n) for n in (2, 3, 1, 2)] == [2, 3, 1, 2]
    assert [is_over(1, 1.0, strictly) for strictly in (True, False, np.True_, np.False_)] == [False, True] * 2
    with pytest.raises(OverflowError):
        difference(Pair(2**70, 1))


@pytest.mark.slow
def test_records_whose_fields_lie_elsewhere():
    for fields in (["first", "second"], ["second", "first"]) * 2:
        records = np.array([(5, 7)], [(name, np.int64) for name in fields])
        assert first_field(records) == records["first"][0]


def test_a_failure_is_raised():
    assert fail_if(False) is None
    with pytest.raises((SystemError, ValueError)):
        fail_if(True)


def test_python_runs_while_a_kernel_does():
    marks = np.array([0, 0, 0, 0, 1], np.uint64)

    def answer():
        while not marks[0]:
            pass
        marks[1] = 1

    other = threading.Thread(target=answer, daemon=True)
    other.start()
    assert wait_for_mark(marks, 10**10)
    other.join()


def test_a_call_keeps_no_reference():
    array = np.zeros((2, 2))
    weighted_total(array)
    before = sys.getrefcount(array)
    result = [weighted_total(array) for _ in range(10)][-1]
    copy = tuple(iter(result))
    assert (sys.getrefcount(array), sys.getrefcount(result)) == (before, sys.getrefcount(copy))


def test_a_kernel_travels_by_its_name():
    assert pickle.loads(pickle.dumps(scramble)) is scramble


@pytest.mark.slow
@pytest.mark.skipif(not machine_code.IS_SUPPORTED, reason="numba runs the kernels here")
def test_once_its_kernels_are_compiled_no_method_imports_numba(tmp_path):
    full_panel().write_parquet(tmp_path / "panel.parquet")
    code = (
        "import sys, polyads_cli\n"
        "assert len(polyads_cli.compare('panel.parquet', 'i,j,t').results) >= 4\n"
        "print('numba' in sys.modules)"
    )
    printed = [subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) for _ in range(2)]
    assert printed[1].strip() == "False"
