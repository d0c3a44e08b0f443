"""The estimator straight from its definitions, on dense arrays. It shares no code with the product.

Every box of the array is listed, every orbit is summed, and the variances are the literal sums over cells and over
pairs of polyads. A count of NaN marks an unobserved cell.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse, special

ROUNDING = 1e-13
NEGLIGIBLE_LOG_TERM = -50.0


@dataclass(frozen=True)
class Polyads:
    """One row per polyad. Rows of smaller boxes are padded with their first cell, under the sign 0."""

    cells: np.ndarray
    signs: np.ndarray
    counts: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    weights: np.ndarray

    def __len__(self):
        return len(self.cells)

    def take(self, rows):
        return Polyads(*(column[rows] for column in vars(self).values()))

    def difference(self, values):
        """The signed sum of a dense array over each polyad's corners."""
        corners = self.signs * values.ravel()[self.cells]
        total = corners.sum(axis=1)
        return np.where(abs(total) > ROUNDING * abs(corners).sum(axis=1), total, 0.0)


@dataclass(frozen=True)
class Answer:
    n_polyads: int
    dropped: dict
    terms: tuple = ()
    estimates: np.ndarray = None
    pairs: np.ndarray = None
    cells: np.ndarray = None
    inverse_hessian: np.ndarray = None
    unshared: np.ndarray = None  # the variance if no polyads overlapped: a yardstick for telling zero from small
    all_overlap: bool = False
    dispersion: float = None
    informative_polyads: int = 0
    decided_polyads: int = 0
    max_polyads_on_a_cell: int = 0
    largest_cell_variance_share: float = None
    largest_polyad_information_share: float = None


def families(n_axes, effects=None):
    """Every minimal set of axes that no fixed effect contains."""
    if effects is None:
        effects = list(itertools.combinations(range(n_axes), n_axes - 1))
    subsets = [set(axes) for size in range(1, n_axes + 1) for axes in itertools.combinations(range(n_axes), size)]
    removing = [axes for axes in subsets if not any(axes <= set(effect) for effect in effects)]
    return [tuple(sorted(axes)) for axes in removing if not any(other < axes for other in removing)]


def grouped_families(n_axes, effects=None):
    """Each family as its axes, and those of them on which both nodes are in one group.

    An effect names an axis by its number, or the groups of its nodes by (number,). A family removes the effect if it
    differences an axis that the effect ignores, or one that the effect groups, within those groups.
    """
    if effects is None or all(isinstance(axis, int) for effect in effects for axis in effect):
        return [(axes, ()) for axes in families(n_axes, effects)]

    def subsets(axes):
        return [set(chosen) for size in range(len(axes) + 1) for chosen in itertools.combinations(axes, size)]

    def removes(axes, within, effect):
        return any(axis not in effect and (axis in within or (axis,) not in effect) for axis in axes)

    candidates = [(axes, within) for axes in subsets(range(n_axes)) for within in subsets(sorted(axes))]
    found = [family for family in candidates if all(removes(*family, effect) for effect in effects)]
    least = [a for a in found if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in found)]
    return [(tuple(sorted(axes)), tuple(sorted(within))) for axes, within in least]


def boxes(shape, differenced, groups=None):
    """The flat corner cells of every box with two nodes on each differenced axis, and the signs of the corners.

    On an axis of `groups`, the two nodes have the same code.
    """
    cells, signs = np.zeros((1, 1), dtype=int), np.ones(1, dtype=int)
    for axis, size in enumerate(shape):
        sides = np.array([1, -1] if axis in differenced else [1])
        nodes = np.array(list(itertools.combinations(range(size), len(sides))), dtype=int).reshape(-1, len(sides))
        if groups and axis in groups:
            nodes = nodes[groups[axis][nodes[:, 0]] == groups[axis][nodes[:, -1]]]
        signs = np.outer(signs, sides).ravel()
        cells = (cells[:, None, :, None] * size + nodes[None, :, None, :]).reshape(-1, len(signs))
    return cells, signs


def balanced_weights(cells, positive, differenced, dims, groups):
    """One over the geometric mean, over a polyad's fibres, of the number of frames through the fibre."""
    n_nodes = {axis: len(set(np.nonzero(positive)[axis])) for axis in differenced}
    shortest = [axis for axis in differenced if n_nodes[axis] == min(n_nodes.values())]
    collapsed = max(shortest, key=lambda axis: dims[axis])
    period_group = groups.get(collapsed, np.zeros(positive.shape[collapsed], dtype=int))
    by_group = [positive.compress(period_group == group, axis=collapsed).any(axis=collapsed) for group in period_group]
    linked = np.stack(by_group, axis=collapsed)
    frames, _ = boxes(linked.shape, set(differenced) - {collapsed}, groups)
    frames = frames[linked.ravel()[frames].all(axis=1)]
    through = np.bincount(frames.ravel(), minlength=linked.size).reshape(linked.shape)
    return np.exp(-np.log(np.broadcast_to(through, positive.shape).ravel()[cells]).mean(axis=1))


def active_polyads(y, dims, effects=None, model="poisson", floor=0, balanced=False, groups=None):
    """The boxes whose corners are all in use and whose orbit holds more than the observed table."""
    in_use = y >= floor
    y = (y > 0).astype(float) if model == "logit" else y
    if model == "gmm" and (y > 0).any():
        y = y / np.exp(np.log(y[y > 0]).mean())  # else its units would weigh large boxes against small ones
    ceiling = 1 if model == "logit" else np.inf
    found = grouped_families(y.ndim, effects)
    width = 2 ** max(len(differenced) for differenced, _ in found)
    parts = []
    for differenced, within in found:
        codes = {axis: groups[axis] for axis in within}
        cells, signs = boxes(y.shape, differenced, codes)
        cells = cells[in_use.ravel()[cells].all(axis=1)]
        counts = y.ravel()[cells]
        lowest = -np.where(signs > 0, counts - floor, ceiling - counts).min(axis=1)
        highest = np.where(signs > 0, ceiling - counts, counts - floor).min(axis=1)
        active = lowest < highest
        cells = cells[active]
        weights = np.ones(len(cells))
        if balanced:
            weights = balanced_weights(cells, in_use & (y > 0), differenced, dims, codes)
        cells = np.hstack([cells, np.repeat(cells[:, :1], width - len(signs), axis=1)])
        signs = np.tile(np.pad(signs, (0, width - len(signs))), (len(cells), 1))
        parts.append((cells, signs, y.ravel()[cells], lowest[active], highest[active], weights))
    return Polyads(*map(np.concatenate, zip(*parts, strict=True)))


def log_ratio(polyads, index, moves):
    """The log of an orbit's term at move r + 1 over its term at move r, for a row of moves r per polyad."""
    ratio = np.ones(moves.shape)
    for count, sign in zip(polyads.counts.T[:, :, None], polyads.signs.T[:, :, None], strict=True):
        ratio *= np.where(sign < 0, count - moves, 1.0) / np.where(sign > 0, count + moves + 1, 1.0)
    return index[:, None] + np.log(ratio)


def likeliest_move(polyads, index):
    """The ratios fall as the move grows, so bisection finds the largest term."""
    low, high = polyads.lowest.copy(), polyads.highest.copy()
    while (low < high).any():
        middle = np.minimum((low + high) // 2, polyads.highest - 1)
        rising = log_ratio(polyads, index, middle[:, None])[:, 0] > 0
        low, high = np.where(rising & (low < high), middle + 1, low), np.where(~rising & (low < high), middle, high)
    return low


def orbit_loss(polyads, index, reach=4):
    """Minus the log chance of the observed table within its orbit, and the two derivatives in the index.

    Terms are taken relative to the largest, as log factorials of a million keep too few digits. The window around it
    is widened until what lies outside is nothing.
    """
    mode = likeliest_move(polyads, index)
    steps = np.arange(-reach, reach + 1)
    moves = mode[:, None] + steps
    lowest, highest = polyads.lowest[:, None], polyads.highest[:, None]
    ratios = log_ratio(polyads, index, np.clip(moves[:, :-1], lowest, highest - 1))
    below = -np.cumsum(ratios[:, :reach][:, ::-1], axis=1)[:, ::-1]
    logs = np.hstack([below, np.zeros((len(mode), 1)), np.cumsum(ratios[:, reach:], axis=1)])
    logs[(moves < lowest) | (moves > highest)] = -np.inf
    terms = np.exp(logs)
    chances = terms / terms.sum(axis=1, keepdims=True)
    mean = chances @ steps
    moved = polyads.counts + mode[:, None] * polyads.signs
    log_largest = mode * index + (special.gammaln(polyads.counts + 1) - special.gammaln(moved + 1)).sum(axis=1)
    variance = (chances * (steps - mean[:, None]) ** 2).sum(axis=1)
    values = np.array([log_largest + np.log(terms.sum(axis=1)), mode + mean, variance])
    cut_short = logs[:, [0, -1]].max(axis=1) > NEGLIGIBLE_LOG_TERM
    if cut_short.any():
        values[:, cut_short] = orbit_loss(polyads.take(cut_short), index[cut_short], 3 * reach)
    return values


def moment_loss(polyads, index):
    """The loss whose slope is the symmetric product moment, and its two derivatives in the index."""
    with np.errstate(divide="ignore", over="ignore"):
        plus = np.exp(np.log(np.where(polyads.signs > 0, polyads.counts, 1.0)).sum(axis=1) - index / 2)
        minus = np.exp(np.log(np.where(polyads.signs < 0, polyads.counts, 1.0)).sum(axis=1) + index / 2)
        return np.array([2 * (plus + minus), minus - plus, (plus + minus) / 2])


def loss_of(model):
    return moment_loss if model == "gmm" else orbit_loss


def evenly_scaled(x):
    """Columns of typical size one, then rows of largest size one: ranks and signs without the units."""
    x = x / [np.median(abs(column[column != 0])) if column.any() else 1.0 for column in x.T]
    return x / np.maximum(abs(x).max(axis=1, keepdims=True, initial=0), 1e-300)


def independent_columns(x):
    """The columns that are no combination of earlier ones."""
    x, kept = evenly_scaled(x), []
    for k in range(x.shape[1]):
        if len(x) and np.linalg.matrix_rank(x[:, [*kept, k]], tol=1e-8) > len(kept):
            kept.append(k)
    return kept


def decided_by_separation(polyads, x):
    """The polyads whose loss some direction of beta drives to zero while it raises no other loss."""
    x = evenly_scaled(x)
    side = (polyads.highest == 0).astype(int) - (polyads.lowest == 0)
    inside, gains = x[side == 0], side[:, None] * x
    decided = np.zeros(len(x), dtype=bool)
    if len(independent_columns(inside)) == x.shape[1]:
        return decided
    while True:
        rest = gains[~decided]
        best = optimize.linprog(
            -rest.sum(axis=0), -rest, np.zeros(len(rest)), inside, np.zeros(len(inside)), bounds=(-1, 1)
        )
        assert best.success
        newly = ~decided & (gains @ best.x > 1e-6)
        if not newly.any():
            return decided
        decided |= newly


def inverse(hessian):
    scale = np.outer(*[np.sqrt(np.diag(hessian))] * 2)
    return np.linalg.inv(hessian / scale) / scale


def minimise(loss, polyads, x, offset):
    """Damped Newton, run until the indices stop moving."""
    weights, beta = polyads.weights, np.zeros(x.shape[1])
    value, slope, curvature = loss(polyads, offset)
    for _ in range(500):
        step = -inverse(x.T @ (x * (weights * curvature)[:, None])) @ (x.T @ (weights * slope))
        if (abs(x @ step) < 1e-9 * (1 + abs(x) @ abs(beta))).all():
            return beta + step
        while True:
            trial = loss(polyads, x @ (beta + step) + offset)
            downhill = np.isfinite(trial).all() and (
                weights @ trial[0] < weights @ value or (weights * trial[1]) @ (x @ step) <= 0
            )
            if downhill or abs(x @ step).max() < 1e-4:
                break
            step /= 2
        beta, (value, slope, curvature) = beta + step, trial
    raise AssertionError("the brute force did not converge")


def incidence(polyads, shape, axes):
    """A matrix with a one where a polyad (row) has a corner in a cluster (column): cells that agree on `axes`."""
    nodes = np.unravel_index(polyads.cells.ravel(), shape)
    clusters = np.ravel_multi_index([nodes[axis] for axis in axes], [shape[axis] for axis in axes])
    rows = np.repeat(np.arange(len(polyads)), polyads.cells.shape[1])
    return sparse.csr_array((np.ones(len(rows)), (rows, clusters))).sign()


def labelled_incidence(polyads, shape, ways):
    """The same for clusters of any kind. A way is a list of dense arrays, each of which puts a cell in a cluster."""
    blocks = []
    for way in ways:
        clusters = np.hstack([np.broadcast_to(labels, shape).ravel()[polyads.cells] for labels in way])
        rows = np.repeat(np.arange(len(polyads)), clusters.shape[1])
        blocks.append(sparse.csr_array((np.ones(len(rows)), (rows, clusters.ravel()))).sign())
    return sparse.hstack(blocks, format="csr")


def sum_over_pairs(touches, scores):
    """The sum of g g' over the ordered pairs of polyads that meet, and how many such pairs there are."""
    total, n_pairs = 0.0, 0
    for start in range(0, len(scores), 1000):
        meet = touches[start : start + 1000] @ touches.T
        meet.data[:] = 1
        total, n_pairs = total + scores[start : start + 1000].T @ (meet @ scores), n_pairs + meet.nnz
    return total, n_pairs


def fit(y, terms, dims, *, offset=None, cluster=(), ways=(), undirected=False, model="poisson", **polyad_options):
    """Everything that a fit reports. `terms` maps names to dense arrays, and `cluster` holds axis numbers.

    If `undirected`, the arrays are symmetric in their first two axes, and a cell and its image are one cell.
    """
    active = active_polyads(y, dims, model=model, **polyad_options)
    names = list(terms)
    x = np.column_stack([active.difference(np.broadcast_to(terms[name], y.shape)) for name in names])
    kept = independent_columns(x)
    dropped = {name: "collinear" if x[:, k].any() else "absorbed" for k, name in enumerate(names) if k not in kept}
    if not kept:
        return Answer(len(active), dropped)
    names, x = [names[k] for k in kept], x[:, kept]

    informative, decided = x.any(axis=1), decided_by_separation(active, x)
    polyads, x = active.take(informative & ~decided), x[informative & ~decided]
    basis = independent_columns(x)
    free = linalg.null_space(np.linalg.qr(evenly_scaled(x), mode="r"), rcond=1e-8) if basis else np.eye(len(names))
    estimable = [k for k in basis if abs(free[k]).max(initial=0) < 1e-8]
    dropped |= {name: "separated" for k, name in enumerate(names) if k not in estimable}
    if not estimable:
        return Answer(len(active), dropped)

    x, shown = x[:, basis], [basis.index(k) for k in estimable]
    shift = np.zeros(len(x)) if offset is None else polyads.difference(np.broadcast_to(offset, y.shape))
    beta = minimise(loss_of(model), polyads, x, shift)
    _, slope, curvature = loss_of(model)(polyads, x @ beta + shift)
    bread = inverse(x.T @ (x * (polyads.weights * curvature)[:, None]))
    influence = ((polyads.weights * slope)[:, None] * x @ bread)[:, shown]

    information = (x**2 * (polyads.weights * curvature)[:, None])[:, shown]
    numbers = np.arange(y.size).reshape(y.shape)
    on_cells = labelled_incidence(
        polyads, y.shape, [[np.minimum(numbers, numbers.swapaxes(0, 1)) if undirected else numbers]]
    )
    touches = incidence(polyads, y.shape, cluster) if cluster else on_cells
    touches = labelled_incidence(polyads, y.shape, ways) if ways else touches
    by_cluster, by_cell = touches.T @ influence, on_cells.T @ influence
    pairs, n_pairs = sum_over_pairs(touches, influence)
    return Answer(
        n_polyads=len(active),
        dropped=dropped,
        terms=tuple(names[k] for k in estimable),
        estimates=beta[shown],
        pairs=pairs,
        cells=by_cluster.T @ by_cluster,
        inverse_hessian=bread[np.ix_(shown, shown)],
        unshared=influence.T @ influence,
        all_overlap=n_pairs == len(polyads) ** 2,
        dispersion=(polyads.weights @ slope**2) / (polyads.weights @ curvature),
        informative_polyads=len(polyads),
        decided_polyads=int(decided.sum()),
        max_polyads_on_a_cell=int(incidence(active, y.shape, range(y.ndim)).sum(axis=0).max()),
        largest_cell_variance_share=(by_cell**2 / np.maximum((by_cell**2).sum(axis=0), 1e-300)).max(),
        largest_polyad_information_share=min(1, (1 + undirected) * (information / information.sum(axis=0)).max()),
    )
