"""Least squares on logs, dyadic errors, lags and the statistics of a fit, against regressions on dummies."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

from polyads_cli import UsageError, compare, fit
from tests.commands import codes, full_panel
from tests.methods.ppml import dense
from tests.prediction.by_hand import design_of

RANDOM = np.random.default_rng(3)
THREE_WAY = "i^j + i^t + j^t"
PANEL = full_panel(n=8, periods=6, mean=4).with_columns(weight=pl.Series(RANDOM.uniform(0.5, 2, 384)))


def estimates(result):
    return [c.estimate for c in result.coefficients]


def column(frame, *names):
    return frame.select(names).to_numpy().astype(float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "weights", "cluster", "not_nested"),
    [
        (THREE_WAY, None, None, 48 + 48 - 1),
        ("i^t + j", "weight", "i", 8),
        ("i^j[t] + t", "weight", "j", 6),
        ("i[t] + j", None, "j", 8 + 8),
        ("i", None, "i", 1),
    ],
)
def test_log_ols_is_least_squares_on_the_positive_cells(effects, weights, cluster, not_nested):
    formula = f"y ~ x + d:post + I(2 * x) + offset(0.5 * weight) | {effects}"
    result = fit(PANEL, "i,j,t", formula, method="log-ols", weights=weights, cluster=cluster)
    edges = PANEL.filter(pl.col("y") > 0).with_columns(dp=pl.col("d") * pl.col("post"))
    design = np.column_stack([column(edges, "x", "dp"), dense.basis(design_of(edges, effects))])
    outcome = np.log(edges["y"].to_numpy()) - 0.5 * edges["weight"].to_numpy()
    groups = edges[cluster].to_numpy() if cluster else dense.codes(edges["i"], edges["j"])
    theirs = sm.WLS(outcome, design, edges[weights].to_numpy() if weights else 1.0).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
    )
    n_groups, n = len(set(groups)), edges.height
    factor = n_groups / (n_groups - 1) * (n - 1) / (n - 2 - not_nested)
    assert estimates(result) == pytest.approx(theirs.params[:2], rel=1e-6)
    assert np.array(result.covariance) == pytest.approx(theirs.cov_params()[:2, :2] * factor, rel=1e-5)
    assert [(entry.term, entry.reason) for entry in result.dropped] == [("I(2 * x)", "collinear")]
    assert result.concentration["zeros_left_out"] == PANEL.height - edges.height > 0
    assert "zeros_left_out" in codes(result)


def test_log_ols_needs_no_covariate_of_a_zero_and_is_compared_only_by_name():
    edges = PANEL.filter(pl.col("y") > 0)
    assert estimates(fit(edges, "i,j,t", "y ~ x", method="log-ols")) == pytest.approx(
        estimates(fit(PANEL, "i,j,t", "y ~ x", method="log-ols"))
    )
    amounts = PANEL.with_columns(y=pl.col("y") / 3)
    assert list(compare(amounts, "i,j,t", "y ~ x").results) == ["ppml", "debiased"]
    assert list(compare(amounts, "i,j,t", "y ~ x", methods="log-ols,ppml").results) == ["log-ols", "ppml"]


def test_an_exact_log_linear_outcome_has_no_standard_error():
    exact = PANEL.with_columns(y=(0.3 * pl.col("x") + pl.col("w")).exp())
    (x,) = fit(exact, "i,j,t", "y ~ x", method="log-ols").coefficients
    assert (x.estimate, x.std_error) == (pytest.approx(0.3), None)


def test_dyadic_errors_join_every_two_cells_that_share_a_node():
    # The two ends have different sets of nodes, and a diagonal.
    panel = PANEL.with_columns(j=pl.col("j") + 2, y=pl.col("y") * (pl.col("x") * (pl.col("i") % 3 - 1)).exp())
    result = fit(panel, "i,j,t", "y ~ x | i^t + j^t", method="ppml", dyadic="i,j")
    theirs = dense.Poisson(panel["y"].to_numpy(), column(panel, "x"), design_of(panel, "i^t + j^t"))
    ends = panel.select("i", "j").to_numpy()
    share_a_node = (ends[:, None, :, None] == ends[None, :, None, :]).any(axis=(2, 3))
    influence = (theirs.net @ theirs.bread)[:, 0] * theirs.score
    assert result.covariance[0][0] == pytest.approx(influence @ share_a_node @ influence * 10 / 9, rel=1e-6)
    assert result.concentration["clusters"] == 10


def test_dyadic_errors_are_kept_by_auto_and_refused_by_the_conditional_methods():
    sparse = full_panel(n=32, periods=3, mean=0.15)
    chosen = fit(sparse, "i,j,t", "y ~ x", method="auto", dyadic="i,j")
    assert chosen.concentration["clustered_on"] == "dyadic i,j"
    for method in ("polyads", "cycles"):
        with pytest.raises(UsageError, match="cannot take --dyadic, as ppml and debiased can"):
            fit(PANEL, "i,j,t", "y ~ x", method=method, dyadic="i,j")


@pytest.mark.parametrize("seed", range(3))
def test_lags_and_leads_over_gaps_are_those_of_a_join(seed):
    panel = PANEL.filter(pl.Series(np.random.default_rng(seed).random(PANEL.height) < 0.9)).sample(
        fraction=1, shuffle=True, seed=seed
    )
    formula = "y ~ x + lag(x, 2) + lead(x) | i^t + j"
    result = fit(panel, "i,j,t", formula, method="ppml", absent="unobserved", where="t != 3")
    rows = panel.filter(pl.col("t") != 3)
    for name, steps in (("lagged", 2), ("led", -1)):
        rows = rows.join(panel.select("i", "j", pl.col("t") + steps, pl.col("x").alias(name)), on=["i", "j", "t"])
    y, x = rows["y"].to_numpy(), column(rows, "x", "lagged", "led")
    groups = [dense.codes(rows["i"], rows["t"]), dense.codes(rows["j"])]
    kept = dense.in_use(y, x, groups)
    theirs = dense.Poisson(y[kept], x[kept], [group[kept] for group in groups])
    assert estimates(result) == pytest.approx(theirs.beta, rel=1e-6)
    assert np.array(result.covariance) == pytest.approx(theirs.robust([np.arange(kept.sum())]), rel=1e-5)


@pytest.mark.parametrize("method", ["ppml", "debiased"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_fit_statistics_are_those_of_statsmodels(method, weights):
    result = fit(PANEL, "i,j,t", "y ~ x + offset(d) | i^t + j", method=method, weights=weights)
    y = PANEL["y"].to_numpy()
    options = {"offset": PANEL["d"].to_numpy(), "freq_weights": PANEL[weights].to_numpy() if weights else None}
    design = np.column_stack([PANEL["x"], dense.basis(design_of(PANEL, "i^t + j"))])
    full, null = (sm.GLM(y, own, sm.families.Poisson(), **options).fit(tol=1e-12) for own in (design, np.ones(len(y))))
    expected = [full.llf, 1 - full.llf / null.llf, np.corrcoef(y, full.mu)[0, 1] ** 2, y.mean()]
    assert list(result.fit_statistics.values()) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "cluster", "code", "named"),
    [
        ("ppml", None, "few_informing_clusters", "(i=big, j=5)"),
        ("log-ols", "link", "few_informing_clusters", "(link=big|5)"),
        ("debiased", None, "influential_pairs", "(i=big, j=5)"),
    ],
)
def test_show_values_names_the_clusters_that_carry_an_estimate(method, cluster, code, named):
    is_big = (pl.col("i") == 2) & (pl.col("j") == 5)
    panel = PANEL.with_columns(
        i=pl.col("i").cast(str).replace("2", "big"),
        z=pl.col("x") * pl.when(is_big).then(0).otherwise(1) + 30 * is_big * pl.col("post"),
    )
    options = {"method": method, "cluster": cluster, "define": {"link": "group(i, j)"} if cluster else {}}

    def message(**more):
        (found,) = [n.message for n in fit(panel, "i,j,t", "y ~ z", **options, **more).warnings if n.code == code]
        return found

    assert named in message(show_values=True).split("%")[0]
    assert "big" not in message() + message(show_values=True, min_units=2)
