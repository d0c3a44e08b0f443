"""PPML's bias and variance under any effects, by random probes.

Let m be the means, e = y - m the residuals, and P r = D inv(D' diag(m) D) D' r the effects D fitted to a vector r. The
fitted effects of a cell are off by about v = P(noise), so to second order the score of the terms has the mean -pull:

    pull = 1/2 sum(m x~ E[v^2])

A probe is a vector of random signs times the size of the noise, so its v^2 is a draw of that expectation. With z a sign
for each cell, s one for each unit that is followed over time, and h the leverage of the effects:

    poisson      r = z sqrt(m)
    empirical    r = s e + z sqrt(phi h m)    The second part puts back what the fit took out of the residuals.

Under regression weights w, m and e are w times the means and residuals, and the noise z sqrt(m) is z sqrt(w m).

The empirical pull has a second sum, sum(m x~ s P(s e)), since x~ is estimated from the same units. The same probes show
what the fit took out of each cluster's score, d = sum(m x~ (P r + x~ B sum(x~ r))), which the `probed` variance adds.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.effects.clusters import Clusters
from polyads_cli.effects.demeaning import Residuals
from polyads_cli.effects.lanes import LANES, load, store
from polyads_cli.effects.shard import Shard
from polyads_cli.effects.solver import Amounts, Projection
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.runtime.arrays import Floats, Ints, Words
from polyads_cli.runtime.kernels import kernel, scramble

_ACCURACY = 1e-3  # The squared relative error of P r. It lowers the pull by about that share.
# A batch is four probes in a large table, where they are dear and precise, and more in a small one.
_LARGE_TABLE, _SMALL_TABLE_PROBES = 200_000, 16
_CELL_SIGNS, _UNIT_SIGNS, _LEVERAGE_SIGNS = range(3)
_PATTERNS = 1.0 - 2.0 * (np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1)
"""The signs that a few bits stand for."""


@dataclass(frozen=True, eq=False)
class Draws:
    """What some probes say. Vectors are over the fit's terms, but for those over the columns of its basis."""

    shifts: np.ndarray
    """B pull for each probe: the first step from PPML to the corrected estimate."""
    pulls: np.ndarray
    """Their sum, over the basis."""
    variances: np.ndarray
    """For each probe, what it adds to the variances."""
    added: np.ndarray
    """The sum over the probes of B sum(d d') B, over the basis."""

    def __len__(self) -> int:
        return len(self.shifts)

    def __add__(self, other: "Draws") -> "Draws":
        shifts = np.concatenate([self.shifts, other.shifts])
        variances = np.concatenate([self.variances, other.variances])
        return Draws(shifts, self.pulls + other.pulls, variances, self.added + other.added)

    @property
    def pull(self) -> np.ndarray:
        return self.pulls / len(self)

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
        self._fit = fit
        self._clusters = clusters
        self._is_empirical = correction == "empirical"
        self._signs = _Signs(dataset, seed, _batch_size(len(fit.table)))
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
        signs = self._signs
        if not self._is_empirical:
            return self._summed(self._kept(functools.partial(_poisson_noise, signs, batch)), None, batch)
        for_leverage = self._project(functools.partial(_leverage_probe, signs, batch))
        noise = self._kept(functools.partial(_fitted_noise, signs, batch, for_leverage))
        return self._summed(noise, self._kept(functools.partial(_signed_residuals, signs, batch)), batch)

    def _kept(self, amounts: Amounts) -> Amounts:
        """Three passes read them. A small table has the room to work them out only once."""
        table = self._fit.table
        if table.remote or len(table) >= _LARGE_TABLE:
            return amounts
        of_shard = list(table.each(amounts))
        return lambda shard: of_shard[shard.number]

    def _project(self, amounts: Amounts) -> Projection:
        return self._fit.solver.project(amounts, self._signs.n_probes, _ACCURACY)

    def _summed(self, noise: Amounts, residuals: Amounts | None, batch: int) -> Draws:
        """The probe is `noise`, or else `residuals` plus the root of phi times `noise`."""
        fit = self._fit
        signs = self._signs
        clusters = self._clusters
        n_terms = len(fit.beta)
        n_probes = signs.n_probes
        of_noise = self._project(noise)
        of_residuals = self._project(residuals) if residuals else None
        phi, term_errors = self._first_pass(noise, residuals)

        def rows_of(shard: Shard) -> tuple[np.ndarray, np.ndarray]:
            x = fit.residuals.at(shard)
            weighted = x * shard.weights[:, None]
            errors = np.sqrt(phi) * of_noise.at(shard)
            lifts = np.square(errors) / 2  # The two parts are independent, so their product has the mean 0.
            if of_residuals:
                own = of_residuals.at(shard)
                errors += own
                lifts += np.square(own) / 2
                if signs.has_units:
                    lifts += signs.times(np.ones(len(shard)), shard, _UNIT_SIGNS, batch) * own
            errors += x @ term_errors
            begins = clusters.unit_starts(shard)
            rows = np.zeros((len(begins) - 1, n_probes, n_terms))
            _sum_products(begins, errors, weighted @ fit.bread, rows)
            return rows.reshape(len(rows), -1), lifts.T @ weighted

        def squared(sums: np.ndarray) -> np.ndarray:
            """The sum of d d', and below it each probe's squares in the terms."""
            flat = sums.reshape(-1, n_terms)
            in_terms = fit.point.basis.in_terms(flat.T).T.reshape(-1, n_probes, n_terms)
            return np.vstack([flat.T @ flat, np.einsum("cpk,cpk->pk", in_terms, in_terms)])

        by_term, pulls = clusters.reduce(fit.table, rows_of, squared)
        squares = clusters.combined(by_term)
        return Draws(pulls @ fit.influence, pulls.sum(axis=0), squares[n_terms:], squares[:n_terms])

    def _first_pass(self, noise: Amounts, residuals: Amounts | None) -> tuple[float, np.ndarray]:
        """phi, and for each probe B sum(x~ r), which is the error that it would cause in the terms."""
        found = self._fit.table.gather(functools.partial(_first_sums, self._fit.residuals, noise, residuals))
        of_noise, of_residuals, squares, left = (np.sum(parts, axis=0) for parts in zip(*found, strict=True))
        phi = float(squares / left) if left > 0 else 0.0
        return phi, self._fit.bread @ (np.sqrt(phi) * of_noise + of_residuals)


def _first_sums(
    demeaned: Residuals, noise: Amounts, residuals: Amounts | None, shard: Shard
) -> tuple[np.ndarray, np.ndarray, float, float]:
    x = demeaned.at(shard)
    own = noise(shard)
    if residuals is None:
        return x.T @ own, np.zeros((x.shape[1], own.shape[1])), 1.0, 1.0
    e = shard.y - shard.weights
    left = _poisson_variances(shard).sum() - np.square(own[:, 0]).sum()  # sum(w m (1 - h))
    return x.T @ own, x.T @ residuals(shard), float(np.square(e).sum()), float(left)


def _poisson_variances(shard: Shard) -> np.ndarray:
    return shard.weights if shard.regression_weights is None else shard.weights * shard.regression_weights


def _poisson_noise(signs: "_Signs", batch: int, shard: Shard) -> np.ndarray:
    return signs.times(np.sqrt(_poisson_variances(shard)), shard, _CELL_SIGNS, batch)


def _leverage_probe(signs: "_Signs", batch: int, shard: Shard) -> np.ndarray:
    return signs.times(np.sqrt(shard.weights), shard, _LEVERAGE_SIGNS, batch)


def _fitted_noise(signs: "_Signs", batch: int, for_leverage: Projection, shard: Shard) -> np.ndarray:
    """The part of Poisson noise that the effects take up."""
    given = for_leverage.amounts(shard)
    leverages = np.empty(len(shard))
    _leverage(shard.weights, given, for_leverage.at(shard, given), leverages)
    return signs.times(np.sqrt(leverages * _poisson_variances(shard)), shard, _CELL_SIGNS, batch)


def _signed_residuals(signs: "_Signs", batch: int, shard: Shard) -> np.ndarray:
    return signs.times(shard.y - shard.weights, shard, _UNIT_SIGNS, batch)


def kept_bytes(n_cells: int) -> int:
    """The most that a batch of probes keeps, in a table of up to so many cells."""
    return 2 * 8 * _SMALL_TABLE_PROBES * min(n_cells, _LARGE_TABLE)


def effects_in_use(fit: Fit, dataset: Dataset) -> float:
    """The rank of the fixed effects, which is the sum of the leverages. Its error is under the root of that rank."""
    signs = _Signs(dataset, 0, _batch_size(len(fit.table)))
    projected = fit.solver.project(functools.partial(_leverage_probe, signs, 0), signs.n_probes, _ACCURACY)

    def leverages(shard: Shard) -> float:
        fitted = projected.at(shard)
        return float(np.einsum("c,cp,cp->", shard.weights, fitted, fitted)) / fitted.shape[1]

    return sum(fit.table.gather(leverages))


def _batch_size(n_cells: int) -> int:
    return LANES if n_cells >= _LARGE_TABLE else _SMALL_TABLE_PROBES


class _Signs:
    """Random signs by cell and by unit. The two ends of an undirected link draw alike, so an image has its link's."""

    def __init__(self, dataset: Dataset, seed: int, n_probes: int) -> None:
        self.n_probes = n_probes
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

    def times(self, sizes: np.ndarray, shard: Shard, stream: int, batch: int) -> np.ndarray:
        """`sizes` with a sign for each probe, in a row for each cell."""
        out = np.empty((len(shard), self.n_probes))
        _with_signs(self._keys(shard, stream), np.uint64(3 * batch + stream), sizes, _PATTERNS, out.reshape(-1, LANES))
        return out

    def _keys(self, shard: Shard, stream: int) -> np.ndarray:
        axes = frozenset(range(len(self._of_node)))
        if stream == _UNIT_SIGNS and self._unit is not None:
            if self._unit.axes is None:
                codes = self._unit.codes(shard.nodes()).astype(np.uint64)
                return np.asarray((codes * self._of_code[: codes.shape[1]]).sum(axis=1, dtype=np.uint64))
            axes = self._unit.axes
        inner = shard.layout.inner
        keys = np.zeros(len(shard.fibres), np.uint64)
        for axis in axes - {inner}:
            keys += self._of_node[axis][shard.fibres[:, axis]]
        keys = np.repeat(keys, np.diff(shard.start))
        if inner in axes:
            keys += self._of_node[inner][shard.layout.inner_nodes].take(shard.places)
        return keys


@kernel
def _with_signs(keys: Words, stream: np.uint64, sizes: Floats, patterns: Floats, out: Floats) -> None:
    """A cell's 64 random bits give the signs of up to 64 probes. `out` is seen as rows of lanes."""
    n_blocks = len(out) // len(keys)
    salt = scramble(stream)
    for cell in range(len(keys)):
        bits = scramble(keys[cell] ^ salt)
        for block in range(n_blocks):
            store(out, cell * n_blocks + block, load(patterns, bits & np.uint64(2**LANES - 1)) * sizes[cell])
            bits >>= np.uint64(LANES)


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
