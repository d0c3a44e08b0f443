"""Numbers that stand for dates or labels are dates or labels where the formula says so, and else numbers."""

from datetime import date

import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pyreadstat
import pytest

from polyads_cli import DataError, UsageError, fit
from polyads_cli.data.covariates.columns import CodedColumns
from polyads_cli.data.load import load_dataset
from polyads_cli.formula.compile import as_number
from polyads_cli.formula.parser import parse_formula
from polyads_cli.formula.value_labels import ValueLabels
from polyads_cli.readers.statistical import stata_format
from polyads_cli.spec.options import resolve_settings
from tests.commands import codes, full_panel

MODES = {1: "bus", 2: "car", 3: "rail"}
COLUMNS = pl.DataFrame(
    {
        "m": [721, 722, 723],
        "start": [722, None, 720],
        "t": [21946, 21975, 22006],
        "y": [2019, 2020, 2021],
        "day": [date(2020, 3, 1)] * 3,
        "iso": ["2020-03"] * 3,
        "n": [1, 2, 3],
        "mode": [1, 2, 3],
        "other": [1, 2, 3],
        "wave": [1, 2, 3],
        "female": [0, 1, 1],
    }
)
CODINGS = {
    **{name: stata_format(shown).calendar for name, shown in dict(m="%tm", start="%tm", t="%td", y="%ty").items()},
    "mode": ValueLabels(MODES),
    "other": ValueLabels({1: "car", 2: "slow", 3: "slow"}),
    "wave": ValueLabels({1: "2019", 2: "3", 3: "2021"}),
    "female": ValueLabels({0: "no", 1: "yes"}),
}


def evaluated(expression):
    notices = []
    formula = CodedColumns(COLUMNS.to_dict(), CODINGS.get, notices).formula(parse_formula(f"~ I({expression})"))
    values = COLUMNS.select(as_number(formula.terms[0][0], COLUMNS.schema)).to_series()
    return values.to_list(), [notice.code for notice in notices]


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("m - '2020-03'", [-29, 0, 31]),
        ("'2020-03-01' - t + 1", [30, 1, -30]),
        ("m >= '2020-03'", [0, 1, 1]),
        ("m in ['2020-02', '2020-04-01']", [1, 0, 1]),
        ("m == t", [1, 1, 1]),
        ("t - day", [-29, 0, 31]),
        ("m < iso", [1, 0, 0]),
        ("month(m) + year(y)", [2021, 2023, 2025]),
        ("m >= coalesce(start, '2100-01')", [0, 0, 1]),
        ("quarter(m) + is_null(mode)", [1, 1, 2]),
        ("max(m, '2020-03') - day", [0, 0, 31]),
        ("ifelse(n > 1, m, t) - day", [-29, 0, 31]),
        ("m >= 722", [0, 1, 1]),
        ("m - start", [-1, None, 3]),
        ("y >= '2020'", [0, 1, 1]),
        ("m - 12 * (y - 1960)", [13, 2, -9]),
        ("m - (day - '2020-02-29')", [720, 721, 722]),
        ("t - 3653 - day", [-29, 0, 31]),
        ("(day + n) - '2020-03-01'", [1, 2, 3]),
        ("day - ('2020-03-01' - n)", [1, 2, 3]),
        ("iso - '2020-02-29'", [1, 1, 1]),
        ("mode == 'car'", [0, 1, 0]),
        ("'car' <= mode", [0, 1, 1]),
        ("mode not in ['bus', 3]", [0, 1, 0]),
        ("mode == '2'", [0, 1, 0]),
        ("other != 'slow'", [1, 0, 0]),
        ("wave == '2021'", [0, 0, 1]),
        ("female", [0, 1, 1]),
    ],
)
def test_values(expression, values):
    assert evaluated(expression) == (values, [])


@pytest.mark.parametrize(
    ("expression", "values", "code"),
    [
        ("2 * mode", [2, 4, 6], "labelled_slope"),
        ("mode == other", [1, 1, 1], "labels_differ"),
        ("wave == '3'", [0, 0, 1], "label_or_number"),
    ],
)
def test_warnings(expression, values, code):
    assert evaluated(expression) == (values, [code])


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("n - '2020-03-01'", "plain number"),
        ("'2020-03-01' - n", "plain number"),
        ("year(day) - '2020-03-01'", "plain number"),
        ("(t + t) / 2 - '2020-03-01'", "plain number"),
        ("m + 1 >= '2020-03'", "meet the date first"),
        ("mode == 'Car'", "no value label 'Car'"),
        ("other < 'slow'", "Several numbers"),
    ],
)
def test_refusals(expression, message):
    with pytest.raises(UsageError, match=message) as refusal:
        evaluated(expression)
    assert "rail" not in str(refusal.value)


def test_parts_of_one_code_book_do_not_contradict_each_other():
    counties = ValueLabels({1: "Adams", 2: "Union"})
    assert not counties.contradict(ValueLabels({1: "Adams Co.", 3: "Union"}))
    assert counties.contradict(ValueLabels({1: "Union"}))


PANEL = full_panel(n=7, periods=4, mean=2).select(
    "i",
    "j",
    "y",
    "x",
    t=pl.date(2020, pl.col("t") + 1, 1),
    m=pl.col("t") + 720,
    mode=(pl.col("i") + pl.col("j")) % 3 + 1,
)


def to_stata(frame, path, **labels):
    if "t" in frame:
        frame = frame.with_columns(pl.col("t").to_physical() + 3653)
    shown = {name: shown for name, shown in {"t": "%tdDD/NN/CCYY", "m": "%tm"}.items() if name in frame}
    pyreadstat.write_dta(frame.to_pandas(), str(path), variable_format=shown, variable_value_labels=labels)
    return path


@pytest.fixture(scope="module")
def stata(tmp_path_factory):
    return to_stata(PANEL, tmp_path_factory.mktemp("stata") / "edges.dta", mode=MODES)


def estimates(data, formula, dims="i,j,t", **options):
    return [coefficient.estimate for coefficient in fit(data, dims, formula, threads=1, **options).coefficients]


def test_days_and_periods_give_the_fit_of_dates(stata, tmp_path):
    frame = PANEL.to_pandas()
    frame.assign(t=pd.PeriodIndex(frame["t"], freq="M")).to_parquet(tmp_path / "periods.parquet")
    formula = "y ~ x + x:I(t - '2020-03-01')"
    assert estimates(stata, formula) == estimates(tmp_path / "periods.parquet", formula) == estimates(PANEL, formula)
    with pytest.raises(UsageError, match="plain number"):
        estimates(PANEL, "y ~ x:I(m - '2020-03-01')")


def test_dates_and_labels_give_the_fit_of_their_numbers(stata):
    named = estimates(stata, "y ~ x:I(m >= '2020-03') + x:I(mode == 'car')", where="mode != 'bus' or m > '2020-01'")
    assert named == estimates(PANEL, "y ~ x:I(m >= 722) + x:I(mode == 2)", where="mode != 1 or m > 720")


@pytest.mark.slow
def test_terms_keep_their_numbers_and_their_levels_are_spelled(stata):
    plain = fit(PANEL, "i,j,m", "y ~ i(m, x, ref=721) + i(mode, x, ref=2)")
    assert "level_labels" not in plain.model
    for formula in ("y ~ i(m, x, ref=721) + i(mode, x, ref=2)", "y ~ i(m, x, ref='2020-02') + i(mode, x, ref='car')"):
        result = fit(stata, "i,j,m", formula)
        assert (result.coefficients, result.model["references"]) == (plain.coefficients, {"m": "721", "mode": "2"})
        assert load_dataset(stata, resolve_settings({"dims": "i,j,m", "formula": formula})).level_labels == {
            "m": {"720": "2020-01", "721": "2020-02", "722": "2020-03", "723": "2020-04"},
            "mode": {"1": "bus", "2": "car", "3": "rail"},
        }
        assert "labelled_slope" not in codes(result)
    assert "labelled_slope" in codes(fit(stata, "i,j,m", "y ~ x:mode"))


@pytest.mark.slow
def test_side_files_meet_dates_and_labels(stata, tmp_path):
    prices, formula = [1.0, 4.0, 2.0, 3.0], "y ~ x:price"
    expected = estimates(PANEL, formula, "i,j,m", table=pl.DataFrame({"m": range(720, 724), "price": prices}))
    periods = pd.period_range("2020-01", periods=4, freq="M")
    pd.DataFrame({"m": periods, "price": prices}).to_parquet(tmp_path / "periods.parquet")
    for months in (range(720, 724), map(str, periods), PANEL["t"].unique().sort()):
        assert estimates(stata, formula, "i,j,m", table=pl.DataFrame({"m": list(months), "price": prices})) == expected
    assert estimates(stata, formula, "i,j,m", table=tmp_path / "periods.parquet") == expected

    names = dict(enumerate("ABCDEFG"))
    edges, nodes = to_stata(PANEL, tmp_path / "edges", i=names), pl.DataFrame({"i": range(7), "mode": [1, 2] * 3 + [3]})
    expected = estimates(PANEL, "y ~ x:I(i.mode == 2)", nodes={"i": nodes})
    assert (
        estimates(edges, "y ~ x:I(i.mode == 2)", nodes={"i": nodes.with_columns(i=pl.Series([*"ABCDEFG"]))}) == expected
    )
    labelled = to_stata(nodes, tmp_path / "nodes", i=names, mode=MODES)
    assert estimates(edges, "y ~ x:I(i.mode == 'car')", nodes={"i": labelled}) == expected
    with pytest.raises(DataError, match="one value label to different numbers"):
        estimates(edges, "y ~ x:i.mode", nodes={"i": to_stata(nodes, tmp_path / "nodes", i=dict(enumerate("BCDEFGH")))})


def test_stacked_files_whose_labels_differ_get_a_warning(tmp_path):
    halves = [to_stata(PANEL[:98], tmp_path / "a", mode=MODES), to_stata(PANEL[98:], tmp_path / "b", mode={1: "car"})]
    assert "labels_differ" in codes(fit(halves, "i,j,t", "y ~ i(mode, x)"))


def test_spark_times_of_the_year_1_come_before_all_others(tmp_path):
    since = pl.when(pl.col("mode") == 1).then(pl.datetime(1, 1, 1)).otherwise(pl.datetime(2021, 1, 1))
    pq.write_table(PANEL.with_columns(since=since).to_arrow(), tmp_path / "a", use_deprecated_int96_timestamps=True)
    assert estimates(tmp_path / "a", "y ~ x:I(since < '2020-01-01')") == estimates(PANEL, "y ~ x:I(mode == 1)")


def test_a_fit_says_when_ids_are_in_doubt():
    spelled = pl.when(pl.col("m") > 721).then(pl.lit("Orl\u00e9ans")).otherwise(pl.lit("orl\u00e9ans"))
    two_forms = PANEL.with_columns(i=pl.concat_str(spelled, "i"))
    assert "lookalike_ids" in codes(fit(two_forms, "i,j,t", "y ~ x"))
    doubles = PANEL.with_columns((pl.col("i") + 2**53).cast(pl.Float64))
    with pytest.raises(DataError, match=r"doubles past 2\^53.* merged") as refusal:
        fit(doubles, "i,j,t", "y ~ x")
    assert "--duplicates" not in str(refusal.value)
    assert "rounded_ids" in codes(fit(PANEL.with_columns(pl.col("i") * 2.0**60), "i,j,t", "y ~ x"))


@pytest.mark.parametrize("column", [["1", "02", "x"], [1, 2, 3]])
def test_a_label_of_a_text_variable_stands_for_its_code(column):
    frame = pl.DataFrame({"mode": column})
    coded = CodedColumns(frame.to_dict(), lambda name: ValueLabels({"1": "bus", "02": "car"}), [])

    def holds(text):
        (node,) = coded.expressions(parse_formula(f"~ I({text})").terms[0])
        return frame.select(as_number(node, frame.schema)).to_series().to_list()

    assert holds("mode != 'car'") == [1, 0, 1]
    assert holds("mode in ['bus', '02']") == [1, 1, 0]
    assert coded.level_labels([f"mode::{column[1]}"], {}) == {"mode": {str(column[1]): "car"}}
    with pytest.raises(UsageError, match="no value label 'cra'"):
        holds("mode == 'cra'")
