"""Read saved results, comparisons, descriptions and study summaries back."""

import codecs
import csv
import io
import json
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from polyads_cli.errors import DataError, Notice, UsageError
from polyads_cli.inference import description
from polyads_cli.inference.description import Description
from polyads_cli.inference.result import FORMAT_VERSION, Coefficient, Result
from polyads_cli.reporting.escaping import unguard_cell
from polyads_cli.reporting.formats import CSV_FIELDS, PathLike
from polyads_cli.reporting.schema import (
    DamagedError,
    DescriptionDicts,
    ResultDicts,
    SavedComparison,
    StudySummary,
    Versioned,
    decode,
)

_NEWEST_VERSIONS = {"study": 1, description.KIND: description.FORMAT_VERSION}
# The JSON of 2,000 terms takes about 120 MB. Anything much larger is a data file, given by mistake.
_MAX_BYTES = 256 * 2**20

Saved = Result | Description | dict[str, Any]
"""A dict has a `kind`. It is the summary of a study, or a comparison whose `results` have been read."""


def load_result(path: PathLike) -> Result:
    """A result from its JSON or CSV. `-` is standard input."""
    saved = load_saved(path)
    if isinstance(saved, Result):
        return saved
    if isinstance(saved, dict) and saved["kind"] == "comparison":
        raise UsageError(f"{_name(path)} holds several results. Save each in a file of its own with --out-dir DIR.")
    what = "a description of data" if isinstance(saved, Description) else "the summary of a study"
    raise UsageError(f"{_name(path)} is {what}, not a fit. Show it with: polyads report {path}")


def load_saved(path: PathLike) -> Saved:
    try:
        text = _as_text(_read(path)).lstrip()
        if not text:
            raise DamagedError("it is empty")
        return from_json(text, _name(path)) if text.startswith("{") else _from_csv(text)
    except DamagedError as damage:
        raise DataError(
            f"{_name(path)} is not a saved result, or is damaged: {damage}. "
            "Give a .json or .csv file that `polyads fit --out` wrote."
        ) from None


def labels_for(paths: Sequence[str], given: Sequence[str] = ()) -> list[str]:
    """A distinct label for each file: the one given, else the shortest form of its name that tells it apart."""
    if given:
        if len(given) != len(paths) or len(set(given)) < len(given):
            raise UsageError(f"Give --label once for each of the {len(paths)} results, in order and all different.")
        return list(given)
    files = [Path("stdin" if path == "-" else path) for path in paths]
    for labels in ([f.stem for f in files], [f.name for f in files], [f"{f.parent.name}/{f.stem}" for f in files]):
        if len(set(labels)) == len(labels):
            return labels
    return [f"{file.stem} ({k})" for k, file in enumerate(files, 1)]


def _name(path: PathLike) -> str:
    return "Standard input" if path == "-" else os.fspath(path)


def _read(path: PathLike) -> bytes:
    try:
        if path == "-":
            content = sys.stdin.buffer.read(_MAX_BYTES + 1)
        else:
            with open(path, "rb") as file:
                content = file.read(_MAX_BYTES + 1)
    except FileNotFoundError:
        raise UsageError(f"There is no file {_name(path)}. Check its name and folder.") from None
    except OSError:
        raise UsageError(f"{_name(path)} cannot be read. Name a file that you have permission to read.") from None
    if len(content) > _MAX_BYTES:
        raise DamagedError("it is far too large")
    return content


def _as_text(content: bytes) -> str:
    """PowerShell's redirect writes UTF-16, and that of cmd.exe the Windows code page."""
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if utf16 else ("utf-8-sig", "cp1252"):
        try:
            return content.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise DamagedError("it is not text")


def from_json(text: str, name: str) -> Saved:
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError):
        raise DamagedError("its JSON is cut short or malformed") from None
    version = decode(saved, Versioned)["format_version"]
    kind = saved.get("kind")
    known = _NEWEST_VERSIONS.get(str(kind), FORMAT_VERSION)
    if version > known:
        raise DataError(
            f"{name} has format version {version}, and this release reads up to {known}. "
            "Upgrade polyads-cli to open it."
        )
    if kind == "study":
        return decode(saved, StudySummary)
    if kind == description.KIND:
        return _description(saved)
    if kind == "comparison":
        comparison = decode(saved, SavedComparison)
        if not comparison["results"]:
            raise DamagedError("it holds no result")
        return comparison | {"results": {label: _result(own) for label, own in comparison["results"].items()}}
    return _result(saved)


def _description(saved: dict[str, Any]) -> Description:
    described = decode(decode(saved, DescriptionDicts), Description)
    if not described.groups:
        raise DamagedError("it describes no data")
    dims = described.groups[0].nodes_with_edges.keys()
    for group in described.groups:
        if group.nodes_with_edges.keys() != dims or (group.nodes and group.nodes.keys() != dims):
            raise DamagedError("its counts of nodes are not for the same dims")
    return described


def _result(saved: dict[str, Any]) -> Result:
    decode(saved, ResultDicts)
    filled_in = {
        # The first release had one method, and did not name it.
        "model": {**saved["model"], "method": saved["model"].get("method", "polyads")},
        "timings": saved.get("timings") or {},
        "version": saved.get("version") or "unknown",
        "fitted": None,
    }
    return _consistent(decode(saved | filled_in, Result))


def _from_csv(text: str) -> Result:
    try:
        header, *rows = (row for row in csv.reader(io.StringIO(text, newline=""), strict=True) if row)
    except csv.Error:
        raise DamagedError("it is neither JSON nor CSV") from None
    first = len(CSV_FIELDS)
    if tuple(header[:first]) != CSV_FIELDS:
        raise DamagedError(f"its first line does not start with {','.join(CSV_FIELDS)}")
    if not rows:
        raise DamagedError("it has no term")
    terms = [unguard_cell(row[0]) for row in rows]
    if [unguard_cell(name) for name in header[first:]] != [f"cov_{term}" for term in terms]:
        raise DamagedError("its rows do not match its cov_ columns")
    coefficients = []
    covariance = []
    for k, (term, row) in enumerate(zip(terms, rows, strict=True), 2):
        if len(row) != len(header) or not row[1]:
            raise DamagedError(f"row {k} is incomplete")
        numbers = [_number(cell, k) for cell in row[1:]]
        coefficients.append(Coefficient(term, *numbers[: first - 1]))
        covariance.append(numbers[first - 1 :])
    notice = Notice(
        "from_csv", "A CSV does not record the model, dropped terms, warnings or convergence. The JSON has them."
    )
    result = Result(
        coefficients=coefficients,
        covariance=covariance,
        variance="unknown",
        dropped=[],
        n_edges=None,
        n_polyads=None,
        converged=True,
        iterations=None,
        dispersion=None,
        warnings=[notice],
        model={"confidence": _confidence(coefficients)},
        timings={},
        version="unknown",
    )
    return _consistent(result)


def _number(cell: str, row: int) -> Any:
    if not cell:
        return None
    try:
        value = float(cell)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise DamagedError(f"row {row} has text in place of a number")
    return value


def _confidence(coefficients: Sequence[Coefficient]) -> float | None:
    """The level of the intervals, which their width gives away."""
    for c in coefficients:
        if c.std_error and c.conf_high is not None:
            return round(math.erf((c.conf_high - c.estimate) / c.std_error / math.sqrt(2)), 8)
    return None


def _consistent(result: Result) -> Result:
    size = len(result.coefficients)
    if len({c.term for c in result.coefficients}) < size:
        raise DamagedError("it names a term twice")
    if len(result.covariance) != size or any(len(row) != size for row in result.covariance):
        raise DamagedError("its covariance does not have a row and a column for each term")
    if any(len(column) != size for column in (result.uncorrected, result.monte_carlo_error) if column is not None):
        raise DamagedError("a list of figures does not have one for each term")
    for k, c in enumerate(result.coefficients):
        if c.std_error is not None and not _is_root_of(c.std_error, result.covariance[k][k]):
            raise DamagedError("its standard errors do not match its covariance")
    confidence = result.model.get("confidence")
    if confidence is not None and not 0 < confidence < 1:
        raise DamagedError("its confidence level is not between 0 and 1")
    return result


def _is_root_of(std_error: float, variance: float | None) -> bool:
    """The slack is for a spreadsheet, which saves fewer digits than it was given."""
    return variance is not None and variance > 0 and math.isclose(std_error, math.sqrt(variance), rel_tol=0.01)
