"""`--undirected`: a link is stored as a cell and its mirror image, so the model must treat the two alike."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from polyads_cli.data.covariates.catalogue import Catalogue
from polyads_cli.data.covariates.columns import CellBatch, Column, mirrored
from polyads_cli.data.covariates.dependence import LevelFinder
from polyads_cli.data.covariates.factors import Factor, Holds, Term, all_hold, level_of, product
from polyads_cli.data.edges.rows import Rows
from polyads_cli.data.groupings import Dim, Grouping, Key, unordered
from polyads_cli.data.keys import group_rows, run_starts
from polyads_cli.errors import UsageError
from polyads_cli.formula.syntax import Node, spelling
from polyads_cli.spec.options import ModelOptions

Ends = tuple[int, int]
Names = tuple[str, ...]
_PROBE_CELLS = 1 << 17


def for_both_ends(effects: Sequence[Names], model: ModelOptions) -> tuple[Names, ...]:
    """An effect on one end is an effect on the node, at whichever end it is written."""
    closed: dict[frozenset[str], Names] = {}
    for effect in (*effects, *(tuple(model.other_end(name) for name in effect) for effect in effects)):
        closed.setdefault(frozenset(effect), effect)
    return tuple(closed.values())


def link_clusters(ways: Sequence[Grouping], model: ModelOptions, ends: Ends) -> tuple[tuple[Grouping, ...], bool]:
    """Clusters that hold a cell with its image, or else the two ends, which is then said."""
    if ways and all(way.axes in ({ends[0]}, {ends[1]}) for way in ways):
        return tuple(Grouping.on_axes(model.dims, [axis]) for axis in ends), True
    return tuple(_without_order(way, model) for way in ways), False


def _without_order(way: Grouping, model: ModelOptions) -> Grouping:
    sided = [key for key in way.keys if model.other_end(key.name) != key.name]
    if not sided:
        return way
    if len(sided) != 2 or model.other_end(sided[0].name) != sided[1].name:
        a, b = model.undirected
        raise UsageError(
            f"Under --undirected, --cluster {way.name} would depend on which end is written first. Give --cluster {a} "
            f"alone for links that share a node, --cluster {a},{b} for the pair, or one attribute at both ends, as in "
            f"--cluster {a}.region,{b}.region."
        )
    return Grouping((*unordered(*sided), *(key for key in way.keys if key not in sided)))


def require_symmetric_keys(keys: Sequence[Key], seen: np.ndarray, model: ModelOptions, ends: Ends) -> None:
    cells = np.ascontiguousarray(seen[:: len(seen) // _PROBE_CELLS + 1])
    for key in keys:
        has_no_twin = not isinstance(key, Dim) and model.other_end(key.name) == key.name
        if has_no_twin and (key.codes(cells) != key.codes(mirrored(cells, ends))).any():
            raise _asymmetric(f"'{key.name}'", "Group by a node attribute, or by a column that describes the pair.")


def require_symmetric_terms(
    terms: Sequence[Term], columns: Mapping[str, Column], seen: np.ndarray, mask: Sequence[Factor], model: ModelOptions
) -> None:
    a, b = model.undirected
    first, second = model.axes(model.undirected, "--undirected")
    probes = _probes(seen)
    batch = CellBatch(probes[all_hold(mask, probes, columns)], columns)
    for term in terms:
        here = product(term.factors, batch)
        there = product(term.factors, batch.mirrored((first, second)))
        finite = np.isfinite(here) & np.isfinite(there)
        scale = np.abs(here[finite]).max(initial=0)
        if not np.allclose(here[finite], there[finite], rtol=1e-6, atol=1e-9 * scale):
            advice = (
                f"Use both ends alike, as in I({a}.size + {b}.size), {a}.size:{b}.size or abs({a}.size - {b}.size)."
            )
            raise _asymmetric(re.sub(r"::[^:]*", "", term.name), advice)  # A factor's level may be an id.


def require_symmetric_condition(
    condition: Node, holds: np.ndarray, expression: pl.Expr, used: Names, rows: Rows, catalogue: Catalogue
) -> None:
    """`holds` is the condition on the rows, each of which is there twice."""
    assert rows.ends
    differs = (np.bincount(rows.origin, holds) == 1).any()
    if not differs and all(map(catalogue.reaches_absent_cells, used)):
        batch = CellBatch(_probes(rows.cells), catalogue.columns)
        factor = Holds(level_of(used, catalogue.columns), expression, used)
        off_diagonal = batch.cells[:, rows.ends[0]] != batch.cells[:, rows.ends[1]]
        differs = (factor.on(batch) != factor.on(batch.mirrored(rows.ends)))[off_diagonal].any()
    if differs:
        advice = "State it for both ends, joined by `and` or `or`. None is needed to keep one half of the table."
        raise _asymmetric(f"The condition {spelling(condition)}", advice)


def refuse_column_of_one_end(values: pl.Series, rows: Rows, model: ModelOptions) -> None:
    """Copied to the image of its row, a column on one end would pass for a property of the link."""
    assert rows.ends and rows.flipped is not None
    written = np.flatnonzero(~rows.flipped)
    written = written[run_starts(rows.cells[written])]
    levels = LevelFinder(rows.cells[written], model.dims).detect(values.gather(written)).levels
    if levels and all(len(set(axes) & set(rows.ends)) == 1 for axes in levels):
        a, b = model.undirected
        raise UsageError(
            f"Column '{values.name}' describes one end of a link, and under --undirected the ends have no order. Give "
            f"it with --nodes {a},{b}=FILE or, if it changes over time, with a --table for {a} and one for {b}."
        )


def _probes(cells: np.ndarray) -> np.ndarray:
    """Some of the cells, and others on the same nodes."""
    some = cells[:: len(cells) // _PROBE_CELLS + 1]
    random = np.random.default_rng(0)
    drawn = np.stack([random.choice(nodes, min(4 * len(some), _PROBE_CELLS)) for nodes in some.T], axis=1)
    return group_rows(np.concatenate([some, drawn]), range(cells.shape[1]))[1].keys


def _asymmetric(subject: str, advice: str) -> UsageError:
    return UsageError(f"{subject} changes when the two ends are swapped, which --undirected does not allow. {advice}")
