import math
from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyads_cli.errors import UsageError
from polyads_cli.formula.compile import as_condition, as_number, to_polars
from polyads_cli.formula.expansion import expand
from polyads_cli.formula.parser import parse_condition, parse_formula

NAN = math.nan
BIG = 2**63 - 1


def node_of(text):
    return parse_formula(f"~ I({text})").terms[0][0]


def evaluate(text, **columns):
    frame = pl.DataFrame(columns)
    result = frame.select(as_number(node_of(text), frame.schema)).to_series()
    assert result.dtype == pl.Float64
    return result.to_list()


def typed(dtype, *values):
    return pl.Series(values, dtype=dtype)


DAYS = [date(2020, 3, 15), date(2021, 1, 4), None]
CASES = [
    ("-x^2 + 2**-1 * x - 8 / 2 / x", [2, 4], [-5, -15]),
    ("x^2^3", [2, 1], [256, 1]),
    ("sqrt(abs(x)) + log(exp(0)) + log1p(0)", [-4, None], [2, None]),
    ("log(x)", [0, -1], [-math.inf, NAN]),
    ("x * x", typed(pl.Int8, 100, -128), [10000, 16384]),
    ("x - 2", typed(pl.UInt8, 1, 0), [-1, -2]),
    ("x + x", [True, False], [2, 0]),
    ("x / 49", [49, 98], [1, 2]),
    ("x / (5 + 5) == 0.3", [3, 4], [1, 0]),
    ("x % 49", [49.0, -1.0], [0, 48]),
    ("x % 10", [BIG, -1], [7, 9]),
    ("x % 0", [1, 2], [NAN, NAN]),
    ("1 < x <= 3", [1, 3, 4], [0, 1, 0]),
    ("not x == 1 and x < 3 or x == 9", [1, 2, 3, 9], [0, 1, 0, 1]),
    ("!x == 1 & x < 3 | x == 9", [1, 2, 3, 9], [0, 1, 0, 1]),
    ("not x", [0, 2, None], [1, 0, None]),
    ("x == true", [True, False, None], [1, 0, None]),
    ("x in (1, -2.0, 2.5, '3', 1e30)", [1, -2, 2, 3, None], [1, 1, 0, 1, None]),
    ("x not in [1.5]", [1, None], [1, None]),
    ("x in [0, 1]", [-0.0, NAN, None], [1, NAN, None]),
    ("x < 1000 and x != -1", typed(pl.UInt8, 255, 0), [1, 1]),
    (f"x == {BIG}", [BIG, BIG - 1], [1, 0]),
    (f"x in [{BIG}, 1]", [BIG, BIG - 1], [1, 0]),
    (f"x == '{2**64 - 1}'", typed(pl.UInt64, 2**64 - 1, 2**64 - 2), [1, 0]),
    (f"x in [{2**64 - 1}, -1]", typed(pl.UInt64, 2**64 - 1, 2**64 - 2), [1, 0]),
    (f"x == {BIG}", [str(BIG), str(BIG - 1)], [1, 0]),
    (f"x in [{BIG}, 1.5, 'a']", [str(BIG), str(BIG - 1), "1.50", "a", "b", None], [1, 0, 1, 1, 0, None]),
    (f"x == {BIG}", [Decimal(BIG), Decimal(BIG - 1)], [1, 0]),
    (f"x in [{10**20}, 1]", [str(10**20), str(10**20 + 1), "1", None], [1, 0, 1, None]),
    ("x == 0.3", [Decimal("0.30"), Decimal("0.31")], [1, 0]),
    ("x == 0.1", typed(pl.Float32, 0.1, 0.2), [1, 0]),
    ("abs(x) <= 0.1", typed(pl.Float32, -0.1, 0.2), [1, 0]),
    ("x in [0.1, 0.3]", typed(pl.Float32, 0.1, 0.2), [1, 0]),
    ("x == '01001'", [1001, 1], [1, 0]),
    ("x == '01'", ["01", "1"], [1, 0]),
    ("x == 1", ["01", " 1.0", "2A", None], [1, 1, 0, None]),
    ("6 <= x", ["01", "10", "2A", None], [0, 1, NAN, None]),
    ("x - 1", ["01", "2A", None], [0, NAN, None]),
    ("x == 'l''Île' or x > \"z\"", typed(pl.Categorical, "l'Île", "zz", "a"), [1, 1, 0]),
    ("x == 'other'", typed(pl.Enum(["a", "b"]), "a", "b"), [0, 0]),
    ("log(x) > 0", [-1, 0, 2, None], [NAN, 0, 1, None]),
    ("not (log(x) != 0)", [-1, 1], [NAN, 1]),
    ("x > 0 and log(x) > 0", [-1, 2, None], [0, 1, None]),
    ("x < 5 and log(x) > 0", [-1, 2], [NAN, 1]),
    ("x < -1 or log(x) > 0", [-2, -1, 1], [1, NAN, 0]),
    ("x", [date(1970, 1, 3), None], [2, None]),
    ("x", [datetime(1970, 1, 3, 12), None], [2.5, None]),
    ("x", [timedelta(hours=36), None], [1.5, None]),
    ("x >= '2020-03-15 00:01'", [datetime(2020, 3, 15), datetime(2020, 3, 15, 1)], [0, 1]),
    ("x == '2020-03-15'", pl.Series([datetime(2020, 3, 15)]).dt.replace_time_zone("Asia/Tokyo"), [1]),
    ("month(x)", ["2020-03", "2020-04-01T10:00:00.5", "2020-02-30", "03/04/2020", None], [3, 4, NAN, NAN, None]),
]


@pytest.mark.parametrize(("text", "x", "expected"), CASES, ids=[case[0] for case in CASES])
def test_expression_has_the_value_that_users_expect(text, x, expected):
    np.testing.assert_equal(evaluate(text, x=x), expected)


@pytest.mark.parametrize("dtype", [pl.Date, pl.Datetime("ns"), pl.String])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("year(x) * 100 + month(x)", [202003, 202101, None]),
        ("weekday(x)", [7, 1, None]),
        ("x > '2020-03-15'", [0, 1, None]),
        ("x in ['2020-03-15', '2020-03-16']", [1, 0, None]),
        ("x - '2020-03-14'", [1, 296, None]),
        ("x == other", [1, 1, None]),
    ],
)
def test_dates_behave_alike_however_they_are_stored(dtype, text, expected):
    assert evaluate(text, x=pl.Series(DAYS).cast(dtype), other=DAYS) == expected


def test_long_ids_of_different_types_compare_exactly():
    signed = [BIG, BIG - 1, -1]
    assert evaluate("a == b", a=signed, b=typed(pl.UInt64, BIG, BIG, 2**64 - 1)) == [1, 0, 0]
    assert evaluate("a < b", a=signed, b=[str(BIG)] * 3) == [0, 1, 1]


@pytest.mark.parametrize("name", ["*", "^a.*$"])
def test_name_that_polars_reads_as_a_pattern_is_refused(name):
    with pytest.raises(UsageError, match="Rename"):
        as_number(node_of(f"`{name}`"), {name: pl.Int64(), "ab": pl.Int64()})


def test_undefined_condition_is_null():
    frame = pl.DataFrame({"x": [-1.0, 0.5, 2.0]})
    assert frame.select(as_condition(node_of("log(x) > 0"), frame.schema)).to_series().to_list() == [None, False, True]
    with pytest.raises(UsageError, match="x == 1"):
        as_condition(parse_condition("x")[0], frame.schema)


@pytest.mark.parametrize(
    ("text", "x", "message"),
    [
        ("x", ["a"], r"C\("),
        ("x == 'a'", [1], "cannot be compared"),
        ("x > 2020", DAYS, "is a date"),
        ("x > '15/03/2020'", DAYS, "Write dates in quotes"),
        ("year(x)", [2020], "takes a date"),
        ("yearmonth(x)", [20200315], "--as-text"),
        ("x == 1 or 2", [1], "in full"),
        ("x == true", ["true"], "is text"),
        ("x * 'km'", [1], "backticks"),
        ("x", [[1]], "has the type List"),
        ("xx", [1], "Did you mean 'x'"),
    ],
)
def test_wrong_type_is_refused_before_evaluation(text, x, message):
    with pytest.raises(UsageError, match=message):
        as_number(node_of(text), pl.DataFrame({"x": x}).schema)


def kilometres(a, b, c, d):
    return evaluate("haversine(a, b, c, d)", a=[a], b=[b], c=[c], d=[d])[0]


def test_haversine_is_right_from_millimetres_to_antipodes():
    degree = 6371.0088 * math.pi / 180
    assert kilometres(0, 179.5, 0, -179.5) == pytest.approx(degree, rel=1e-12)
    assert kilometres(0, 5, 1e-8, 5) == pytest.approx(1e-8 * degree, rel=1e-12)
    assert kilometres(60, 0, 60, 180) == pytest.approx(60 * degree, rel=1e-12)
    assert kilometres(10, 20, -10, -160) == pytest.approx(180 * degree, rel=1e-7)
    assert math.isnan(kilometres(-122, 37, -121, 38))
    assert math.isnan(kilometres(NAN, 0, 0, 0))
    assert kilometres(None, 0, 0, 0) is None


@pytest.mark.slow
@settings(max_examples=40)
@given(*[st.tuples(st.floats(-90, 90), st.floats(-180, 180))] * 2)
def test_haversine_is_symmetric_and_zero_at_home(one, other):
    assert kilometres(*one, *other) == kilometres(*other, *one) >= 0
    assert kilometres(*one, *one) == 0


EVERY_TYPE = pl.DataFrame(
    {
        "n": typed(pl.Int8, -128, 0, None),
        "u": typed(pl.UInt64, 2**64 - 1, 1, None),
        "x": [NAN, -math.inf, 0.5],
        "f": typed(pl.Float32, 0.1, 0, None),
        "b": [True, False, None],
        "s": ["01", "2020-01-01", "é"],
        "c": typed(pl.Categorical, "", "9" * 38, None),
        "d": DAYS,
        "m": pl.Series(DAYS).cast(pl.Datetime("ns")).dt.replace_time_zone("UTC"),
        "e": [Decimal(1), Decimal(-5), None],
        "z": [None] * 3,
    }
)
CONSTANTS = ["0", "1", "-2", "0.5", "1e300", "9" * 25, "9" * 50, "true", "'a'", "'1'", "''", "'2020-03-15'"]
SIGNS = ["+", "-", "*", "/", "%", "^", "==", "!=", "<", ">=", "and", "or"]
UNARY = ["-", "not ", "I", "log", "log1p", "exp", "sqrt", "abs", "year", "quarter", "month", "weekday"]
UNARY += ["floor", "round", "is_null"]
lists = st.lists(st.sampled_from(CONSTANTS), min_size=1, max_size=3).map(", ".join)
expressions = st.recursive(
    st.sampled_from(EVERY_TYPE.columns * 2 + CONSTANTS),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(SIGNS), inner),
        st.builds("({}({}))".format, st.sampled_from(UNARY), inner),
        st.builds("({} in [{}])".format, inner, lists),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "coalesce"]), inner, inner),
        st.builds("{}({}, {}, {})".format, st.sampled_from(["clip", "ifelse"]), inner, inner, inner),
        st.builds("haversine({}, {}, 1, x)".format, inner, inner),
    ),
    max_leaves=5,
)
TOKENS = [*EVERY_TYPE.columns, *CONSTANTS, *SIGNS, *UNARY, *"()()[],:|~=`'.&!\n", "C(", "i(", "offset(", "ref=", "in"]


def is_accepted(text):
    """Whether a formula gives numbers. If not, it must be refused with a message that can be printed."""
    schema = EVERY_TYPE.schema
    try:
        formula = parse_formula(text)
        expansion = expand(formula, schema, lambda node: column(to_polars(node, schema)).drop_nulls().unique())
    except UsageError as refusal:
        assert str(refusal).encode("utf-8")
        return False
    for factor in [*formula.offsets, *(factor for term in expansion.columns for factor in term.factors)]:
        result = column(as_number(factor, schema))
        assert (result.dtype, len(result)) == (pl.Float64, 3)
    return True


def column(expr):
    return EVERY_TYPE.select(expr).to_series()


@pytest.mark.slow
def test_any_expression_gives_numbers_or_a_clean_error():
    accepted = []

    @settings(max_examples=400, derandomize=True)
    @given(st.sampled_from(["I({})", "C({})", "i({}, x, ref=1)", "i(s, {})", "offset({})"]), expressions)
    def check(wrapper, text):
        accepted.append(is_accepted("y ~ " + wrapper.format(text)))

    check()
    assert 0.15 < np.mean(accepted) < 0.85  # Refusing everything would also be clean.


numeric_expressions = st.recursive(
    st.sampled_from(["n", "u", "x", "f", "b", "e"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(SIGNS), inner),
        st.builds("{}({})".format, st.sampled_from(["log", "exp", "abs", "floor", "round", "is_null"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max", "coalesce"]), inner, inner),
        st.builds("{}({}, {}, {})".format, st.sampled_from(["clip", "ifelse"]), inner, inner, inner),
    ),
    max_leaves=4,
)


@pytest.mark.slow
@settings(max_examples=150)
@given(numeric_expressions)
def test_any_expression_in_numbers_is_accepted(text):
    assert is_accepted(f"y ~ I({text})")


@pytest.mark.slow
@settings(max_examples=400)
@given(
    st.sampled_from(["{}", "y ~ {}", "y ~ I({})", "y ~ i({})", "y ~ x | {}"]),
    st.text(st.characters()) | st.lists(st.sampled_from(TOKENS), max_size=8).map(" ".join),
)
def test_any_text_gives_numbers_or_a_clean_error(wrapper, text):
    formula = wrapper.format(text)
    assert not is_accepted(formula) or "~" in formula
    try:
        assert parse_condition(text)
    except UsageError as refusal:
        assert "^" in str(refusal)
