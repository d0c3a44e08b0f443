"""Everything that `polyads report` makes of saved files. All of it is built before any of it is written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from polyads_cli.errors import Notice, UsageError, suggest
from polyads_cli.inference.result import Result
from polyads_cli.reporting.formats import check_outputs
from polyads_cli.reporting.lineup import compare, kept_terms
from polyads_cli.reporting.loading import labels_for, load_saved
from polyads_cli.reporting.options import TABLE_ONLY, Destinations, ReportRequest
from polyads_cli.reporting.plots import canvas
from polyads_cli.reporting.plots.events import event_plot
from polyads_cli.reporting.plots.fits import coefficient_plot, default_kind, forest_plot, method_plot
from polyads_cli.reporting.plots.studies import coverage_plot, error_plot
from polyads_cli.reporting.tables.latex import fits_a_page
from polyads_cli.reporting.tables.notes import saved_warnings
from polyads_cli.reporting.tables.regression import regression_table, render_comparison
from polyads_cli.reporting.tables.study import render_study
from polyads_cli.spec.fields import flag_of, options_of

_FORMATS = {".txt": "table", ".md": "markdown", ".tex": "latex", ".csv": "csv"}
_FIT_PLOTS = {
    "coefficients": coefficient_plot,
    "methods": method_plot,
    "event": event_plot,
    "forest": forest_plot,
}
_STUDY_PLOTS = {"errors": error_plot, "coverage": coverage_plot}


@dataclass(frozen=True)
class Report:
    text: str
    files: dict[Path, bytes]
    warnings: list[Notice]


@dataclass(frozen=True)
class _Subject:
    """Fits or a study: how to write it, and its plots by kind. The kind "" is the default."""

    render: Callable[[str], str]
    plots: Mapping[str, Callable[[Any], None]]
    warnings: list[Notice]


def build_report(paths: Sequence[str], request: ReportRequest, destinations: Destinations) -> Report:
    outs = destinations.out
    pictures = [_kind_and_file(plot) for plot in destinations.plot]
    check_outputs(outs, paths, tuple(_FORMATS))
    check_outputs([file for _, file in pictures], paths, canvas.SUFFIXES, "--plot")
    if len({file.resolve() for _, file in pictures}) < len(pictures):
        raise UsageError("--plot names one file twice. Give each plot its own.")
    formats = {destinations.format, *(_FORMATS[Path(out).suffix.lower()] for out in outs)}
    _refuse_unseen(request, formats)
    subject = _subject(paths, request, "latex" in formats)
    files = {path: subject.render(_FORMATS[path.suffix.lower()]).encode("utf-8", "replace") for path in map(Path, outs)}
    warnings = list(subject.warnings)
    for kind, file in pictures:
        if kind not in subject.plots:
            kinds = ", ".join(name for name in subject.plots if name)
            raise UsageError(f"--plot {kind} cannot be drawn from these files. Their plots are: {kinds}.")
        files[file], notices = canvas.picture(subject.plots[kind], file.suffix.lower().removeprefix("."))
        warnings += notices
    return Report(subject.render(destinations.format), files, list(dict.fromkeys(warnings)))


def _refuse_unseen(request: ReportRequest, formats: set[str]) -> None:
    if request.latex_label and "latex" not in formats:
        raise UsageError("--latex-label needs LaTeX. Give --format latex, or --out with a .tex file.")
    for name in TABLE_ONLY if formats == {"csv"} else ():
        if getattr(request, name) != getattr(ReportRequest, name):
            raise UsageError(f"A CSV has no place for {flag_of(name)}. Leave it out, or choose another format.")


def _kind_and_file(plot: str) -> tuple[str, Path]:
    kind, equals, file = plot.partition("=")
    if not equals or not kind.isalpha():
        return "", Path(plot)
    kinds = [*_FIT_PLOTS, *_STUDY_PLOTS]
    if kind not in kinds:
        raise UsageError(f"--plot has no kind '{kind}'.{suggest(kind, kinds)} The kinds are: {', '.join(kinds)}.")
    return kind, Path(file).expanduser()


def _subject(paths: Sequence[str], request: ReportRequest, for_latex: bool) -> _Subject:
    saved = [load_saved(path) for path in paths]
    results = [item for item in saved if isinstance(item, Result)]
    if len(results) == len(saved):
        return _fits(results, labels_for(paths, request.label), request, for_latex)
    if len(saved) > 1 or isinstance(saved[0], Result):
        raise UsageError("The summary of a study is reported alone. Give that one file.")
    for name, field in options_of(ReportRequest).items():
        if name != "keep" and getattr(request, name) != field.default:
            raise UsageError(f"{flag_of(name)} applies to fits, not to a study. Leave it out.")
    return _study(saved[0], request.keep)


def _fits(results: Sequence[Result], labels: Sequence[str], request: ReportRequest, for_latex: bool) -> _Subject:
    comparison = compare(results, labels, request)
    plots = {kind: partial(draw, comparison) for kind, draw in _FIT_PLOTS.items()}
    warned: dict[Notice, list[str]] = {}
    for label, result in zip(labels, results, strict=True):
        for notice in saved_warnings(result):
            warned.setdefault(notice, []).append(label)
    warnings = [Notice(notice.code, f"In {', '.join(names)}: {notice.message}") for notice, names in warned.items()]
    if for_latex and not fits_a_page(regression_table(comparison, "latex")):
        advice = "Give fewer results or --digits, or shorten it with --keep, --footer or --warnings none."
        warnings.append(Notice("table_too_large", f"The LaTeX table may not fit on a portrait page. {advice}"))
    default = plots[default_kind(comparison)]
    return _Subject(partial(render_comparison, comparison), {"": default, **plots}, warnings)


def _study(summary: dict[str, Any], keep: Sequence[str]) -> _Subject:
    if keep:
        terms = list(dict.fromkeys(row["term"] for row in summary["summary"]))
        summary = {**summary, "summary": [row for row in summary["summary"] if row["term"] in kept_terms(terms, keep)]}
    plots = {kind: partial(draw, summary) for kind, draw in _STUDY_PLOTS.items()}
    return _Subject(partial(render_study, summary), {"": plots["errors"], **plots}, [])
