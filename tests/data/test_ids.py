"""Ids keep their identity, whatever their type and whichever file they come from."""

from datetime import date, datetime, time
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polyads_cli.data.edges import ids
from polyads_cli.data.edges.ids import encode_ids, id_values, id_warnings, match_ids
from polyads_cli.errors import DataError, PolyadsError
from polyads_cli.spec.reading import ReadOptions

DETECT = ReadOptions()


def series(values):
    return values if isinstance(values, pl.Series) else pl.Series("i", values)


@pytest.mark.parametrize(
    "ordered",
    [
        pl.Series([-128, 0, 127], dtype=pl.Int8),
        pl.Series([-(2**63), 0, 2**63 - 1]),
        pl.Series([2**64 - 3, 2**64 - 2, 2**64 - 1], dtype=pl.UInt64),
        pl.Series([5, 6, 9], dtype=pl.UInt64),
        pl.Series([0.5, 1.0, 1e300]),
        pl.Series([False, True]),
        pl.Series([date(1960, 1, 1), date(2024, 1, 1)]),
        pl.Series([datetime(2024, 1, 1, 1), datetime(2024, 1, 1, 2)]),
        pl.Series(["", "NA", "a"]),
        pl.Series(["-3", "01", "1", "2", "10"]),
        pl.Series(["2.0", "10.0"]),
        pl.Series(["31/01/2024", "01/02/2024"]),
    ],
    ids=lambda ordered: str(ordered.to_list()),
)
def test_codes_follow_the_natural_order(ordered, monkeypatch):
    monkeypatch.setattr(ids, "_BLOCK", 2)
    rows = [*reversed(range(len(ordered))), None, 0, 1]
    codes, labels = encode_ids(ordered.gather(pl.Series(rows, dtype=pl.UInt32)))
    assert codes.dtype == np.int32
    assert codes.tolist() == [-1 if row is None else row for row in rows]
    assert labels.to_list() == ordered.to_list()


def test_times_under_a_second_apart_are_different_ids():
    codes, labels = encode_ids(pl.Series([time(8, 0, 0, 500_000), time(8), time(8, 0, 0, 1)]))
    assert (codes.tolist(), labels[0]) == ([2, 0, 1], "08:00:00")
    for nanoseconds in (pl.Series([1, 2]).cast(pl.Time), pl.Series([1, 2]).cast(pl.Datetime("ns"))):
        assert encode_ids(nanoseconds)[0].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("labels", "code", "said"),
    [
        (["Orl\u00e9ans", "ORL\u00c9ANS", "Paris"], "lookalike_ids", "2 ids"),
        (["Paris", "PARIS", "paris ", "Lyon"], "lookalike_ids", "3 ids"),
        (["St Paul", "St\u00a0Paul", "StPaul"], "lookalike_ids", "3 ids"),
        ([1.0, 2.0**53], "rounded_ids", "doubles past 2^53"),
        (pl.Series([1.0, 2.0**25], dtype=pl.Float32), "rounded_ids", "past 2^24"),
        (["17", "1.23457E+15"], "rounded_ids", "spreadsheet"),
    ],
)
def test_doubtful_ids_get_a_warning(labels, code, said):
    (notice,) = id_warnings(series(labels), "i")
    assert (notice.code, said in notice.message) == (code, True)


@pytest.mark.parametrize("labels", [["007", "7", "1e+05"], ["Orl\u00e9ans", "Orleans"], [2**60, 1], [2.0**53 - 1, 0.5]])
def test_plainly_different_ids_get_none(labels):
    assert id_warnings(series(labels), "i") == []


def test_odd_types_are_coded_by_value():
    assert encode_ids(pl.Series([float("nan"), -0.0, 0.0, 1.0]))[0].tolist() == [-1, 0, 0, 1]
    assert encode_ids(pl.Series(["b", "a"], dtype=pl.Enum(["z", "b", "a"])))[1].to_list() == ["a", "b"]
    assert encode_ids(pl.Series([Decimal(10**30 + 1), Decimal(10**30)]))[0].tolist() == [1, 0]
    assert encode_ids(pl.Series([b"\xff", b"\xfe"]))[0].tolist() == [1, 0]
    assert encode_ids(pl.Series([None, None]))[0].tolist() == [-1, -1]


@pytest.mark.slow
@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(0, 20), min_size=1))
def test_integers_and_their_text_get_the_same_codes(values):
    expected = np.unique(values, return_inverse=True)[1].tolist()
    assert encode_ids(series(values))[0].tolist() == expected
    assert encode_ids(series(values).cast(pl.String))[0].tolist() == expected


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["01", "02", "12"], [1, 2, 12]),
        (["0,5", "1,5"], [0.5, 1.5]),
        (["13/01/2024", "01/02/2024"], [date(2024, 1, 13), date(2024, 2, 1)]),
        (["false", "true"], [False, True]),
        (["01", "1"], None),
        (["1", "NA"], None),
        (["1", "9" * 25], None),
        (["false", "true", "TRUE", "x"], None),
    ],
)
def test_ids_become_values_only_if_none_merge(labels, values):
    assert id_values(series(labels), DETECT, "t").to_list() == (values or labels)


def test_ambiguous_dates_as_ids_need_their_order():
    labels = series(["01/02/2024", "01/03/2024"])
    with pytest.raises(DataError, match="--date-order"):
        id_values(labels, DETECT, "t")
    assert id_values(labels, ReadOptions(date_order="dmy"), "t").dt.month().to_list() == [2, 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "keys", "positions"),
    [
        ([10, 20], [20, None, 30, 10, 20], [1, -1, -1, 0, 1]),
        (pl.Series([1, 200], dtype=pl.UInt8), [200, -56], [1, -1]),
        ([1001, 2002], ["02002", "x", "1001.0", None], [1, -1, 0, -1]),
        (["01001", "2A"], [1001, 2], [0, -1]),
        (["01001", "02002"], ["2002", "3003"], [1, -1]),
        (["01", "02"], ["001", "02"], [-1, 1]),
        (["01", "1"], ["1", "2"], [1, -1]),
        (["1", "2"], ["01", "1"], [-1, 0]),
        (["1.1", "1.2"], ["1.10", "1.2"], [-1, 1]),
        (["a  ", "b  "], ["b", "B"], [1, -1]),
        ([2**53, 2**53 + 1], ["9007199254740993"], [1]),
        ([100000, 7], ["1e+05", "7"], [0, 1]),
        ([1234, 7], ["7", "1,234"], [1, 0]),
        ([2, 2000], ["2.000"], [-1]),
        (["Zu\u0308rich", "Bern"], ["Z\u00fcrich"], [0]),
        ([1, 2], [2.0, 1.5, float("nan")], [1, -1, -1]),
        (pl.Series([0.1, 2.0], dtype=pl.Float32), ["2", "0.10"], [1, 0]),
        ([True, False], ["FALSE", "TRUE"], [1, 0]),
        ([date(2024, 1, 13), date(2024, 2, 1)], ["01/02/2024", "13/01/2024"], [1, 0]),
        (["2024-01-13", "2024-02-01"], ["01feb2024"], [1]),
        ([date(2024, 1, 13)], [datetime(2024, 1, 13), datetime(2024, 1, 13, 5)], [0, -1]),
        ([date(2024, 1, 13)], [20240113], [0]),
        (["a"], [None], [-1]),
    ],
    ids=str,
)
def test_keys_meet_their_labels(labels, keys, positions):
    found = match_ids(series(labels), series(keys), DETECT, what="the node file")
    assert found.dtype == np.int32
    assert found.tolist() == positions


@pytest.mark.parametrize(
    ("labels", "keys", "message"),
    [
        (["077", "77"], [77], "leading zeros"),
        ([77], ["077", "77"], "leading zeros"),
        ([2**60], [2.0**60], "too long to be exact"),
        ([date(2024, 1, 2)], ["01/02/2024"], "--date-order"),
        ([date(2024, 1, 2)], [77], "dates in one file"),
    ],
)
def test_an_ambiguous_join_is_refused(labels, keys, message):
    with pytest.raises(DataError, match=message) as refusal:
        match_ids(series(labels), series(keys), DETECT, what="the node file")
    assert "77" not in str(refusal.value)


texts = st.sampled_from(["1", "01", "1.0", "1,000", " 1", "a", "", "1e+05", "1e999", "2024-01-02", "1/2/24", "true"])
columns = st.one_of(
    st.lists(kind, min_size=1, max_size=4)
    for kind in (texts, st.integers(-2, 2), st.floats(), st.dates(), st.booleans())
)


@pytest.mark.slow
@settings(max_examples=150)
@given(columns, columns)
def test_no_two_ids_meet_the_same_label(left, right):
    labels, keys = encode_ids(series(left))[1], encode_ids(series(right))[1]
    try:
        assert id_values(labels, DETECT, "i").n_unique() == len(labels)
        found = match_ids(labels, keys, DETECT, what="the table")
    except PolyadsError:
        return
    assert len(set(found[found >= 0])) == (found >= 0).sum()
