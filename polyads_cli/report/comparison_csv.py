"""A comparison as CSV, with every number in full."""

from collections.abc import Iterator, Sequence

from polyads_cli.inference.result import Coefficient, Result
from polyads_cli.report import tables
from polyads_cli.report.comparison import Lineup, ratio
from polyads_cli.report.fit_table import explain
from polyads_cli.report.hypotheses import WaldTest
from polyads_cli.report.notes import remark_on
from polyads_cli.report.tables import Field

_CSV_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
_RATIO_FIELDS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}


def comparison_csv(comparison: Lineup) -> str:
    fields = [*_CSV_FIELDS, *(_RATIO_FIELDS if comparison.request.rate_ratios else ())]
    fields += [*(["df"] if comparison.tests else []), "note"]
    lines: list[list[Field]] = [["term", "kind", *(f"{label}:{key}" for label in comparison.labels for key in fields)]]
    for name, kind, answers in _csv_rows(comparison):
        entries = [_entry(answer, result) for answer, result in zip(answers, comparison.results, strict=True)]
        lines.append([comparison.name(name), kind, *(entry.get(key) for entry in entries for key in fields)])
    return tables.write_csv(lines)


def _csv_rows(comparison: Lineup) -> Iterator[tuple[str, str, Sequence[object]]]:
    reasons = [{dropped.term: explain(dropped) for dropped in result.dropped} for result in comparison.results]
    for term in comparison.terms:
        pairs = zip(comparison.coefficients, reasons, strict=True)
        yield term, "coefficient", [found.get(term) or why.get(term, "not in the model") for found, why in pairs]
    yield from ((text, "combination", answers) for text, answers in comparison.combinations.items())
    yield from ((text, "wald", tests) for text, tests in comparison.tests.items())
    for size in ("n_edges", "n_polyads"):
        yield size, "size", [getattr(result, size) for result in comparison.results]
    if any(result.n_cells is not None for result in comparison.results):
        yield "n_cells", "size", [result.n_cells for result in comparison.results]


def _entry(answer: object, result: Result) -> dict[str, Field]:
    remarks = ["" if result.converged else "not converged", remark_on(answer)]
    entry: dict[str, Field] = {"note": "; ".join(remark for remark in remarks if remark)}
    if isinstance(answer, Coefficient):
        entry.update({key: getattr(answer, key) for key in _CSV_FIELDS})
        entry.update({key: ratio(getattr(answer, source)) for key, source in _RATIO_FIELDS.items()})
    elif isinstance(answer, WaldTest):
        entry.update(statistic=answer.statistic, p_value=answer.p_value, df=answer.df)
    elif isinstance(answer, int):
        entry.update(estimate=answer)
    return entry
