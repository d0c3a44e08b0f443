"""The options of `polyads report`."""

from dataclasses import dataclass

from polyads_cli.spec.fields import between, choice, option, switch, texts, whole


@dataclass(frozen=True)
class Destinations:
    """Where a report goes."""

    format: str = option(
        "table", choice("table", "markdown", "latex", "csv"), "The form of standard output.", "table|markdown|latex|csv"
    )
    out: tuple[str, ...] = option(
        (), texts, "Also write this .txt, .md, .tex or .csv file.", "FILE", repeat=True, path="whole"
    )
    plot: tuple[str, ...] = option(
        (),
        texts,
        "Draw to .png, .svg or .pdf. KIND is coefficients, event or forest; for a study, errors or coverage. "
        "Default: the one that suits the results.",
        "[KIND=]FILE",
        repeat=True,
        path="after=",
    )


@dataclass(frozen=True)
class Request:
    """What a report shows. Only `keep` applies to a study."""

    label: tuple[str, ...] = option((), texts, "The heading of each result, in order.", "NAME", repeat=True)
    keep: tuple[str, ...] = option((), texts, "Show only these terms or patterns.", "TERMS", repeat=True)
    rename: tuple[str, ...] = option((), texts, "Show a term or a test under this name.", "TERM=NAME", repeat=True)
    wald: tuple[str, ...] = option(
        (), texts, "Test jointly a list of terms, patterns (*, ?, {0..13}) or equations (a = b).", "TERMS", repeat=True
    )
    lincom: tuple[str, ...] = option(
        (), texts, "Estimate and test a sum such as 'a - 2*b' or 'mean(t::*)'.", "EXPR", repeat=True
    )
    rate_ratios: bool = option(False, switch, "Show exp(coefficient), with its interval.")
    intervals: bool = option(False, switch, "Show intervals in place of standard errors.")
    stars: bool = option(False, switch, "Mark p-values under 0.10, 0.05 and 0.01.")
    confidence: float | None = option(None, between(0, 1), "The level of the intervals. Default: as saved.", "LEVEL")
    digits: int = option(4, whole(1, 15), "Significant digits in tables.", "N")
