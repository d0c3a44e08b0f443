"""Seeded small networks, each in two forms: the tables that a user would pass, and dense arrays for the brute force."""

import dataclasses
import functools
import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl
import pytest

import polyads_cli
from polyads_cli.errors import NothingToEstimateError
from tests import brute_force

DIMS = ("i", "j", "t", "k", "m")
SOURCES = ("panel", "table", "features", "factors")
MASKS = ("where", "diagonal", "absent", "null_count", "null_covariate")
TOLERANCE = 1e-7


@dataclass(frozen=True)
class Recipe:
    """What a case is made of. `source` says how the covariates reach the product; `level` is the typical count."""

    shape: tuple
    seed: int = 0
    level: float = 1.5
    model: str = "poisson"
    floor: int = 0
    effects: tuple = None
    source: str = "panel"
    masks: tuple = ()
    offset: bool = False
    cluster: tuple = ()
    balanced: bool = False
    unlinked: float = 0.0
    ways: tuple = ()
    """Ways of clustering, each a tuple of dims, of groups such as "i.g" and "i.h", or of the column "pair"."""
    undirected: bool = False


@dataclass(frozen=True)
class Case:
    data: pl.DataFrame
    options: dict
    dense: dict

    def fit(self, **options):
        return polyads_cli.fit(self.data, **(self.options | options))

    @functools.cached_property
    def answer(self):
        return brute_force.fit(**self.dense)


def long_table(dims, **columns):
    """One row per cell of some dense arrays, with NaN as null."""
    shape = np.broadcast_shapes(*(np.shape(column) for column in columns.values()))
    ids = {dim: nodes.ravel() for dim, nodes in zip(dims, np.indices(shape), strict=True)}
    flat = {name: np.broadcast_to(column, shape).flatten() for name, column in columns.items()}
    return pl.DataFrame(ids | flat, nan_to_null=True)


def formula_of(terms, dims, effects=None):
    def name(axis):
        return dims[axis] if isinstance(axis, int) else f"{dims[axis[0]]}.g"

    after_bar = " | " + " + ".join("^".join(map(name, effect)) for effect in effects) if effects else ""
    return "y ~ " + " + ".join(terms) + after_bar


def panel(y, terms, effects=None, model="poisson"):
    """A case with a row for every cell."""
    dims = DIMS[: y.ndim]
    options = {"dims": dims, "formula": formula_of(terms, dims, effects), "model": model}
    dense = {"y": y.astype(float), "terms": terms, "dims": dims, "effects": effects, "model": model}
    return Case(long_table(dims, y=y, **terms), options, dense)


def on_axes(draw, shape, axes):
    """Random values that vary along some axes only."""
    return draw(size=[size if axis in axes else 1 for axis, size in enumerate(shape)])


def fixed_effects(rng, shape, effects=None, spread=0.5):
    effects = effects or list(itertools.combinations(range(len(shape)), len(shape) - 1))
    return sum(on_axes(rng.normal, shape, effect) for effect in effects) * spread / np.sqrt(len(effects))


def _factor_terms(rng, shape, dims):
    """Terms that are products of node attributes and of a table on all dims but the last, as in a DiD."""
    last = len(shape) - 1
    sizes = [on_axes(rng.normal, shape, [axis]) for axis in range(len(shape))]
    flags = [on_axes(lambda size: np.arange(max(size)).reshape(size) % 2, shape, [axis]) for axis in range(len(shape))]
    gap = on_axes(rng.normal, shape, range(last))
    nodes = {dim: long_table([dim], a=sizes[k].ravel(), on=flags[k].ravel()) for k, dim in enumerate(dims)}
    mixed = ":".join([f"{dims[0]}.on", *(f"{dim}.a" for dim in dims[1:last]), f"{dims[last]}.on"])
    terms = {
        f"gap:{dims[last]}.on": gap * flags[last],
        mixed: functools.reduce(np.multiply, [flags[0], *sizes[1:last], flags[last]]),
    }
    return terms, {"nodes": nodes, "table": [long_table(dims[:last], gap=gap[..., 0])]}


def _counts(rng, recipe, index):
    mean = recipe.level * np.exp(index)
    if recipe.unlinked:
        mean = mean * (on_axes(rng.random, recipe.shape, range(len(recipe.shape) - 1)) > recipe.unlinked)
    y = rng.poisson(mean).astype(float)
    return y * rng.gamma(4, 0.25, y.shape) if recipe.model == "gmm" else y


def _mirrored(array):
    """The upper triangle of the first two axes, on both sides of the diagonal."""
    nodes = np.indices(array.shape)
    return np.where(nodes[0] < nodes[1], array, array.swapaxes(0, 1))


def _with_groups(recipe, options):
    """Adds the groups of nodes and the column "pair" to `options`, and returns what the brute force needs of them."""
    rng, shape, dims = np.random.default_rng([recipe.seed, 2]), recipe.shape, options["dims"]
    labels, groups, files = dict(zip(dims, np.indices(shape), strict=True)), {}, options.setdefault("nodes", {})
    for axis, dim in enumerate(dims):
        if not (recipe.undirected and axis == 1):  # both ends have the same nodes
            codes = {"g": rng.permutation(shape[axis]) % 2, "h": rng.permutation(shape[axis]) * 2 // 3}
        table = long_table([dim], **codes)
        files[dim] = files[dim].join(table, on=dim) if dim in files else table
        labels |= {f"{dim}.{name}": column[labels[dim]] for name, column in codes.items()}
        groups[axis] = codes["g"]
    pair = rng.integers(0, shape[0] * shape[1] // 2, shape[:2])
    pair = _mirrored(pair) if recipe.undirected else pair
    labels["pair"] = pair[labels["i"], labels["j"]]
    if any("pair" in way for way in recipe.ways):
        options["table"].append(long_table(dims[:2], pair=pair))

    def clusters_of(way):
        if recipe.undirected and way == ("i",):
            return [labels["i"], labels["j"]]
        joined = functools.reduce(lambda a, b: a * (b.max() + 1) + b, [labels[key] for key in way])
        return [np.minimum(joined, joined.swapaxes(0, 1)) if recipe.undirected else joined]

    if recipe.ways:
        options["cluster"] = "+".join("^".join(way) for way in recipe.ways)
    return {"groups": groups, "ways": [clusters_of(way) for way in recipe.ways]}


@functools.cache
def build(recipe):
    rng, shape = np.random.default_rng(recipe.seed), recipe.shape
    dims, nodes = DIMS[: len(shape)], np.indices(shape)
    mirror = _mirrored if recipe.undirected else np.asarray
    if recipe.source == "factors":
        terms, options = _factor_terms(rng, shape, dims)
        columns = {}
    else:
        terms, options = {"x": rng.normal(size=shape), "d": (rng.random(shape) < 0.3).astype(float)}, {"table": []}
        terms = {name: mirror(x) for name, x in terms.items()}
        columns = dict(terms)
    index = sum(beta * x for beta, x in zip((0.4, -0.3), terms.values(), strict=True))
    index = index + fixed_effects(rng, shape, recipe.effects)
    offset = None
    if recipe.offset:
        columns["size"] = mirror(rng.uniform(0.5, 2, shape))
        offset = np.log(columns["size"])
        index = index + offset
    y = mirror(_counts(rng, recipe, index))

    hidden = {mask: mirror(rng.random(shape) < 0.3 / 2 ** len(shape)) & (mask in recipe.masks) for mask in MASKS}
    hidden["diagonal"] = (nodes[0] == nodes[1]) & ("diagonal" in recipe.masks or recipe.undirected)
    conditions = ["i != j"] if "diagonal" in recipe.masks else []
    if "where" in recipe.masks:
        columns["open"] = 1.0 - hidden["where"]
        conditions.append("open > 0")
    if conditions:
        options["where"] = " and ".join(conditions)
    y[hidden["null_count"]] = np.nan

    has_row = ~hidden["absent"]
    if "absent" in recipe.masks:
        options["absent"] = "unobserved"
    elif recipe.source != "panel":
        has_row = ~(y < max(recipe.floor, 1e-300))
    if recipe.undirected:  # listed once or both ways round
        has_row &= nodes[0] != nodes[1] if recipe.seed % 2 else nodes[0] < nodes[1]
        options["undirected"] = "i,j"
    if recipe.source == "panel":
        columns["x"] = np.where(hidden["null_covariate"], np.nan, columns["x"])
    else:
        hidden["null_covariate"][:] = False
    data = long_table(dims, y=y, **(columns if recipe.source == "panel" else {})).filter(has_row.ravel())
    if recipe.model != "gmm":
        data = data.with_columns(pl.col("y").cast(pl.Int64))
    if recipe.source == "features":
        options["features"] = lambda cells: pl.DataFrame(
            {name: column[tuple(cells[dim].to_numpy() for dim in dims)] for name, column in columns.items()}
        )
    elif recipe.source != "panel" and columns:
        options["table"].append(long_table(dims, **columns))

    ids = {dim: data[dim].to_numpy() for dim in dims}
    ids |= dict.fromkeys("ij", np.append(ids["i"], ids["j"])) if recipe.undirected else {}
    listed = [np.isin(nodes[axis], ids[dim]) for axis, dim in enumerate(dims)]
    y[np.any(list(hidden.values()), axis=0) | ~np.all(listed, axis=0)] = np.nan
    options |= {
        "dims": dims,
        "formula": formula_of([*terms, *(["offset(log(size))"] if recipe.offset else [])], dims, recipe.effects),
        "model": recipe.model,
        "min_count": recipe.floor,
        "cluster": [dims[axis] for axis in recipe.cluster],
        "weighting": "balanced" if recipe.balanced else "equal",
    }
    shared = {
        name: getattr(recipe, name) for name in ("effects", "model", "floor", "cluster", "balanced", "undirected")
    }
    if recipe.ways or any(isinstance(axis, tuple) for effect in recipe.effects or () for axis in effect):
        shared |= _with_groups(recipe, options)
    return Case(data, options, {"y": y, "terms": terms, "dims": dims, "offset": offset, **shared})


def random_recipe(seed):
    """Any combination of the features, with sizes and densities at which there is usually something to estimate."""
    rng = np.random.default_rng([seed, 1])

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def some_axes():
        return tuple(sorted(rng.choice(n_axes, rng.integers(1, n_axes), replace=False).tolist()))

    n_axes = pick([2, 3, 3, 4])
    low, high = {2: (6, 12), 3: (4, 7), 4: (3, 5)}[n_axes]
    model = pick(["poisson", "poisson", "poisson", "logit", "gmm"])
    effects = tuple(dict.fromkeys(some_axes() for _ in range(rng.integers(1, 4)))) if rng.random() < 0.55 else None
    if model == "logit" and n_axes == 4:
        effects = effects or ((0, 1), (1, 2), (0, 2, 3))  # an active box of 16 links is too rare in a small array
    floor = pick([0, 0, 0, 1, 3]) if model == "poisson" else 0
    source = pick(SOURCES)
    recipe = Recipe(
        shape=tuple(rng.integers(low, high + 1, n_axes).tolist()),
        seed=seed,
        level=0.7 if model == "logit" else pick([0.35, 1, 3]) * (n_axes - 1) + floor * n_axes,
        model=model,
        floor=floor,
        effects=effects,
        source=source,
        masks=tuple(mask for mask in MASKS if rng.random() < 0.25 and (source == "panel" or mask != "null_covariate")),
        offset=bool(rng.random() < 0.3),
        cluster=some_axes() if rng.random() < 0.35 else (),
        balanced=bool(model != "gmm" and rng.random() < 0.4),
        unlinked=pick([0, 0.15]) if n_axes < 4 else 0,
    )
    if model == "logit" and n_axes == 3 and effects is None:
        return dataclasses.replace(recipe, shape=tuple(size + 4 for size in recipe.shape))
    if recipe.cluster and all(recipe.shape[axis] <= 3 for axis in recipe.cluster):  # too few clusters are refused
        shape = tuple(4 if axis in recipe.cluster else size for axis, size in enumerate(recipe.shape))
        return dataclasses.replace(recipe, shape=shape)
    return recipe


def random_layout(seed):
    """A random recipe with, in any combination, effects on groups, clusters of any kind, and undirected links."""
    recipe, rng = random_recipe(1000 + seed), np.random.default_rng([seed, 3])
    n_axes = len(recipe.shape)
    dims, shape = DIMS[:n_axes], tuple(size + (n_axes < 4) for size in recipe.shape)
    undirected, effects = seed % 5 < 2, recipe.effects

    def pick(choices):
        return choices[rng.integers(len(choices))]

    if rng.random() < 0.45:  # an effect that keeps some axes, groups some and ignores the rest
        parts = [pick([[axis], [(axis,)], [(axis,)], []]) for axis in range(n_axes)]
        parts[seed % n_axes] = [(seed % n_axes,)]
        effects = (*(effects or [(axis,) for axis in range(min(n_axes - 1, 2))]), tuple(itertools.chain(*parts)))
    if undirected:
        swap = {0: 1, 1: 0, (0,): (1,), (1,): (0,)}
        effects = effects and (*effects, *(tuple(swap.get(axis, axis) for axis in effect) for effect in effects))
        effects = effects and tuple({frozenset(effect): effect for effect in effects}.values())
        ends = {2: 12, 3: 8, 4: 6}[n_axes] + 3 * (recipe.model == "logit" and n_axes == 3)
        shape = (ends, ends, *(min(size, 4) for size in shape[2:]))
        menu = [[], [], [], [("i",)], [("pair",)], [("i.h", "j.h")], [("i", "j")]]
        menu += [[("i", "j")], [("i", "j"), ("t",)], [("pair", "t")]] * (n_axes > 2)
        ways, source = pick(menu), recipe.source.replace("factors", "table")
    else:
        keys = [[(), (dim,), (f"{dim}.h",), (f"{dim}.h", f"{dim}.g")] for dim in dims]
        ways = [tuple(itertools.chain(*map(pick, keys))) for _ in range(pick([0, 1, 1, 2, 2, 3]))]
        ways, source = [way or ("pair",) for way in ways], recipe.source
    if any(key in dims[2:] for way in ways for key in way):  # too few clusters are refused
        shape = (*shape[:2], *(max(size, 4) for size in shape[2:]))
    changes = {"shape": shape, "effects": effects, "ways": tuple(dict.fromkeys(ways)), "source": source}
    return dataclasses.replace(recipe, cluster=(), undirected=undirected, **changes)


def estimates(result):
    return np.array([coefficient.estimate for coefficient in result.coefficients])


def std_errors(result):
    return np.array([coefficient.std_error for coefficient in result.coefficients], dtype=float)


def reasons(result):
    return {dropped.term: dropped.reason for dropped in result.dropped}


def assert_same_covariance(found, expected, tolerance=TOLERANCE):
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.array(found, dtype=float) / scale, np.array(expected) / scale, rtol=0, atol=tolerance)


def definiteness(answer, variance):
    """1 if a variance is positive definite, -1 if it has a negative direction, 0 if rounding could decide."""
    scale = np.sqrt(np.diag(answer.unshared))
    if (scale < 1e-8 * np.sqrt(np.diag(answer.inverse_hessian))).any() and answer.dispersion < 1e-12:
        return 0
    smallest = np.linalg.eigvalsh(getattr(answer, variance) / np.outer(*[np.maximum(scale, 1e-150)] * 2))[0]
    return int(np.sign(smallest)) if abs(smallest) > 1e-5 else 0


def assert_agrees(case, **options):
    """The product reports what the brute force finds. Returns the product's result, if there is one."""
    answer = case.answer
    if not answer.terms:
        with pytest.raises(NothingToEstimateError):
            case.fit(**options)
        return None
    result = case.fit(**options)
    assert result.converged
    assert result.n_polyads == answer.n_polyads
    assert reasons(result) == answer.dropped
    assert tuple(coefficient.term for coefficient in result.coefficients) == answer.terms
    resolution = np.minimum(np.sqrt(np.diag(answer.inverse_hessian)) + np.sqrt(np.diag(answer.cells)), 1)
    np.testing.assert_allclose(
        estimates(result) / resolution, answer.estimates / resolution, rtol=TOLERANCE, atol=TOLERANCE
    )
    if case.dense["model"] == "poisson":
        assert result.dispersion == pytest.approx(answer.dispersion, rel=TOLERANCE, abs=1e-10)

    concentration = result.concentration
    assert concentration["polyads_in_use"] == answer.n_polyads
    for name in ("informative_polyads", "decided_polyads", "max_polyads_on_a_cell"):
        assert concentration[name] == getattr(answer, name), name
    share = concentration["largest_polyad_information_share"]
    assert share == pytest.approx(answer.largest_polyad_information_share, rel=1e-6)

    if definiteness(answer, "cells") > 0:
        asked = options.get("variance", "pairs")
        if definiteness(answer, asked):
            assert result.variance == (asked if definiteness(answer, asked) > 0 else "cells")
        if definiteness(answer, result.variance):
            assert_same_covariance(result.covariance, getattr(answer, result.variance))
            np.testing.assert_allclose(std_errors(result) ** 2, np.diag(result.covariance), rtol=1e-12)
        share = concentration["largest_cell_variance_share"]
        assert share == pytest.approx(answer.largest_cell_variance_share, rel=1e-6)
    return result
