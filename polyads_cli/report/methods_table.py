"""The output of `polyads compare`."""

import dataclasses

from polyads_cli.comparison import Comparison
from polyads_cli.report import tables
from polyads_cli.report.formats import CSV_FIELDS, write_json
from polyads_cli.report.side_by_side import side_by_side


def render_methods(comparison: Comparison, format: str) -> str:
    if format == "json":
        return write_json(comparison.to_dict())
    if format == "csv":
        results = comparison.results.items()
        rows = [[method, *dataclasses.astuple(c)] for method, result in results for c in result.coefficients]
        return tables.write_csv([["method", *CSV_FIELDS], *rows])
    facts = [("Skipped", f"{method}: {reason}") for method, reason in comparison.skipped.items()]
    facts += [("Advice" * (not number), line.message) for number, line in enumerate(comparison.advice)]
    lines = [line for name, text in facts for line in tables.wrap(text, f"{name:<9}")]
    return "\n".join([side_by_side(comparison.results), *lines, ""])
