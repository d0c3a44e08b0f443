"""PPML's bias and variance under any effects, by random probes.

Let m be the means, e = y - m the residuals, and P r = D inv(D' diag(m) D) D' r the effects D fitted to a vector r. The
fitted effects of a cell are off by about v = P(noise), so to second order the score of the terms has the mean -pull:

    pull = 1/2 sum(m x~ E[v^2])

A probe is a vector of random signs times the size of the noise, so its v^2 is a draw of that expectation. With z a sign
for each cell, s one for each unit that is followed over time, and h the leverage of the effects:

    poisson      r = z sqrt(m)
    empirical    r = s e + z sqrt(phi h m)    The second part puts back what the fit took out of the residuals.

The empirical pull has a second sum, sum(m x~ s P(s e)), since x~ is estimated from the same units. The same probes show
what the fit took out of each cluster's score, d = sum(m x~ (P r + x~ B sum(x~ r))), which the `probed` variance adds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.clusters import Clusters
from polyads_cli.effects.lanes import LANES
from polyads_cli.effects.table import Run
from polyads_cli.inference.newton import inverse
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.runtime.arrays import Floats, Ints, Words
from polyads_cli.runtime.kernels import kernel, scramble

_ACCURACY = 1e-3  # The squared relative error of P r. It lowers the pull by about that share.
# A batch is four probes in a large table, where they are dear and precise, and more in a small one.
_LARGE_TABLE, _SMALL_TABLE_PROBES = 200_000, 16
_RUN_NUMBERS = 1 << 18
_CELL_SIGNS, _UNIT_SIGNS, _LEVERAGE_SIGNS = range(3)

Columns = Callable[[Run], np.ndarray]


@dataclass(frozen=True, eq=False)
class Draws:
    """What some probes say. Vectors and matrices are over the fit's terms."""

    shifts: np.ndarray
    """B pull for each probe: the first step from PPML to the corrected estimate."""
    variances: np.ndarray
    """For each probe, the diagonal of what it adds to the covariance."""
    added: np.ndarray
    """The sum over the probes of B sum(d d') B."""

    def __len__(self) -> int:
        return len(self.shifts)

    def __add__(self, other: "Draws") -> "Draws":
        shifts = np.concatenate([self.shifts, other.shifts])
        return Draws(shifts, np.concatenate([self.variances, other.variances]), self.added + other.added)

    @property
    def shift(self) -> np.ndarray:
        return np.asarray(self.shifts.mean(axis=0))

    @property
    def shift_covariance(self) -> np.ndarray:
        """The Monte Carlo covariance of `shift`."""
        apart = self.shifts - self.shift
        return np.asarray(apart.T @ apart / (len(self) * (len(self) - 1)))

    @property
    def shift_error(self) -> np.ndarray:
        return np.asarray(self.shifts.std(axis=0, ddof=1) / np.sqrt(len(self)))

    @property
    def added_covariance(self) -> np.ndarray:
        return self.added / len(self)

    @property
    def variance_error(self) -> np.ndarray:
        return np.asarray(self.variances.std(axis=0, ddof=1) / np.sqrt(len(self)))


class Probes:
    """The probes of one correction, drawn in batches at PPML's solution.

    A sign follows from the seed and the cell's nodes, so the threads and the order of the rows change no digit.
    """

    def __init__(self, fit: Fit, dataset: Dataset, clusters: Clusters, correction: str, seed: int) -> None:
        self._demeaner = fit.netter
        self._passes = fit.netter.passes
        self._bread = inverse(fit.information)
        self._clusters = clusters
        self._is_empirical = correction == "empirical"
        self._signs = _Signs(dataset, seed)
        self._size = _batch_size(len(self._passes.table))
        self._runs = list(self._passes.table.runs(max(1024, _RUN_NUMBERS // max(self._size, len(fit.beta)))))
        self._so_far: list[Draws] = []

    def until(self, is_enough: Callable[[Draws], bool], most: int) -> Draws:
        """The fewest batches that are enough, or `most` probes. Earlier batches are used again."""
        batch = 0
        while True:
            if batch == len(self._so_far):
                drawn = self._draw(batch)
                self._so_far.append(self._so_far[-1] + drawn if batch else drawn)
            draws = self._so_far[batch]
            if len(draws) >= most or is_enough(draws):
                return draws
            batch += 1

    def _draw(self, batch: int) -> Draws:
        def at_means(stream: int) -> Columns:
            return lambda run: self._signs.times(np.sqrt(self._means(run)), run, stream, batch, self._size)

        if not self._is_empirical:
            return self._summed(at_means(_CELL_SIGNS), None, batch)

        for_leverage = at_means(_LEVERAGE_SIGNS)
        projected = self._demeaner.project(for_leverage, self._size, _ACCURACY)

        def leverage(run: Run) -> np.ndarray:
            given, out = for_leverage(run), np.empty(len(run))
            _leverage(self._means(run), given, np.ascontiguousarray(projected.at(run, given)), out)
            return out

        def noise(run: Run) -> np.ndarray:
            return self._signs.times(np.sqrt(leverage(run) * self._means(run)), run, _CELL_SIGNS, batch, self._size)

        def residuals(run: Run) -> np.ndarray:
            return self._signs.times(self._residuals(run), run, _UNIT_SIGNS, batch, self._size)

        return self._summed(noise, residuals, batch)

    def _summed(self, noise: Columns, residuals: Columns | None, batch: int) -> Draws:
        """The probe is `noise`, or else `residuals` plus the root of phi times `noise`."""
        parts = [noise] if residuals is None else [noise, residuals]
        projections = [self._demeaner.project(part, self._size, _ACCURACY) for part in parts]
        phi, term_errors = self._first_pass(noise, residuals)
        n_terms, by_fibre = len(self._bread), all(term.by_fibre for term in self._clusters.terms)

        def on_run(_: None, run: Run) -> tuple[np.ndarray, np.ndarray]:
            x = self._demeaner.net(run)
            weighted = x * self._means(run)[:, None]
            errors = np.sqrt(phi) * projections[0].at(run)
            lifts = np.square(errors) / 2  # The two parts are independent, so their product has the mean 0.
            if residuals is not None:
                own = projections[1].at(run)
                errors += own
                lifts += np.square(own) / 2
                if self._signs.has_units:
                    lifts += self._signs.times(np.ones(len(run)), run, _UNIT_SIGNS, batch, self._size) * own
            errors += x @ term_errors
            begins = np.append(0, np.cumsum(run.lengths)) if by_fibre else np.arange(len(run) + 1)
            rows = np.zeros((len(begins) - 1, self._size, n_terms))
            _sum_products(begins, errors, np.ascontiguousarray(weighted @ self._bread), rows)
            return lifts.T @ weighted, rows

        pulls = np.zeros((self._size, n_terms))
        squares = _ClusterSquares(self._clusters, by_fibre, self._size, n_terms)
        for run, (pull, rows) in zip(self._runs, self._passes.executor.map(on_run, None, self._runs), strict=True):
            pulls += pull
            squares.add(run, rows)
        return Draws(pulls @ self._bread, *squares.totals())

    def _first_pass(self, noise: Columns, residuals: Columns | None) -> tuple[float, np.ndarray]:
        """phi, and for each probe B sum(x~ r), which is the error that it would cause in the terms."""

        def on_run(_: None, run: Run) -> tuple[np.ndarray, np.ndarray, float, float]:
            x, own = self._demeaner.net(run), noise(run)
            if residuals is None:
                return x.T @ own, np.zeros((x.shape[1], self._size)), 1.0, 1.0
            e = self._residuals(run)
            left = self._means(run).sum() - own[:, 0] @ own[:, 0]  # sum(m (1 - h))
            return x.T @ own, x.T @ residuals(run), float(e @ e), float(left)

        sums = zip(*self._passes.executor.map(on_run, None, self._runs), strict=True)
        of_noise, of_residuals, squares, left = (np.sum(parts, axis=0) for parts in sums)
        phi = float(squares / left) if left > 0 else 0.0
        return phi, self._bread @ (np.sqrt(phi) * of_noise + of_residuals)

    def _means(self, run: Run) -> np.ndarray:
        return self._passes.weights[run.cells]

    def _residuals(self, run: Run) -> np.ndarray:
        return np.asarray(run.table.cells.y[run.cells] - self._means(run))


def effects_in_use(fit: Fit, dataset: Dataset) -> float:
    """The rank of the fixed effects, which is the sum of the leverages. Its error is under the root of that rank."""
    passes, signs = fit.netter.passes, _Signs(dataset, seed=0)
    n_probes = _batch_size(len(passes.table))

    def given(run: Run) -> np.ndarray:
        return signs.times(np.sqrt(passes.weights[run.cells]), run, _LEVERAGE_SIGNS, 0, n_probes)

    projected = fit.netter.project(given, n_probes, _ACCURACY)

    def on_run(_: None, run: Run) -> float:
        return float(passes.weights[run.cells] @ np.square(projected.at(run)).mean(axis=1))

    return sum(passes.executor.map(on_run, None, passes.table.runs(_RUN_NUMBERS // n_probes)))


def _batch_size(n_cells: int) -> int:
    return LANES if n_cells >= _LARGE_TABLE else _SMALL_TABLE_PROBES


class _Signs:
    """Random signs by cell and by unit. The two ends of an undirected link draw alike, so an image has its link's."""

    def __init__(self, dataset: Dataset, seed: int) -> None:
        self._unit = dataset.shape.unit_effect
        self.has_units = self._unit is not None
        ends = dataset.undirected or ()
        rank = [sorted(dataset.dims).index(dim) for dim in dataset.dims]  # So that the order of --dims does not matter.
        streams = [min(rank[end] for end in ends) if axis in ends else rank[axis] for axis in range(len(rank))]
        self._of_node = [
            np.random.default_rng([seed, stream]).integers(0, 2**64, size, np.uint64)
            for stream, size in zip(streams, dataset.sizes, strict=True)
        ]
        self._of_code = np.random.default_rng([seed, len(rank)]).integers(0, 2**64, len(rank) + 16, np.uint64)

    def times(self, sizes: np.ndarray, run: Run, stream: int, batch: int, n_probes: int) -> np.ndarray:
        """`sizes` with a sign for each probe, in a row for each cell."""
        out = np.empty((len(run), n_probes))
        _with_signs(self._keys(run, stream), np.uint64(3 * batch + stream), sizes, out)
        return out

    def _keys(self, run: Run, stream: int) -> np.ndarray:
        axes = frozenset(range(len(self._of_node)))
        if stream == _UNIT_SIGNS and self._unit is not None:
            if self._unit.axes is None:
                codes = self._unit.codes(run.nodes()).astype(np.uint64)
                return np.asarray((codes * self._of_code[: codes.shape[1]]).sum(axis=1, dtype=np.uint64))
            axes = self._unit.axes
        table = run.table
        fibres = table.fibres[run.fibres]
        keys = np.zeros(len(fibres), np.uint64)
        for axis in axes - {table.inner}:
            keys += self._of_node[axis][fibres[:, axis]]
        keys = np.repeat(keys, run.lengths)
        if table.inner in axes:
            keys += self._of_node[table.inner][table.inner_nodes][table.cells.local[0, run.cells]]
        return keys


class _ClusterSquares:
    """The sum over clusters of d d', from rows of d by fibre or by cell, with the signs of multi-way clusters."""

    def __init__(self, clusters: Clusters, by_fibre: bool, n_probes: int, n_terms: int) -> None:
        self._terms = clusters.terms
        self._by_fibre = by_fibre
        self._variances = np.zeros((n_probes, n_terms))
        self._added = np.zeros((n_terms, n_terms))
        self._sums = {}
        for term in self._terms:
            if term.numbers is not None and not (term.by_fibre == by_fibre and term.size == len(term.numbers)):
                self._sums[term] = np.zeros((term.size, n_probes, n_terms))

    def add(self, run: Run, rows: np.ndarray) -> None:
        for term in self._terms:
            if term not in self._sums:  # Each row is a whole cluster.
                self._square(term.weight, rows)
            elif self._by_fibre and term.numbers is not None:
                np.add.at(self._sums[term], term.numbers[run.fibres], rows)
            else:
                np.add.at(self._sums[term], term.of_cells(run), rows)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        for term, sums in self._sums.items():
            self._square(term.weight, sums)
        return self._variances, self._added

    def _square(self, weight: float, sums: np.ndarray) -> None:
        flat = sums.reshape(-1, sums.shape[2])
        self._variances += weight * np.einsum("cpk,cpk->pk", sums, sums)
        self._added += weight * (flat.T @ flat)


@kernel
def _with_signs(keys: Words, stream: np.uint64, sizes: Floats, out: Floats) -> None:
    """A cell's 64 random bits give the signs of up to 64 probes."""
    salt = scramble(stream)
    for cell in range(len(keys)):
        bits = scramble(keys[cell] ^ salt)
        for probe in range(out.shape[1]):
            out[cell, probe] = sizes[cell] * (1.0 - 2.0 * np.float64((bits >> np.uint64(probe)) & np.uint64(1)))


@kernel
def _leverage(means: Floats, given: Floats, projected: Floats, out: Floats) -> None:
    """With a = sqrt(m) P(z sqrt(m)), mean(a^2) estimates h and mean((z - a)^2) 1 - h. So h is their ratio."""
    for cell in range(len(out)):
        taken = left = 0.0
        for probe in range(given.shape[1]):
            fitted = means[cell] * projected[cell, probe]
            taken += fitted * fitted
            left += (given[cell, probe] - fitted) ** 2
        out[cell] = taken / (taken + left) if taken > 0 else 0.0


@kernel
def _sum_products(begins: Ints, errors: Floats, influence: Floats, out: Floats) -> None:
    """Add errors[cell, probe] * influence[cell, term] to the row of `out` that holds the cell."""
    for row in range(len(out)):
        for cell in range(begins[row], begins[row + 1]):
            for probe in range(errors.shape[1]):
                for term in range(influence.shape[1]):
                    out[row, probe, term] += errors[cell, probe] * influence[cell, term]
