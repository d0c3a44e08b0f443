"""What a table says of each fit besides its estimates: a row where the columns differ, and else one note."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from string import ascii_lowercase

from polyads_cli.inference.result import Result
from polyads_cli.reporting.lineup import Lineup
from polyads_cli.reporting.options import FOOTER_ROWS
from polyads_cli.reporting.tables.fit import MODEL_NAMES
from polyads_cli.reporting.tables.model import Row
from polyads_cli.reporting.tables.text import fixed, percent, whole

_LONGEST_CELL = 14


@dataclass(frozen=True)
class Footer:
    sections: list[list[Row]]
    facts: list[str]
    """Sentences for what has no row."""
    footnotes: list[str]
    """The texts that were too long for their cells, each after its mark."""


@dataclass(frozen=True)
class _Fact:
    title: str
    of: Callable[[Result], object]
    """Nothing where the result does not record it, or where it does not apply."""
    otherwise: str = ""
    """The usual case, which is named only beside another."""

    def texts(self, results: Sequence[Result]) -> list[str]:
        found = [self.of(result) or "" for result in results]
        return [text if isinstance(text, str) else str(text) for text in found]


def _count(number: float | None) -> str:
    return "" if number is None else whole(number)


def _joined(names: object, mark: str) -> object:
    return mark.join(map(str, names)) if isinstance(names, list) else names


def _clustered_on(result: Result) -> object:
    return (result.concentration or {}).get("clustered_on") or _joined(result.model.get("cluster"), "^")


def _variance(result: Result) -> str:
    return "Paule-Mandel" if result.meta else "" if result.variance == "unknown" else result.variance


def _share_sampled(result: Result) -> str:
    share = (result.sampling or {}).get("share_used")
    return percent(share) if share is not None and share < 1 else ""


# These bear on what the numbers mean, so one that has no row goes to the notes.
_SETTINGS = {
    "outcome": _Fact("Outcome", lambda r: r.model.get("count")),
    "model": _Fact("Model", lambda r: MODEL_NAMES.get(r.model.get("model") or "", r.model.get("model"))),
    "where": _Fact("Sample", lambda r: r.model.get("where"), "all"),
    "undirected": _Fact("Undirected", lambda r: _joined(r.model.get("undirected"), ", "), "no"),
    "absent": _Fact("Absent cells", lambda r: r.model.get("absent") == "unobserved" and "unobserved", "zero"),
    "min-count": _Fact("Smallest count", lambda r: _count(r.model.get("min_count") or None), "0"),
    "weights": _Fact("Weights", lambda r: r.model.get("weighting") == "balanced" and "balanced"),
    "variance": _Fact("Variance", _variance),
    "cluster": _Fact("Clustered on", _clustered_on),
}
_SIZES = {
    "observations": _Fact("Observations", lambda r: _count(r.n_cells)),
    "clusters": _Fact("Clusters", lambda r: _count((r.concentration or {}).get("clusters"))),
    "edges": _Fact("Edges", lambda r: _count(r.n_edges)),
    "polyads": _Fact("Polyads", lambda r: _count(r.n_polyads)),
    "sampled": _Fact("Share sampled", _share_sampled),
    "pooled": _Fact("Results pooled", lambda r: _count((r.meta or {}).get("n_pooled"))),
    "dispersion": _Fact("Dispersion", lambda r: r.dispersion is not None and fixed(r.dispersion, 2)),
}


def make_footer(comparison: Lineup) -> Footer:
    results = comparison.results
    # A CSV records no setting, which is not the same as having another.
    recorded = [result for result in results if result.variance != "unknown"]
    shared = [key for key, fact in _SETTINGS.items() if len(set(fact.texts(recorded))) < 2]
    chosen = comparison.request.footer or [key for key in FOOTER_ROWS if key not in shared]
    marks: dict[str, str] = {}
    rows = [row for key in chosen if key in _SETTINGS or key in _SIZES for row in _row(comparison, key, marks)]
    if not all(result.converged for result in results):
        rows.append(["Converged", *("" if r not in recorded else "Yes" if r.converged else "NO" for r in results)])
    unshown = {key: fact for key, fact in _SETTINGS.items() if key not in chosen}
    if "effects" not in chosen:
        unshown["effects"] = _Fact("Fixed effects", lambda r: _effect_names(comparison, r))
    return Footer(
        [_effect_rows(comparison) if "effects" in chosen else [], rows],
        [sentence for key, fact in unshown.items() for sentence in _sentences(comparison, key, fact)],
        [f"{mark} {text}" for text, mark in marks.items()],
    )


def _texts(comparison: Lineup, key: str, fact: _Fact) -> list[str]:
    texts = fact.texts(comparison.results)
    return [comparison.name(text) for text in texts] if key in ("outcome", "cluster") else texts


def _row(comparison: Lineup, key: str, marks: dict[str, str]) -> list[Row]:
    fact = (_SETTINGS | _SIZES)[key]
    cells = _texts(comparison, key, fact)
    if not any(cells):
        return []
    if key in _SETTINGS:
        if max(map(len, cells)) > _LONGEST_CELL:
            cells = [cell and marks.setdefault(cell, _mark(len(marks))) for cell in cells]
        # A pooled result holds nothing for a setting on which its parts differ.
        usual = ["" if r.variance == "unknown" or r.meta else _usual(key, fact, r) for r in comparison.results]
        cells = [cell or otherwise for cell, otherwise in zip(cells, usual, strict=True)]
    return [[fact.title, *cells]]


def _usual(key: str, fact: _Fact, result: Result) -> str:
    return "equal" if key == "weights" and result.n_polyads is not None else fact.otherwise


def _mark(number: int) -> str:
    rounds, letter = divmod(number, len(ascii_lowercase))
    return f"[{ascii_lowercase[letter] * (rounds + 1)}]"


def _sentences(comparison: Lineup, key: str, fact: _Fact) -> list[str]:
    grouped = comparison.by_columns([[text] if text else [] for text in _texts(comparison, key, fact)])
    return [f"{fact.title}{' in ' * bool(where)}{where}: {text}." for text, where in grouped.items()]


def _effect_names(comparison: Lineup, result: Result) -> str:
    return ", ".join(map(comparison.name, result.model.get("fixed_effects") or []))


def _effect_rows(comparison: Lineup) -> list[Row]:
    """i^j and j^i are one effect."""
    columns = [
        {frozenset(name.split("^")): name for name in result.model.get("fixed_effects") or []}
        for result in comparison.results
    ]
    names: dict[frozenset[str], str] = {}
    for dims, name in (item for column in columns for item in column.items()):
        if dims not in names or name in comparison.names:
            names[dims] = comparison.name(name)
    rows: list[Row] = [
        [f"  {name}", *("Yes" if dims in column else "No" if column else "" for column in columns)]
        for dims, name in names.items()
    ]
    return [["Fixed effects", *[""] * len(columns)], *rows] if rows else []
