"""What users of R, Stata and Python type by habit, and how to say it here."""

_SUNAB = (
    "Write staggered(adopted, pre=true), with `adopted` empty for the never treated. "
    "`polyads report --average event` then averages its terms."
)
_STEPWISE = "One command fits one right side. Run it once for each, and set them side by side with `polyads report`."
BINNING = "To pool values, use an expression: i(clip(rel, -5, 5), ref=-1), or C(floor(age / 10))."

FUNCTIONS = {
    "ln": "Write log(), which is the natural logarithm.",
    "np.log": "Write log().",
    "log10": "Write I(log(x) / log(10)).",
    "log2": "Write I(log(x) / log(2)).",
    "asinh": "Write log(x + sqrt(x^2 + 1)).",
    "poly": "Write x + I(x^2).",
    "c": "Write C() for a factor, and [1, 2, 3] for a list.",
    "sunab": _SUNAB,
    "pmin": "Write min().",
    "pmax": "Write max().",
    "ceiling": "Write I(-floor(-x)).",
    "inlist": "Write I(x in [1, 2, 3]).",
    "inrange": "Write I(1 <= x <= 3).",
    **dict.fromkeys(("factor", "as.factor"), "Write C()."),
    **dict.fromkeys(("as.numeric", "as.integer"), "Write I(x + 0)."),
    **dict.fromkeys(("is.na", "isna", "isnull", "is.null", "missing", "mi"), "Write is_null()."),
    **dict.fromkeys(("if_else", "fifelse", "cond", "np.where"), "Write ifelse()."),
    **dict.fromkeys(("replace_na", "fillna", "fcoalesce"), "Write coalesce(x, 0)."),
    **dict.fromkeys(("bin", "cut"), BINNING),
    **dict.fromkeys(("l", "L", "shift"), "Write lag(x, 1)."),
    **dict.fromkeys(("f", "F"), "Write lead(x, 1)."),
    **dict.fromkeys(("d", "D", "diff"), "Write I(x - lag(x, 1))."),
    "sum": "Write total(x, a^b) for the sum over a group.",
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), _STEPWISE),
}

_VARIANCE = "Choose the standard errors with --cluster and --variance, as in --cluster origin+destination."
OPTIONS = {
    "panel_id": "lag() and lead() follow the dim of time, which --period names.",
    **dict.fromkeys(("offset", "exposure"), "Add offset(log(exposure)) to the formula."),
    **dict.fromkeys(("vcov", "vce", "se"), _VARIANCE),
    **dict.fromkeys(("fixef", "absorb", "fe"), "Put the fixed effects in the formula, after a |."),
    "subset": "Choose the cells of one fit with --where.",
    **dict.fromkeys(("split", "fsplit"), "Give --by COLUMN, for a fit at each of its levels."),
    "fml": "Give --formula.",
}
"""By the option's name, without dashes."""
