"""What a table says of each fit besides its estimates: a row where the columns differ, and else one note."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

from polyads_cli.inference.result import Result
from polyads_cli.reporting.lineup import Lineup
from polyads_cli.reporting.options import USUAL_FOOTER_ROWS
from polyads_cli.reporting.tables.figures import fixed, number, percent, whole
from polyads_cli.reporting.tables.model import INDENT, Row
from polyads_cli.reporting.wording import clustered_on, model_name, outcome_of, sample_of

# A longer setting would widen its column, so it goes to a footnote.
_LONGEST_CELL = 14


@dataclass(frozen=True)
class Footer:
    sections: list[list[Row]]
    facts: list[str]
    """Sentences for what has no row."""
    footnotes: list[str]
    """The texts that were too long for their cells, each after its mark."""


@dataclass(frozen=True)
class _Setting:
    """It bears on what the numbers mean, so one that has no row goes to the notes."""

    title: str
    of: Callable[[Result], str | None]
    """Nothing in the usual case, or where the result does not record it."""
    usual: str = ""
    """The usual case, which is named only beside another."""


@dataclass(frozen=True)
class _Statistic:
    title: str
    of: Callable[[Result], float | None]
    decimals: int | None = None
    """None for a count."""


def _absent(result: Result) -> str | None:
    return "unobserved" if result.model.get("absent") == "unobserved" else None


def _min_count(result: Result) -> str | None:
    least = result.model.get("min_count")
    return whole(least) if least else None


def _weights(result: Result) -> str | None:
    return "balanced" if result.model.get("weighting") == "balanced" else result.model.get("weights")


def _variance(result: Result) -> str | None:
    if result.meta:
        return "Paule-Mandel"
    return result.variance if _records_settings(result) else None


def _share_sampled(result: Result) -> float | None:
    share = (result.sampling or {}).get("share_used")
    return share if share is not None and share < 1 else None


def _of_fit(name: str) -> Callable[[Result], float | None]:
    def read(result: Result) -> float | None:
        statistics: Mapping[str, Any] = result.fit_statistics or {}
        return statistics.get(name)

    return read


def _records_settings(result: Result) -> bool:
    """A CSV records no setting, which is not the same as having another."""
    return result.variance != "unknown"


_SETTINGS = {
    "outcome": _Setting("Outcome", outcome_of),
    "model": _Setting("Model", model_name),
    "choice": _Setting("Method chosen", lambda result: "automatically" if result.choice else None, "by name"),
    "correction": _Setting("Correction", lambda result: result.correction),
    "where": _Setting("Sample", sample_of, "all"),
    "undirected": _Setting("Undirected", lambda result: ", ".join(result.model.get("undirected") or []), "no"),
    "absent": _Setting("Absent cells", _absent, "zero"),
    "min-count": _Setting("Smallest count", _min_count, "0"),
    "weights": _Setting("Weights", _weights, "equal"),
    "variance": _Setting("Variance", _variance),
    "cluster": _Setting("Clustered on", clustered_on),
}
_STATISTICS = {
    "observations": _Statistic("Observations", lambda result: result.n_cells),
    "clusters": _Statistic("Clusters", lambda result: (result.concentration or {}).get("clusters")),
    "edges": _Statistic("Edges", lambda result: result.n_edges),
    "polyads": _Statistic("Polyads", lambda result: result.n_polyads),
    "sampled": _Statistic("Share sampled", _share_sampled),
    "pooled": _Statistic("Results pooled", lambda result: (result.meta or {}).get("n_pooled")),
    "dispersion": _Statistic("Dispersion", lambda result: result.dispersion, decimals=2),
    "pseudo-r2": _Statistic("Pseudo R2", _of_fit("pseudo_r2"), decimals=3),
    "squared-correlation": _Statistic("Squared correlation", _of_fit("squared_correlation"), decimals=3),
    "log-likelihood": _Statistic("Log-likelihood", _of_fit("log_likelihood"), decimals=1),
    "outcome-mean": _Statistic("Outcome mean", _of_fit("outcome_mean"), decimals=2),
}


def make_footer(lineup: Lineup) -> Footer:
    chosen = lineup.request.footer or [key for key in USUAL_FOOTER_ROWS if not _is_shared(lineup, key)]
    marks: dict[str, str] = {}
    rows = []
    for key in chosen:
        if key in _SETTINGS:
            rows.append(_setting_row(lineup, key, marks))
        elif key in _STATISTICS:
            rows.append(_statistic_row(lineup, key))
    if not all(result.converged for result in lineup.results):
        rows.append(["Converged", *map(_converged, lineup.results)])

    facts = []
    for key, setting in _SETTINGS.items():
        if key not in chosen:
            facts += _sentences(lineup, setting.title, _texts(lineup, key))
    if "effects" not in chosen:
        effects = [", ".join(map(lineup.name, result.model.get("fixed_effects") or [])) for result in lineup.results]
        facts += _sentences(lineup, "Fixed effects", effects)
    sections = [_effect_rows(lineup) if "effects" in chosen else [], [row for row in rows if row]]
    return Footer(sections, facts, [f"{mark} {text}" for text, mark in marks.items()])


def _is_shared(lineup: Lineup, key: str) -> bool:
    if key not in _SETTINGS:
        return False
    return len({_SETTINGS[key].of(result) or "" for result in lineup.results if _records_settings(result)}) < 2


def _converged(result: Result) -> str:
    if not _records_settings(result):
        return ""
    return "Yes" if result.converged else "NO"


def _texts(lineup: Lineup, key: str) -> list[str]:
    texts = [_SETTINGS[key].of(result) or "" for result in lineup.results]
    return [lineup.name(text) for text in texts] if key in ("outcome", "cluster") else texts


def _setting_row(lineup: Lineup, key: str, marks: dict[str, str]) -> Row:
    """`marks` gains a mark for each text that goes to a footnote."""
    cells = _texts(lineup, key)
    if not any(cells):
        return []
    if max(map(len, cells)) > _LONGEST_CELL:
        cells = [cell and marks.setdefault(cell, _mark(len(marks))) for cell in cells]
    pairs = zip(cells, lineup.results, strict=True)
    return [_SETTINGS[key].title, *(cell or _usual(key, result) for cell, result in pairs)]


def _usual(key: str, result: Result) -> str:
    # A pooled result holds nothing for a setting on which its parts differ.
    if result.meta or not _records_settings(result):
        return ""
    return _SETTINGS[key].usual


def _mark(place: int) -> str:
    rounds, letter = divmod(place, len(ascii_lowercase))
    return f"[{ascii_lowercase[letter] * (rounds + 1)}]"


def _statistic_row(lineup: Lineup, key: str) -> Row:
    statistic = _STATISTICS[key]

    def cell(value: float | None) -> str:
        if value is None:
            return ""
        if key == "sampled":
            return percent(value)
        if key == "outcome-mean" and lineup.request.decimals is None:  # In a sparse network it is far below 0.01.
            return number(value)
        if statistic.decimals is None:
            return whole(value)
        return fixed(value, max(statistic.decimals, lineup.request.decimals or 0))

    cells = [cell(statistic.of(result)) for result in lineup.results]
    return [statistic.title, *cells] if any(cells) else []


def _sentences(lineup: Lineup, title: str, texts: Sequence[str]) -> list[str]:
    grouped = lineup.by_columns([[text] if text else [] for text in texts])
    return [f"{title} in {where}: {text}." if where else f"{title}: {text}." for text, where in grouped.items()]


def _effect_rows(lineup: Lineup) -> list[Row]:
    columns = [result.model.get("fixed_effects") or [] for result in lineup.results]
    names: dict[Hashable, str] = {}
    for column in columns:
        for name in column:
            if _identity(name) not in names or name in lineup.names:
                names[_identity(name)] = lineup.name(name)

    def cell(identity: Hashable, column: Sequence[str]) -> str:
        if not column:
            return ""
        return "Yes" if identity in map(_identity, column) else "No"

    rows: list[Row] = [[INDENT + name, *(cell(key, column) for column in columns)] for key, name in names.items()]
    return [["Fixed effects", *[""] * len(columns)], *rows] if rows else []


def _identity(effect: str) -> Hashable:
    """i^j and j^i are one effect, and so are i^j[t] and j^i[t]."""
    groups, _, slopes = effect.partition("[")
    return frozenset(groups.split("^")), slopes
