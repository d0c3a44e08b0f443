"""How often 95% intervals of polyads hold the truth, in undirected networks and where few clusters are treated.

    python scripts/cluster_coverage.py --draws 500
    python scripts/cluster_coverage.py --draws 200 undirected-budget

`mirrored` is the wrong way to fit an undirected network: both images of each link, as if they were two cells. The
`treated` designs have 164 origins, each with its own shock after the policy, and cluster on the origin.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

import polyads_cli

TRUTH = 0.5
Draw = tuple[pl.DataFrame, dict]


def undirected(rng: np.random.Generator, n: int, periods: int, level: float, mirrored: bool = False, **options) -> Draw:
    """The term is correlated with the effects of the nodes."""
    low, high = np.triu_indices(n, 1)
    node, pair = rng.normal(0, 0.5, (n, periods)), rng.normal(0, 0.5, (len(low), 1)) * (periods > 1)
    effects = node[low] + node[high] + pair
    x = 0.5 * effects + rng.normal(size=effects.shape)
    y = rng.poisson(level * np.exp(TRUTH * x + effects))
    link, t = np.indices(y.shape).reshape(2, -1)
    data = pl.DataFrame({"i": low[link], "j": high[link], "t": t, "y": y.ravel(), "x": x.ravel()})
    options |= {"dims": "i,j,t" if periods > 1 else "i,j", "formula": "y ~ x"}
    if mirrored:
        return pl.concat([data, data.with_columns(i="j", j="i")]), options | {"where": "i != j"}
    return data, options | {"undirected": "i,j"}


def treated(rng: np.random.Generator, n_treated: int) -> Draw:
    i, t = np.indices((164, 4)).reshape(2, -1)
    post = t >= 2
    x = (post & (i < n_treated)).astype(float)
    y = rng.poisson(20 * np.exp(TRUTH * x + rng.normal(0, 0.3, 164)[i] + rng.normal(0, 0.2, 164)[i] * post))
    return pl.DataFrame({"i": i, "t": t, "y": y, "x": x}), {"dims": "i,t", "formula": "y ~ x", "cluster": "i"}


DESIGNS: dict[str, Callable[[np.random.Generator], Draw]] = {
    "undirected": partial(undirected, n=60, periods=1, level=0.06),
    "mirrored": partial(undirected, n=60, periods=1, level=0.06, mirrored=True),
    "undirected-budget": partial(undirected, n=60, periods=1, level=0.06, max_polyads=10_000),
    "undirected-by-node": partial(undirected, n=60, periods=1, level=0.06, cluster="i"),
    "undirected-by-node-200": partial(undirected, n=200, periods=1, level=0.005, cluster="i"),
    "undirected-panel-32": partial(undirected, n=32, periods=4, level=0.15),
    "undirected-panel-80": partial(undirected, n=80, periods=4, level=0.06),
    "undirected-panel-80-by-pair": partial(undirected, n=80, periods=4, level=0.06, cluster="i,j"),
    **{f"treated-{n}": partial(treated, n_treated=n) for n in (4, 10, 30, 82)},
}


def outcome(design: str, seed: int) -> dict:
    data, options = DESIGNS[design](np.random.default_rng(seed))
    result = polyads_cli.fit(data, **options, seed=seed, threads=1)
    row = result.coefficients[0]
    codes = {warning.code for warning in result.warnings}
    warned = {"warned": bool(codes & {"few_clusters", "few_informing_clusters"}), "thin": "thin_evidence" in codes}
    covered = row.conf_low <= TRUTH <= row.conf_high
    return {"estimate": row.estimate, "error": row.std_error, "covered": covered, **warned}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=f"any of: {', '.join(DESIGNS)}")
    parser.add_argument("--draws", type=int, default=500)
    options = parser.parse_args()
    print("design,bias,spread,mean_error,coverage,warned_of_clusters,thin_evidence")
    for design in options.designs or DESIGNS:
        fits = pl.DataFrame([outcome(design, seed) for seed in range(options.draws)])
        bias, spread = fits["estimate"].mean() - TRUTH, fits["estimate"].std()
        figures = (bias, spread, *(fits[name].mean() for name in ("error", "covered", "warned", "thin")))
        print(design, *(f"{figure:.3f}" for figure in figures), sep=",", flush=True)


if __name__ == "__main__":
    main()
