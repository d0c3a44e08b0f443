"""What `fit`, `compare` and `plan` print and save, and what Python prints of their results.

Commands import this before they bind the threads of NumPy and polars, so it must import neither.
"""

import dataclasses
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from polyads_cli.errors import UsageError
from polyads_cli.inference.description import Description
from polyads_cli.inference.result import Coefficient, Result
from polyads_cli.reporting.tables import web
from polyads_cli.reporting.tables.description import description_table
from polyads_cli.reporting.tables.fit import fit_blocks
from polyads_cli.reporting.tables.model import Facts, Table
from polyads_cli.reporting.tables.writers import Field, write_blocks, write_csv
from polyads_cli.reporting.wording import short_caveats
from polyads_cli.runtime.files import write_text
from polyads_cli.runtime.limits import in_bytes, in_time

if TYPE_CHECKING:
    from polyads_cli.comparison import Comparison

_NAME_WIDTH = 9
CSV_FIELDS = tuple(field.name for field in dataclasses.fields(Coefficient))
PathLike = str | os.PathLike[str]


def render(result: Result, format: str) -> str:
    """The result as `table`, `json` or `csv`, ending in a newline."""
    if format == "table":
        return write_blocks(fit_blocks(result))
    if format == "json":
        return write_json(result.to_dict())
    if format == "csv":
        return _csv(result)
    raise UsageError(f"--format takes table, json or csv, not '{format}'.")


def as_text(shown: Any) -> str:
    """What `print` gives of a result, a description or a comparison."""
    return write_blocks(_blocks(shown, "table")).removesuffix("\n")


def as_html(shown: Any) -> str:
    """What a notebook shows of them. It has no log, so the warnings follow."""
    if isinstance(shown, Result | Description):
        warnings = [("Warning", notice.message) for notice in shown.warnings]
    else:
        results = shown.results.items()
        warnings = [(f"Warning in {name}", notice.message) for name, result in results for notice in result.warnings]
    return web.fragment([*_blocks(shown, "html"), Facts(warnings)])


def _blocks(shown: Any, format: str) -> list[Table | Facts]:
    if isinstance(shown, Result):
        return fit_blocks(shown)
    return [description_table(shown)] if isinstance(shown, Description) else comparison_blocks(shown, format)


def write_json(content: Any) -> str:
    """Strict JSON. It is ASCII, so it passes through any console or redirect unharmed."""
    return json.dumps(_strict(content), indent=2, allow_nan=False) + "\n"


def check_outputs(
    paths: Iterable[PathLike],
    inputs: Iterable[Any] = (),
    suffixes: Sequence[str] = (".json", ".csv"),
    flag: str = "--out",
) -> None:
    """Refuse, before any work is done, a file that could not be written or that would replace an input."""
    sources = [source for source in inputs if isinstance(source, str | os.PathLike) and os.path.exists(source)]
    for path in map(Path, paths):
        if path.suffix.lower() not in suffixes:
            raise UsageError(f"{flag} {path} must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}.")
        folder = Path(os.path.realpath(path)).parent if os.path.islink(path) else path.parent
        if not os.path.isdir(folder):
            raise UsageError(f"{flag} {path}: the folder {folder} does not exist. Create it first.")
        if os.path.isdir(path):
            raise UsageError(f"{flag} {path} is a folder. Name a file.")
        exists = os.path.exists(path)
        if exists and any(os.path.samefile(path, source) for source in sources):
            raise UsageError(f"{flag} {path} is also an input, and would be overwritten. Choose another name.")
        is_stream = exists and not os.path.isfile(path)
        if not (is_stream or os.access(folder, os.W_OK | os.X_OK)) or (exists and not os.access(path, os.W_OK)):
            raise UsageError(f"{flag} {path} cannot be written: no permission. Choose another place.")


def save(result: Result, paths: Iterable[PathLike]) -> None:
    """Write each file whole or not at all, in the format that its name ends in."""
    for path in map(Path, paths):
        write_text(path, render(result, path.suffix.lower().removeprefix(".")))


def _csv(result: Result) -> str:
    header = [*CSV_FIELDS, *(f"cov_{c.term}" for c in result.coefficients)]
    rows = [[*dataclasses.astuple(c), *row] for c, row in zip(result.coefficients, result.covariance, strict=True)]
    return write_csv([header, *_strict(rows)])


def _strict(value: Any) -> Any:
    """Plain Python values, with null for a number that is not finite."""
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def render_methods(comparison: "Comparison", format: str) -> str:
    if format == "json":
        return write_json(comparison.to_dict())
    if format == "csv":
        return _comparison_csv(comparison)
    return write_blocks(comparison_blocks(comparison))


def comparison_blocks(comparison: "Comparison", format: str = "table") -> list[Table | Facts]:
    from polyads_cli.reporting.tables.regression import fresh_fits_table

    facts = [("Skipped", f"{method}: {reason}") for method, reason in comparison.skipped.items()]
    for place, line in enumerate(comparison.advice):
        facts.append(("Advice" if place == 0 else "", line.message))
    return [fresh_fits_table(comparison.results, format), Facts(facts, _NAME_WIDTH)]


def _comparison_csv(comparison: "Comparison") -> str:
    from polyads_cli.reporting.tables.regression import CORRECTION_FIELDS, corrections_of

    are_methods = all(label == result.model.get("method") for label, result in comparison.results.items())
    rows: list[list[Field]] = [["method" if are_methods else "label", *CSV_FIELDS, *CORRECTION_FIELDS, "note"]]
    for method, result in comparison.results.items():
        note = "; ".join(short_caveats(result))
        for c in result.coefficients:
            corrections = corrections_of(result, c.term)
            rows.append([method, *dataclasses.astuple(c), *map(corrections.get, CORRECTION_FIELDS), note])
    return write_csv(rows)


def render_plan(plan: Mapping[str, Any], format: str) -> str:
    if format == "json":
        return write_json(plan)
    if format == "csv":
        return write_csv([list(plan), list(plan.values())])
    if plan["n_polyads"] is None:
        size = {"Cells": f"about {plan['n_cells']:,} can matter"}
    else:
        sampled = f", sampled from about {plan['all_polyads']:,}" if plan["n_polyads"] < plan["all_polyads"] else ""
        size = {"Polyads": f"about {plan['n_polyads']:,}{sampled}"}
    lines = {
        "Edges": f"{plan['n_edges']:,}",
        **size,
        "Disk": f"{in_bytes(plan['disk_bytes'])} of {in_bytes(plan['disk_available'])} free",
        "Memory": f"{in_bytes(plan['memory_bytes'])} of {in_bytes(plan['memory_limit'])} allowed",
        "Time": f"{in_time(plan['seconds'])} on {plan['threads']} of this machine's cores",
    }
    return write_blocks([Facts(list(lines.items()), _NAME_WIDTH)])


def save_plan(plan: Mapping[str, Any], paths: Iterable[str]) -> None:
    for path in paths:
        write_text(path, render_plan(plan, path.rpartition(".")[2].lower()))
