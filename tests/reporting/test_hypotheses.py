import contextlib

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chi2

from polyads_cli.errors import NothingToEstimateError, UsageError
from polyads_cli.inference.result import Dropped
from polyads_cli.reporting.expressions import Linear, read_linear
from polyads_cli.reporting.hypotheses import UntestableError, chi2_tail, combine, read_hypothesis, wald
from polyads_cli.reporting.lineup import line_up
from polyads_cli.reporting.options import ReportRequest
from polyads_cli.reporting.tables.regression import regression_table
from polyads_cli.reporting.terms import matching
from tests.made_results import make_event_study, make_result

TERMS = ["a", "a:b", "I(a - b, 2)", "t::-1:x", "t::2:x", "t::12:x", "t::2.5:x", "I(a*b)"]


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 3))
    fitted = sm.OLS(rng.normal(size=40), x).fit(use_t=False)
    return fitted, make_result(dict(zip(["x1", "x2", "x3"], fitted.params, strict=True)), fitted.cov_params())


def run_wald(result, text):
    return wald(result, read_hypothesis(text, [c.term for c in result.coefficients] + [d.term for d in result.dropped]))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x*", "x1, x2, x3"),
        ("x1,x3", "x1, x3"),
        ("x1 = x2, 2*x3 - x1 = 0.5", "x1 = x2, 2*x3 - x1 = 0.5"),
        ("x1 = x2, x2 = x3, x1 = x3", "x1 = x2, x2 = x3"),
        ("x1, x{1..2}", "x1, x2"),
    ],
)
def test_wald_agrees_with_statsmodels(regression, ours, theirs):
    fitted, result = regression
    expected = fitted.wald_test(theirs, use_f=False, scalar=True)
    test = run_wald(result, ours)
    assert (test.statistic, test.p_value, test.df) == pytest.approx(
        (expected.statistic, expected.pvalue, expected.df_denom)
    )


def test_combination_agrees_with_statsmodels(regression):
    fitted, result = regression
    expected = fitted.t_test([1, -2, 0.5])
    c = combine(result, read_linear("x1 - 2*x2 + x3/2", ["x1", "x2", "x3"], "--lincom"), "c", 0.9)
    assert (c.estimate, c.std_error, c.p_value) == pytest.approx(
        (expected.effect[0], expected.sd[0, 0], float(expected.pvalue))
    )
    assert (c.conf_low, c.conf_high) == pytest.approx(tuple(expected.conf_int(0.1)[0]))


def test_wald_does_not_depend_on_units():
    result = make_result({"a": 2e-9, "b": 3e9}, [1e-9, 1e9])
    assert run_wald(result, "a, b").statistic == pytest.approx(13)


@pytest.mark.parametrize("df", [1, 2, 3, 14, 33, 500])
@pytest.mark.parametrize("statistic", [0, 1e-8, 0.7, 30, 520, 1300])
def test_chi_squared_tail(statistic, df):
    assert chi2_tail(statistic, df) == pytest.approx(chi2.sf(statistic, df), rel=1e-10, abs=0)


def test_a_pattern_skips_a_dropped_term_openly_and_a_name_does_not():
    result = make_event_study(separated=["t::2:x"])
    test = run_wald(result, "t::{0..4}:x")
    assert (test.df, test.left_out) == (4, ["t::2:x"])
    with pytest.raises(UntestableError, match="t::2:x is not estimated"):
        run_wald(result, "t::1:x, t::2:x")


def test_impossible_tests_are_refused():
    with pytest.raises(UntestableError, match="singular"):
        run_wald(make_result({"a": 1, "b": 2}, [[1, 2], [2, 4]]), "a, b")
    with pytest.raises(UntestableError, match="no standard error"):
        run_wald(make_result({"a": 1}, [[np.nan]]), "a")
    with pytest.raises(UsageError, match="contradict"):
        run_wald(make_result({"a": 1}), "a = 1, a = 2")


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("I(a*b)", ["I(a*b)"]),
        ("a*", ["a", "a:b"]),
        ("t::?:x", ["t::2:x"]),
        ("t::{-5..2}:x", ["t::-1:x", "t::2:x"]),
        ("*{0..2}*x", ["t::2:x"]),
        ("t::{2..12}*", ["t::2:x", "t::12:x", "t::2.5:x"]),
    ],
)
def test_patterns(pattern, expected):
    assert matching(pattern, TERMS) == expected


def test_a_range_of_dates():
    terms = [f"day::2020-0{month}-01" for month in range(1, 6)]
    assert matching("day::{2020-02-01..2020-03-15}", terms) == terms[1:3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a:b-a", Linear({"a:b": 1, "a": -1})),
        ("-(I(a - b, 2) + t::-1:x) / 2 = 1e-1", Linear({"I(a - b, 2)": -0.5, "t::-1:x": -0.5}, -0.1)),
        ("mean(t::{2..2.5}:x) - 3*a", Linear({"t::2:x": 0.5, "t::2.5:x": 0.5, "a": -3})),
    ],
)
def test_linear_expressions(text, expected):
    assert read_linear(text, TERMS, "--lincom") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * a:b", "not linear"),
        ("a / 0", "zero"),
        ("a - a", "cancel"),
        ("a + t::21:x", "Did you mean 't::2"),
        ("(a", "closing bracket"),
        ("2 a", "expected"),
        ("(" * 999, "nested"),
        ("1e999*a", "too large"),
    ],
    ids=range(8),
)
def test_bad_expressions(text, message):
    with pytest.raises(UsageError, match=message):
        read_linear(text, TERMS, "--lincom")


@given(st.lists(st.sampled_from([*TERMS, *"+-*/=(),?{} 20", "mean(", ".."]), max_size=7).map("".join))
def test_any_text_gives_a_test_or_a_clean_error(text):
    with contextlib.suppress(UsageError, UntestableError):
        assert 0 <= run_wald(make_result(dict.fromkeys(TERMS, 0.1)), text).p_value <= 1


def asked(results, **request):
    lineup = line_up(results, "abc"[: len(results)], ReportRequest(**{key: (text,) for key, text in request.items()}))
    (answers,) = (lineup.combinations | lineup.nonlinear).values()
    return answers


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("100 * (exp(a) - 1)", lambda a, b, c: 100 * (np.exp(a) - 1)),
        ("-a / (2 * I(a^2))", lambda a, b, c: -a / (2 * b)),
        ("-a^2 + 2**-log(km) * sqrt(a)", lambda a, b, c: -(a**2) + 2**-c * np.sqrt(a)),
        ("a^log(km)^2 / log(a + 3)", lambda a, b, c: a**c**2 / np.log(a + 3)),
        (
            "abs(I(a^2))^3 - I(a^2)^3 * exp(mean(*)) / sum(a, log(km))",
            lambda a, b, c: -(b**3) * (1 + np.exp((a + b + c) / 3) / (a + c)),
        ),
    ],
)
def test_the_delta_method_agrees_with_finite_differences(text, function):
    beta = np.array([0.7, -0.4, 1.3])
    covariance = 0.01 * (np.eye(3) + 0.5)
    (c,) = asked([make_result(dict(zip(["a", "I(a^2)", "log(km)"], beta, strict=True)), covariance)], nlcom=text)
    slope = np.array([function(*(beta + step)) - function(*(beta - step)) for step in 1e-6 * np.eye(3)]) / 2e-6
    assert (c.estimate, c.std_error) == pytest.approx((function(*beta), np.sqrt(slope @ covariance @ slope)))


@pytest.mark.parametrize("text", ["log(a)", "a^0.5", "1 / (a + 1)", "exp(-1000 * a)", "a * b"])
def test_an_expression_without_a_value_gets_a_reason_and_no_number(text):
    answers = asked([make_result({"a": 0.5, "b": 1.0}), make_result({"a": -1.0})], nlcom=text)
    assert [isinstance(answer, str) for answer in answers] == [False, True]


def test_ratios_leave_a_nonlinear_expression_as_it_is():
    request = ReportRequest(nlcom=("100 * a",), rate_ratios=True)
    rows = regression_table(line_up([make_result({"a": 0.5})], ["a"], request), "table").rows
    assert (rows[0], rows[2], rows[3]) == (["a", "1.649"], ["100 * a", "50.00"], ["", "[30.40, 69.60]"])


@pytest.mark.parametrize("flag", ["lincom", "nlcom"])
def test_mean_and_sum_pass_over_what_never_occurs_and_not_over_what_is_dropped(flag):
    full = make_result({"t::1": 1.0, "t::2": 2.0, "t::3": 6.0})
    gap = make_result({"t::1": 1.0, "t::3": 6.0})
    dropped = make_result({"t::1": 1.0, "t::3": 6.0}, dropped=[Dropped("t::2", "separated")])
    means = asked([full, gap, dropped], **{flag: "mean(t::{1..9})"})
    assert (means[0].estimate, means[1].estimate, means[1].passed_over) == (3, 3.5, ("t::2",))
    assert means[2] == "t::2 is not estimated"
    assert [c.estimate for c in asked([full, gap], **{flag: "sum(t::*)"})] == [9, 7]
    assert asked([full, gap], **{flag: "mean(t::1, t::2)"})[1] == "t::2 is not estimated"


@pytest.mark.slow
@given(st.lists(st.sampled_from([*TERMS, *"+-*/^=(), 20", "sum(", "exp(", "log(", "1e308"]), max_size=8).map("".join))
def test_any_expression_gives_a_number_or_a_clean_error(text):
    with contextlib.suppress(UsageError, NothingToEstimateError):
        assert np.isfinite(asked([make_result(dict.fromkeys(TERMS, 0.1))], nlcom=text)[0].estimate)
