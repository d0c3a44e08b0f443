"""Separated cells: zeros whose means can be driven to 0, so that the likelihood has no maximum while they are in it.

A zero cell is separated if some direction in the terms and the effects lowers its index, raises that of no zero cell,
and changes that of no positive cell. Such a direction is a certificate, and no cell is dropped without one.

Newton's step is nearly one, once the positive cells have settled. It is made exact by least squares: what it does to
the cells that it does not lower is projected out, under unit weights, so that the sizes of the means play no part.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from polyads_cli.data.covariates.factors import Term
from polyads_cli.effects import pruning
from polyads_cli.effects.demeaning import Demeaner, Residuals
from polyads_cli.effects.lanes import column_of
from polyads_cli.effects.means import Parameters
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Solver
from polyads_cli.effects.table import CellTable

_MARGIN = 1e6  # A cell must fall by so many times the largest change that should be 0.
_LEAST_FALL = 1e-4  # Newton's step lowers the chief of the separated cells by about 1.
_EXACT = 1e-7  # A direction is projected until no change that should be 0 is larger.
_MOST_PROJECTIONS = 4  # Each gains up to seven digits.
_MOST_TRIES = 4  # Each holds still the cells that the one before raised.
_RANK_ACCURACY = 1e-3
_TIMES_STORED_ERROR = 10  # The largest rounding error of a stored term, over its typical one.

Marks = Callable[[Shard], np.ndarray]


def drop_separated(
    solver: Solver, columns: Sequence[Term], residuals: Residuals, step: Parameters, least_fall: float, terms_move: bool
) -> int:
    """Drop those of the zero cells that a step lowers by `least_fall` for which a certificate is found.

    Returns their number. The table's weights are overwritten. Unless `terms_move`, only the effects are tried.
    """
    table = solver.table
    solver = Solver(table, solver.preconditioner.strength)
    suspects: Marks = functools.partial(_falls, step, least_fall)
    for _ in range(_MOST_TRIES):
        table.weigh(functools.partial(_unit_weights_but, suspects))
        direction, allowance = _unseen_part(solver, columns, residuals, step, terms_move)
        direction, moved, raised = _held_still(solver, direction, allowance)
        if raised <= max(moved, _EXACT, allowance):
            fall = max(_LEAST_FALL, _MARGIN * (max(moved, raised) - allowance), _TIMES_STORED_ERROR * allowance)
            return pruning.drop(table, functools.partial(_falls, direction, fall))
        suspects = functools.partial(_not_raised, suspects, direction, _EXACT)
    return 0


def _unseen_part(
    solver: Solver, columns: Sequence[Term], residuals: Residuals, step: Parameters, terms_move: bool
) -> tuple[Parameters, float]:
    """The step, with its terms kept only as far as the weighted cells cannot tell them from the effects.

    With it comes the change in the index that may be rounding in the stored terms.
    """
    beta = np.zeros(len(step.coefficients))
    allowance = 0.0
    if terms_move:
        demeaner = Demeaner(solver, columns, step.basis.terms)
        demeaned = demeaner.solve(None, _RANK_ACCURACY)
        n_cells = solver.table.count(lambda shard: shard.weights > 0) * solver.table.images
        for term, relation in demeaned.rank.relations.items():
            beta += step.beta[term] * relation
            allowance += _TIMES_STORED_ERROR * abs(step.beta[term]) * np.sqrt(demeaned.noise[term] / n_cells)
        if beta.any():  # A rough solve shows the relations, and a fine one their coefficients.
            demeaned = demeaner.solve(None, _RANK_ACCURACY**4)
            beta = sum((step.beta[term] * own for term, own in demeaned.rank.relations.items()), 0 * beta)
    return residuals.step(step.basis.from_terms(beta)), float(allowance)


def _held_still(solver: Solver, direction: Parameters, allowance: float) -> tuple[Parameters, float, float]:
    """The direction with other effects, under which the weighted cells do not move.

    With it come the largest move that is left among those cells, and the largest rise among the others.
    """
    before = np.inf
    for _ in range(_MOST_PROJECTIONS):
        amounts = functools.partial(_weighted_change, direction)
        fitted = solver.project(amounts, 1, 0.0, noise=(_EXACT / 3) ** 2).effects
        direction = dataclasses.replace(direction, effects=direction.effects - column_of(fitted, 0))
        moved, raised = _extremes(solver.table, direction)
        if moved <= max(_EXACT, allowance) or moved > before / 2:
            break
        before = moved
    return direction, moved, raised


def _extremes(table: CellTable, direction: Parameters) -> tuple[float, float]:
    def on_shard(shard: Shard) -> tuple[float, float]:
        change = _change(direction, shard)
        return np.abs(change * shard.weights).max(), (change * shard.live).max()

    moved, raised = np.max(table.gather(on_shard), axis=0)
    return float(moved), float(raised)


def _change(direction: Parameters, shard: Shard) -> np.ndarray:
    """In the index, with the concentrated effect set to hold its positive cells still."""
    return shard.centred(direction.index(shard), (shard.y > 0).astype(np.float64))


def _weighted_change(direction: Parameters, shard: Shard) -> np.ndarray:
    return np.asarray(_change(direction, shard) * shard.weights)[:, None]


def _falls(direction: Parameters, least_fall: float, shard: Shard) -> np.ndarray:
    return np.asarray((shard.y == 0) & (_change(direction, shard) < -least_fall))


def _not_raised(suspects: Marks, direction: Parameters, least_rise: float, shard: Shard) -> np.ndarray:
    return np.asarray(suspects(shard) & (_change(direction, shard) <= least_rise))


def _unit_weights_but(suspects: Marks, shard: Shard) -> tuple[np.ndarray, float]:
    return (shard.live & ~suspects(shard)).astype(np.float64), 0.0
