"""The chain and its estimate agree with a listing of every table that has the observed margins."""

import itertools
import math
from collections import Counter

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp, softmax
from scipy.stats import chisquare

import polyads_cli
from polyads_cli.methods.cycles import method
from polyads_cli.methods.cycles.worms import Events, WormScratch, run_round


def tables_like(y, seen, links):
    """Every table with the margins of y, on the cells that are seen."""

    def splits(pair):
        most = [min(y[pair].sum(), 1 if links else 99) * is_seen for is_seen in seen[pair]]
        return [split for split in itertools.product(*(range(m + 1) for m in most)) if sum(split) == y[pair].sum()]

    rows = []
    for i in range(len(y)):
        options = np.array(list(itertools.product(*(splits((i, j)) for j in range(y.shape[1])))))
        rows.append(options[(options.sum(axis=1) == y[i].sum(axis=0)).all(axis=1)])
    tables = np.array(list(itertools.product(*rows)))
    return tables[(tables.sum(axis=1) == y.sum(axis=0)).all(axis=(1, 2))]


def chain_on(y, seen, index, links, seed):
    """The table after each round."""
    n_i, n_j, n_periods = y.shape
    pair, colours = (np.repeat(a.ravel(), y.ravel()).astype(np.uint32) for a in np.indices((n_i * n_j, n_periods)))
    ends = np.array([(i, n_i + j) for i in range(n_i) for j in range(n_j)], np.uint32)
    x, total = index.reshape(-1, n_periods, 1), np.zeros(1)
    events = Events(pair, ends, x, np.bincount(colours, minlength=n_periods), n_i + n_j, links)
    scratch, odds, rng = (
        WormScratch.of(events, colours),
        np.exp(x[..., 0]) * seen.reshape(-1, n_periods),
        np.random.default_rng(seed),
    )
    while True:
        run_round(events, odds, *rng.integers(0, 2**63, 2, np.uint64), scratch, colours, total)
        table = np.bincount(pair.astype(int) * n_periods + colours, minlength=y.size).reshape(y.shape)
        yield table, total[0]


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.tuples(*[st.integers(2, 7)] * 3), st.booleans(), st.sampled_from([0.2, 1.0, 4.0]))
def test_margins_never_change(seed, shape, links, mean):
    rng = np.random.default_rng(seed)
    seen, index = rng.random(shape) < 0.9, rng.normal(size=shape)
    y = np.minimum(rng.poisson(mean, shape), 1 if links else 99) * seen
    for table, total in itertools.islice(chain_on(y, seen, index, links, seed), 20):
        assert all((table.sum(axis) == y.sum(axis)).all() for axis in range(3))
        assert not table[~seen].any() and (not links or table.max() <= 1)
        assert total == pytest.approx(((table - y) * index).sum(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("links", [False, True])
def test_with_three_periods_frequencies_match_the_exact_law(links):
    rng, shape, tables = np.random.default_rng(0), (4, 4, 3) if links else (3, 3, 3), []
    while not 12 <= len(tables) <= 60:
        seen, index = rng.random(shape) < 0.95, 0.4 * rng.normal(size=shape)
        y = (rng.multinomial(1, [1 / 3] * 3, shape[:2]) if links else rng.poisson(0.7, shape)) * seen
        tables = tables_like(y, seen, links)
    # The test needs independent draws. Rounds 15 apart are still correlated by 0.3, and rounds 60 apart by under 0.01.
    draws = Counter(t.tobytes() for t, _ in itertools.islice(chain_on(y, seen, index, links, 0), 0, 120_000, 60))
    reached = np.array([table for table in tables if table.tobytes() in draws])
    assert len(reached) == len(draws) >= 8
    law = softmax((reached * index - gammaln(reached + 1)).sum(axis=(1, 2, 3)))
    bins = np.unique(np.where(law * draws.total() < 5, -1, np.arange(len(law))), return_inverse=True)[1]
    found = np.bincount(bins, [draws[table.tobytes()] for table in reached])
    assert chisquare(found, np.bincount(bins, law * draws.total())).pvalue > 0.01


def blocks(n_blocks, links, seed):
    """Separate blocks of 4 x 4 x 2, and for each the sums of x y and the log weights of all its tables."""
    rng, frames, listed = np.random.default_rng(seed), [], []
    i, j, t = np.indices((4, 4, 2))
    for block in range(n_blocks):
        x, offset, seen = rng.normal(size=(*i.shape, 2)), 0.5 * rng.normal(size=i.shape), rng.random(i.shape) < 0.93
        index = x @ [0.5, -0.3] + offset + rng.normal(size=(4, 1, 2))
        y = (rng.logistic(size=i.shape) < index if links else rng.poisson(0.4 * np.exp(index).clip(max=4))) * seen * 1
        tables = tables_like(y, seen, links)
        weights = (tables * offset - gammaln(tables + 1)).sum(axis=(1, 2, 3))
        listed.append((np.tensordot(tables - y, x, 3), weights))
        columns = {"i": i + 4 * block, "j": j + 4 * block, "t": t, "y": y, "x": x[..., 0], "w": x[..., 1], "o": offset}
        frames.append(pl.DataFrame({name: column[seen] for name, column in columns.items()}))
    return pl.concat(frames), listed


@pytest.mark.slow
@pytest.mark.parametrize("model", ["poisson", "logit"])
def test_the_estimate_and_its_information_agree_with_a_listing(model, monkeypatch):
    frame, listed = blocks(300 if model == "logit" else 60, model == "logit", seed=1)
    beta = minimize(lambda b: sum(logsumexp(sums @ b + weights) for sums, weights in listed), [0, 0], tol=1e-9).x
    information = sum(np.cov(sums.T, aweights=softmax(sums @ beta + w), ddof=0) for sums, w in listed if len(w) > 1)
    seen, robust = [], method.robust_covariance
    monkeypatch.setattr(method, "robust_covariance", lambda *given: seen.append(given[0]) or robust(*given))
    monkeypatch.setattr("polyads_cli.methods.cycles.search._DRAWS_FOR_SPREAD", 5000)
    options = {"method": "cycles", "model": model, "absent": "unobserved"}
    result = polyads_cli.fit(frame, "i,j,t", "y ~ x + w + offset(o)", **options)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert result.converged
    for c, exact, error, monte_carlo in zip(result.coefficients, beta, errors, result.monte_carlo_error, strict=True):
        assert abs(c.estimate - exact) < 3.5 * monte_carlo < 0.08 * error
        assert c.std_error == pytest.approx(error, rel=0.3)
    assert np.abs(seen[0] - information).max() < 0.06 * math.sqrt(np.diag(information).prod())


def test_terms_that_no_cycle_informs_or_at_the_end_of_their_range_get_no_number():
    frame, _ = blocks(30, links=False, seed=2)
    # One cycle alone informs `edge`, and the data lie at one of its two ends.
    square = {"i": [900, 900, 901, 901] * 2, "j": [900, 901] * 4, "t": [0] * 4 + [1] * 4}
    once = pl.DataFrame({**square, "y": [1, 0, 0, 1, 0, 1, 1, 0], "edge": [1.0] + [0.0] * 7})
    frame = pl.concat([frame, once], how="diagonal_relaxed").fill_null(0.0).with_columns(pl.col("y").cast(int))
    frame = frame.with_columns(twice=2 * pl.col("x"), flat=pl.col("i") * 1.0 * pl.col("t") + pl.col("j") * pl.col("t"))
    options = {"method": "cycles", "absent": "unobserved"}
    result = polyads_cli.fit(frame, "i,j,t", "y ~ x + twice + flat + edge + w", **options)
    assert result.converged
    assert {d.term: d.reason for d in result.dropped} == {"twice": "collinear", "flat": "absorbed", "edge": "separated"}
    plain = polyads_cli.fit(frame, "i,j,t", "y ~ x + w", **options)
    for one, other in zip(result.coefficients, plain.coefficients, strict=True):
        assert abs(one.estimate - other.estimate) < 0.4 * other.std_error


def test_terms_that_are_separated_only_together_get_no_number():
    """So few cycles that one direction of the two terms agrees with them all."""
    frame, listed = blocks(60, links=True, seed=1)
    changes = np.concatenate([sums for sums, _ in listed])
    assert any((changes @ [math.cos(angle), math.sin(angle)] <= 0).all() for angle in np.arange(0, 6.3, 0.01))
    with pytest.raises(polyads_cli.NothingToEstimateError, match=r"x is separated.* w is separated"):
        polyads_cli.fit(frame, "i,j,t", "y ~ x + w + offset(o)", method="cycles", model="logit", absent="unobserved")


def test_a_term_that_least_squares_sees_and_no_cycle_does_is_absorbed():
    frame, _ = blocks(30, links=True, seed=3)
    # Under logit, a pair with a link in every period cannot change.
    square = {"i": [900, 900, 901, 901] * 2, "j": [900, 901] * 4, "t": [0] * 4 + [1] * 4}
    full = pl.DataFrame({**square, "y": [1] * 8, "still": [1.0] + [0.0] * 7})
    frame = pl.concat([frame, full], how="diagonal_relaxed").fill_null(0.0)
    result = polyads_cli.fit(frame, "i,j,t", "y ~ x + still", method="cycles", model="logit", absent="unobserved")
    assert [(d.term, d.reason, d.detail) for d in result.dropped] == [
        ("still", "absorbed", "changes along no cycle of events")
    ]
