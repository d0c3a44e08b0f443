"""`--what-if` and `--hold`: the means against dummies, and the standard error against differences and draws."""

import json

import numpy as np
import polars as pl
import pytest

from polyads_cli import DataError, NothingToEstimateError, UsageError, compare, fit
from tests.commands import codes, full_panel, invoke
from tests.prediction.by_hand import before_and_after, on_rows

RANDOM = np.random.default_rng(5)
THREE_WAY = "i^j + i^t + j^t"
PANEL = full_panel(n=7, periods=4, mean=1.2).with_columns(
    rta=((pl.col("i") * 3 + pl.col("j")) % 5 < pl.col("t")).cast(pl.Int8),
    size=pl.Series(RANDOM.uniform(1, 3, 196)),
    weight=pl.Series(RANDOM.uniform(0.5, 2, 196)),
)
# Gaps leave edges that the effects fit exactly, and pairs that have no edge.
GAPS = PANEL.filter(pl.Series(RANDOM.random(196) < 0.75), (pl.col("i") != pl.col("j")) | (pl.col("t") == 3))
FORMULA = "y ~ rta + x + rta:x + offset(log(size))"
CHANGES = {"rta": "rta * (i > 3)", "size": "ifelse(j == 0, 2 * size, size)"}


def index_of(frame, beta):
    rta, x = frame["rta"].to_numpy(), frame["x"].to_numpy()
    return np.column_stack([rta, x, rta * x]) @ beta + np.log(frame["size"].to_numpy())


def assert_as_by_hand(result, frame, effects, hold, weights=1.0):
    changed = frame.with_columns(
        rta=pl.col("rta") * (pl.col("i") > 3), size=pl.when(j=0).then(2 * pl.col("size")).otherwise("size")
    )
    is_changed = ((changed["rta"] != frame["rta"]) | (changed["size"] != frame["size"])).to_numpy()

    def means(beta):
        return before_and_after(frame, effects, index_of(frame, beta), index_of(changed, beta), hold, weights)

    def change(beta):
        before, after = means(beta)
        return (after - before)[is_changed].sum()

    beta = np.array([c.estimate for c in result.coefficients])
    before, after = means(beta)
    assert on_rows(frame, result.fitted, "fitted") == pytest.approx(before, rel=1e-5, abs=1e-9)
    assert on_rows(frame, result.fitted, "what_if") == pytest.approx(after, rel=1e-5, abs=1e-9)
    gradient = np.array([(change(beta + step) - change(beta - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    error = np.sqrt(gradient @ np.array(result.covariance) @ gradient)
    expected = [before[is_changed].sum(), after[is_changed].sum(), change(beta), error]
    assert list(result.what_if["changed_cells"].values()) == pytest.approx(expected, rel=1e-5)
    assert [result.what_if["before"], result.what_if["after"]] == pytest.approx([before.sum(), after.sum()], rel=1e-6)
    assert result.what_if["std_error"] == (None if hold else result.what_if["changed_cells"]["std_error"])


@pytest.mark.parametrize("hold", [None, "i^t + j^t"])
@pytest.mark.parametrize(
    "method", ["ppml", "debiased", "polyads", "auto", pytest.param("cycles", marks=pytest.mark.slow)]
)
def test_under_every_method_the_effects_are_solved_at_its_estimate(method, hold):
    plain = fit(PANEL, "i,j,t", FORMULA, method=method)
    result = fit(PANEL, "i,j,t", FORMULA, method=method, what_if=CHANGES, hold=hold, fitted=True)
    assert result.coefficients == plain.coefficients
    assert_as_by_hand(result, PANEL, THREE_WAY, hold)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effects", "hold", "weights"),
    [
        (THREE_WAY, None, None),
        (THREE_WAY, "i^t", None),
        ("i^j + t", "j^t + i", None),
        ("i[t] + j", "j", None),
        ("i^t + j", None, "weight"),
        ("i^t + j", "i^t + j", "weight"),
    ],
)
def test_gaps_weights_slopes_and_held_effects_that_the_model_lacks(effects, hold, weights):
    options = {"absent": "unobserved", "weights": weights, "what_if": CHANGES, "hold": hold, "fitted": True}
    result = fit(GAPS, "i,j,t", f"{FORMULA} | {effects}", method="ppml", **options)
    assert_as_by_hand(result, GAPS, effects, hold, GAPS[weights].to_numpy() if weights else 1.0)
    if effects == THREE_WAY:
        assert result.fitted["effect_i^j"].null_count() > 0
        assert result.what_if["before"] == pytest.approx(GAPS["y"].sum())


@pytest.mark.parametrize("hold", [None, "i^t"])
def test_an_undirected_link_counts_once(hold):
    links = PANEL.filter(pl.col("i") < pl.col("j"))
    options = {"undirected": "i,j", "what_if": "rta=0", "hold": hold, "fitted": True, "method": "ppml"}
    result = fit(links, "i,j,t", "y ~ rta | i^t + j^t", **options)
    frame = result.fitted.join(links.select("i", "j", "t", "rta"), on=["i", "j", "t"])
    treated = frame.filter(rta=1)
    assert result.what_if["before"] == pytest.approx(links["y"].sum())
    assert result.what_if["changed_cells"]["after"] == pytest.approx(treated["what_if"].sum())
    if hold:
        ends = pl.concat([frame, frame.with_columns(i="j")]).group_by("i", "t").sum()
        assert ends["what_if"].to_list() == pytest.approx(ends["fitted"].to_list())
        return
    (rta,) = result.coefficients  # The total of the treated is that of their counts, and moves with the coefficient.

    def change(beta):
        held = fit(links, "i,j,t", f"y ~ offset({beta} * rta) | i^t + j^t", **options)
        return held.what_if["change"]

    slope = (change(rta.estimate + 1e-4) - change(rta.estimate - 1e-4)) / 2e-4
    assert result.what_if["std_error"] == pytest.approx(abs(slope) * rta.std_error, rel=1e-4)


@pytest.mark.slow
def test_the_interval_covers_the_true_change():
    random = np.random.default_rng(0)
    i, t = (grid.ravel() for grid in np.indices((80, 6)))
    treated = (i < 40) & (t >= 3)
    base = np.exp(random.normal(1, 0.5, 80)[i] + 0.1 * t)
    frame = pl.DataFrame({"i": i, "t": t, "treated": treated})
    truth = (base * (1 - np.exp(0.2)))[treated].sum()
    errors = []
    for _ in range(150):
        counts = frame.with_columns(y=random.poisson(base * np.exp(0.2 * treated)))
        found = fit(counts, "i,t", "y ~ treated", method="ppml", variance="robust", cluster="i", what_if="treated=0")
        errors.append((found.what_if["change"] - truth) / found.what_if["std_error"])
    assert abs(np.mean(errors)) < 0.25  # Three standard errors of each figure.
    assert 0.83 < np.std(errors) < 1.17


def test_a_separated_term_that_does_not_change_leaves_its_zeros_at_zero():
    panel = PANEL.with_columns(s=(pl.col("y") == 0) & (pl.col("x") > 0.5))
    options = {"method": "debiased", "what_if": "rta=0"}
    result = fit(panel, "i,j,t", "y ~ rta + x + s", **options)
    without = fit(panel, "i,j,t", "y ~ rta + x", where="not s", **options)
    assert result.what_if["changed_cells"] == pytest.approx(without.what_if["changed_cells"], rel=1e-5)
    with pytest.raises(NothingToEstimateError, match=r"s \(separated\)"):
        fit(panel, "i,j,t", "y ~ rta + x + s", method="ppml", what_if="s=false")


def test_a_term_without_an_estimate_cannot_change_and_the_fit_is_kept(tmp_path):
    PANEL.write_parquet(data := tmp_path / "d.parquet")
    flags = ["--dims", "i,j,t", "--formula", "y ~ d + d:post", "--method", "ppml", "--format", "json"]
    done = invoke("fit", data, *flags, "--what-if", "d=0")
    saved = json.loads(done.stdout)
    assert (done.exit_code, saved["what_if"], saved["coefficients"][0]["term"]) == (4, None, "d:post")
    assert "d (absorbed)" in done.stderr
    assert saved["warnings"][-1]["code"] == "means_failed"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"hold": "i^t"}, UsageError, "without --what-if"),
        ({"what_if": "x=0", "hold": "i^year"}, UsageError, "no dim and in no fixed effect"),
        ({"what_if": "x=0", "hold": "i[t]"}, UsageError, "Only totals"),
        ({"what_if": "x=0", "hold": "i * t"}, UsageError, r"as in i\^t"),
        ({"what_if": ["x=0", "x=1"]}, UsageError, "twice"),
        ({"what_if": "x=y"}, UsageError, "count"),
        ({"what_if": "x=0", "model": "logit", "method": "polyads"}, UsageError, "logit has none"),
        ({"what_if": "x=0", "min_count": 2, "method": "polyads"}, UsageError, "hides some"),
        ({"what_if": "x=0", "method": "log-ols"}, UsageError, "--method ppml"),
        ({"what_if": "x=log(x)"}, DataError, "infinite or NaN"),
        ({"what_if": "x=1e6"}, DataError, "units"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        fit(PANEL, "i,j,t", "y ~ x", **({"method": "ppml"} | options))


def test_a_what_if_that_changes_nothing_says_so():
    result = fit(PANEL, "i,j,t", "y ~ x", method="ppml", what_if="x=x")
    assert ("nothing_changed" in codes(result), result.what_if["change"]) == (True, 0)


@pytest.mark.parametrize(
    ("formula", "change", "reason"),
    [
        ("y ~ x", "x=ifelse(i < 3, 0, x)", None),
        ("y ~ x", "x=0", None),
        ("y ~ x", "x=ifelse(i == 7654321, 0, x)", "that it changes"),
        ("y ~ x", "x=ifelse(i == 7654321, x, 0)", "leaves alone"),
        ("y ~ x + x:I(i < 2)", "x=0", "withheld term"),
    ],
)
def test_totals_obey_min_units(formula, change, reason):
    panel = PANEL.with_columns(i=pl.col("i").replace(6, 7654321))
    result = fit(panel, "i,j,t", formula, method="ppml", what_if=change, min_units=3)
    assert "7654321" not in json.dumps(result.to_dict()) + str(result)
    if reason:
        assert reason in result.what_if["withheld"]
        assert {result.what_if[name] for name in ("before", "after", "change", "std_error", "changed_cells")} == {None}
    else:
        assert result.what_if["std_error"] > 0


def test_a_config_and_a_comparison_take_a_what_if(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PANEL.write_parquet("d.parquet")
    config = 'data = "d.parquet"\ndims = "i,j,t"\nformula = "y ~ rta"\nmethod = "ppml"\n[what_if]\nrta = 0\n'
    (tmp_path / "c.toml").write_text(config, encoding="utf-8")
    saved = json.loads(invoke("fit", "--config", "c.toml", "--format", "json").stdout)
    assert invoke("describe", "--config", "c.toml").exit_code == 0
    both = compare(PANEL, "i,j,t", "y ~ rta", methods="log-ols,debiased,ppml", what_if={"rta": 0}, fitted=True).results
    assert both["ppml"].what_if == saved["what_if"] != both["debiased"].what_if
    assert (both["log-ols"].what_if, both["debiased"].fitted) == (None, None)
    assert both["ppml"].fitted["what_if"].sum() == pytest.approx(saved["what_if"]["after"])
