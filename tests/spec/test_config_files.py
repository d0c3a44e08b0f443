"""Configs as editors save them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from polyads_cli.errors import UsageError
from polyads_cli.spec.config import anchor_paths, read_config

TEXT = 'dims = "départ,j"  # ids\nmin-count = 10\n[fill]\nSome-Column = 0\n'
VALUES = {"dims": "départ,j", "min_count": 10, "fill": {"Some-Column": 0}}


@pytest.fixture
def read(tmp_path):
    def read_content(content):
        path = tmp_path / "fit.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_config(path)

    return read_content


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(" = ", "\u00a0=\u00a0"),
        TEXT.replace("min-count", "Min_Count"),
    ],
    ids=range(10),
)
def test_each_way_of_saving_gives_the_same_values(read, content):
    assert read(content) == VALUES


def test_backslashes_that_mean_what_they_say_are_kept(read):
    text = 'a = \'C:\\new\'\nb = "C:\\\\new"  # "C:\\new"\ndelimiter = "\\t"\n'
    assert read(text) == {"a": "C:\\new", "b": "C:\\new", "delimiter": "\t"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('data = "C:\\Users\\edges.csv"', "line 2.*single quotes"),
        ('data = "new\\trips.csv"', "line 2.*single quotes"),
        ("dims = “i,j”", "line 2.*curly"),
        ("dims = i,j", "line 2.*between quotes"),
        ("count_rows = True", "line 2.*lower case"),
        ("confidence = 0,9", "line 2.*decimal point"),
        ("seed = 2", "line 2.*second time"),
        ("SEED = 2", "twice"),
        ('table = ["a"', "line 2.*left open"),
        ("table = " + "[" * 5000, "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_placed_and_explained(read, line, message):
    with pytest.raises(UsageError, match=message):
        read(f"seed = 1\n{line}\n")


def test_another_code_page_is_refused_only_where_it_matters(read):
    assert read("seed = 1  # зерно".encode("cp1251")) == {"seed": 1}
    for content in ('count = "поездки"'.encode("cp1251"), 'dims = "é,'.encode() + b'\xe8"'):
        with pytest.raises(UsageError, match="Save it as UTF-8"):
            read(content)


def test_a_missing_config_suggests_the_nearest(read, tmp_path):
    read("")
    with pytest.raises(UsageError, match=r"Did you mean 'fit\.toml'"):
        read_config(tmp_path / "fits.toml")


@given(content=st.binary(max_size=30) | st.text("a1=\"'\\\n[]{}#., ", max_size=20))
def test_any_bytes_give_values_or_a_clean_error(read, content):
    try:
        assert isinstance(read(content), dict)
    except UsageError as refusal:
        assert "fit.toml" in str(refusal)


def test_paths_are_relative_to_the_config(tmp_path):
    kinds = {"data": "whole", "nodes": "after=", "more": "after=", "features": "before:", "scheduler": "whole"}
    elsewhere = str(Path.cwd() / "b.csv")
    values = {
        "data": ["raw\\a.csv", elsewhere, "-"],
        "nodes": ["i,j=n.csv", {"t": "t.csv"}],
        "more": {"i": "n.csv"},
        "features": "f.py:make",
        "scheduler": "tcp://node1:8786",
        "formula": "y ~ a:b",
    }
    assert anchor_paths(values, tmp_path, kinds) == values | {
        "data": [str(tmp_path / "raw" / "a.csv"), elsewhere, "-"],
        "nodes": [f"i,j={tmp_path / 'n.csv'}", {"t": str(tmp_path / "t.csv")}],
        "more": {"i": str(tmp_path / "n.csv")},
        "features": f"{tmp_path / 'f.py'}:make",
    }
    assert anchor_paths({"scheduler": "node1:8786"}, tmp_path, kinds) == {"scheduler": "node1:8786"}
