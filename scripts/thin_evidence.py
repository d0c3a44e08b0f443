"""How often 95% intervals hold the truth, by the two shares on which a fit warns of thin evidence.

    python scripts/thin_evidence.py --draws 2000

A draw is a full three-way panel of 6 to 24 nodes a side and 4 periods. The fixed effects have a standard deviation of
0.2 to 1.2, so that some draws are dominated by a few cells. `poisson` gets sparse counts; `gmm` gets amounts with gamma
noise, as in trade.
"""

import argparse

import numpy as np
import polars as pl

import polyads_cli

TRUTH = 1.0
SHARES = {
    "largest_cell_variance_share": [0, 0.05, 0.1, 0.15],
    "largest_polyad_information_share": [0, 0.01, 0.03, 0.1],
}


def draw(model: str, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    n, spread = rng.integers(6, 25), rng.uniform(0.2, 1.2)
    effects = sum(rng.normal(0, spread, shape) for shape in ((n, n, 1), (n, 1, 4), (1, n, 4)))
    x = rng.normal(0, 0.3, (n, n, 4))
    mean = np.exp(TRUTH * x + effects)
    y = rng.gamma(2, mean / 2) if model == "gmm" else rng.poisson(rng.uniform(0.2, 1) * mean / mean.mean())
    i, j, t = np.indices(x.shape).reshape(3, -1)
    return pl.DataFrame({"i": i, "j": j, "t": t, "y": y.ravel(), "x": x.ravel()})


def outcome(model: str, seed: int) -> dict | None:
    try:
        result = polyads_cli.fit(draw(model, seed), "i,j,t", "y ~ x", model=model, threads=1)
    except polyads_cli.NothingToEstimateError:
        return None
    row = result.coefficients[0]
    if not result.converged or row.std_error is None:
        return None
    warned = any(warning.code == "thin_evidence" for warning in result.warnings)
    shares = {name: result.concentration[name] for name in SHARES}
    return {"model": model, "covered": row.conf_low <= TRUTH <= row.conf_high, "warned": warned, **shares}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=2000, help="for each model")
    draws = parser.parse_args().draws
    outcomes = (outcome(model, seed) for model in ("poisson", "gmm") for seed in range(draws))
    fits = pl.DataFrame([found for found in outcomes if found])
    for name, bounds in SHARES.items():  # Each share becomes the lower bound of its band.
        fits = fits.with_columns(pl.Series(name, np.take(bounds, np.digitize(fits[name], bounds) - 1)))
    for name in (*SHARES, "warned"):
        table = fits.group_by("model", name).agg(fits=pl.len(), coverage=pl.mean("covered"))
        print(table.sort("model", name).write_csv(float_precision=3))


if __name__ == "__main__":
    main()
