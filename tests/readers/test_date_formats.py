"""Each way in which Stata, SAS, SPSS, pandas and Spark store a date gives that date."""

from datetime import date, datetime, time

import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from polyads_cli.formula.values import Calendar
from tests.readers.sas_writer import sas7bdat
from tests.readers.test_sources import opened

DAY, MOMENT = date(2020, 3, 15), datetime(2020, 3, 15, 8, 30, 0, 250_000)
DAYS, SECONDS = (DAY - date(1960, 1, 1)).days, (MOMENT - datetime(1960, 1, 1)).total_seconds()


def stata(path, display, *numbers):
    frame = pd.DataFrame({"t": [float(number) for number in numbers]})
    pyreadstat.write_dta(frame, str(path), variable_format={"t": display})
    return path


def as_read(source):
    """The values of t, and its dates if those are numbers with a calendar."""
    values, calendar = source.read(["t"]).to_series(), source.coding("t")
    return values.to_list(), calendar.dates(values).to_list() if isinstance(calendar, Calendar) else None


@pytest.mark.parametrize(
    ("display", "number", "start", "spelled"),
    [
        ("%tdDD/NN/CCYY", DAYS, DAY, "2020-03-15"),
        ("%-td", -1, date(1959, 12, 31), "1959-12-31"),
        ("%dD_m_Y", DAYS, DAY, "2020-03-15"),
        ("%tcCCYY-NN-DD_HH:MM", 1000 * SECONDS, MOMENT, "2020-03-15 08:30:00.250000"),
        ("%tCDDmonCCYY", 1000 * (86400 * DAYS + 27), datetime(2020, 3, 15), "2020-03-15"),
        ("%tw", 60 * 52 + 51, date(2020, 12, 23), "2020-12-23"),
        ("%tm", 722, date(2020, 3, 1), "2020-03"),
        ("%tmMon_CCYY", -1, date(1959, 12, 1), "1959-12"),
        ("%tq", 241, date(2020, 4, 1), "2020-Q2"),
        ("%th", 121, date(2020, 7, 1), "2020-H2"),
        ("%ty", 2020, date(2020, 1, 1), "2020"),
    ],
)
def test_stata_periods_stay_numbers_and_know_their_dates(tmp_path, display, number, start, spelled):
    source = opened(stata(tmp_path / "t.dta", display, number, "nan"))
    assert as_read(source) == ([number, None], [start, None])
    assert source.coding("t").spelled(number) == spelled


@pytest.mark.parametrize(
    ("display", "numbers", "values"),
    [
        ("%td", [DAYS], [DAY]),
        ("%tc", [1000 * SECONDS], [MOMENT]),
        ("%tC", [1000 * (SECONDS + 27), 0], [MOMENT, datetime(1960, 1, 1)]),
        ("%tcHH:MM", [0, 500], ["00:00:00", "00:00:00.500"]),
        ("%tcHH:MM", [0, 86_400_000], [datetime(1960, 1, 1), datetime(1960, 1, 2)]),
        ("%tg", [5], [5]),
        ("%9.0g", [5], [5]),
    ],
)
def test_other_stata_formats(tmp_path, display, numbers, values):
    assert as_read(opened(stata(tmp_path / "t.dta", display, *numbers))) == (values, None)


@pytest.mark.parametrize(
    ("displays", "number", "expected"),
    [
        ("DATE9 YYMMDD10 DDMMYYS E8601DA", DAYS, ([DAY], None)),
        ("DATETIME20 E8601DT DTDATE9", SECONDS, ([MOMENT], None)),
        ("MONYY7 YYMMN6 YYQ6 YEAR4 WORDDATE NLDATE EURDFDD10 JULIAN", DAYS, ([DAYS], [DAY])),
        ("DTMONYY7 NLDATM E8601DZ", SECONDS, ([SECONDS], [MOMENT])),
        ("TIME8", 3600, ([str(time(1))], None)),
        ("BEST12 COMMA9 DOLLAR", 5, ([5], None)),
    ],
)
def test_sas_formats(tmp_path, displays, number, expected):
    for display in displays.split():
        (tmp_path / "t").write_bytes(sas7bdat(pl.DataFrame({"t": [float(number)]}), t=display))
        assert as_read(opened(tmp_path / "t")) == expected, display


@pytest.mark.parametrize("display", ["DATE11", "MOYR8", "DATETIME20"])
def test_spss_dates(tmp_path, display):
    seconds = 86400.0 * (DAY - date(1582, 10, 14)).days
    pyreadstat.write_sav(pd.DataFrame({"t": [seconds]}), str(tmp_path / "t"), variable_format={"t": display})
    assert as_read(opened(tmp_path / "t")) == ([datetime(2020, 3, 15)], None)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("freq", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "2M", "W", "W-MON", "W-SAT", "D", "B", "h", "ms"])
def test_pandas_periods(tmp_path, freq):
    periods = pd.PeriodIndex(["1969-02-05", "2020-03-13 08:00", "2020-12-28"], freq=freq)
    frame = pd.DataFrame({"t": periods})
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_feather(tmp_path / "t.arrow")
    for data in (tmp_path / "t.parquet", tmp_path / "t.arrow", pa.table(frame)):
        numbers, starts = as_read(opened(data))
        assert numbers == periods.asi8.tolist()
        assert list(map(pd.Timestamp, starts)) == list(periods.start_time)


def test_spark_times_outside_the_range_of_nanoseconds(tmp_path):
    times = [datetime(1, 1, 1), datetime(9999, 12, 31), MOMENT]
    for name, part in (("a", times[:2]), ("b", times[2:])):
        pq.write_table(pa.table({"t": part}), tmp_path / f"{name}.parquet", use_deprecated_int96_timestamps=True)
    assert as_read(opened(tmp_path)) == (times, None)


def test_files_that_count_time_in_different_ways_are_stacked_as_dates(tmp_path):
    months = [stata(tmp_path / f"{number}.dta", "%tm", number) for number in (720, 721)]
    pd.DataFrame({"t": pd.PeriodIndex(["2020-03"], freq="M")}).to_parquet(tmp_path / "t.parquet")
    assert as_read(opened(months))[0] == [720, 721]
    assert as_read(opened([*months, tmp_path / "t.parquet"])) == ([date(2020, month, 1) for month in (1, 2, 3)], None)
