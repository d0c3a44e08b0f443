import itertools
import math
import pickle
import re
from datetime import date, datetime
from decimal import Decimal

import formulaic
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import as_number, to_polars
from polyads_cli.formula.expansion import expand
from polyads_cli.formula.parser import parse_formula

GRID = list(itertools.product([1, 2, 10], ["a", "b", "c"], ["u", "v"])) * 6
NOISE = np.random.default_rng(0).normal(size=(2, len(GRID)))
DATA = pl.DataFrame(GRID, schema=["t", "g", "h"], orient="row").with_columns(x=NOISE[0], z=NOISE[1])


def expanded(right, frame=DATA):
    def levels_of(node):
        return frame.select(to_polars(node, frame.schema)).to_series().drop_nulls().unique()

    return expand(parse_formula(f"y ~ {right}"), frame.schema, levels_of)


def names(right, frame=DATA):
    return [column.name for column in expanded(right, frame).columns]


def values(column, frame=DATA):
    return frame.select(math.prod(as_number(factor, frame.schema) for factor in column.factors)).to_series()


@pytest.mark.parametrize(
    ("right", "expected", "references"),
    [
        ("i(t)", "t::2 t::10", {"t": "1"}),
        ("i(t, ref=2)", "t::1 t::10", {"t": "2"}),
        ("i(t, x)", "t::1:x t::2:x t::10:x", {}),
        ("i(t, x, ref='02')", "t::1:x t::10:x", {"t": "2"}),
        ("i(t, x, 2):z", "t::1:x:z t::10:x:z", {"t": "2"}),
        ("i(t, log(x), ref=[10, 1])", "t::2:log(x)", {"t": "1, 10"}),
        ("i(t, h, ref=[1, 2])", "t::10:h::u t::10:h::v", {"t": "1, 2"}),
        ("C(t) + i(t)", "t::2 t::10", {"t": "1"}),
        ("g + C(g)", "g::b g::c", {"g": "a"}),
        ("x:h", "x:h::u x:h::v", {}),
        ("x:h + x", "x:h::v x", {"h": "u"}),
        ("x:C(g, ref='b')", "x:g::a x:g::c", {"g": "b"}),
        ("C(t > 1) + I(t > 2)", "t>1::true I(t>2)", {"t > 1": "false"}),
    ],
)
def test_factors_leave_out_the_right_level(right, expected, references):
    assert [name.replace(" ", "") for name in names(right)] == expected.split()
    assert expanded(right).references == references


def test_factors_of_a_column_stay_separate_and_can_be_pickled():
    columns = expanded("i(t, x, ref=1):z").columns
    assert [len(column.factors) for column in columns] == [3, 3]
    assert pickle.loads(pickle.dumps(columns)) == columns
    assert values(columns[0]).to_list() == ((DATA["t"] == 2) * DATA["x"] * DATA["z"]).to_list()


@pytest.mark.parametrize(
    ("levels", "labels"),
    [
        (["w10", "w2", "Île de Ré", "zoo", "Evry", "été"], ["été", "Evry", "Île de Ré", "w2", "w10", "zoo"]),
        (["10", "-1", "-2", "1", "01", "1.5"], ["-2", "-1", "01", "1", "1.5", "10"]),
        (pl.Series([10.0, 0.1, -2.0], dtype=pl.Float32), ["-2", "0.1", "10"]),
        (pl.Series([2**64 - 1, 2**64 - 2], dtype=pl.UInt64), [str(2**64 - 2), str(2**64 - 1)]),
        ([Decimal(10**20 + 1), Decimal(10**20), Decimal(3)], ["3", str(10**20), str(10**20 + 1)]),
        ([date(2021, 1, 1), date(2020, 5, 1)], ["2020-05-01", "2021-01-01"]),
        ([datetime(2020, 5, 1, 9, 30), datetime(2020, 5, 1)], ["2020-05-01", "2020-05-01 09:30:00"]),
        (pl.Series(["b", "a"], dtype=pl.Categorical), ["a", "b"]),
    ],
)
def test_levels_are_in_natural_order_and_each_has_its_own_rows(levels, labels):
    frame = pl.DataFrame({"f": levels}).with_columns(x=1)
    columns = expanded("i(f, x)", frame).columns
    assert [column.name for column in columns] == [f"f::{label}:x" for label in labels]
    dummies = np.array([values(column, frame).to_list() for column in columns])
    assert (dummies @ dummies.T == np.eye(len(labels))).all()
    assert expanded(f"i(f, ref='{labels[1]}')", frame).references == {"f": labels[1]}


def test_dummy_is_nan_at_a_new_level_and_null_at_a_null():
    first = expanded("C(t)").columns[0]
    np.testing.assert_equal(values(first, pl.DataFrame({"t": [1, 2, 3, None]})).to_list(), [0, 1, math.nan, None])


def test_unknown_reference_keeps_the_levels_out_of_the_message():
    with pytest.raises(UsageError, match="ref=3 is not among the 2 levels of 'f'") as failure:
        expanded("i(f, ref=3)", pl.DataFrame({"f": ["secret", "hidden"]}))
    assert "secret" not in str(failure.value)
    assert failure.value.values == "hidden, secret"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "columns", "message"),
    [
        ("i(f, ref=1)", {"f": ["1", "01", "2"]}, "several levels"),
        ("C(f)", {"f": [1, 1]}, "no level besides the reference"),
        ("C(f)", {"f": range(100_000)}, "100,000 levels"),
        ("C(a):C(b):C(c):C(d)", dict.fromkeys("abcd", range(400)), "limit is 2,000"),
        (":".join("abcdefghjklmnopqrstuvw"), {name: ["u"] for name in "abcdefghjklmnopqrstuvw"}, "limit"),
        ("a:b + `a:b`", {"a": [1], "b": [1], "a:b": [1]}, "both named"),
        ("offset(f)", {"f": ["a"]}, "is text"),
    ],
)
def test_bad_expansion_is_refused(right, columns, message):
    with pytest.raises(UsageError, match=message):
        expanded(right, pl.DataFrame(columns))


def assert_agrees_with_formulaic(right):
    theirs = formulaic.model_matrix(right, DATA.to_pandas().astype({"g": "category", "h": "category"}))
    expected = {}
    for name in theirs.columns.drop("Intercept"):
        ours = re.sub(r"\[(?:T\.)?(\w+)\]", r"::\1", name.replace("C(t)", "t"))
        expected[frozenset(re.split(r"(?<!:):(?!:)", ours))] = theirs[name].to_numpy(dtype=float)
    found = {frozenset(re.split(r"(?<!:):(?!:)", column.name)): values(column) for column in expanded(right).columns}
    assert found.keys() == expected.keys()
    for name, column in found.items():
        np.testing.assert_allclose(column.to_numpy(), expected[name], rtol=1e-13)
    matrix = np.column_stack([np.ones(len(DATA)), *found.values()])
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "right",
    ["(x + z):g", "g*h*x", "g:h", "g:h:C(t)", "g + g:h", "g:x + h:x", "C(t)*g - g", "x*z*g - x:z", "I(x * z):exp(x)"],
)
def test_expansion_agrees_with_formulaic(right):
    assert_agrees_with_formulaic(right)


@pytest.mark.slow
@settings(max_examples=80)
@given(
    st.recursive(
        st.sampled_from(["x", "z", "g", "h", "C(t)"]),
        lambda inner: st.builds(str.format, st.sampled_from(["{} + {}", "{}:{}", "{}*{}", "({}):({})"]), inner, inner),
        max_leaves=7,
    )
)
def test_random_expansions_agree_with_formulaic(right):
    assert_agrees_with_formulaic(right)
