"""Which terms can be estimated: not those that are absorbed, collinear or separated.

Separation is a direction in which the loss falls for ever. Such a direction leaves the index of every two-sided polyad
unchanged, lowers that of no one-sided polyad, and raises some. Project the sum of the one-sided x~ on the cone of
directions that lower none: the projection is 0 exactly when there is no separation. The cone is cut by a few polyads
at a time, so that they are never all in memory.
"""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import DataError, NothingToEstimateError
from polyads_cli.inference.dropped import DroppedTerms
from polyads_cli.inference.rank import Rank, rank_in_order
from polyads_cli.inference.result import Dropped
from polyads_cli.methods.polyads.chunks import Chunks, Runner, Stage, all_rows
from polyads_cli.methods.polyads.solve.basis import checked_rank
from polyads_cli.methods.polyads.solve.batches import SEPARATION_TOLERANCE, Batch, Batcher, Matrix, Selection, as_tuples
from polyads_cli.methods.polyads.solve.survey import Survey, take_survey
from polyads_cli.runtime.workdir import Arrays
from polyads_cli.spec.options import ModelOptions

_STAGE = Stage("Checking the terms")
_CUTS_PER_CHUNK = 32
_MOST_ROUNDS = 200
_LEAST_NOISE = 2e-15  # Our own arithmetic leaves this much, even of a term that is stored exactly.
_LARGEST_SQUARE = 1e280  # Leaves room below the largest float for weights and counts.
_SelectionAndVector = tuple[Selection, tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Identified:
    """`free` and `reported` are positions in `selection.terms`, and so are the terms of `survey`."""

    selection: Selection
    free: list[int]
    """The terms that Newton moves. Some may be separated, and there only for what remains of their combination."""
    reported: list[int]
    dropped: list[Dropped]
    survey: Survey
    decided: int
    """The polyads that separation decides."""


def require_polyads(found: int, dataset: Dataset, model: ModelOptions, floor: int) -> None:
    if found:
        return
    if floor > model.min_count:
        raise NothingToEstimateError(
            "No polyad has positive counts at all its corners, and the covariates are unknown at the zero cells. "
            "Add rows with a count of 0, or give the covariates with --table or --features."
        )
    corners = 2 ** len(dataset.effects.families[0])
    need = f"all {corners} corners at {floor} or more" if floor else f"{corners // 2} alternate corners positive"
    if model.model == "logit":
        need += ", and the others 0"
    raise NothingToEstimateError(
        f"There is no active polyad among the {len(dataset.edges):,} edges: no box of observed cells has {need}. "
        "Merge nodes or periods into larger ones, or name fewer fixed effects after |."
    )


def identify(runner: Runner, survey: Survey, dataset: Dataset) -> Identified:
    if not survey.polyads:
        raise NothingToEstimateError("The sample holds no active polyad. Raise --max-polyads.")
    _require_squares_in_range(survey, dataset)
    dropped = DroppedTerms(dataset)
    noise = squared_precisions(dataset)
    unvarying = f"does not vary within any polyad, so the fixed effects {' + '.join(dataset.effects.names)} absorb it"
    for term in np.flatnonzero(np.diag(survey.gram) <= noise * survey.size).tolist():
        dropped.drop(term, "absorbed", unvarying)
    varying = dropped.standing()
    selection = Selection(tuple(varying))
    free = list(range(len(varying)))

    # Full rank on the two-sided polyads rules out both collinearity and separation, and is the usual case.
    if rank_in_order(survey.two_sided_gram, noise * survey.size, varying).relations:
        bounded = _BoundedSums(runner, selection, _typical_sizes(runner, selection), noise[varying])
        rank = bounded.rank(free)
        dropped.note_dependent(varying, rank, unvarying)
        selection, rank = _without_separated(bounded, rank.independent)
        dropped.note_separated(varying, rank)
        free = rank.independent

    reported = [varying.index(term) for term in dropped.standing()]
    if not selection.directions:
        return Identified(selection, free, reported, dropped.dropped, _narrowed(survey, varying), decided=0)
    before = take_survey(runner, Selection(selection.terms))
    after = take_survey(runner, selection)
    return Identified(selection, free, reported, dropped.dropped, after, before.informative - after.informative)


def squared_precisions(dataset: Dataset) -> np.ndarray:
    """Times a term's sum of squared raw values, each gives the noise in its sum of squared x~."""
    return np.square([max(term.precision, _LEAST_NOISE) for term in dataset.terms])


def _require_squares_in_range(survey: Survey, dataset: Dataset) -> None:
    for term, squares, informing in zip(dataset.terms, np.diag(survey.gram), survey.informing, strict=True):
        if informing and not 1 / _LARGEST_SQUARE < squares < _LARGEST_SQUARE:
            raise DataError(f"The term {term.name} is too large or too small to square. Change its units.")


class _BoundedSums:
    """Sums over x~ that are divided by `scale` and then shrunk to 1 at most, so that no outlier hides other polyads."""

    def __init__(self, runner: Runner, selection: Selection, scale: np.ndarray, noise: np.ndarray) -> None:
        self.runner = runner
        self.selection = selection
        self.scale = scale
        self._noise = noise
        self._scaled = (selection, tuple(scale.tolist()))
        self.sums = runner.total(_STAGE, _tempered_sums, self._scaled, {"rows_sample": all_rows})

    def without(self, direction: np.ndarray) -> "_BoundedSums":
        """The same sums, without the polyads that a direction of separation decides."""
        selection = Selection(self.selection.terms, (*self.selection.directions, tuple(direction.tolist())))
        return _BoundedSums(self.runner, selection, self.scale, self._noise)

    def rank(self, terms: list[int], two_sided: bool = False) -> Rank:
        gram = "two_sided_gram" if two_sided else "gram"
        size = "two_sided_size" if two_sided else "size"

        def gram_in(basis: np.ndarray) -> np.ndarray:
            return self.runner.total(_STAGE, _bounded_grams, (self._scaled, as_tuples(basis)))[gram]

        return checked_rank(self.sums[gram], self._noise * self.sums[size], terms, gram_in)


def _without_separated(bounded: _BoundedSums, independent: list[int]) -> tuple[Selection, Rank]:
    """Leave out the polyads that separation decides. The rank is that of the `independent` terms on the others."""
    rank = Rank(independent, {})
    while null_space := bounded.rank(rank.independent, two_sided=True).relations:
        direction = _find_direction(bounded, np.stack(list(null_space.values()), axis=1))
        if direction is None:
            break
        bounded = bounded.without(direction)
        rank = bounded.rank(independent)
    return bounded.selection, rank


def _narrowed(survey: Survey, terms: list[int]) -> Survey:
    block = np.ix_(terms, terms)
    return dataclasses.replace(
        survey,
        informing=survey.informing[terms],
        gram=survey.gram[block],
        two_sided_gram=survey.two_sided_gram[block],
        size=survey.size[terms],
        nodes=[marks[[*terms, -1]] for marks in survey.nodes],
    )


def _typical_sizes(runner: Runner, selection: Selection) -> np.ndarray:
    """The geometric mean of each term's x~ where it is not 0. An outlier barely moves it."""
    sums = runner.total(_STAGE, _log_sizes, selection)
    return np.exp(sums["logs"] / np.maximum(sums["count"], 1))


def _find_direction(bounded: _BoundedSums, null_space: np.ndarray) -> np.ndarray | None:
    """A direction of separation within the span of the columns of `null_space`, or None."""
    scale = bounded.scale
    sums = bounded.sums
    basis = np.linalg.qr(null_space)[0]
    target = basis.T @ sums["one_sided"]
    cuts = sums["rows_sample"]
    for _ in range(_MOST_ROUNDS):
        projected = cuts @ basis
        lengths = np.linalg.norm(projected, axis=1)
        real = lengths > 1e-12 * np.linalg.norm(cuts, axis=1)
        direction = basis @ _project_on_cone(target, projected[real] / lengths[real, None])
        if np.linalg.norm(direction) <= 1e-13 * np.linalg.norm(sums["one_sided"]):
            return None
        direction /= np.linalg.norm(direction)
        direction[np.abs(direction) < 1e-9] = 0
        unscaled = tuple((direction / scale).tolist())
        tested = bounded.runner.total(
            _STAGE, _test_direction, (bounded.selection, unscaled), {"rows_lowered": all_rows}
        )
        if not len(tested["rows_lowered"]):
            return direction / scale if tested["raised"] else None
        cuts = np.concatenate([cuts, tested["rows_lowered"] / scale])
    return None  # Newton then fails to converge, and says so.


def _project_on_cone(target: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The nearest d to `target` with cuts @ d >= 0, by Lawson and Hanson's non-negative least squares on its dual."""
    active: list[int] = []
    weights = np.empty(0)
    direction = target
    for _ in range(10 * len(target) + 100):
        slack = cuts @ direction
        length = np.linalg.norm(direction)
        if not len(cuts) or slack.min() >= -1e-12 * length or length <= 1e-14 * np.linalg.norm(target):
            break
        active = [*active, int(slack.argmin())]
        weights = np.append(weights, 0)
        while True:
            wanted = np.linalg.lstsq(cuts[active].T, -target, rcond=None)[0]
            blocked = np.flatnonzero(wanted <= 0)
            if not len(blocked):
                break
            room = weights[blocked] / np.maximum(weights[blocked] - wanted[blocked], np.finfo(float).tiny)
            weights = np.delete(weights + room.min() * (wanted - weights), blocked[room.argmin()])
            del active[blocked[room.argmin()]]
        weights = wanted
        direction = target + cuts[active].T @ wanted
        direction -= cuts[active].T @ np.linalg.lstsq(cuts[active].T, direction, rcond=None)[0]  # Undo cancellation.
    return direction


def _batches(chunks: Chunks, number: int, selection: Selection) -> Iterator[Batch]:
    family, block = chunks.open(number)
    return Batcher(family, selection).all_batches(block)


def _log_sizes(chunks: Chunks, item: tuple[int, Selection]) -> Arrays:
    number, selection = item
    logs = np.zeros(len(selection.terms))
    count = np.zeros(len(selection.terms))
    for batch in _batches(chunks, number, selection):
        logs += np.frexp(batch.terms)[1].sum(axis=1) * np.log(2)
        count += np.count_nonzero(batch.terms, axis=1)
    return {"logs": logs, "count": count}


def _tempered_sums(chunks: Chunks, item: tuple[int, _SelectionAndVector]) -> Arrays:
    """The sums of `_BoundedSums`. This function's name is part of the work folder's format."""
    number, (selection, scale) = item
    n_terms = len(scale)
    per_unit = 1 / np.array(scale)[:, None]
    grams = np.zeros((2, n_terms, n_terms))
    sizes = np.zeros((2, n_terms))
    one_sided = np.zeros(n_terms)
    sample = np.empty((0, n_terms))
    for batch in _batches(chunks, number, selection):
        x = batch.terms * per_unit
        two_sided = batch.two_sided()
        shrink = 1 / np.maximum(1, np.abs(x).max(axis=0))
        x *= shrink
        falling, rising = batch.falling[: batch.size], batch.rising[: batch.size]
        raw = batch.slots.size.take(falling, axis=0) + batch.slots.size.take(rising, axis=0)
        squares = np.square(raw.T[:n_terms] * per_unit * shrink) * (x != 0)
        for side, chosen in enumerate((~two_sided, two_sided)):
            grams[side] += (x * chosen) @ x.T
            sizes[side] += squares @ chosen
        one_sided += x @ ~two_sided
        if not len(sample):
            rows = np.flatnonzero(~two_sided)
            sample = x.T[rows[:: len(rows) // _CUTS_PER_CHUNK + 1]]
    totals = {"gram": grams.sum(axis=0), "two_sided_gram": grams[1], "size": sizes.sum(axis=0)}
    return {**totals, "two_sided_size": sizes[1], "one_sided": one_sided, "rows_sample": sample}


def _bounded_grams(chunks: Chunks, item: tuple[int, tuple[_SelectionAndVector, Matrix]]) -> Arrays:
    """The two matrices of `_tempered_sums`, in another basis."""
    number, ((selection, scale), rows) = item
    basis = np.array(rows)
    per_unit = 1 / np.array(scale)[:, None]
    gram = np.zeros_like(basis)
    two_sided_gram = np.zeros_like(basis)
    for batch in _batches(chunks, number, selection):
        x = batch.terms * per_unit
        x = basis @ (x / np.maximum(1, np.abs(x).max(axis=0)))
        gram += x @ x.T
        two_sided_gram += (x * batch.two_sided()) @ x.T
    return {"gram": gram, "two_sided_gram": two_sided_gram}


def _test_direction(chunks: Chunks, item: tuple[int, _SelectionAndVector]) -> Arrays:
    """How many one-sided polyads a direction raises, and some that it lowers most."""
    number, (selection, direction) = item
    raised = 0
    worst = np.empty(0)
    lowered = np.empty((0, len(direction)))
    for batch in _batches(chunks, number, selection):
        alignment = np.where(batch.two_sided(), 0.0, batch.alignment(np.array(direction)))
        raised += int(np.count_nonzero(alignment > SEPARATION_TOLERANCE))
        wrong = np.flatnonzero(alignment < -SEPARATION_TOLERANCE)
        worst = np.append(worst, alignment[wrong])
        lowered = np.concatenate([lowered, batch.terms.T[wrong]])
        kept = np.unique(worst, return_index=True)[1][:_CUTS_PER_CHUNK]
        worst = worst[kept]
        lowered = lowered[kept]
    return {"raised": np.array(raised, np.int64), "rows_lowered": lowered}
