"""The options of `polyads report`."""

import re
from dataclasses import dataclass
from typing import Any

from polyads_cli.errors import UsageError
from polyads_cli.spec.fields import between, choice, names, option, switch, text, texts, whole

_MODEL_ROWS = ("effects", "outcome", "model", "choice", "correction")
_SAMPLE_ROWS = ("where", "undirected", "absent", "min-count", "weights")
_VARIANCE_ROWS = ("variance", "cluster")
_SIZE_ROWS = ("observations", "clusters", "edges", "polyads", "sampled", "pooled")
USUAL_FOOTER_ROWS = (*_MODEL_ROWS, *_SAMPLE_ROWS, *_VARIANCE_ROWS, *_SIZE_ROWS, "dispersion", "pseudo-r2")
FOOTER_ROWS = (*USUAL_FOOTER_ROWS, "squared-correlation", "log-likelihood", "outcome-mean")
TABLE_ONLY = ("caption", "footer", "note", "warnings", "decimals")
"""The options that neither a CSV nor a plot shows."""
_AVERAGES = ("all", "event", "cohort", "period")


def _averages(value: Any) -> tuple[str, ...]:
    kinds = [kind for given in texts(value) for kind in names(given)]
    return tuple(dict.fromkeys(map(choice(*_AVERAGES), kinds)))


def _footer_rows(value: Any) -> tuple[str, ...]:
    rows = names(value)
    return rows if rows == ("none",) else tuple(map(choice(*FOOTER_ROWS), rows))


def _latex_key(value: Any) -> str:
    if not re.fullmatch(r"[A-Za-z0-9:._-]+", text(value)):
        raise ValueError("takes letters, digits and the marks : . _ -, as in tab:main")
    return str(value)


@dataclass(frozen=True)
class Destinations:
    """Where a report goes."""

    format: str = option(
        "table",
        choice("table", "markdown", "latex", "html", "csv"),
        "The form of standard output.",
        "table|markdown|latex|html|csv",
    )
    out: tuple[str, ...] = option(
        (),
        texts,
        "Also write this .txt, .md, .tex, .html, .docx, .xlsx or .csv file.",
        "FILE",
        repeat=True,
        path="whole",
    )
    plot: tuple[str, ...] = option(
        (),
        texts,
        "Draw to .png, .svg or .pdf. KIND is coefficients, methods, event or forest; for a study, errors or coverage. "
        "Default: the one that suits the results.",
        "[KIND=]FILE",
        repeat=True,
        path="after=",
    )
    checker: str | None = option(
        None,
        text,
        "Write the evidence for an output checker: units, dominance, thresholds and what was withheld. "
        "It takes the endings of --out.",
        "FILE",
        path="whole",
    )


@dataclass(frozen=True)
class ReportRequest:
    """What a report shows."""

    label: tuple[str, ...] = option((), texts, "The heading of each result, in order.", "NAME", repeat=True)
    keep: tuple[str, ...] = option((), texts, "Show only these terms or patterns.", "TERMS", repeat=True)
    rename: tuple[str, ...] = option(
        (),
        texts,
        "Show a term, test or effect under this name. Patterns work: 'rel::*=Year *'.",
        "TERM=NAME",
        repeat=True,
    )
    average: tuple[str, ...] = option(
        (),
        _averages,
        "Show means of the staggered() terms in their place: over all, or by event, cohort or period.",
        "|".join(_AVERAGES),
        repeat=True,
    )
    wald: tuple[str, ...] = option(
        (), texts, "Test jointly a list of terms, patterns (*, ?, {0..13}) or equations (a = b).", "TERMS", repeat=True
    )
    lincom: tuple[str, ...] = option(
        (), texts, "Estimate and test a sum such as 'a - 2*b' or 'mean(t::*)'.", "EXPR", repeat=True
    )
    nlcom: tuple[str, ...] = option(
        (), texts, "Estimate any expression, such as '100 * (exp(a) - 1)', by the delta method.", "EXPR", repeat=True
    )
    corrections: bool = option(False, switch, "Add the uncorrected estimates and the Monte Carlo errors.")
    rate_ratios: bool = option(False, switch, "Show exp(coefficient), with its interval.")
    intervals: bool = option(False, switch, "Show intervals in place of standard errors.")
    stars: bool = option(False, switch, "Mark p-values under 0.10, 0.05 and 0.01.")
    confidence: float | None = option(None, between(0, 1), "The level of the intervals. Default: as saved.", "LEVEL")
    digits: int | None = option(None, whole(1, 15), "Significant digits in tables. Default: 4.", "N")
    decimals: int | None = option(None, whole(0, 15), "Fixed decimals in their place, aligned on the point.", "N")
    caption: str | None = option(None, text, "The title of the table.", "TEXT")
    latex_label: str | None = option(None, _latex_key, "The key by which LaTeX refers to the table.", "KEY")
    footer: tuple[str, ...] = option(
        (), _footer_rows, f"The rows under the estimates: none, or some of {', '.join(FOOTER_ROWS)}.", "ROW[,ROW]"
    )
    note: tuple[str, ...] = option((), texts, "Add this note under the table.", "TEXT", repeat=True)
    warnings: str = option(
        "short", choice("short", "full", "none"), "How much of each saved warning the notes give.", "short|full|none"
    )

    def __post_init__(self) -> None:
        if self.digits is not None and self.decimals is not None:
            raise UsageError("--digits and --decimals both say how to round. Keep one.")
        if self.latex_label and not self.caption:
            raise UsageError("--latex-label refers to the number of a caption. Add --caption.")
