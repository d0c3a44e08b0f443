"""Newton's method on the chains' mean and covariance.

Short runs scout for the estimate. Once it is near, the coefficients are held and samples pile up, until the Monte Carlo
error is small. Every choice follows from the samples, so threads and workers change no digit.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from polyads_cli.inference.newton import inverse
from polyads_cli.methods.cycles.chains import ROUNDS_PER_LOOK, Order, run_chain
from polyads_cli.methods.cycles.network import ChainColumns, EventNetwork
from polyads_cli.methods.cycles.samples import SampleSummary, informed, read
from polyads_cli.runtime.executors import Executor
from polyads_cli.runtime.progress import Progress
from polyads_cli.runtime.workdir import Arrays, Store
from polyads_cli.spec.options import ModelOptions

CHAINS = 8
MOST_ERROR = 0.1
"""The Monte Carlo error, as a share of the standard error."""
MOST_DISAGREEMENT = 1.1
ROUNDS_PER_ITERATION = 200
"""With --max-iter, this bounds the rounds of a chain."""
# With so many effective draws, and so many for each term, standard errors vary by under 5% between seeds.
_DRAWS_FOR_SPREAD = 250
_DRAWS_PER_TERM = 20
_FEWEST_ROUNDS = 8
# Events times rounds, in one run of a chain.
_SCOUTING_WORK = 50_000
_MOST_WORK = 3e7
_BRISK_RUNS = 5  # Scouting that takes more runs is held back by noise, so its runs grow.
_LONGEST_STEP = 1.5  # In the index. The chains' variance says little of what lies further off.
# Squared distances from the estimate, in standard errors: to stop scouting, and to go on without moving.
_NEAR = 3.0
_NEAR_ENOUGH = 0.5
_LEAST_EFFICIENCY = 0.3  # The share of the samples that must stay in effect once they are weighted to the estimate.
_MOST_HELD_UP = 0.25  # The share of the moves that worms may fail to make.
_ROUNDS_PER_DRAW = 6  # A guess, for scouting runs that are too short to tell.
_SAME_RUN = 1e-8  # Of the spread of a sample. Rounding is far below it.


@dataclass(frozen=True, eq=False)
class State:
    """All that is needed to go on. `kept` has the samples and the sums by cluster since the coefficients last moved."""

    beta: np.ndarray
    colours: np.ndarray
    totals: np.ndarray
    history: np.ndarray
    """Every sample so far."""
    curvature: np.ndarray
    kept: Arrays
    stage: int = 0
    rounds: int = 0
    """Of the next run."""
    is_scouting: bool = True

    def to_arrays(self) -> Arrays:
        own = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.name != "kept"}
        return {name: np.asarray(value) for name, value in own.items()} | {f"kept.{k}": v for k, v in self.kept.items()}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "State":
        kept = {name.removeprefix("kept."): array for name, array in arrays.items() if name.startswith("kept.")}
        own = {name: a if a.ndim else a.item() for name, a in arrays.items() if not name.startswith("kept.")}
        return cls(kept=kept, **own)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class SearchResult:
    state: State
    reading: SampleSummary
    is_precise: bool

    @property
    def is_held_up(self) -> bool:
        """Whether worms were so often too long that parts of the network may have stood still."""
        chains, rounds, _ = self.state.kept["samples"].shape
        return bool(self.state.kept["held_up"] > _MOST_HELD_UP * chains * rounds * self.state.colours.shape[1])

    @property
    def converged(self) -> bool:
        return self.is_precise and not self.is_held_up


class Search:
    def __init__(
        self,
        network: EventNetwork,
        columns: ChainColumns,
        model: ModelOptions,
        executor: Executor,
        progress: Progress,
        record: str = "chain-0",
    ) -> None:
        """`record` is the name under which a work folder keeps the state."""
        self._network = network
        self._columns = columns
        self._model = model
        self._executor = executor
        self._progress = progress
        self._record = record
        self._n_events = len(network.observed)
        self._n_terms = len(columns.terms)
        self._rounds_shown = 0
        self._state: State | None = None

    def run(self, store: Store, pause_after: float = math.inf) -> SearchResult | None:
        """None if the estimate is still far off after `pause_after` runs. Another call goes on from there."""
        saved = store.load(self._record) if store.durable else None
        state = self._state or (State.from_arrays(saved) if saved else self._start())
        while True:
            near = self._near(state) if state.kept else None
            missing = self._rounds_missing(state, near) if near else math.inf
            spent = len(state.history) // CHAINS
            is_over = bool(state.kept) and self._is_at_limit(state.stage, spent)
            if not near and math.isfinite(pause_after) and (state.stage >= pause_after or is_over):
                self._state = state
                return None
            if not missing or is_over:
                return SearchResult(state, near or self._read(state, np.inf), not missing)

            if near:
                most = min(state.kept["samples"].shape[1] * 2, _MOST_WORK / self._n_events)
                state = dataclasses.replace(state, rounds=_whole_looks(min(missing, most)))
            elif state.kept:
                state = self._moved(state)
            if self._is_at_limit(state.stage + 1, spent + state.rounds):  # The last run must leave a result.
                state = dataclasses.replace(state, is_scouting=False, rounds=_whole_looks(state.rounds))
            self._announce(state, missing)
            state = self._advanced(state)
            if store.durable:
                store.save(self._record, state.to_arrays())

    def adopt(self, old: Store, new: Store, keep_sums: bool, has_offset: bool) -> None:
        """Take over a work folder of version 1, if it is this job's.

        Its fingerprint held the last digits of x~, which cannot be found again. But the first run of a chain is
        repeated only by the same data, terms and seed. That shows nothing of the clusters, so without `keep_sums` the
        samples since the last move are drawn again. Nor can a run with an offset be repeated. There the chains go on
        from their tables, if those give the saved totals, and draw all their samples again.
        """
        saved = old.load(self._record)
        if saved is None:
            return
        state = State.from_arrays(saved)
        start = self._start()
        if (state.colours.shape, state.totals.shape) != (start.colours.shape, start.totals.shape):
            return
        if has_offset:
            found, expected = self._totals_at(state.colours), state.totals
        else:
            found = run_chain(self._network, self._orders(start)[0])["samples"]
            expected = state.history[: len(found)]
        if not (np.abs(found - expected) <= _SAME_RUN * np.sqrt(np.diag(start.curvature))).all():
            return
        if has_offset or not keep_sums or "sum_1" in state.kept:
            state = dataclasses.replace(state, kept={})
        new.save(self._record, state.to_arrays())
        new.save("job", {})

    def _totals_at(self, colours: np.ndarray) -> np.ndarray:
        events = self._network.events
        if colours.max() >= len(events.per_period):
            return np.full((len(colours), self._n_terms), np.nan)
        observed = events.x[events.pair, self._network.observed]
        return np.array([(events.x[events.pair, own] - observed).sum(axis=0) for own in colours])

    def _is_at_limit(self, stages: int, rounds: int) -> bool:
        return stages >= self._model.max_iter or rounds >= ROUNDS_PER_ITERATION * self._model.max_iter

    def _start(self) -> State:
        """Every chain starts at the data."""
        return State(
            beta=self._columns.start,
            colours=np.tile(self._network.observed, (CHAINS, 1)),
            totals=np.zeros((CHAINS, self._n_terms)),
            history=np.zeros((0, self._n_terms)),
            curvature=self._columns.information,
            kept={},
            rounds=max(_FEWEST_ROUNDS, min(4 * _FEWEST_ROUNDS, _SCOUTING_WORK // self._n_events), self._n_terms),
        )

    def _announce(self, state: State, missing: float) -> None:
        """A bar for the whole of what is known to be left."""
        if missing == math.inf:
            self._progress.stage(f"Cycles: finding the estimate, run {state.stage + 1}", CHAINS * state.rounds)
            self._rounds_shown = 0
        elif self._rounds_shown < max(state.rounds, missing / 2):
            self._rounds_shown = max(state.rounds, _whole_looks(missing))
            self._progress.stage("Cycles: shrinking the Monte Carlo error", CHAINS * self._rounds_shown)
        self._rounds_shown -= state.rounds

    def _orders(self, state: State) -> list[Order]:
        burn = 0 if state.kept else max(state.rounds // 4, _FEWEST_ROUNDS // 2)
        return [
            Order(chain, state.stage, state.beta, *own, burn, state.rounds, state.is_scouting)
            for chain, own in enumerate(zip(state.colours, state.totals, strict=True))
        ]

    def _advanced(self, state: State) -> State:
        orders = self._orders(state)
        colours = np.empty_like(state.colours)
        kept = dict(state.kept)
        runs = []
        for chain, found in enumerate(self._executor.map(run_chain, self._network, orders)):
            colours[chain] = found.pop("colours")
            runs.append(found.pop("samples"))
            kept |= {name: np.asarray(kept.get(name, 0) + part) for name, part in found.items()}
            self._progress.advance(state.rounds)
        samples = np.stack(runs)
        history = np.concatenate([state.history, samples.reshape(-1, self._n_terms)])
        state = dataclasses.replace(
            state, colours=colours, totals=samples[:, -1], history=history, stage=state.stage + 1
        )
        if state.is_scouting:
            return self._scouted(state, samples)
        kept["samples"] = np.concatenate([kept["samples"], samples], axis=1) if "samples" in kept else samples
        return dataclasses.replace(state, kept=kept)

    def _scouted(self, state: State, samples: np.ndarray) -> State:
        apart = (samples - samples.mean(axis=0)).reshape(-1, self._n_terms)
        draws = len(apart) / _ROUNDS_PER_DRAW
        curvature = self._steadied(apart.T @ apart / len(apart) * CHAINS / (CHAINS - 1), draws, state.curvature)
        step, distance = self._newton(state, curvature, samples[:, samples.shape[1] // 3 :].mean(axis=(0, 1)))
        self._progress.detail(f"Cycles, run {state.stage}: {math.sqrt(distance):.3g} standard errors from the estimate")
        is_near = distance <= _NEAR + 3 * self._n_terms / draws
        rounds = state.rounds
        if is_near:
            rounds = _whole_looks(3 * rounds)
        elif state.stage > _BRISK_RUNS:
            rounds += _FEWEST_ROUNDS
        return dataclasses.replace(
            state, beta=state.beta + step, curvature=curvature, rounds=rounds, is_scouting=not is_near
        )

    def _steadied(self, covariance: np.ndarray, draws: float, prior: np.ndarray) -> np.ndarray:
        """A covariance from few draws, pulled toward an earlier one."""
        weight = self._n_terms + 2
        return (draws * covariance + weight * prior) / (draws + weight)

    def _newton(self, state: State, curvature: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, float]:
        """A step, cut to a safe length, and the squared distance to the estimate in standard errors."""
        free = informed(state.history, self._columns.noise).independent
        step = np.zeros(self._n_terms)
        if free:
            step[free] = -inverse(curvature[np.ix_(free, free)]) @ mean[free]
        longest = float(np.abs(step * self._columns.reach).max())
        return step * _LONGEST_STEP / max(longest, _LONGEST_STEP), float(-step @ mean)

    def _kept_newton(self, state: State) -> tuple[np.ndarray, float, np.ndarray]:
        flat = state.kept["samples"].reshape(-1, self._n_terms)
        covariance = np.atleast_2d(np.cov(flat.T))
        curvature = self._steadied(covariance, len(flat) / _ROUNDS_PER_DRAW, state.curvature)
        return *self._newton(state, curvature, flat.mean(axis=0)), curvature

    def _read(self, state: State, tol: float) -> SampleSummary:
        """An infinite `tol` takes one step only, which is all that samples far from the estimate can bear."""
        terms = informed(state.history, self._columns.noise).independent
        return read(state.kept["samples"], terms, self._columns.noise, tol / self._columns.reach)

    def _near(self, state: State) -> SampleSummary | None:
        """What the kept samples say, if they were drawn near enough to the estimate to say it."""
        if self._kept_newton(state)[1] > _NEAR_ENOUGH:
            return None
        reading = self._read(state, self._model.tol)
        return reading if reading.efficiency >= _LEAST_EFFICIENCY else None

    def _moved(self, state: State) -> State:
        step, distance, curvature = self._kept_newton(state)
        self._progress.detail(f"Cycles, run {state.stage}: {math.sqrt(distance):.3g} standard errors from the estimate")
        rounds = _whole_looks(min(1.5 * state.kept["samples"].shape[1], max(state.rounds, _MOST_WORK / self._n_events)))
        return dataclasses.replace(state, beta=state.beta + step, curvature=curvature, kept={}, rounds=rounds)

    def _rounds_missing(self, state: State, reading: SampleSummary) -> float:
        """About how many more rounds each chain needs; 0 if none."""
        rounds = state.kept["samples"].shape[1]
        shortfalls = []  # Each is the rounds that some goal needs, over those that were run.
        if len(reading.draws) < self._n_terms:  # Before a term is given up, each two periods should have met often.
            shortfalls.append((2 * len(self._network.events.per_period) + 100) / rounds)
        if len(reading.draws):
            shares = np.diag(reading.errors) / np.diag(inverse(reading.information))
            wanted = max(_DRAWS_FOR_SPREAD, _DRAWS_PER_TERM * len(shares))
            shortfalls += [shares.max() / MOST_ERROR**2, wanted / reading.draws_for_spread.min()]
            if reading.disagreement.max() > MOST_DISAGREEMENT:
                shortfalls.append(1.2)
            self._progress.detail(f"Cycles, run {state.stage}: Monte Carlo error {shares.max() ** 0.5:.2g} of the s.e.")
        return max(shortfalls) * rounds - rounds if max(shortfalls) > 1 else 0


def _whole_looks(rounds: float) -> int:
    return ROUNDS_PER_LOOK * max(2, math.ceil(rounds / ROUNDS_PER_LOOK))
