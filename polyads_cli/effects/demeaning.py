"""x~, the terms net of all fixed effects under the table's weights, and which terms have anything left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.factors import Term
from polyads_cli.effects import kernels
from polyads_cli.effects.lanes import LANES, zeros_in_lanes
from polyads_cli.effects.passes import Passes, Shard
from polyads_cli.effects.solver import ConjugateGradients, Goals
from polyads_cli.effects.table import Run
from polyads_cli.effects.values import values_in
from polyads_cli.errors import DataError
from polyads_cli.inference.newton import inverse
from polyads_cli.inference.rank import Rank, rank_in_order

_LEAST_PRECISION = 1e-10  # An iterative solve cannot be trusted to take an absorbed term nearer to 0.
_ROUNDING = 1e-28
_MOST_ROUNDS = 25

Scores = Callable[[Run], np.ndarray]
"""The score of each cell of a run. It sums to 0 within each group."""


@dataclass(frozen=True, eq=False)
class Demeaned:
    """Vectors and matrices are over the netter's terms."""

    information: np.ndarray
    score: np.ndarray
    reach: np.ndarray
    """The typical size of x~ where the information lies."""
    noise: np.ndarray
    """The part of each term's information that may be rounding."""
    rank: Rank
    effect_gain: float
    """The Newton decrement of the effects, with the terms held."""
    solved: bool


@dataclass(frozen=True, eq=False)
class Projection:
    """P r = D inv(D' diag(m) D) D' r, for all the fixed effects D. It holds while the table's weights m stay."""

    passes: Passes
    amounts: Callable[[Run], np.ndarray]
    effects: np.ndarray
    """In blocks of lanes, for all effects but the concentrated one."""
    solved: bool

    def at(self, run: Run, amounts: np.ndarray | None = None) -> np.ndarray:
        """P r at a run's cells. A caller that has r there already may give it as `amounts`."""
        if amounts is None:
            amounts = self.amounts(run)
        negated = zeros_in_lanes(len(self.effects), len(run))
        for own, effects in zip(negated, self.effects, strict=True):
            kernels.net(run.table.cells, run.low, run.high, self.passes.weights, effects, own)
        return _group_fit(self.passes, run, amounts) - _side_by_side(negated)[:, : amounts.shape[1]]


def _group_fit(passes: Passes, run: Run, amounts: np.ndarray) -> np.ndarray:
    """P r for the concentrated effect alone: each group's total of r over its total weight."""
    w, begins = passes.weights[run.cells], run.group_cells
    totals = np.add.reduceat(amounts * (w > 0)[:, None], begins[:-1])
    weights = np.add.reduceat(w, begins[:-1])
    return np.repeat(totals / np.where(weights > 0, weights, 1)[:, None], np.diff(begins), axis=0)


class Demeaner:
    """Each solve starts from the last."""

    def __init__(self, passes: Passes, terms: Sequence[Term], chosen: list[int]) -> None:
        self.passes, self.terms = passes, list(chosen)
        self._described, self._largest = terms, np.zeros(len(terms))
        # Blocks of lanes: each term's least-squares effects, and then the effects' own Newton step.
        self._solutions = zeros_in_lanes(len(chosen) // LANES + 1, passes.table.n_effects)
        self._gradients = ConjugateGradients(passes)

    def net(self, run: Run) -> np.ndarray:
        """x~ at a run's cells, with a column for each term."""
        return _side_by_side(self._net(run))[:, : len(self.terms)]

    def change(self, run: Run, beta: np.ndarray) -> np.ndarray:
        """What a step of `beta` in the terms, and the step in the effects that goes with it, do to the log means."""
        return sum(map(np.matmul, self._net(run), self._in_blocks(np.append(beta, -1))), np.zeros(len(run)))

    def effects(self, beta: np.ndarray, step: float) -> np.ndarray:
        """That step in the effects: `step` times their own, less those that fit the terms times `beta`."""
        parts = map(np.matmul, self._solutions, self._in_blocks(np.append(-beta, step)))
        return sum(parts, np.zeros(self.passes.table.n_effects))

    def project(self, amounts: Callable[[Run], np.ndarray], n_columns: int, accuracy: float) -> Projection:
        """Project columns r, given by cell, on the fixed effects. Cells that are not in use count as 0.

        The weights must be those of the last `solve`. `accuracy` is the squared relative error.
        """
        passes, n_blocks = self.passes, -(-n_columns // LANES)

        def add(part: Shard, window: np.ndarray) -> None:
            for run in part.pieces:
                w, given = passes.weights[run.cells, None], amounts(run)
                rest = given * (w > 0) - w * _group_fit(passes, run, given)
                for block, out in enumerate(window):
                    own, columns = zeros_in_lanes(len(run)), rest[:, block * LANES :][:, :LANES]
                    own[:, : columns.shape[1]] = columns
                    kernels.sum_by_effect(passes.table.cells, run.low, run.high, own, part.shift, out)

        residuals, effects = zeros_in_lanes(2, n_blocks, passes.table.n_effects)
        passes.by_effect(add, residuals)
        goals = Goals(*(np.full((n_blocks, LANES), value) for value in (np.inf, accuracy, np.nan, 0.0)))
        solved = self._gradients.solve(residuals, effects, goals)[1]
        return Projection(passes, amounts, effects.copy(), solved)

    def keep(self, places: list[int]) -> None:
        kept = zeros_in_lanes(len(places) // LANES + 1, self.passes.table.n_effects)
        for new, old in enumerate([*places, len(self.terms)]):
            _column(kept, new)[:] = _column(self._solutions, old)
        self.terms, self._solutions = [self.terms[k] for k in places], kept

    def solve(self, scores: Scores | None, accuracy: float, effect_accuracy: float = 0.0) -> Demeaned:
        """Squared errors end under `accuracy` times what the other terms leave of each, however little that is."""
        n_terms, places = len(self.terms), range(len(self.terms))
        _column(self._solutions, n_terms)[:] = 0
        residuals = zeros_in_lanes(*self._solutions.shape[:2])
        sums = self._sum(scores, residuals, first=True)
        self._gradients.reweigh()
        weight = float(self.passes.weights.sum())
        size, noise = self._sizes(sums["size"], weight)
        floor = _ROUNDING * np.append(size, weight)
        errors, gain, solved = np.full(n_terms, np.inf), 0.0, True
        for round_ in range(_MOST_ROUNDS):
            information = sums["information"]
            rank = rank_in_order(information, noise, places)
            goals, free = np.full(n_terms, np.inf), rank.independent
            goals[free] = accuracy / np.diag(inverse(information[np.ix_(free, free)])) if free else 0
            if round_ and (errors <= 10 * np.maximum(goals, floor[:-1])).all():
                break
            asked = Goals(
                absolute=self._in_blocks(np.append(goals, np.inf)),
                relative=self._in_blocks(np.append(np.full(n_terms, accuracy), effect_accuracy)),
                energy=self._in_blocks(np.append(np.diag(information), np.nan)),
                noise=self._in_blocks(np.append(floor[:-1], np.inf if round_ else floor[-1])),
            )
            explained, done = self._gradients.solve(residuals, self._solutions, asked)
            errors = asked.given(explained).ravel()[:n_terms]
            gain, solved = gain + float(explained.ravel()[n_terms]), solved and done
            sums = self._sum(scores, residuals, first=False)
        else:
            solved = False
        reach = np.sqrt(sums["fourth"] / np.maximum(np.diag(information), np.finfo(float).tiny))
        return Demeaned(information, sums["score"], reach, noise, rank, gain, solved)

    def _in_blocks(self, numbers: np.ndarray) -> np.ndarray:
        return np.append(numbers, np.zeros(-len(numbers) % LANES)).reshape(-1, LANES)

    def _raw(self, run: Run) -> np.ndarray:
        x = zeros_in_lanes(len(self._solutions), len(run))
        for block, own in enumerate(x):
            values_in(run, self.passes.values, self.terms[block * LANES :][:LANES], own)
        return x

    def _net(self, run: Run, raw: np.ndarray | None = None) -> np.ndarray:
        x = self._raw(run) if raw is None else raw
        for own, effects in zip(x, self._solutions, strict=True):
            kernels.net(self.passes.table.cells, run.low, run.high, self.passes.weights, effects, own)
        return x

    def _sizes(self, size: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray]:
        """Each term's weighted sum of squares as stored, and the part of it that may be rounding."""
        terms = [self._described[k] for k in self.terms]
        for term, squares in zip(terms, size, strict=True):
            if squares and not 1e-140 < squares < 1e140:
                raise DataError(f"The term {term.name} is too large or too small to square. Change its units.")
        # A term that is now 0 on every cell still has the effects that once fitted it, and their rounding.
        self._largest[self.terms] = largest = np.maximum(self._largest[self.terms], size)
        least = np.array([weight * (term.least_size * term.precision) ** 2 for term in terms])
        stored = least + size * np.square([term.precision for term in terms])
        return largest, np.maximum(stored, largest * _LEAST_PRECISION**2)

    def _sum(self, scores: Scores | None, residuals: np.ndarray, first: bool) -> dict[str, np.ndarray]:
        """Overwrites `residuals` with Z' H x~ for each term, and then Z' S."""
        passes, n_terms, n_blocks = self.passes, len(self.terms), len(self._solutions)

        @np.errstate(over="ignore", invalid="ignore")  # Terms that overflow are refused by their size.
        def add(part: Shard, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            products, moments = np.zeros((n_blocks * LANES,) * 2), zeros_in_lanes(2, n_blocks, 2)
            for run in part.pieces:
                w, x, amounts = passes.weights[run.cells], self._raw(run), zeros_in_lanes(n_blocks, len(run))
                for block in range(n_blocks if first else 0):
                    kernels.weigh(x[block], w, amounts[block], moments[0, block])
                for block, own in enumerate(self._net(run, x)):
                    kernels.weigh(own, w, amounts[block], moments[1, block])
                _column(amounts, n_terms)[:] = scores(run) if scores else 0
                products += _side_by_side(amounts).T @ _side_by_side(x)
                for own, out in zip(amounts, window, strict=True):
                    kernels.sum_by_effect(passes.table.cells, run.low, run.high, own, part.shift, out)
            return products, moments

        products, moments = (np.sum(parts, axis=0) for parts in zip(*passes.by_effect(add, residuals), strict=True))
        return {
            "information": (products + products.T)[:n_terms, :n_terms] / 2,
            "score": products[n_terms, :n_terms],
            "size": moments[0, :, 0].ravel()[:n_terms],
            "fourth": moments[1, :, 1].ravel()[:n_terms],
        }


def _column(blocks: np.ndarray, number: int) -> np.ndarray:
    return blocks[number // LANES, :, number % LANES]


def _side_by_side(blocks: np.ndarray) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
