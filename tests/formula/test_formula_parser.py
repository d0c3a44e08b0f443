import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from polyads_cli.errors import UsageError
from polyads_cli.formula.parser import parse_condition, parse_formula, plain_formula
from polyads_cli.formula.syntax import MAX_LENGTH, MAX_NESTING, MAX_TERMS, Variable, spelling, variables


def term_names(text):
    return [":".join(map(spelling, term)) for term in parse_formula(text).terms]


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("(minutes + same_city):post:treated", ["minutes:post:treated", "same_city:post:treated"]),
        ("b:a + c + a", ["b:a", "c", "a"]),
        ("a*b*c - a:b:c", ["a", "b", "a:b", "c", "a:c", "b:c"]),
        ("a:b + b:a + a:a + a", ["a:b", "a"]),
        ("a + b:c*d", ["a", "b:c", "d", "b:c:d"]),
        ("-1 + a + 0 + (1 + b)", ["a", "b"]),
        ("1", []),
        ("I(a>=6  and b) + I(a >= 6 & b)", ["I(a>=6  and b)"]),
        ("log(a +\n\tb)", ["log(a + b)"]),
        ("`my col`:log(`my col`) + durée", ["my col:log(`my col`)", "durée"]),
        ("i + C + year + index + order + notes", ["i", "C", "year", "index", "order", "notes"]),
    ],
)
def test_terms_keep_their_order_and_spelling(right, names):
    assert term_names(f"y ~ {right}") == names


def test_every_part_of_a_formula_is_read():
    formula = parse_formula("`n trips` ~ offset(log(cap)) + i(t, km, ref=1):I(o.a | d.a) | o^t + d:t + t^o + `a b`")
    assert formula.count == "n trips"
    assert [spelling(offset) for offset in formula.offsets] == ["log(cap)"]
    assert formula.effects == (("o", "t"), ("d", "t"), ("a b",))
    assert formula.variables() == ("t", "km", "o.a", "d.a", "cap")
    copy = pickle.loads(pickle.dumps(formula))
    assert copy == formula and hash(copy) == hash(formula)
    assert spelling(copy.offsets[0]) == "log(cap)"


def test_count_and_effects_are_optional():
    formula = parse_formula(" ~ x")
    assert (formula.count, formula.effects) == (None, None)


@pytest.mark.parametrize("typed", ["`origin`.`my col`", "origin.`my col`", "`origin.my col`"])
def test_backticks_quote_any_part_of_a_name(typed):
    assert parse_formula(f"y ~ {typed}").terms == ((Variable("origin.my col"),),)


@pytest.mark.slow
@given(st.lists(st.text() | st.sampled_from(["in", "true", "a.b", "a.", "1", "`", "x²"]), min_size=1, unique=True))
def test_plain_formula_takes_any_column_names(names):
    formula = parse_formula(plain_formula(names[0], names[1:]))
    assert formula.count == names[0]
    assert formula.terms == tuple((Variable(name),) for name in names[1:])


def test_condition_splits_at_and_only():
    parts = parse_condition("(a != b and (c > 1 & d)) and (e or f and g) and not (h and k) and 1 < t <= 5")
    assert [variables(part) for part in parts] == [
        ("a", "b"), ("c",), ("d",), ("e", "f", "g"), ("h", "k"), ("t",), ("t",)
    ]  # fmt: skip
    assert spelling(parts[-1]) == "t <= 5"


@pytest.mark.parametrize(
    ("text", "place", "hint"),
    [
        ("y ~ I(a = 1)", "a = 1", "=="),
        ("y ~ I(a + 1 = 1)", "= 1", "=="),
        ("y ~ x^2", "^2", "I(x^2)"),
        ("y ~ x**2", "**2", "I(x^2)"),
        ("y ~ x/z", "/z", "I(x / y)"),
        ("y ~ x:(t >= 3)", ">= 3", "inside I()"),
        ("y ~ 2*x", "2*x", "I(2 * x)"),
        ("y ~ (1 + a):x", "1 + a", "not a term"),
        ("y ~ a - b", "b", "I(a - b)"),
        ("y ~ lgo(x)", "lgo", "Did you mean 'log'?"),
        ("y ~ ln(x)", "ln", "log()"),
        ("y ~ I(a && b)", "& b", "'and'"),
        ("y ~ I(a || b)", "| b", "'or'"),
        ("y ~ I(a %in% c(1, 2))", "in%", "with a list"),
        ("y ~ I(a in 3)", "3", "comes a list"),
        ("y ~ I(a in [NY])", "NY", "in quotes"),
        ("y ~ log(x + z", "(x", "never closed"),
        ("y ~ x)", ")", "never opened"),
        ("y ~ I(g == 'a)", "'a", "never closed"),
        ("y ~ my col", "col", "backticks"),
        ("y ~ x +", "", "ends too early"),
        ("y = x", "= x", "needs a ~"),
        ("log(y) ~ x", "(y)", "count column"),
        ("y ~ x | i*t", "*t", "fixed effects"),
        ("y ~ x | i | t", "| t", "fixed effects"),
        ("y ~ x:offset(z)", "offset", "only be added"),
        ("y ~ x - offset(z)", "offset", "only be added"),
        ("y ~ log(offset(z))", "offset", "part of an expression"),
        ("y ~ haversine(a, b)", "haversine", "4 arguments"),
        ("y ~ i(t, 14)", "14", "ref=1"),
        ("y ~ i(t, keep=1)", "keep", "ref="),
        ("y ~ i(t, a:b)", ":b", "multiply with *"),
        ("y ~ C()", "C", "C(f)"),
        ("y ~ log(2)", "log", "same for every cell"),
        ("y ~ I(x * 1e999)", "1e999", "too large"),
        ("y ~ I(__import__('os').system('x'))", ".system", "not expected"),
        ("y ~ " + "x + " * 100 + "? + z", "? + z", "not expected"),
    ],
)
def test_error_points_at_the_place_with_a_hint(text, place, hint):
    with pytest.raises(UsageError) as failure:
        parse_formula(text)
    problem, line, caret = str(failure.value).splitlines()
    assert hint in problem
    assert line[caret.index("^") :].startswith(place)
    assert len(line) < 130


@pytest.mark.parametrize(("text", "hint"), [("a = 1", "=="), ("", "missing"), ("a > 1 and 1 < 2", "use a column")])
def test_bad_condition_is_refused(text, hint):
    with pytest.raises(UsageError, match=f"Cannot read the condition.*{hint}"):
        parse_condition(text)


def test_formulas_at_the_limits_are_read():
    assert len(term_names("y ~ " + " + ".join(f"x{k}" for k in range(MAX_TERMS)))) == MAX_TERMS
    assert term_names("y ~ " + "(" * MAX_NESTING + "x" + ")" * MAX_NESTING) == ["x"]
    deep = parse_formula("y ~ " + "abs(" * MAX_NESTING + "x" + ")" * MAX_NESTING)
    assert pickle.loads(pickle.dumps(deep)) == deep


PAST_THE_LIMITS = {
    "length": ("x" * MAX_LENGTH, "characters"),
    "brackets": ("(" * 5000 + "x" + ")" * 5000, "nest"),
    "signs": ("I(" + "-" * 5000 + "x)", "nest"),
    "powers": ("I(" + "x^" * 5000 + "x)", "nest"),
    "sum": (" + ".join(f"x{k}" for k in range(MAX_TERMS + 1)), "terms"),
    "crossing": ("*".join(f"x{k}" for k in range(1000)), "terms"),
    "repeats": ("a*b*c*d*e*f*g*h" + "*a" * 5000, "terms"),
    "doubling": ("I(" + "(0 < " * 22 + "x" + " < 1)" * 22 + ")", "operations"),
    "tripling": ("haversine(" * 40 + "x" + ", x, x, x)" * 40, "operations"),
    "long sum": ("I(x" + "+x" * 9000 + ")", "operations"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", PAST_THE_LIMITS)
def test_formulas_past_the_limits_are_refused(case):
    right, reason = PAST_THE_LIMITS[case]
    with pytest.raises(UsageError, match=reason):
        parse_formula(f"y ~ {right}")
