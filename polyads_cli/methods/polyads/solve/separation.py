"""Separation: a direction in which the loss falls for ever.

Such a direction leaves the index of every two-sided polyad unchanged, lowers that of no one-sided polyad, and raises
some. Project the sum of the one-sided x~ on the cone of directions that lower none: the projection is 0 exactly when
there is no separation. The cone is cut by a few polyads at a time, so that they are never all in memory.
"""

from collections.abc import Iterator

import numpy as np

from polyads_cli.methods.polyads.network.chunks import Chunks
from polyads_cli.methods.polyads.runner import Runner, Stage, all_rows
from polyads_cli.methods.polyads.solve.polyads import SEPARATION_TOLERANCE, Batch, Batcher, Selection
from polyads_cli.runtime.workdir import Arrays

STAGE = Stage("Checking the terms")
_CUTS_PER_CHUNK = 32
_MOST_ROUNDS = 200

Scaled = tuple[Selection, tuple[float, ...]]


def typical_sizes(runner: Runner, selection: Selection) -> np.ndarray:
    """The geometric mean of each term's x~ where it is not 0. An outlier barely moves it."""
    sums = runner.total(STAGE, _log_sizes, selection)
    return np.exp(sums["logs"] / np.maximum(sums["count"], 1))


def tempered_sums(runner: Runner, selection: Selection, scale: np.ndarray) -> Arrays:
    """Sums over scaled x~ that are shrunk to length 1 at most, so that no outlier hides the other polyads."""
    return runner.total(STAGE, _tempered_sums, (selection, tuple(scale.tolist())), {"rows_sample": all_rows})


def find_direction(
    runner: Runner, selection: Selection, scale: np.ndarray, sums: Arrays, free_ways: np.ndarray
) -> np.ndarray | None:
    """A direction of separation within the span of the columns of `free_ways`, or None."""
    basis = np.linalg.qr(free_ways)[0]
    target, cuts = basis.T @ sums["one_sided"], sums["rows_sample"]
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
        tested = runner.total(STAGE, _test_direction, (selection, unscaled), {"rows_lowered": all_rows})
        if not len(tested["rows_lowered"]):
            return direction / scale if tested["raised"] else None
        cuts = np.concatenate([cuts, tested["rows_lowered"] / scale])
    return None  # Newton then fails to converge, and says so.


def _project_on_cone(target: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The nearest d to `target` with cuts @ d >= 0, by Lawson and Hanson's non-negative least squares on its dual."""
    active: list[int] = []
    weights, direction = np.empty(0), target
    for _ in range(10 * len(target) + 100):
        slack = cuts @ direction
        length = np.linalg.norm(direction)
        if not len(cuts) or slack.min() >= -1e-12 * length or length <= 1e-14 * np.linalg.norm(target):
            break
        active, weights = [*active, int(slack.argmin())], np.append(weights, 0)
        while (wanted := np.linalg.lstsq(cuts[active].T, -target, rcond=None)[0]).min(initial=1) <= 0:
            blocked = np.flatnonzero(wanted <= 0)
            room = weights[blocked] / np.maximum(weights[blocked] - wanted[blocked], np.finfo(float).tiny)
            weights = np.delete(weights + room.min() * (wanted - weights), blocked[room.argmin()])
            del active[blocked[room.argmin()]]
        weights, direction = wanted, target + cuts[active].T @ wanted
        direction -= cuts[active].T @ np.linalg.lstsq(cuts[active].T, direction, rcond=None)[0]  # Undo cancellation.
    return direction


def _batches(chunks: Chunks, number: int, selection: Selection) -> Iterator[Batch]:
    family, block = chunks.open(number)
    return Batcher(family, selection).all_batches(block)


def _log_sizes(chunks: Chunks, item: tuple[int, Selection]) -> Arrays:
    logs, count = np.zeros(len(item[1].terms)), np.zeros(len(item[1].terms))
    for batch in _batches(chunks, *item):
        logs += np.frexp(batch.terms)[1].sum(axis=1) * np.log(2)
        count += np.count_nonzero(batch.terms, axis=1)
    return {"logs": logs, "count": count}


def _tempered_sums(chunks: Chunks, item: tuple[int, Scaled]) -> Arrays:
    number, (selection, scale) = item
    n_terms, per_unit = len(scale), 1 / np.array(scale)[:, None]
    grams, sizes = np.zeros((2, n_terms, n_terms)), np.zeros((2, n_terms))
    one_sided, sample = np.zeros(n_terms), np.empty((0, n_terms))
    for batch in _batches(chunks, number, selection):
        x, two_sided = batch.terms * per_unit, batch.two_sided()
        shrink = 1 / np.maximum(1, np.abs(x).max(axis=0))
        x *= shrink
        raw = batch.slots.size.take(batch.falling[: batch.size], 0) + batch.slots.size.take(
            batch.rising[: batch.size], 0
        )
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


def _test_direction(chunks: Chunks, item: tuple[int, Scaled]) -> Arrays:
    """How many one-sided polyads a direction raises, and some that it lowers most."""
    number, (selection, direction) = item
    raised, worst, lowered = 0, np.empty(0), np.empty((0, len(direction)))
    for batch in _batches(chunks, number, selection):
        alignment = batch.alignment(np.array(direction)) * ~batch.two_sided()
        raised += int(np.count_nonzero(alignment > SEPARATION_TOLERANCE))
        wrong = np.flatnonzero(alignment < -SEPARATION_TOLERANCE)
        worst, lowered = np.append(worst, alignment[wrong]), np.concatenate([lowered, batch.terms.T[wrong]])
        kept = np.unique(worst, return_index=True)[1][:_CUTS_PER_CHUNK]
        worst, lowered = worst[kept], lowered[kept]
    return {"raised": np.array(raised, np.int64), "rows_lowered": lowered}
