"""A comparison as the regression table of an article, or as CSV."""

from collections.abc import Iterator, Mapping, Sequence

from polyads_cli.estimate.result import Coefficient, Result
from polyads_cli.report import tables
from polyads_cli.report.comparison import Comparison, compare, ratio
from polyads_cli.report.fit_table import MODEL_NAMES, explain, variance_name
from polyads_cli.report.hypotheses import WaldTest
from polyads_cli.report.options import Request
from polyads_cli.report.tables import Field, Figure, Row, Table, fixed, number, p_value, percent, whole

_STAR_LEVELS = (0.1, 0.05, 0.01)
_CSV_FIELDS = ("estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high")
_RATIO_FIELDS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}


def side_by_side(results: Mapping[str, Result]) -> str:
    """Some results as a text table, each under its label. Their warnings are left to the caller."""
    return render_comparison(compare(list(results.values()), list(results), Request()), "table")


def render_comparison(comparison: Comparison, format: str) -> str:
    """The comparison as `table`, `markdown`, `latex` or `csv`."""
    if format == "csv":
        return _csv(comparison)
    estimates = [
        row
        for term in comparison.terms
        for row in _estimate_rows(comparison, comparison.name(term), [c.get(term) for c in comparison.coefficients])
    ]
    sections = [estimates, list(_combination_rows(comparison)), list(_test_rows(comparison)), _summary_rows(comparison)]
    return tables.write(Table(["", *comparison.labels], sections, notes=list(_notes(comparison))), format)


def _estimate_rows(comparison: Comparison, name: str, answers: Sequence[Coefficient | str | None]) -> list[Row]:
    cells = [_cells(comparison, c) if isinstance(c, Coefficient) else ("", "") for c in answers]
    rows: list[Row] = [[name, *(above for above, _ in cells)], ["", *(below for _, below in cells)]]
    return [row for row in rows if any(row)]


def _cells(comparison: Comparison, c: Coefficient) -> tuple[str, str]:
    """The estimate, and what goes under it."""
    request = comparison.request

    def show(value: float | None) -> str:
        digits = request.digits
        if not request.rate_ratios:
            return number(value, digits)
        # A ratio near 1 needs more digits to show as much of the effect.
        size = max(abs(c.estimate), c.std_error or 0)
        return number(ratio(value), digits + sum(size < 10**-k for k in range(2, 12)))

    stars = "*" * sum(c.p_value < level for level in _STAR_LEVELS) if request.stars and c.p_value is not None else ""
    above = Figure(show(c.estimate) + stars)
    if c.std_error is None:
        return above, f"({tables.UNKNOWN})"
    if request.rate_ratios or request.intervals:
        return above, Figure(f"[{show(c.conf_low)}, {show(c.conf_high)}]")
    return above, Figure(f"({show(c.std_error)})")


def _combination_rows(comparison: Comparison) -> Iterator[Row]:
    for text, answers in comparison.combinations.items():
        yield from _estimate_rows(comparison, comparison.name(text), answers)
        yield ["  p-value", *("" if isinstance(c, str) else p_value(c.p_value) for c in answers)]


def _test_rows(comparison: Comparison) -> Iterator[Row]:
    for text, tests in comparison.tests.items():
        statistics = ("" if isinstance(t, str) else Figure(f"{fixed(t.statistic, 2)} ({t.df})") for t in tests)
        yield [f"Wald: {comparison.name(text)}", *statistics]
        yield ["  p-value", *("" if isinstance(t, str) else p_value(t.p_value) for t in tests)]


def _summary(result: Result, everyone_converged: bool) -> dict[str, str]:
    model, sampling = result.model, result.sampling or {}
    share = sampling.get("share_used")
    return {
        "Model": MODEL_NAMES.get(model.get("model") or "", model.get("model") or ""),
        "Fixed effects": " + ".join(model.get("fixed_effects") or []),
        "Where": model.get("where") or "",
        "Smallest count": whole(model["min_count"]) if model.get("min_count") else "",
        "Weights": "balanced" if model.get("weighting") == "balanced" else "",
        "Variance": "Paule-Mandel" if result.meta else variance_name(result),
        "Results pooled": whole(result.meta["n_pooled"]) if result.meta else "",
        "Edges": "" if result.n_edges is None else whole(result.n_edges),
        "Polyads": "" if result.n_polyads is None else whole(result.n_polyads),
        "Share sampled": percent(share) if share is not None and share < 1 else "",
        "Dispersion": "" if result.dispersion is None else fixed(result.dispersion, 2),
        "Converged": "" if everyone_converged or result.variance == "unknown" else "yes" if result.converged else "NO",
    }


def _summary_rows(comparison: Comparison) -> list[Row]:
    everyone_converged = all(result.converged for result in comparison.results)
    columns = [_summary(result, everyone_converged) for result in comparison.results]
    return [[key, *(column[key] for column in columns)] for key in columns[0] if any(column[key] for column in columns)]


def _notes(comparison: Comparison) -> Iterator[str]:
    request = comparison.request
    intervals = f"{tables.level(comparison.confidence)} confidence intervals in brackets."
    if request.rate_ratios:
        yield f"Each entry is exp(coefficient), the {comparison.ratio_name}. {intervals}"
    else:
        yield intervals if request.intervals else "Standard errors in parentheses."
    if request.stars:
        yield "Stars: * p < 0.10, ** p < 0.05, *** p < 0.01."
    if comparison.tests:
        yield "Wald tests give chi-squared, with its degrees of freedom in parentheses."
    remarks: dict[str, list[str]] = {}
    for k, label in enumerate(comparison.labels):
        for remark in _remarks(comparison, k):
            remarks.setdefault(remark, []).append(label)
    for remark, labels in remarks.items():
        yield (
            f"In {', '.join(labels)}, {remark}." if len(comparison.labels) > 1 else f"{remark[0].upper()}{remark[1:]}."
        )


def _remarks(comparison: Comparison, k: int) -> Iterator[str]:
    result = comparison.results[k]
    if not result.converged:
        yield "the fit did not converge, so its numbers cannot be relied on"
    for factor, level in (result.model.get("references") or {}).items():
        if any(f"{factor}::" in term for term in comparison.terms):
            yield f"the reference level of {factor} is {level}"
    blanks: dict[str, list[str]] = {}
    for dropped in result.dropped:
        if dropped.term in comparison.terms:
            blanks.setdefault(explain(dropped), []).append(comparison.name(dropped.term))
    for reason, names in blanks.items():
        yield f"there is no estimate for {', '.join(names)}: {reason}"
    asked: list[tuple[str, Sequence[object]]] = [*comparison.combinations.items(), *comparison.tests.items()]
    for text, answers in asked:
        if remark := _remark(answers[k]):
            yield f"for {comparison.name(text)}, {remark}"


def _remark(answer: object) -> str:
    if isinstance(answer, WaldTest) and answer.left_out:
        return f"the test leaves out what is not estimated: {', '.join(answer.left_out)}"
    return answer if isinstance(answer, str) else ""


def _csv(comparison: Comparison) -> str:
    fields = [*_CSV_FIELDS, *(_RATIO_FIELDS if comparison.request.rate_ratios else ())]
    fields += [*(["df"] if comparison.tests else []), "note"]
    lines: list[list[Field]] = [["term", "kind", *(f"{label}:{key}" for label in comparison.labels for key in fields)]]
    for name, kind, answers in _csv_rows(comparison):
        entries = [_entry(answer, result) for answer, result in zip(answers, comparison.results, strict=True)]
        lines.append([comparison.name(name), kind, *(entry.get(key) for entry in entries for key in fields)])
    return tables.write_csv(lines)


def _csv_rows(comparison: Comparison) -> Iterator[tuple[str, str, Sequence[object]]]:
    reasons = [{dropped.term: explain(dropped) for dropped in result.dropped} for result in comparison.results]
    for term in comparison.terms:
        pairs = zip(comparison.coefficients, reasons, strict=True)
        yield term, "coefficient", [found.get(term) or why.get(term, "not in the model") for found, why in pairs]
    yield from ((text, "combination", answers) for text, answers in comparison.combinations.items())
    yield from ((text, "wald", tests) for text, tests in comparison.tests.items())
    for size in ("n_edges", "n_polyads"):
        yield size, "size", [getattr(result, size) for result in comparison.results]


def _entry(answer: object, result: Result) -> dict[str, Field]:
    remarks = ["" if result.converged else "not converged", _remark(answer)]
    entry: dict[str, Field] = {"note": "; ".join(remark for remark in remarks if remark)}
    if isinstance(answer, Coefficient):
        entry.update({key: getattr(answer, key) for key in _CSV_FIELDS})
        entry.update({key: ratio(getattr(answer, source)) for key, source in _RATIO_FIELDS.items()})
    elif isinstance(answer, WaldTest):
        entry.update(statistic=answer.statistic, p_value=answer.p_value, df=answer.df)
    elif isinstance(answer, int):
        entry.update(estimate=answer)
    return entry
