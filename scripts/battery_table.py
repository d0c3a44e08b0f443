"""The battery as one Markdown table, and whether the advice holds on it. The exit code is 1 if it does not.

polyads study configs/studies/advice.toml
python scripts/battery_table.py advice-study
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from polyads_cli.studies.monte_carlo.folder import BUNCH_ROWS, ROWS, SUMMARY
from polyads_cli.studies.monte_carlo.replication import CONVERGED, REFUSED

AUTO = "auto"
NO_SURE_METHOD = "no_sure_method"
# The warnings that tell a user not to rely on the estimate, or on its interval.
CAVEATS = (
    *(NO_SURE_METHOD, "sparse_bias", "sparse_bunches", "overdispersion", "chains_disagree"),
    *("thin_evidence", "influential_pairs", "few_clusters", "few_informing_clusters", "periods_unclustered"),
    "narrow_interval",
)
# What the advice promises.
MOST_BIAS_OF_AUTO = 0.4
LEAST_COVERAGE_OF_AUTO = 0.9
MOST_DESIGNS_UNSURE = 0.1
LEAST_COVERAGE_UNWARNED = 0.8
# A method that fails on the hard draws would otherwise be judged on the easy ones.
LEAST_ANSWERED_OF_AUTO = 0.95

LEGEND = """
Each cell holds the bias over the spread, and the coverage of the intervals. * marks a method that warns of its estimate
or of its interval in most draws, and † one that warns `no_sure_method`. A dash marks a method that does not apply, and
an empty cell one that was not run."""


@dataclass(frozen=True)
class Record:
    """How one estimator did on one design. Shares are over the fits that converged."""

    n_fits: int
    n_converged: int
    is_refused: bool
    bias_over_spread: float | None = None
    coverage: float | None = None
    share_warned: float = 0.0
    share_unsure: float = 0.0
    choices: str = ""
    n_given_up: int = 0
    """Fits that did not converge, and said that no method is sure."""

    @property
    def warns(self) -> bool:
        return self.share_warned > 0.5

    @property
    def is_unsure(self) -> bool:
        return self.share_unsure > 0.5


# The records of each design, by its first columns in the table and then by estimator.
Battery = dict[tuple[str, ...], dict[str, Record]]


def read_battery(folder: Path) -> Battery:
    battery: Battery = {}
    entries = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))["summary"]
    fits = _read_fits(folder / ROWS)
    bunch_fits = _read_fits(folder / BUNCH_ROWS) if (folder / BUNCH_ROWS).exists() else fits.clear()
    for entry in entries:
        name = entry["setting"]["name"]
        is_own = (pl.col("name") == name) & (pl.col("estimator") == entry["estimator"])
        ways = [(entry["design"], entry, fits)]
        if "bunches" in entry:
            ways.append((entry["design"] | {"thinning": "bunches"}, entry["bunches"], bunch_fits))
        for design, figures, rows in ways:
            record = _record(figures, rows.filter(is_own).head(figures["replications"]))
            battery.setdefault((name, *_columns(name, design)), {})[entry["estimator"]] = record
    return battery


def _read_fits(file: Path) -> pl.DataFrame:
    return pl.read_csv(file, infer_schema=False)


def _columns(name: str, design: dict[str, Any]) -> tuple[str, str, str, str]:
    if design["name"] == "planted":
        return name, "", f"real, thinned by {design['thinning'] or 'events'}", "dummy"
    if design["name"] != "mixed":
        return name, "", "", ""
    effects = design["effects"]
    if design["pair_spread"]:
        effects += f", pair spread {design['pair_spread']:g}"
    if design["weight_spread"]:
        effects += ", weighted"
    density = f"mean {design['mean']:g}" if design["mean"] else f"{design['edges_per_effect'] or 5:g}"
    return effects, density, design["noise"], design["term"]


def _record(figures: dict[str, Any], fits: pl.DataFrame) -> Record:
    given_up = fits.filter(pl.col("status") != CONVERGED, pl.col("warnings").str.contains(NO_SURE_METHOD))
    counts = (figures["replications"], figures["converged"], set(figures["failures"]) == {REFUSED})
    if not figures["spread"]:
        return Record(*counts, n_given_up=len(given_up))
    good = fits.filter(pl.col("status") == CONVERGED)
    codes = [set(warnings.split()) for warnings in good["warnings"]]
    as_logit = pl.when(pl.col("model") == "logit").then(pl.lit("as logit"))
    chosen = good.select(choice=pl.concat_str("method", "correction", as_logit, separator=" ", ignore_nulls=True))
    shares = chosen["choice"].value_counts(normalize=True).sort("proportion", "choice", descending=[True, False])
    return Record(
        *counts,
        n_given_up=len(given_up),
        bias_over_spread=figures["bias"] / figures["spread"],
        coverage=figures["coverage"],
        share_warned=sum(not own.isdisjoint(CAVEATS) for own in codes) / len(codes),
        share_unsure=sum(NO_SURE_METHOD in own for own in codes) / len(codes),
        choices=", ".join(choice if share == 1 else f"{choice} {share:.0%}" for choice, share in shares.iter_rows()),
    )


def table(battery: Battery) -> Iterator[str]:
    labels = list(dict.fromkeys(label for records in battery.values() for label in records))
    yield _line(["effects", "edges for each effect", "noise", "term", *labels, "auto chose"])
    yield "|---|--:|---|---|" + "--:|" * len(labels) + "---|"
    for (_, *columns), records in battery.items():
        cells = [_cell(records.get(label)) for label in labels]
        yield _line([*columns, *cells, records[AUTO].choices if AUTO in records else ""])


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _cell(record: Record | None) -> str:
    if record is None:
        return ""
    if record.bias_over_spread is None:
        return "-" if record.is_refused else "no estimate"
    figures = f"{record.bias_over_spread:.2f}, {record.coverage:.2f}"
    if record.n_converged < LEAST_ANSWERED_OF_AUTO * record.n_fits:
        figures += f"; {record.n_converged} fits"
    if record.is_unsure:
        return f"{figures} †"
    return f"{figures} \\*" if record.warns else figures


def broken_promises(battery: Battery) -> Iterator[str]:
    n_unsure = 0
    for (_, *columns), records in battery.items():
        design = ", ".join(filter(None, columns))
        for label, record in records.items():
            if record.coverage is not None and record.coverage < LEAST_COVERAGE_UNWARNED and not record.warns:
                warned = f"warns in {record.share_warned:.0%} of draws"
                yield f"{design}: {label} covers {record.coverage:.2f}, and {warned}."
        auto = records.get(AUTO)
        if auto is None:
            yield f"{design}: auto was not run."
        elif auto.is_unsure:
            n_unsure += 1
        else:
            yield from (f"{design}: auto {fault}." for fault in _faults_of_auto(auto))
    if n_unsure > MOST_DESIGNS_UNSURE * len(battery):
        yield f"auto warns {NO_SURE_METHOD} on {n_unsure} of {len(battery)} designs."


def _faults_of_auto(auto: Record) -> Iterator[str]:
    if auto.bias_over_spread is None or auto.n_converged + auto.n_given_up < LEAST_ANSWERED_OF_AUTO * auto.n_fits:
        yield f"gives an estimate in only {auto.n_converged} of {auto.n_fits} draws"
    if auto.bias_over_spread is not None and abs(auto.bias_over_spread) >= MOST_BIAS_OF_AUTO:
        yield f"has a bias of {auto.bias_over_spread:.2f} of its spread"
    if auto.coverage is not None and auto.coverage < LEAST_COVERAGE_OF_AUTO:
        yield f"covers {auto.coverage:.2f}"


def main(folder: str) -> int:
    battery = read_battery(Path(folder))
    print("\n".join([*table(battery), LEGEND]))
    broken = list(broken_promises(battery))
    print("\n".join(broken) or f"The advice holds on all {len(battery)} designs.", file=sys.stderr)
    return 1 if broken else 0


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(sys.argv[1]))
