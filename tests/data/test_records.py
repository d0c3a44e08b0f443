"""Raw records, joined to their node files and added up while they are read."""

import datetime
import itertools
import json
import math
import re
from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import polyads_cli
from polyads_cli.data.edges import records
from polyads_cli.errors import DataError, NothingToEstimateError, ResourceError, UsageError
from tests.data.loading import load, observed_cells, spelled_out, warned

START = datetime.date(2020, 1, 1)
DAYS = 121
DIMS = "g,doctor,m"
DEFINE = {"g": "patient.commune", "m": "yearmonth(date)"}
SPELLS = {"patient": "from,to,date", "doctor": "entry,exit,m"}
KEYS = {"start": "patient.commune", "end": "doctor.commune"}


def day(number):
    return None if number is None else START + datetime.timedelta(int(number))


def spells(random, ids, first, last):
    """Up to three spells for each id, with gaps and open ends. The last id has none."""
    rows = []
    for node in ids[:-1]:
        cuts = sorted(random.choice(DAYS, random.integers(0, 3), replace=False) + 1)
        bounds = [random.choice([None, None, 0]), *cuts, random.choice([None, None, DAYS + 9])]
        for start, end in itertools.pairwise(bounds):
            if random.random() < 0.9:
                ends = {first: day(start), last: day(None if end is None else end - 1)}
                rows.append({"id": node, "commune": int(random.integers(4)), "sex": "FM"[node % 2], **ends})
    frame = pl.DataFrame(rows, schema_overrides={first: pl.Date, last: pl.Date})
    return frame.sample(fraction=1, shuffle=True, seed=0)


class World:
    def __init__(self, seed=0, n=1500):
        random = np.random.default_rng(seed)
        self.patients = spells(random, range(40), "from", "to")
        self.doctors = spells(random, range(100, 108), "entry", "exit")
        self.visits = pl.DataFrame(
            {
                "patient": random.integers(40, size=n),
                "doctor": random.integers(100, 108, size=n),
                "date": [day(number) for number in random.integers(DAYS, size=n)],
                "fee": random.random(n) * 50,
                "age": random.integers(90, size=n),
            }
        )
        start, end = np.indices((6, 6)).reshape(2, -1)
        self.times = pl.DataFrame({"start": start, "end": end, "minutes": random.random(36)})

    def options(self, **changes):
        nodes = {"patient": self.patients, "doctor": self.doctors}
        usual = {"nodes": nodes, "spells": SPELLS, "define": DEFINE, "table": self.times, "key": KEYS}
        return usual | {"count_rows": True} | changes

    def load(self, formula="~ minutes", **changes):
        return load(self.visits, DIMS, formula, **self.options(**changes))

    def patient_at(self, patient, date):
        return row_at(self.patients, patient, date, "from", "to")

    def doctor_at(self, doctor, date):
        return row_at(self.doctors, doctor, date, "entry", "exit")

    def joined(self):
        """The join made by hand: each visit that both files know, with its patient's row and its month."""
        for visit in self.visits.iter_rows(named=True):
            month = visit["date"].replace(day=1)
            patient = self.patient_at(visit["patient"], visit["date"])
            if patient and self.doctor_at(visit["doctor"], month):
                yield visit, patient, month


def row_at(file, node, date, first, last):
    for row in file.rows(named=True):
        if row["id"] == node and (row[first] or date) <= date <= (row[last] or date):
            return row
    return None


def ids_of(dataset, cells):
    return list(zip(*(labels.gather(cells[:, axis]) for axis, labels in enumerate(dataset.labels)), strict=True))


def counts_of(dataset):
    return dict(zip(ids_of(dataset, dataset.edges), dataset.counts, strict=True))


WORLD = World()


@pytest.mark.slow
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    batch=st.sampled_from([37, 150, 1000]),
    by_sex=st.booleans(),
    sums_fees=st.booleans(),
    adults_only=st.booleans(),
    spelling=st.sampled_from(["numbers", "text", "padded"]),
)
def test_counts_equal_those_of_a_join_made_by_hand(seed, batch, by_sex, sums_fees, adults_only, spelling):
    world = World(seed, n=300)
    amounts = {}
    for visit, patient, month in world.joined():
        group = f"{patient['commune']}|{patient['sex']}" if by_sex else patient["commune"]
        if visit["age"] >= 18 or not adults_only:
            amounts.setdefault((group, visit["doctor"], month), []).append(visit["fee"] if sums_fees else 1)
    assume(all(len({cell[axis] for cell in amounts}) > 2 for axis in range(3)))

    options = world.options(where="age >= 18" if adults_only else None)
    if by_sex:
        options["define"] = DEFINE | {"g": "group(patient.commune, patient.sex)"}
    if sums_fees:
        options |= {"count_rows": False, "duplicates": "sum", "method": "ppml"}
    written = {"numbers": pl.col("patient"), "text": pl.col("patient").cast(str)}
    written["padded"] = written["text"].str.zfill(2)
    if spelling == "padded":
        options["nodes"]["patient"] = world.patients.with_columns(pl.col("id").cast(str))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(records, "BATCH_ROWS", batch)
        formula = "fee ~ minutes" if sums_fees else "~ minutes"
        dataset = load(world.visits.with_columns(written[spelling]), DIMS, formula, **options)

    assert counts_of(dataset) == pytest.approx({cell: math.fsum(each) for cell, each in amounts.items()}, rel=1e-15)
    assert dataset.rows["used"] == sum(map(len, amounts.values()))
    assert dataset.rows["read"] == 300
    minutes = {(start, end): value for start, end, value in world.times.rows()}
    expected = {}
    for group in dataset.labels[0]:
        for doctor in dataset.labels[1]:
            for month in dataset.labels[2]:
                if row := world.doctor_at(doctor, month):
                    expected[group, doctor, month] = minutes[int(str(group)[0]), row["commune"]]
    assert dict(zip(ids_of(dataset, observed_cells(dataset)), spelled_out(dataset)[:, -1], strict=True)) == expected


@pytest.mark.slow
def test_rows_that_no_file_knows_are_counted_and_reported():
    dataset = WORLD.load()
    known = WORLD.visits.filter(
        pl.col("patient").is_in(WORLD.patients["id"].to_list()), pl.col("doctor").is_in(WORLD.doctors["id"].to_list())
    )
    dropped = dataset.rows["dropped"]
    assert set(dropped) == {"unmatched_id", "outside_spells"}
    assert sum(dropped.values()) == len(WORLD.visits) - len(list(WORLD.joined()))
    strangers = int((~WORLD.visits["patient"].is_in(WORLD.patients["id"].to_list())).sum())
    assert strangers <= dropped["unmatched_id"] <= len(WORLD.visits) - len(known)
    assert {notice.code for notice in dataset.notices} == {"unmatched_ids", "outside_spells"}
    assert any(f"{strangers} rows" in notice.message for notice in dataset.notices)


def test_fill_keeps_the_rows_that_the_file_lacks():
    file = WORLD.patients.unique("id", keep="first", maintain_order=True).drop("from", "to")
    options = {"nodes": {"patient": file}, "define": DEFINE, "count_rows": True}
    dataset = load(WORLD.visits, DIMS, "~ g:doctor:I(month(m))", fill={"patient.commune": 9}, **options)
    assert dataset.counts.sum() == len(WORLD.visits)
    assert dataset.labels[0].to_list() == [0, 1, 2, 3, 9]


def test_an_attribute_that_a_dim_determines_keeps_its_name():
    by_sex = DEFINE | {"g": "group(patient.commune, patient.sex)"}
    dataset = WORLD.load("~ minutes:I(patient.sex == 'F')", define=by_sex, where="patient.commune > 0")
    cells = ids_of(dataset, observed_cells(dataset))
    assert [value > 0 for value in spelled_out(dataset)[:, -1]] == [group.endswith("F") for group, _, _ in cells]
    assert not any(group.startswith("0") for group, _, _ in cells)
    with pytest.raises(DataError, match="differs between the rows of one cell"):
        WORLD.load("~ minutes:I(patient.sex == 'F')")
    with pytest.raises(UsageError, match=r"no single dim determines 'patient\.commune'"):
        WORLD.load(define=DEFINE | {"g": "patient.sex"})


def test_a_node_file_may_describe_an_id_that_another_gives():
    regions = pl.DataFrame({"c": range(4), "region": ["north", "south", "north", "west"]})
    options = WORLD.options(table=None, key=None, define=DEFINE | {"c": "patient.commune", "g": "c.region"})
    options["nodes"]["c"] = regions
    dataset = load(WORLD.visits, DIMS, "~ doctor.commune:I(g == 'north')", **options)
    expected = Counter(
        (regions["region"][row["commune"]], visit["doctor"], month) for visit, row, month in WORLD.joined()
    )
    assert counts_of(dataset) == expected
    with pytest.raises(UsageError, match="its own row"):
        load(WORLD.visits, DIMS, "~ doctor.commune", **options | {"define": DEFINE | {"c": "c.region", "g": "c"}})


def practices(*rows, dtype=pl.Date):
    others = [(doctor, 0, None, None) for doctor in range(101, 108)]
    schema = {"doctor": pl.Int64, "commune": pl.Int64, "entry": dtype, "exit": dtype}
    return pl.DataFrame([*((100, *row) for row in rows), *others], schema=schema, orient="row")


def with_doctors(file, when="date", visits=WORLD.visits, dims="patient,doctor,m", **options):
    usual = {"define": {"m": "yearmonth(date)"}, "count_rows": True, "spells": {"doctor": f"entry,exit,{when}"}}
    return load(visits, dims, "~ doctor.commune:patient", nodes={"doctor": file}, **usual | options)


def months_of_doctor_100(dataset):
    return sorted({month.month for _, doctor, month in ids_of(dataset, observed_cells(dataset)) if doctor == 100})


def test_the_cells_of_a_doctor_are_observed_in_the_periods_of_practice():
    file = practices((1, day(45), day(75)))  # From 15 February to 16 March.
    assert months_of_doctor_100(with_doctors(file)) == [2, 3]
    assert months_of_doctor_100(with_doctors(file, "m")) == [3]
    stored = WORLD.visits.with_columns(m=pl.col("date").dt.month_start())
    assert months_of_doctor_100(with_doctors(file, visits=stored, define=None)) == [2, 3]
    assert "spells_without_periods" in warned(with_doctors(file, dims="patient,doctor", define=None))
    assert "spells_without_periods" not in warned(with_doctors(file))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "leaving", "dtype"),
    [
        (day(31), day(90), pl.Date),
        ("2020-02-01", "2020-03-31", pl.String),
        ("2020-02", "2020-03", pl.String),
        (20200201, 20200331, pl.Int64),
        (datetime.datetime(2020, 2, 1), datetime.datetime(2020, 3, 31), pl.Datetime("ns")),
    ],
)
def test_a_spell_includes_the_whole_of_its_last_day_or_month(entry, leaving, dtype):
    at_noon = WORLD.visits.with_columns(pl.col("date").cast(pl.Datetime) + datetime.timedelta(hours=12))
    dataset = with_doctors(practices((1, entry, leaving), dtype=dtype), visits=at_noon)
    outside = WORLD.visits.filter(pl.col("doctor") == 100, ~pl.col("date").dt.month().is_in([2, 3]))
    assert dataset.rows["dropped"] == {"outside_spells": len(outside)}


def test_numbers_on_two_scales_are_not_compared():
    visits = WORLD.visits.with_columns(ymd=pl.col("date").dt.strftime("%Y%m%d").cast(int), yr=pl.col("date").dt.year())
    file = practices((1, 2021, None), dtype=pl.Int64)
    with pytest.raises(DataError, match="on one scale"):
        with_doctors(file, "ymd", visits)
    assert with_doctors(file, "yr", visits).rows["dropped"] == {"outside_spells": (visits["doctor"] == 100).sum()}


def test_a_code_for_an_open_end_is_refused_until_it_is_named():
    file = practices((1, 20200101, 20200131), (1, 20200301, 99999999), dtype=pl.Int64)
    with pytest.raises(DataError, match="--missing"):
        with_doctors(file)
    assert months_of_doctor_100(with_doctors(file, missing=["99999999"])) == [1, 3, 4]


def test_a_move_within_a_period_is_refused_until_the_advice_is_taken():
    file = practices((1, None, day(45)), (2, day(46), None))
    with pytest.raises(DataError, match=r"For 1 node of doctor.*--spells doctor=FROM,TO,m"):
        with_doctors(file)
    assert with_doctors(file, "m").counts.sum() == len(WORLD.visits)


@pytest.mark.parametrize(
    ("file", "said"),
    [
        (practices((1, None, day(90)), (2, day(10), day(20)), (3, day(90), None)), "2 spells, of 1 id"),
        (practices((1, day(9), day(3))), "'exit' is before 'entry' on 1 row"),
        (practices((1, 2019, 2020), dtype=pl.Int64), "must all be dates"),
        (practices((1, "2020-01-01", "ongoing"), (1, "2019-01-01", "2019-12-31"), dtype=pl.String), "--missing"),
    ],
)
def test_spells_that_cannot_be_right_are_refused(file, said):
    with pytest.raises(DataError, match=said):
        with_doctors(file)


@pytest.mark.parametrize(
    ("changes", "error", "said"),
    [
        ({"spells": {"doctor": "entry,exit,m"}}, DataError, "--spells patient=FROM,TO,WHEN"),
        ({"spells": {"nurse": "a,b,date"}}, UsageError, "--nodes nurse=FILE"),
        ({"spells": {"patient": "from,to"}}, UsageError, "ID=FROM,TO,WHEN"),
        ({"spells": SPELLS | {"patient": "from,until,date"}}, UsageError, "no column 'until'"),
        ({"spells": SPELLS | {"patient": "from,to,dates"}}, UsageError, "Did you mean 'date'"),
        ({"define": DEFINE | {"g": "patient.comune"}}, UsageError, "Did you mean 'patient.commune'"),
        ({"key": KEYS | {"strat": "g"}}, UsageError, "Did you mean 'start'"),
        ({"key": {"g": "start"}}, UsageError, "column goes first"),
        ({"key": {"start": "g", "end": "g"}}, UsageError, "two columns"),
        ({"nodes": {"patients": WORLD.patients}, "spells": None}, UsageError, "Did you mean 'patient'"),
        ({"min_units": 3, "unit_dims": "patients"}, UsageError, "Did you mean 'patient'"),
        ({"formula": "~ minutes:patient.sex"}, DataError, r"g=group\(\.\.\., patient\.sex\)"),
        ({"memory": "1M"}, ResourceError, "Raise --memory"),
    ],
)
def test_mistakes_get_a_message_that_says_what_to_do(changes, error, said):
    with pytest.raises(error, match=said):
        WORLD.load(**changes)


def test_a_first_column_that_is_no_id_is_named_as_the_cause():
    nodes = {"patient": WORLD.patients.select("sex", "commune")}
    with pytest.raises(DataError, match=r"not in 'sex'.*--key COLUMN=patient"):
        load(WORLD.visits, DIMS, "~ g:doctor", nodes=nodes, define=DEFINE, count_rows=True)


def test_key_names_the_id_of_a_node_file_and_a_table_may_be_keyed_by_a_definition():
    nodes = {"patient": WORLD.patients.select(pl.exclude("id"), "id"), "doctor": WORLD.doctors}
    with pytest.raises(DataError, match=r"--key COLUMN=patient|overlap"):
        WORLD.load(nodes=nodes)
    keyed = WORLD.load(nodes=nodes, key=["id=patient", "start=g", "end=doctor.commune"])
    np.testing.assert_array_equal(spelled_out(keyed), spelled_out(WORLD.load()))

    seasons = pl.DataFrame({"Quarter": [1, 2, 3], "heat": [0.5, 2.0, 9.0]})
    dataset = WORLD.load("~ heat", table=seasons, key={"Quarter": "q"}, define=DEFINE | {"q": "quarter(m)"})
    months = [month.month for _, _, month in ids_of(dataset, observed_cells(dataset))]
    assert spelled_out(dataset)[:, -1].tolist() == [0.5 if month <= 3 else 2.0 for month in months]


def test_a_table_is_warned_of_only_if_a_misspelled_id_could_take_the_fill():
    table = pl.DataFrame({"doctor": [*range(100, 108), 999], "z": np.arange(9.0)})
    options = {"count_rows": True, "fill": {"z": 0}}
    assert "unmatched_ids" not in warned(load(WORLD.visits, "patient,doctor", "~ z:patient", table=table, **options))
    assert "unmatched_ids" in warned(load(WORLD.visits, "patient,doctor", "~ z:patient", table=table[1:], **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "~ patient:doctor", "count_rows": True, "where": "age > 30 and act in ('a', 'b')"},
        {"formula": "~ patient:doctor", "count_rows": True, "where": "size != 2 and age > patient"},
        {"formula": "fee ~ size:patient", "duplicates": "sum", "method": "ppml"},
        {"formula": "n ~ size:patient", "duplicates": "sum", "define": {"n": "age % 3"}, "min_count": 2},
        {"formula": "~ patient:doctor", "count_rows": True, "undirected": "patient,doctor"},
        {"formula": None, "count_rows": True},
    ],
)
def test_reading_in_batches_changes_nothing(options, monkeypatch):
    visits = WORLD.visits.with_columns(
        doctor=pl.col("doctor") - 100,
        act=(pl.col("age") % 4).replace_strict([0, 1, 2, 3], ["a", "a", "b", None]),
        fee=pl.when(pl.col("fee") > 0.2).then("fee"),
        size=pl.col("doctor") % 3,
    ).with_columns(patient=pl.when(pl.col("age") > 0).then("patient"))
    if not options["formula"]:
        visits = visits.drop("fee", "age")
    whole = load(visits, "patient,doctor", **options)
    monkeypatch.setattr(records, "BATCH_ROWS", 100)
    batched = load(visits, "patient,doctor", **options)
    np.testing.assert_allclose(spelled_out(batched), spelled_out(whole), rtol=1e-15)
    assert (batched.rows, batched.notices, batched.resolved) == (whole.rows, whole.notices, whole.resolved)


@pytest.mark.parametrize(("value", "fault"), [(-1.0, "negative"), (0.5, "not a whole number"), (math.inf, "infinite")])
def test_a_bad_count_is_not_lost_in_a_sum(value, fault, monkeypatch):
    monkeypatch.setattr(records, "BATCH_ROWS", 100)
    visits = pl.concat([WORLD.visits.with_columns(fee=3.0), WORLD.visits[[5, 5]].with_columns(fee=value)])
    with pytest.raises(DataError, match=rf"{fault}.* on 2 rows \(first at data row 1,501\)"):
        load(visits, "patient,doctor", "fee ~ patient:doctor", duplicates="sum")


@pytest.mark.slow
def test_thresholds_count_people_and_not_groups():
    visits = [(visit["patient"], (row["commune"], visit["doctor"], m.month)) for visit, row, m in WORLD.joined()]
    ((cell, _),) = Counter(cell for _, cell in visits).most_common(1)
    formula = "~ minutes + I(g == {} and doctor == {} and month(m) == {}) | g + doctor + m".format(*cell)
    people = Counter(patient for patient, _ in visits)
    few = {patient for patient, own in visits if own == cell}

    def fit(least):
        options = WORLD.options(min_units=least, unit_dims="patient", method="ppml")
        return polyads_cli.fit(WORLD.visits, dims=DIMS, formula=formula, **options)

    enough = fit(len(few))
    assert enough.disclosure["fit"]["patient"]["nodes"] == len(people)
    assert enough.disclosure["fit"]["patient"]["largest_share"] == pytest.approx(max(people.values()) / people.total())
    assert [term["patient"]["nodes"] for term in enough.disclosure["terms"].values()] == [len(people), len(few)]
    assert [term.reason for term in fit(len(few) + 1).dropped] == ["withheld"]
    with pytest.raises(NothingToEstimateError, match="fewer than 41 nodes of patient"):
        fit(41)


@pytest.mark.slow
def test_an_id_is_hidden_also_behind_an_attribute_or_a_dim_that_is_made_of_it():
    doctors = pl.DataFrame({"doctor": range(100, 108), "name": [f"Dr{k}X" for k in range(8)], "sex": list("FM" * 4)})
    visits = WORLD.visits.with_columns(patient=pl.format("P{}X", "patient"))
    options = {"count_rows": True, "method": "ppml", "min_units": 2, "nodes": {"doctor": doctors}}
    result = polyads_cli.fit(
        visits,
        dims="g,doctor",
        define={"g": "group(patient, age > 40)", "who": "patient"},
        formula="~ i(g, doctor) + I(doctor.sex == 'F' and g < 'P2') | g + doctor",
        where="doctor.name != 'Dr3X' and who != 'P7X'",
        unit_dims="patient,doctor",
        **options,
    )
    saved = json.dumps(result.to_dict())
    assert not re.search(r"(P|Dr)[0-9]+X", saved)
    assert "doctor.sex == 'F'" in saved


def test_rows_are_counted_and_fees_added_up_in_one_reading():
    def fit(formula, **changes):
        options = WORLD.options(method="ppml", min_units=2, unit_dims="patient", **changes)
        return polyads_cli.fit(WORLD.visits, dims=DIMS, formula=f"{formula} ~ minutes | g + doctor", **options)

    both = fit("c(rows, fee)").results
    for name, alone in {"rows": fit(""), "fee": fit("fee", count_rows=False, duplicates="sum")}.items():
        assert both[name].coefficients[0].estimate == pytest.approx(alone.coefficients[0].estimate, rel=1e-9)
        for option in ("count", "count_rows", "duplicates"):
            assert both[name].model[option] == alone.model[option]
        assert both[name].disclosure["fit"]["patient"] == pytest.approx(alone.disclosure["fit"]["patient"])
    with pytest.raises(UsageError, match=re.escape("c(rows, fee)")):
        fit("fee")


def test_a_table_may_be_keyed_by_another_name_for_an_attribute_that_has_spells():
    options = {"define": DEFINE | {"office": "doctor.commune"}, "key": KEYS | {"end": "office"}}
    np.testing.assert_array_equal(spelled_out(WORLD.load(**options)), spelled_out(WORLD.load()))


def test_a_split_by_an_attribute_of_people_is_named_counted_and_raises_no_alarm():
    patients = WORLD.patients.with_columns(sex=pl.col("id") % 2 + 1)
    nodes = {"patient": patients, "doctor": WORLD.doctors}
    options = WORLD.options(nodes=nodes, by="patient.sex", min_units=2, unit_dims="patient")
    described = polyads_cli.describe(WORLD.visits, dims=DIMS, formula="~ minutes", **options)
    people = Counter(patient % 2 for patient in {visit["patient"] for visit, _, _ in WORLD.joined()})
    assert re.search(r"patient.sex = 1 +patient.sex = 2", str(described))
    assert re.search(rf"Distinct patient +{people[0]} +{people[1]}\n", str(described))
    assert "where_filters_rows" not in [notice.code for notice in described.warnings]
    fits = polyads_cli.fit(WORLD.visits, dims=DIMS, formula="~ minutes | g + doctor", method="ppml", **options)
    assert re.search(r"patient.sex = 1 +patient.sex = 2", str(fits).split("minutes")[0])
    with pytest.raises(DataError, match="put patient itself in --dims"):
        WORLD.load("~ patient.sex")


def test_a_row_among_several_files_is_named_with_its_file(tmp_path):
    for name, patient in (("a", [1, 2, 3]), ("b", [1, None, 3])):
        pl.DataFrame({"i": patient, "j": [1, 2, 3], "x": [1.0, 3, 2]}).write_parquet(tmp_path / f"{name}.parquet")
    dataset = load([str(tmp_path / "a.parquet"), str(tmp_path / "b.parquet")], "i,j", "~ i:j", count_rows=True)
    assert "data row 2 of the edge list 'b.parquet'" in warned(dataset)["null_ids"]


def test_the_advice_for_a_what_if_on_dates_undoes_the_reform():
    doctors = pl.DataFrame({"doctor": range(100, 108), "joined": [day(31), day(60), day(400), day(400)] * 2})
    options = {"nodes": {"doctor": doctors}, "define": {"m": DEFINE["m"]}, "count_rows": True, "method": "ppml"}

    def change(value):
        formula = "~ staggered(doctor.joined) | patient + doctor + m"
        what_if = {"doctor.joined": value}
        return polyads_cli.fit(WORLD.visits, "patient,doctor,m", formula, what_if=what_if, **options).what_if

    with pytest.raises(UsageError, match=r"doctor\.joined='2999-01-01'"):
        change("9999")
    treated = WORLD.visits.join(doctors, on="doctor").filter(pl.col("date") >= pl.col("joined"))
    assert change("'2999-01-01'")["changed_cells"]["before"] == pytest.approx(len(treated), rel=1e-5)
