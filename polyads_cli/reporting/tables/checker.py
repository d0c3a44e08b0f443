"""`--checker`: the evidence behind each result, for whoever clears it to leave the data room."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from polyads_cli.errors import UsageError, counted
from polyads_cli.inference.result import Dropped, WhatIf
from polyads_cli.reporting.tables.figures import percent, whole
from polyads_cli.reporting.tables.model import Row, Table

_HEADER = ("result", "item", "status", "dim", "threshold", "units", "largest", "largest two")
_NOTES = (
    "A term's units are the distinct ids that have a positive count in the cells where it is not 0. Those of the "
    "whole result are all the ids in use. Largest and largest two are the shares of the count in those cells that the "
    "largest unit and the largest two hold.",
    "The threshold is the least number of units that --min-units asked for. A dim without one is not guarded. "
    "No threshold is applied to the shares.",
    "The sheet covers every term of each saved result, whatever the table keeps. Averages, tests and combinations "
    "are computed from the released terms alone.",
)
_ON_WHAT_IFS = (
    "A what-if is released only if it changes no withheld term, and if the cells that it changes and those that it "
    "leaves alone each pass the threshold. Their units are tested, and not recorded."
)


@dataclass(frozen=True)
class CheckedResult:
    """What one saved result records for the checker."""

    label: str
    disclosure: Mapping[str, Any] | None
    dropped: Sequence[Dropped]
    what_if: WhatIf | None = None


def checker_table(results: Sequence[CheckedResult], names: Mapping[str, str], withheld_groups: int = 0) -> Table:
    """`names` are those of `--rename`, by which the checker finds a term in the table."""
    if not any(result.disclosure for result in results):
        raise UsageError("--checker needs the JSON of a fit. A CSV or a pooled result does not record its units.")
    sections = [[[result.label, *row] for row in _rows(result, names)] for result in results]
    if withheld_groups:
        sections.append(
            [[counted(withheld_groups, "other group"), "whole result", "withheld", "", "", "too few", "", ""]]
        )
    notes = list(_NOTES)
    for result in results:
        if result.disclosure and not result.disclosure.get("terms_use_own_counts"):
            notes.append(
                f"{result.label} is from an earlier release, which also counted a term's ids that had only zeros, and "
                "took the shares from their counts in all the data. Fit it again before it is checked."
            )
        if unnamed := (result.disclosure or {}).get("unnamed_terms"):
            terms = counted(unnamed, "term")
            notes.append(f"In {result.label}, the items with <id> stand for {terms} that would each name one unit.")
    if any(result.what_if for result in results):
        notes.append(_ON_WHAT_IFS)
    return Table(_HEADER, sections, "Evidence for the output checker", notes, labels=4)


def _rows(result: CheckedResult, names: Mapping[str, str]) -> Iterator[Row]:
    disclosure = result.disclosure
    if not disclosure:
        yield ["whole result", "no evidence recorded", "", "", "", "", ""]
        return

    def item(term: str) -> str:
        return f"{term} ({names[term]})" if term in names else term

    yield from _evidence_rows(disclosure, "whole result", disclosure.get("fit") or {})
    for term, by_dim in (disclosure.get("terms") or {}).items():
        yield from _evidence_rows(disclosure, item(term), by_dim)
    guarded = ", ".join(disclosure.get("unit_dims") or [])
    threshold = disclosure.get("min_units")
    for dropped in result.dropped:
        if dropped.reason == "withheld":
            yield [item(dropped.term), "withheld", guarded, whole(threshold), "too few", "", ""]
        else:
            yield [item(dropped.term), f"no estimate: {dropped.reason}", "", "", "", "", ""]
    if result.what_if and result.what_if["withheld"]:
        yield ["what-if", "withheld", guarded, whole(threshold), "too few", "", ""]
    elif result.what_if and threshold:
        yield ["what-if", "released", guarded, whole(threshold), "enough", "", ""]
    elif result.what_if:
        yield ["what-if", "released", "", "none", "", "", ""]


def _evidence_rows(disclosure: Mapping[str, Any], item: str, by_dim: Mapping[str, Any]) -> Iterator[Row]:
    least = disclosure.get("min_units")
    for dim, units in by_dim.items():
        threshold = whole(least) if least and dim in (disclosure.get("unit_dims") or []) else "none"
        shares = (percent(units.get(key)) for key in ("largest_share", "largest_two_share"))
        yield [item, "released", dim, threshold, whole(units.get("nodes")), *shares]
