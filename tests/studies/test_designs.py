"""Each design against its definition, drawn here the slow way where the product takes a short cut."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from polyads_cli.errors import UsageError
from polyads_cli.studies.designs import DESIGNS, Binary, Claims, FourWay, ThreeWay, TwoWay, build_design
from polyads_cli.studies.draws.paper import three_way_constant
from polyads_cli.studies.simulate import draw


def edge_list(design, seed):
    return pl.concat(draw(design, seed).blocks)


def assert_same_means(ours, theirs):
    """Rows are independent draws and columns are statistics."""
    assert np.abs(stats.ttest_ind(ours, theirs, equal_var=False).statistic).max() < 4


def full_three_way(design, rng):
    """The counts and covariate of the linked pairs, from the whole array."""
    n = design.size
    u, w, v = (rng.normal(0, 0.25, shape) for shape in ((n, n, 1), (n, 1, 5), (1, n, 5)))
    x = w + v + rng.standard_normal((n, n, 5)) / 4
    for t in range(1, 5):
        x[..., t] += x[..., t - 1] / 2
    mean = np.exp(three_way_constant(design) + x + u + w + v)
    if design.noise == "gamma-rate":
        mean = rng.gamma(0.1 * mean, 1 / 0.1)
    if design.noise == "gamma-shape":
        mean = rng.gamma(0.1, mean / 0.1)
    y = rng.poisson(mean) * (rng.random(mean.shape) >= design.delete)
    return y[y.any(axis=2)], x[y.any(axis=2)]


def panel_statistics(y, x):
    linked = y > 0
    columns = [np.ones(len(y)), linked, y, y == 1, linked.sum(axis=1) > 1, x, x * linked, x**2, x[:, 1] * x[:, 2]]
    # Within a pair, the covariate tells which period is positive; that is what identifies the coefficient.
    columns.append(((x - x.mean(axis=1, keepdims=True)) * linked).sum(axis=1))
    return np.column_stack(columns).sum(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters",
    [
        {"density": 0.02},
        {"density": 0.2},
        {"density": 0.03, "noise": "gamma-rate"},
        {"density": 0.05, "noise": "gamma-shape"},
        {"density": 0.1, "delete": 0.4},
    ],
    ids=str,
)
def test_three_way_has_the_distribution_of_the_full_array(parameters):
    design = ThreeWay(size=40, **parameters)
    rng = np.random.default_rng(1)
    frames = [edge_list(design, seed) for seed in range(300)]
    ours = [panel_statistics(*(frame[name].to_numpy().reshape(-1, 5) for name in "yx")) for frame in frames]
    assert_same_means(ours, [panel_statistics(*full_three_way(design, rng)) for _ in range(300)])
    edges = np.mean([(frame["y"] > 0).sum() for frame in frames])
    assert edges == pytest.approx(8000 * design.density * (1 - design.delete), rel=0.03)


def test_sparse_three_way_has_four_root_n_edges_across_its_blocks():
    frame = edge_list(ThreeWay(size=800, sparse=True), 0)
    assert (frame["y"] > 0).sum() == pytest.approx(4 * 3.2e6**0.5, rel=0.1)
    assert frame["i"].n_unique() > 790
    assert not frame.select("i", "j", "t").is_duplicated().any()


def full_four_way(n, rng):
    i, j, k, t = np.ogrid[1 : n + 1, 1 : n + 1, 1:4, 1:6]
    x = (abs(i - j) <= 5) * (k >= 1) * (t >= 3) * rng.random((n, n, 3, 5))
    effects = sum(rng.standard_normal(shape) for shape in ((1, n, 3, 5), (n, 1, 3, 5), (n, n, 1, 5), (n, n, 3, 1)))
    y = rng.poisson(np.exp(20 * x - 7 + effects))
    return y.ravel(), x.ravel()


@pytest.mark.slow
def test_four_way_has_the_distribution_of_the_full_array():
    def statistics(y, x):
        return [np.sum(part) for part in (x, y > 0, (y > 0) & (x == 0), (y > 1) & (x == 0), x * np.log1p(y))]

    rng = np.random.default_rng(1)
    frames = [edge_list(FourWay(size=30), seed) for seed in range(200)]
    ours = [statistics(frame["y"].to_numpy(), frame["x"].to_numpy()) for frame in frames]
    assert_same_means(ours, [statistics(*full_four_way(30, rng)) for _ in range(200)])


def test_four_way_shock_reaches_exactly_the_stated_cells():
    shocked = edge_list(FourWay(size=200, first_sector=2, first_period=4), 0).filter(pl.col("x") > 0)
    assert shocked.height == (200 * 11 - 30) * 2 * 2
    assert ((shocked["i"] - shocked["j"]).abs().max(), shocked["k"].min(), shocked["t"].min()) == (5, 2, 4)


def dummies(frame, *columns):
    return frame.select(columns).to_dummies().to_numpy()[:, 1:]


@pytest.mark.slow
def test_binary_has_its_density_and_is_a_logit():
    densities = [edge_list(Binary(density=0.1), seed)["y"].mean() for seed in range(100)]
    assert np.mean(densities) == pytest.approx(0.1, rel=0.04)
    frame = edge_list(Binary(size=80, density=0.5), 0)
    fit = sm.Logit(frame["y"].to_numpy(), np.column_stack([frame["x"], dummies(frame, "i", "j")])).fit(disp=0)
    assert abs(fit.params[0] - 1) < 3 * fit.bse[0]


@pytest.mark.slow
def test_two_way_has_its_edges_and_is_poisson_in_distance():
    network = draw(TwoWay(size=70, edges=2400), 0)
    edges = pl.concat(network.blocks)
    assert edges.height == pytest.approx(2400, rel=0.05)
    cells = network.nodes["i"].join(network.nodes["j"], how="cross").join(edges, on=["i", "j"], how="left")
    lat, lon, lat_j, lon_j = np.radians(cells.select("lat", "lon", "lat_right", "lon_right").to_numpy().T)
    km = 6371.0088 * np.arccos(np.sin(lat) * np.sin(lat_j) + np.cos(lat) * np.cos(lat_j) * np.cos(lon - lon_j))
    terms = np.column_stack([km, dummies(cells, "i", "j")])
    fit = sm.GLM(cells["y"].fill_null(0).to_numpy(), terms, family=sm.families.Poisson()).fit()
    assert abs(fit.params[0] + 0.002) < 3 * fit.bse[0]
    assert fit.pearson_chi2 / fit.df_resid == pytest.approx(1, abs=0.08)


def test_claims_has_the_size_of_the_papers_subsamples():
    frame = edge_list(Claims(share=0.04), 0)
    assert frame.height == pytest.approx(87_000, rel=0.2)
    assert frame["visits"].min() == 1
    assert (frame["post"] == (frame["t"] >= 15)).all()
    assert frame.unique("j")["treated"].mean() == pytest.approx(0.8, abs=0.05)
    assert frame.select("i", "j").n_unique() == frame.select("i", "j", "minutes", "same_city", "same_sex").n_unique()
    assert ((frame["minutes"] == 0) == frame["same_city"]).all()


def test_claims_has_the_columns_of_the_reference_file(shared_data):
    assert edge_list(Claims(share=0.005), 0).schema == pl.read_parquet(shared_data / "claims/share04.parquet").schema


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "records"])
def test_a_seed_fixes_the_draw(name):
    design = build_design(name, {})
    assert edge_list(design, 1).equals(edge_list(design, 1))
    assert not edge_list(design, 1).equals(edge_list(design, 2))


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("threeway", {}, "Did you mean 'three-way'"),
        ("three-way", {"share": 0.1}, "--share does not belong to the design three-way"),
        ("three-way", {"sparse": True, "density": 0.1}, "Leave out --density"),
        ("three-way", {"gamma": 1}, "--gamma needs --noise"),
        ("three-way", {"delete": 1}, "--delete takes a number between 0 and 1"),
        ("three-way", {"density": 0.99, "noise": "gamma-shape"}, "Lower --density"),
        ("two-way", {"size": 10, "edges": 90}, "at most half"),
        ("claims", {"share": 1e-5}, "fewer than two doctors"),
    ],
)
def test_impossible_designs_are_refused(name, parameters, message):
    with pytest.raises(UsageError, match=message):
        draw(build_design(name, parameters), 0)
