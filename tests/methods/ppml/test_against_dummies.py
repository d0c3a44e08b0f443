"""PPML and its correction agree with regressions on dummies."""

import itertools
from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import polyads_cli
from tests.methods.ppml import dense

SHAPES = {2: (9, 8), 3: (6, 5, 4), 4: (4, 4, 3, 3)}
OTHER_EFFECTS = {
    2: ["i", "i + j", "region^j + i", "region^sector", "link + i"],
    3: ["i^t + j^t", "i + j + t", "i^j + t", "i^t + j^t + link", "region^t + i^j", "i^late + j", "j + age + i^j + i"],
    4: ["i^j + k^t", "i^k^t + j^k^t + i^j", "i^j^k + t"],
}
CLUSTERS = [None, "i", "i,j", "i+j", "link", "region,j", "region+j", "age+i+j"]
met = Counter()


def network(n_dims, seed, mean, amounts=False):
    rng, dims = np.random.default_rng(seed), {2: "ij", 3: "ijt", 4: "ijkt"}[n_dims]
    cells = dict(zip(dims, (grid.ravel() for grid in np.indices(SHAPES[n_dims])), strict=True))
    i, j, last = cells["i"], cells["j"], cells[dims[-1]]
    x, w, o = (
        rng.normal(size=len(i)),
        rng.normal(size=9)[i] * rng.normal(size=9)[j] * (last > 1),
        rng.normal(size=len(i)),
    )
    y = rng.poisson(mean * np.exp(0.4 * x + 0.3 * o + 0.5 * rng.normal(size=9)[i]))
    columns = {
        "x": x,
        "w": w,
        "o": 0.3 * o,
        "rare": 1.0 * (rng.random(len(i)) < 0.03),
        "seen": rng.random(len(i)) < 0.9,
    }
    groups = {"region": i // 3, "sector": j // 2, "link": np.minimum(i, j) * 10 + np.maximum(i, j)}
    groups |= {"late": last // 2, "age": (last + i) % 4}
    return dims, pl.DataFrame({**cells, "y": y * rng.gamma(2, size=len(y)) if amounts else y, **columns, **groups})


def grouped(frame, text, joiner):
    return [dense.codes(*(frame[name.strip()] for name in part.split(joiner))) for part in text.split("+")]


def check_against_dummies(n_dims, seed, mean, effects, cluster, mask, with_offset, amounts):
    dims, frame = network(n_dims, seed, mean, amounts)
    effects = effects or " + ".join("^".join(some) for some in itertools.combinations(dims, n_dims - 1))
    options = {"where": "seen"} if mask == "where" else {"absent": "unobserved"} if mask else {}
    formula = f"y ~ x + w + rare{' + offset(o)' * with_offset} | {effects}"
    rows = frame.filter("seen") if mask else frame
    asked = (rows if mask == "absent" else frame, list(dims), formula)
    terms = ["x", "w", "rare"]
    everywhere = rows.select(terms).to_numpy()
    rows = rows.filter(dense.in_use(rows["y"].to_numpy(), everywhere, grouped(rows, effects, "^")))
    x = rows.select(terms).to_numpy()
    estimable = dense.estimable(x, grouped(rows, effects, "^")) if len(rows) else [False]
    if not any(estimable):
        with pytest.raises(polyads_cli.NothingToEstimateError):
            polyads_cli.fit(*asked, method="ppml", **options)
        return
    if cluster and min(len(np.unique(way)) for way in grouped(rows, cluster, ",")) < 2:
        return
    result = polyads_cli.fit(*asked, method="ppml", cluster=cluster, tol=1e-7, **options)
    assert result.converged
    assert [c.term for c in result.coefficients] == list(itertools.compress(terms, estimable))
    assert result.n_cells == len(rows)

    groups, free = grouped(rows, effects, "^"), []
    for k in range(len(terms)):
        free += [k] * bool(dense.estimable(x[:, [*free, k]], groups)[-1])
    offset = rows["o"].to_numpy() if with_offset else None
    reference, shown = dense.Poisson(rows["y"].to_numpy(), x[:, free], groups, offset), np.array(estimable)[free]
    assert [c.estimate for c in result.coefficients] == pytest.approx(reference.beta[shown], rel=1e-6, abs=1e-7)
    default = result.concentration["clustered_on"].replace("cells", "^".join(dims)).replace("^", ",")
    expected, found = reference.robust(grouped(rows, cluster or default, ","))[np.ix_(shown, shown)], result.covariance
    expected = dense.without_negative_part(expected, reference.bread[np.ix_(shown, shown)])
    known = np.diag(expected) > 1e-12
    assert [c.std_error is not None for c in result.coefficients] == known.tolist()
    found, expected = np.array(found, float)[np.ix_(known, known)], expected[np.ix_(known, known)]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6 * np.abs(expected).max(initial=0))
    met.update(compared=1, cells=result.concentration["separated_cells"] > 0)
    met.update(dropped.reason for dropped in result.dropped)


@pytest.mark.slow
@pytest.mark.parametrize("n_dims", [2, 3, 4])
def test_ppml_agrees_with_statsmodels(n_dims):
    @settings(max_examples=45, phases=[Phase.generate])
    @given(
        st.integers(0, 10_000),
        st.sampled_from([0.4, 0.8, 3.0, 500.0]),
        st.none() | st.sampled_from(OTHER_EFFECTS[n_dims]),
        st.sampled_from(CLUSTERS),
        st.sampled_from([None, "where", "absent"]),
        st.booleans(),
        st.booleans(),
    )
    def check(seed, mean, effects, cluster, mask, with_offset, amounts):
        check_against_dummies(n_dims, seed, mean, effects, cluster, mask, with_offset, amounts)

    met.clear()
    check()
    assert met["compared"] >= 20
    assert met["cells"] and met["separated"], "No example had separated cells, or a separated term."


def three_way(seed, mean, masked):
    rng = np.random.default_rng(seed)
    i, j, t = (grid.ravel() for grid in np.indices((11, 9, 4)))
    x, w, o = rng.normal(size=(3, len(i)))
    y = rng.poisson(mean * np.exp(0.5 * x + 0.3 * o + 0.4 * rng.normal(size=(11, 4))[i, t]))
    frame = pl.DataFrame({"i": i, "j": j, "t": t, "y": y, "x": x, "w": w, "o": 0.3 * o})
    return frame.filter(rng.random(len(i)) < 0.85) if masked else frame


def dense_three_way(frame):
    groups = grouped(frame, "i^j + i^t + j^t", "^")
    rows = frame.filter(dense.in_use(frame["y"].to_numpy(), frame.select("x", "w").to_numpy(), groups))
    columns = [rows[name].to_numpy() for name in "ijty"]
    return dense.ThreeWay(*columns, rows.select("x", "w").to_numpy(), rows["o"].to_numpy()), dense.codes(*columns[:2])


def debiased(frame, variance, effects="", **options):
    formula = f"y ~ x + w + offset(o){effects}"
    return polyads_cli.fit(
        frame, "i,j,t", formula, method="debiased", variance=variance, absent="unobserved", **options
    )


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.generate])
@given(st.integers(0, 10_000), st.sampled_from([0.3, 1.0, 20.0]), st.booleans())
def test_the_correction_and_its_variances_agree_with_dense_matrices(seed, mean, masked):
    frame = three_way(seed, mean, masked)
    reference, pairs = dense_three_way(frame)
    for variance, expected in reference.with_leverage(pairs).items():
        result = debiased(frame, variance)
        assert result.concentration["leverage"] == "exact"
        assert result.uncorrected == pytest.approx(reference.beta, rel=1e-6, abs=1e-8)
        assert [c.estimate for c in result.coefficients] == pytest.approx(reference.debiased(), rel=1e-5, abs=1e-6)
        assert np.array(result.covariance) == pytest.approx(expected, rel=1e-4, abs=1e-6 * expected.max())


@pytest.mark.slow
@pytest.mark.parametrize("masked", [False, True])
def test_leverage_by_node_agrees_with_dense_matrices(masked, monkeypatch):
    monkeypatch.setattr("polyads_cli.methods.ppml.leverage.MOST_EXACT_EFFECTS", 0)
    frame = three_way(1, 2.0, masked)
    reference, pairs = dense_three_way(frame)
    for variance, expected in reference.with_leverage(pairs, reference.by_node).items():
        result = debiased(frame, variance)
        assert result.concentration["leverage"] == "approximate"
        assert np.array(result.covariance) == pytest.approx(expected, rel=1e-5, abs=1e-6 * expected.max())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "cluster"), [("i^t + j^t", None), ("i^t + j^t", "i,j"), ("i^j + t", None), ("i", None)]
)
def test_one_way_and_two_way_models_get_both_variances_of_leverage(effects, cluster):
    frame = three_way(2, 3.0, masked=True)
    frame = frame.filter(dense.in_use(frame["y"].to_numpy(), frame["x"].to_numpy(), grouped(frame, effects, "^")))
    groups, x = grouped(frame, effects, "^"), frame.select("x", "w").to_numpy()
    reference = dense.Poisson(frame["y"].to_numpy(), x, groups, frame["o"].to_numpy())
    (clusters,) = grouped(frame, "i,j" if cluster or "i^j" in effects else "i,j,t", ",")
    for variance, expected in reference.with_leverage(clusters).items():
        options = {"method": "ppml", "variance": variance, "absent": "unobserved", "cluster": cluster}
        result = polyads_cli.fit(frame, "i,j,t", f"y ~ x + w + offset(o) | {effects}", **options)
        assert [c.estimate for c in result.coefficients] == pytest.approx(reference.beta)
        assert np.array(result.covariance) == pytest.approx(expected, rel=1e-5, abs=1e-6 * expected.max())


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(st.integers(0, 10_000), st.sampled_from([None, "i,j,t", "i", "i,j+t"]), *[st.booleans()] * 3)
def test_an_undirected_table_agrees_with_one_row_for_each_link(seed, cluster, masked, with_offset, by_region):
    links = three_way(seed, 30.0, masked).filter(pl.col("i") < pl.col("j"), pl.len().over("i", "j") > 1)
    i, j, t, y = (links[name].to_numpy() for name in "ijty")
    group = np.arange(9) // 3 if by_region else np.arange(9)
    ends = np.eye(36)[4 * group[i] + t] + np.eye(36)[4 * group[j] + t]
    effects = np.column_stack([ends, dense.dummies([dense.codes(i, j)])])
    offset = links["o"].to_numpy() * with_offset
    reference = dense.Poisson(y, links.select("x", "w").to_numpy(), effects, offset)
    options = {"method": "ppml", "undirected": "i,j", "absent": "unobserved", "cluster": cluster}
    options |= {"nodes": {"i,j": pl.DataFrame({"i": range(9), "region": group})}} if by_region else {}
    formula = f"y ~ x + w{' + offset(o)' * with_offset}{' | i^j + i.region^t + j.region^t' * by_region}"
    result = polyads_cli.fit(links, "i,j,t", formula, **options)
    assert (result.n_cells, result.n_edges) == (len(links), (y > 0).sum())
    assert [c.estimate for c in result.coefficients] == pytest.approx(reference.beta, rel=1e-6, abs=1e-8)
    if cluster == "i":  # Links that share a node may be correlated.
        influence = reference.net * reference.score[:, None] @ reference.bread
        meet = (i[:, None] == i) | (i[:, None] == j) | (j[:, None] == i) | (j[:, None] == j)
        expected = influence.T @ meet @ influence * 9 / 8
    else:
        expected = reference.robust(grouped(links, cluster or "i,j", ","))
    expected = dense.without_negative_part(expected, reference.bread)
    known = np.diag(expected) > 1e-12
    assert [c.std_error is not None for c in result.coefficients] == known.tolist()
    assert np.diag(np.array(result.covariance, float))[known] == pytest.approx(np.diag(expected)[known], rel=1e-5)


def test_the_fitted_file_has_the_means_and_effects_of_the_cells_in_use(tmp_path):
    frame = three_way(4, 0.5, masked=True)
    path, options = tmp_path / "fitted.parquet", {"method": "ppml", "absent": "unobserved"}
    result = polyads_cli.fit(frame, "i,j,t", "y ~ x + w + offset(o)", fitted=path, **options)
    cells = pl.read_parquet(path).join(frame, on=["i", "j", "t", "y"]).sort("i", "j", "t")
    assert cells["fitted"].to_numpy() == pytest.approx(dense_three_way(frame)[0].mean, rel=1e-4)
    index = cells.select("x", "w").to_numpy() @ [c.estimate for c in result.coefficients] + cells["o"].to_numpy()
    effects = cells.select("effect_i^j", "effect_i^t", "effect_j^t")
    assert np.exp(index + effects.to_numpy().sum(axis=1)) == pytest.approx(cells["fitted"].to_numpy(), rel=1e-5)
    for name in effects.columns:
        assert cells.select(pl.col(name).std().over(name.removeprefix("effect_").split("^")).max()).item() < 1e-9
    assert "microdata" in {notice.code for notice in result.warnings}
    assert path.stat().st_mode & 0o077 == 0
