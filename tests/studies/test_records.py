"""The raw files of `simulate records` agree with each other, and hold the effects that it states."""

import polars as pl
import pytest

import polyads_cli
from tests.commands import invoke


def simulate(folder, *flags):
    done = invoke("simulate", "records", "--out", folder, *flags)
    assert done.exit_code == 0, done.stderr
    return done


def joined_by_hand(folder):
    """Each consultation with the commune of its patient on that day, its doctor's row and the travel time."""
    patients, doctors, times = (pl.read_parquet(folder / f"{name}.parquet") for name in NAMES)
    visits = pl.read_parquet(folder / "consultations").with_row_index()
    holds = (pl.col("from") <= pl.col("date")).fill_null(True) & (pl.col("date") <= pl.col("to")).fill_null(True)
    rows = visits.join(patients, on="patient").filter(holds).join(doctors.rename({"commune": "end"}), on="doctor")
    rows = rows.join(times.rename({"start": "commune"}), on=["commune", "end"])
    assert rows["index"].sort().equals(visits["index"])
    return rows.with_columns(m=pl.col("date").dt.month())


NAMES = ("patients", "doctors", "travel_times")


@pytest.fixture(scope="module")
def delivery(tmp_path_factory):
    folder = tmp_path_factory.mktemp("records")
    done = simulate(folder, "--patients", 100_000, "--files", "parquet")
    return joined_by_hand(folder), done.stderr


@pytest.mark.slow
def test_there_are_movers_and_doctors_who_enter_and_leave(delivery):
    rows, _ = delivery
    assert 0.03 < (rows.group_by("patient").agg(pl.col("commune").n_unique())["commune"] > 1).mean() < 0.08
    assert (rows["date"] >= rows["entry"]).all(ignore_nulls=True)
    assert (rows["date"] <= rows["exit"]).all(ignore_nulls=True)
    assert min(rows["entry"].count(), rows["exit"].count()) > 0
    assert rows["joined"].drop_nulls().n_unique() == 3


@pytest.mark.slow
def test_the_stated_effects_are_in_the_counts_which_come_in_episodes(delivery):
    rows, said = delivery
    pairs = rows.unique(["commune", "doctor"]).select("commune", "doctor", "minutes", "joined")
    counts = rows.group_by("commune", "doctor", "m").len("y")
    cells = pairs.join(pl.DataFrame({"m": range(1, 13)}, schema={"m": pl.Int8}), how="cross")
    since = pl.when(pl.col("minutes") > 20).then(pl.col("m") - pl.col("joined").dt.month())
    cells = cells.join(counts, on=["commune", "doctor", "m"], how="left")
    cells = cells.with_columns(pl.col("y").fill_null(0), since=since.clip(-2, 2).fill_null(-1))
    result = polyads_cli.fit(cells, "commune,doctor,m", formula="y ~ i(since, ref=-1)", method="ppml")
    for coefficient, truth in zip(result.coefficients, (0, 0.1, 0.2, 0.3), strict=True):
        assert abs(coefficient.estimate - truth) < 3 * coefficient.std_error < 0.1
    assert 2.5 < result.dispersion < 3.5
    effect = (0.1 * (pl.col("since") + 1)).clip(0)
    assert f"added {cells.select((pl.col('y') * (1 - (-effect).exp())).sum()).item():,.0f} consultations" in said


def test_a_seed_gives_the_same_records_in_either_format(tmp_path):
    for files in ("csv", "parquet"):
        simulate(tmp_path / files, "--patients", 2000, "--months", 4, "--files", files)
    for name in (*NAMES, "consultations/2023-04"):
        stored = pl.read_parquet(tmp_path / "parquet" / f"{name}.parquet")
        assert pl.read_csv(tmp_path / "csv" / f"{name}.csv", schema=stored.schema).equals(stored)


def test_the_months_of_another_draw_are_not_left_among_the_new_ones(tmp_path):
    simulate(tmp_path, "--patients", 2000, "--months", 5)
    simulate(tmp_path, "--patients", 2000, "--months", 5, "--seed", 1)
    done = invoke("simulate", "records", "--out", tmp_path, "--months", 4)
    assert (done.exit_code, "holds other files" in done.stderr) == (2, True)
    assert invoke("simulate", "records", "--out", tmp_path / "a.csv").exit_code == 2
