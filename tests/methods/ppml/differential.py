"""Random hard models, fitted by the product and by a dense regression in extended precision.

The terms that the product sees are badly centred, scaled and combined. The dense fit gets the plain ones from which
they were made, and finds separation by a linear programme. `scripts/differential.py` runs any number of seeds.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl

import polyads_cli
from tests.methods.ppml import dense

LEVELS = ["i", "i + j", "i + j + t", "i^t + j^t", "i^j + t", "i^j + i^t + j^t", "g^t + j^t", "i^t", "g^j + i"]
SLOPES = ["i[t] + j", "i[t, t2] + j^t", "i^j[t] + i^t + j^t", "i + j[[z]]", "i[z] + j[t] + t", "g^j[z] + i", "j[[z]]"]
CLUSTERS = ["i,j,t", "i,j", "i", "j", "i+j"]
FIRST_YEAR = 2001
# An estimate may be off by this share of its standard error, and a standard error by this share of itself.
TOLERANCE = 1e-3
WIDEST_FITTED = 1e10
"""Outcomes that span more may be refused."""


@dataclass
class Case:
    rows: pl.DataFrame
    plain: np.ndarray
    mixing: np.ndarray
    """The terms are `plain` times this, but for what the effects absorb."""
    terms: list[str]
    effects: str
    cluster: str
    kinds: set[str]
    """The difficulties that it has."""


def draw_case(seed):
    rng, kinds = np.random.default_rng(seed), set()

    def has(kind, chance):
        if rng.random() < chance:
            kinds.add(kind)
        return kind in kinds

    i, j, t = np.indices((rng.integers(4, 12), rng.integers(4, 10), rng.integers(3, 7))).reshape(3, -1)
    n = len(i)
    is_seen = rng.random(n) < (rng.uniform(0.5, 0.95) if has("gaps", 0.6) else 1)
    if has("components", 0.15):
        is_seen &= i % 2 == j % 2
    elif has("chain", 0.15):
        is_seen &= np.isin(j - i * j.max() // i.max(), (0, 1))
    if has("singletons", 0.3):
        is_seen &= (i > 0) | (np.arange(n) == 0)
    effects = rng.choice(SLOPES if has("slopes", 0.25) else LEVELS)

    x0, x1, z, offset, w = rng.normal(size=(5, n))
    offset *= rng.choice([0.3, 3]) if has("offset", 0.3) else 0
    index = 0.5 * x0 - 0.3 * x1 + offset + rng.choice([0.3, 1.5]) * (rng.normal(size=12)[i] + rng.normal(size=12)[j])
    y = rng.poisson(rng.choice([0.3, 1, 5, 1000]) * np.exp(index)).astype(float)
    if has("amounts", 0.4):
        y *= rng.lognormal(size=n) * 10 ** rng.uniform(-6, 6)
    if has("wide outcomes", 0.2):
        y *= 10 ** (rng.choice([2, 4, 9]) * rng.uniform(-1, 1, 12))[rng.choice([i, j, t])]
    y = np.where(y > 0, np.clip(y, 1e-9, 1e12), 0)

    plain = {"x0": x0, "x1": x1}
    if has("dummy", 0.3):
        plain["d"] = 1.0 * (rng.random(n) < rng.choice([0.02, 0.3]))
    if has("separated", 0.3):
        on_zeros = (y == 0) * (rng.random(n) < 0.3) * rng.choice([np.ones(n), rng.lognormal(size=n)])
        plain["s"] = on_zeros + rng.choice([0, 1]) * x1 + rng.choice([0, 1]) * rng.normal(size=12)[i]
    if has("collinear", 0.1):
        plain["c"] = 2 * x1
    if has("near-collinear", 0.25):
        plain["near"] = w
    mixing = np.eye(len(plain))
    if "near" in plain:
        mixing[0, -1] = 1
        mixing[-1, -1] = 10 ** -rng.uniform(2, 7)
    if has("scaled", 0.3):
        mixing *= 2.0 ** rng.integers(-30, 30, len(plain))
    given = np.column_stack(list(plain.values())) @ mixing
    if "near" not in plain and has("shifted", 0.2):
        given[:, 0] += mixing[0, 0] * 10 ** rng.uniform(2, 7)

    columns = {"i": i, "j": j, "t": t + FIRST_YEAR, "t2": (t + FIRST_YEAR) ** 2, "g": i // 3, "y": y, "z": z}
    columns["o"] = offset
    columns["weight"] = rng.lognormal(size=n) * (rng.random(n) < 0.95) if has("weights", 0.25) else np.ones(n)
    rows = pl.DataFrame(columns | dict(zip(plain, given.T, strict=True))).filter(is_seen)
    terms, x = list(plain), np.column_stack(list(plain.values()))
    is_used = columns["weight"] > 0
    if has("lag", 0.15):
        terms.append("lag(z, 1)")
        x = np.column_stack([x, np.roll(z, 1)])
        mixing = np.block([[mixing, np.zeros((len(mixing), 1))], [np.zeros(len(mixing)), 1]])
        is_used &= (t > 0) & np.roll(is_seen, 1)
    rows = rows.with_columns(used=is_used[is_seen])
    return Case(rows, x[is_seen], mixing, terms, effects, rng.choice(CLUSTERS), kinds)


def fit_case(case):
    offset = " + offset(o)" if "offset" in case.kinds else ""
    formula = f"y ~ {' + '.join(case.terms)}{offset} | {case.effects}"
    options = {"weights": "weight"} if "weights" in case.kinds else {}
    options |= {"method": "ppml", "absent": "unobserved", "cluster": case.cluster, "period": "t", "threads": 1}
    return polyads_cli.fit(case.rows, "i,j,t", formula, **options)


def effects_of(case):
    """For each effect, the groups, whether it has a level, and its columns within a group."""
    rows, effects = case.rows.with_columns(t=pl.col("t") - FIRST_YEAR, t2=(pl.col("t") - FIRST_YEAR) ** 2), []
    for text in case.effects.split(" + "):
        keys, _, slopes = text.partition("[")
        has_level = not slopes.startswith("[")
        columns = [rows[name].to_numpy() for name in slopes.strip("[]").split(", ") if name]
        if has_level:
            columns.append(np.ones(len(rows)))
        effects.append((dense.codes(*(rows[key] for key in keys.split("^"))), has_level, np.column_stack(columns)))
    if not any(has_level for _, has_level, _ in effects):
        effects.append((np.zeros(len(rows), int), True, np.ones((len(rows), 1))))
    return effects


def pruned(y, effects, kept):
    """Without the groups that have no count, and the cells that their own group fits exactly."""
    kept, before = kept.copy(), None
    while kept.sum() != before:
        before = kept.sum()
        for groups, has_level, columns in effects:
            if has_level:
                kept &= (np.bincount(groups, kept)[groups] > 1) & (np.bincount(groups, y * kept)[groups] > 0)
            for group in np.unique(groups[kept]) if (columns != 1).any() else ():
                own = np.flatnonzero(kept & (groups == group))
                kept[own] = np.square(dense.basis(columns[own])).sum(axis=1) < 1 - 1e-9
    return kept


def independent(matrix):
    """The columns that are no combination of earlier ones."""
    chosen, spanned = [], np.empty((len(matrix), 0))
    for k, column in enumerate(matrix.T):
        left = column - spanned @ (spanned.T @ column)
        left -= spanned @ (spanned.T @ left)
        if left @ left > 1e-18 * (column @ column):
            chosen.append(k)
            spanned = np.column_stack([spanned, left / np.linalg.norm(left)])
    return chosen


def solve(matrix, sides):
    """Gauss-Jordan on a positive definite matrix, since LAPACK has no extended precision."""
    both = np.column_stack([matrix, sides])
    for k in range(len(matrix)):
        row = both[k, k:] / both[k, k]
        both[:, k:] -= np.outer(both[:, k], row)
        both[k, k:] = row
    return both[:, len(matrix) :]


def poisson(y, design, offset, weights, n_terms):
    """The coefficients on the last columns, each cell's influence on them, and their inverse information."""
    y, design = y.astype(np.longdouble), design.astype(np.longdouble)
    means = np.where(y > 0, y, y[y > 0].min())
    index, theta = np.log(means), None
    for _ in range(300):
        hessian = design.T @ (design * (weights * means)[:, None])
        working = y - means if theta is not None else y - means + means * (index - offset)
        sides = np.column_stack([design.T @ (weights * working), np.eye(len(hessian))[:, -n_terms:]])
        step, inverse = np.hsplit(solve(hessian, sides), [1])
        change = design @ step[:, 0]
        if theta is not None and np.abs(change).max() < 1e-7:
            influence = design @ inverse * (weights * (y - means))[:, None]
            return [part.astype(float) for part in ((theta + step[:, 0])[-n_terms:], influence, inverse[-n_terms:])]
        theta = step[:, 0] if theta is None else theta + step[:, 0] * min(1, 2 / max(change.max(), 1e-9))
        index = design @ theta + offset
        means = np.exp(index)
    return None


@dataclass
class Answer:
    terms: list[str]
    beta: np.ndarray = None
    errors: np.ndarray = None
    scale: np.ndarray = None
    """Standard errors with independent cells."""
    n_cells: int = 0
    n_separated: int = 0
    n_clusters: int = 0


def answer(case):
    """None where the dense fit cannot vouch for its digits."""
    rows, effects = case.rows, effects_of(case)
    y, used = rows["y"].to_numpy(), rows["used"].to_numpy()
    dummies = np.column_stack([dense.dummies([groups]) * own[:, None] for groups, _, x in effects for own in x.T])

    def free_terms(kept, terms):
        chosen = independent(np.column_stack([dummies, case.plain[:, terms]])[kept])
        return [k for k in chosen if k < dummies.shape[1]], [
            terms[k - dummies.shape[1]] for k in chosen if k >= dummies.shape[1]
        ]

    kept = pruned(y, effects, used)
    standing = free_terms(kept, list(range(len(case.terms))))[1]
    if not standing:
        return Answer([])
    if np.delete(case.mixing, standing, axis=0)[:, standing].any():
        return None
    kept[kept] = ~dense.separated(y[kept], np.column_stack([case.plain[:, standing], dummies])[kept])
    kept = pruned(y, effects, kept)
    levels, free = free_terms(kept, standing)
    if not free:
        return Answer([])
    # A term has a number if no relation among the plain ones, on the cells that are left, bears on it.
    unmixing = np.linalg.inv(case.mixing[np.ix_(standing, standing)])
    design = np.column_stack([dummies[:, levels], case.plain[:, free]])[kept]
    relations = np.eye(len(standing))
    places = [standing.index(k) for k in free]
    relations[places] -= np.linalg.lstsq(design, case.plain[:, standing][kept], rcond=None)[0][-len(free) :]
    is_shown = (np.abs(unmixing @ relations) < 1e-9 * np.abs(unmixing).max(axis=1, keepdims=True)).all(axis=1)
    if not is_shown.any():
        return Answer([])
    unmixing, rows = unmixing[is_shown][:, places], rows.filter(kept)

    data = (y[kept], design, rows["o"].to_numpy(), rows["weight"].to_numpy())
    with np.errstate(all="ignore"):
        fit, again = poisson(*data, len(free)), poisson(*(part[::-1] for part in data), len(free))
    if fit is None or again is None or not np.allclose(fit[0], again[0], rtol=1e-6, atol=1e-8):
        return None
    beta, influence, bread = fit
    ways = [dense.codes(*(rows[name] for name in way.split(","))) for way in case.cluster.split("+")]
    n_clusters, covariance = min(way.max() + 1 for way in ways), 0
    directions, back = np.linalg.qr(unmixing.T)
    for number in range(1, len(ways) + 1):
        for some in itertools.combinations(ways, number):
            sums = dense.dummies([dense.codes(*some)]).T @ influence @ directions
            covariance = covariance - (-1) ** number * sums.T @ sums * n_clusters / max(1, n_clusters - 1)
    covariance = back.T @ dense.without_negative_part(covariance, directions.T @ bread @ directions) @ back
    return Answer(
        terms=[case.terms[k] for k in itertools.compress(standing, is_shown)],
        beta=unmixing @ beta,
        errors=np.sqrt(np.abs(np.diag(covariance))),
        scale=np.linalg.norm(influence @ unmixing.T, axis=0),
        n_cells=len(rows),
        n_separated=int((used & ~kept & (y == 0)).sum()),
        n_clusters=n_clusters,
    )


def compare(seed):
    """What became of a case, and the details. Any exception but a refusal is left to the caller."""
    case = draw_case(seed)
    positive = case.rows.filter(pl.col("used"), pl.col("y") > 0)["y"]
    expected = answer(case) if len(positive) else Answer([])
    try:
        result = fit_case(case)
    except polyads_cli.PolyadsError as refusal:
        if expected and (not expected.terms or expected.n_clusters < 2):
            return "rightly refused", ""
        if "orders of magnitude" in str(refusal) and positive.max() > WIDEST_FITTED * positive.min():
            return "beyond double precision", ""
        return "wrongly refused" if expected else "no reference", str(refusal)
    if not result.converged:
        return "not converged", ""
    if expected is None:
        return "no reference", ""
    found = [c.term for c in result.coefficients], result.n_cells, result.concentration["separated_cells"]
    if found != (expected.terms, expected.n_cells, expected.n_separated):
        return "wrong", f"{found} for {expected}"
    for c, beta, error, scale in zip(result.coefficients, expected.beta, expected.errors, expected.scale, strict=True):
        if abs(c.estimate - beta) > TOLERANCE * scale + 1e-6 * abs(beta):
            return "wrong", f"{c.term} is {c.estimate} for {beta} ({error})"
        is_noise = error < 1e-4 * scale or scale < 1e-4 * max(abs(beta), 1 / np.abs(case.mixing).max())
        if not is_noise and abs((c.std_error or 0) - error) > TOLERANCE * error:
            return "wrong", f"the error of {c.term} is {c.std_error} for {error}"
    return "agrees", ""
