"""Everything that `polyads report` makes of results. All of it is built before any of it is written."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from polyads_cli.errors import Notice, UsageError, suggest
from polyads_cli.inference.description import Description
from polyads_cli.inference.printable import Printable
from polyads_cli.inference.result import Result
from polyads_cli.reporting.formats import check_outputs, write_json
from polyads_cli.reporting.lineup import Lineup, kept_terms, line_up
from polyads_cli.reporting.loading import Saved, from_json, labels_for, load_saved
from polyads_cli.reporting.options import TABLE_ONLY, Destinations, ReportRequest
from polyads_cli.reporting.plots import canvas, events, fits, studies
from polyads_cli.reporting.tables import web
from polyads_cli.reporting.tables.checker import CheckedResult, checker_table
from polyads_cli.reporting.tables.description import description_rows, description_table
from polyads_cli.reporting.tables.latex import fits_a_page
from polyads_cli.reporting.tables.model import Table
from polyads_cli.reporting.tables.notes import saved_warnings
from polyads_cli.reporting.tables.regression import regression_csv, regression_table, rounded_away
from polyads_cli.reporting.tables.study import render_study, study_table
from polyads_cli.reporting.tables.writers import FORMATS, file_content, write, write_csv
from polyads_cli.reporting.terms import new_names
from polyads_cli.reporting.wording import capitalised
from polyads_cli.runtime.files import atomic_path
from polyads_cli.spec.fields import flag_of, options_of

_FIT_PLOTS = {
    "coefficients": fits.coefficient_plot,
    "methods": fits.method_plot,
    "event": events.event_plot,
    "forest": fits.forest_plot,
}
_STUDY_PLOTS = {"errors": studies.error_plot, "coverage": studies.coverage_plot}
_FOR_STUDIES = ("keep",)
_FOR_DESCRIPTIONS = ("label", "rename", "digits", "decimals", "caption", "latex_label", "note")


@dataclass(frozen=True)
class Report:
    """The table in the format asked for, and the warnings on it. It prints as that text, and shows in a notebook."""

    text: str
    warnings: list[Notice]
    files: dict[Path, bytes] = dataclasses.field(repr=False)
    table: Table = dataclasses.field(repr=False)

    def save(self) -> None:
        for path, content in self.files.items():
            with atomic_path(path) as temporary:
                temporary.write_bytes(content)

    def __str__(self) -> str:
        return self.text.removesuffix("\n")

    def _repr_html_(self) -> str:
        return web.fragment([self.table])


@dataclass(frozen=True)
class _Plot:
    draw: Callable[[Any], None]
    warnings: Sequence[Notice] = ()


@dataclass(frozen=True)
class _Subject:
    """Fits, a description or a study, and what can be made of them."""

    table: Callable[[str], Table]
    """For a format."""
    csv: Callable[[], str]
    plots: Mapping[str, _Plot]
    """By kind. The kind "" is the default."""
    checker: Callable[[], Table] | None = None
    warnings: Sequence[Notice] = ()

    def text(self, format: str) -> str:
        return self.csv() if format == "csv" else write(self.table(format), format)

    def content(self, format: str) -> bytes:
        return self.csv().encode("utf-8", "replace") if format == "csv" else file_content(self.table(format), format)


def build_report(sources: Sequence[object], request: ReportRequest, destinations: Destinations) -> Report:
    """A source is a saved file, or what one of the Python functions returns."""
    pictures = [_kind_and_file(plot) for plot in destinations.plot]
    _check_files(destinations, [file for _, file in pictures], sources)
    formats = {destinations.format, *map(_format_of, destinations.out)}
    _refuse_unseen(request, formats)
    subject = _subject(sources, request, formats)
    files = {Path(out): subject.content(_format_of(out)) for out in destinations.out}
    warnings = list(subject.warnings)
    for kind, file in pictures:
        if kind not in subject.plots:
            kinds = ", ".join(name for name in subject.plots if name) or "none"
            raise UsageError(f"--plot {kind or file} cannot be drawn from these files. Their plots are: {kinds}.")
        plot = subject.plots[kind]
        files[file], notices = canvas.picture(plot.draw, file.suffix.lower().removeprefix("."))
        warnings += [*plot.warnings, *notices]
    if destinations.checker:
        if subject.checker is None:
            raise UsageError("--checker applies to fits, not to a study. Leave it out.")
        sheet = subject.checker()
        files[Path(destinations.checker)] = file_content(sheet, _format_of(destinations.checker))
        if _format_of(destinations.checker) == "latex" and not fits_a_page(sheet):
            finding = "The checker's sheet may not fit on a page, and LaTeX drops the rows that do not."
            warnings.append(Notice("table_too_large", finding, "Give --checker a .docx or .xlsx file."))
    return Report(subject.text(destinations.format), list(dict.fromkeys(warnings)), files, subject.table("html"))


def _format_of(path: str) -> str:
    return FORMATS[Path(path).suffix.lower()]


def _kind_and_file(plot: str) -> tuple[str, Path]:
    kind, equals, file = plot.partition("=")
    if not equals or not kind.isalpha():
        return "", Path(plot)
    kinds = [*_FIT_PLOTS, *_STUDY_PLOTS]
    if kind not in kinds:
        raise UsageError(f"--plot has no kind '{kind}'.{suggest(kind, kinds)} The kinds are: {', '.join(kinds)}.")
    return kind, Path(file).expanduser()


def _check_files(destinations: Destinations, pictures: Sequence[Path], sources: Sequence[object]) -> None:
    check_outputs(destinations.out, sources, tuple(FORMATS))
    check_outputs(pictures, sources, canvas.SUFFIXES, "--plot")
    if len({file.resolve() for file in pictures}) < len(pictures):
        raise UsageError("--plot names one file twice. Give each plot its own.")
    if destinations.checker:
        check_outputs([destinations.checker], sources, tuple(FORMATS), "--checker")
        if Path(destinations.checker).resolve() in {Path(out).resolve() for out in destinations.out}:
            raise UsageError("--checker and --out name the same file. Give each its own.")


def _refuse_unseen(request: ReportRequest, formats: set[str]) -> None:
    if request.latex_label and "latex" not in formats:
        raise UsageError("--latex-label needs LaTeX. Give --format latex, or --out with a .tex file.")
    if formats == {"csv"}:
        for name in _given(request):
            if name in TABLE_ONLY:
                raise UsageError(f"A CSV has no place for {flag_of(name)}. Leave it out, or choose another format.")


def _given(request: ReportRequest) -> list[str]:
    return [name for name, field in options_of(ReportRequest).items() if getattr(request, name) != field.default]


def _as_saved(source: object) -> Saved:
    if isinstance(source, str | os.PathLike):
        return load_saved(source)
    if isinstance(source, Result | Description):
        return source
    if isinstance(source, Printable):
        return from_json(write_json(source.to_dict()), "The result")
    raise UsageError(f"report takes results, comparisons and saved files, not the type {type(source).__name__}.")


def _subject(sources: Sequence[object], request: ReportRequest, formats: set[str]) -> _Subject:
    if not sources:
        raise UsageError("There is no result to report. Give at least one.")
    saved = [_as_saved(source) for source in sources]
    for item in saved:
        if isinstance(item, Description) or (isinstance(item, dict) and item["kind"] == "study"):
            if len(saved) > 1:
                raise UsageError("A description, or the summary of a study, is reported alone. Give that one file.")
            return _description(item, request) if isinstance(item, Description) else _study(item, request)
    names = [os.fspath(s) if isinstance(s, str | os.PathLike) else f"({k})" for k, s in enumerate(sources, 1)]
    results, skipped = _unpacked(dict(zip(labels_for(names), saved, strict=True)))
    labels = labels_for(list(results), request.label) if request.label else list(results)
    lineup = line_up(list(results.values()), labels, request)
    return _fits(lineup, list(results.values()), [*skipped, *_table_warnings(lineup, formats)])


def _unpacked(saved: Mapping[str, Any]) -> tuple[dict[str, Result], list[Notice]]:
    """Each result by its label, with those of a comparison one by one, and a warning for each fit that it skipped."""
    results = {}
    skipped = []
    for name, item in saved.items():
        if isinstance(item, Result):
            results[name] = item
            continue
        prefix = f"{name}: " if len(saved) > 1 else ""
        common = [notice for notice in item["advice"] if notice.code == "no_sure_method"]
        for label, result in item["results"].items():
            results[prefix + label] = dataclasses.replace(result, warnings=[*result.warnings, *common])
        for label, reason in item["skipped"].items():
            skipped.append(Notice("results_left_out", f"There is no result for {prefix}{label}: {reason}"))
    return results, skipped


def _fits(lineup: Lineup, results: Sequence[Result], warnings: Sequence[Notice]) -> _Subject:
    """`results` are as they were saved, without the averages."""
    plots = {}
    if lineup.terms:
        plots = {
            kind: _Plot(partial(draw, lineup), fits.not_plotted(lineup, kind)) for kind, draw in _FIT_PLOTS.items()
        }
        plots[""] = plots[fits.default_kind(lineup)]
    evidence = [
        CheckedResult(label, result.disclosure, result.dropped, result.what_if)
        for label, result in zip(lineup.labels, results, strict=True)
    ]
    return _Subject(
        table=partial(regression_table, lineup),
        csv=partial(regression_csv, lineup),
        plots=plots,
        checker=partial(checker_table, evidence, lineup.names),
        warnings=[*_result_warnings(lineup), *warnings],
    )


def _result_warnings(lineup: Lineup) -> list[Notice]:
    """Each is given once, with the labels of the results that have it."""
    owners: dict[Notice, list[str]] = {}
    for label, result, averaged in zip(lineup.labels, lineup.results, lineup.averaged, strict=True):
        on_averages = [Notice("average_incomplete", f"{capitalised(caveat)}.") for caveat in averaged.caveats]
        for notice in dict.fromkeys([*saved_warnings(result), *on_averages]):
            owners.setdefault(notice, []).append(label)
    return [Notice(notice.code, f"In {', '.join(labels)}: {notice.message}") for notice, labels in owners.items()]


def _table_warnings(lineup: Lineup, formats: set[str]) -> list[Notice]:
    warnings = rounded_away(lineup)
    if "latex" in formats and not fits_a_page(regression_table(lineup, "latex")):
        remedy = "Give fewer results or --digits, or shorten it with --keep, --footer or --warnings none."
        warnings.append(Notice("table_too_large", "The LaTeX table may not fit on a portrait page.", remedy))
    return warnings


def _refuse_all_but(options: Sequence[str], request: ReportRequest, subject: str) -> None:
    for name in _given(request):
        if name not in options:
            raise UsageError(f"{flag_of(name)} applies to fits, not to {subject}. Leave it out.")


def _description(description: Description, request: ReportRequest) -> _Subject:
    _refuse_all_but(_FOR_DESCRIPTIONS, request, "a description")
    labels = [group.name for group in description.groups]
    if request.label:
        labels = labels_for(labels, request.label)
    groups = [dataclasses.replace(group, name=label) for group, label in zip(description.groups, labels, strict=True)]
    description = dataclasses.replace(description, groups=groups)
    terms = list(dict.fromkeys(term.name for group in groups for term in group.terms))
    row_names = [row[0] for row in description_table(description).rows if row[0]]
    names = new_names(request.rename, [], terms, row_names)
    evidence = [CheckedResult(group.name, group.disclosure, group.withheld) for group in groups]
    return _Subject(
        table=lambda format: description_table(description, request, names),
        csv=lambda: write_csv(description_rows(description, names)),
        plots={},
        checker=partial(checker_table, evidence, names, description.withheld_groups),
        warnings=description.warnings,
    )


def _study(summary: dict[str, Any], request: ReportRequest) -> _Subject:
    _refuse_all_but(_FOR_STUDIES, request, "a study")
    if request.keep:
        kept = kept_terms(list(dict.fromkeys(row["term"] for row in summary["summary"])), request.keep)
        summary = {**summary, "summary": [row for row in summary["summary"] if row["term"] in kept]}
    plots = {kind: _Plot(partial(draw, summary)) for kind, draw in _STUDY_PLOTS.items()}
    return _Subject(
        table=lambda format: study_table(summary),
        csv=partial(render_study, summary, "csv"),
        plots={"": plots["errors"], **plots},
    )
