"""What users of R, Stata and Python type by habit, and how to say it here."""

_LAG = (
    "There are no lags or leads. Give the shifted column in the edge list or in a --table. For an event, use the "
    'time since it: --define "rel=year - adopted".'
)
_SUNAB = (
    'Give --define "rel=coalesce(year - adopted, -1)" and write i(rel, ref=-1):C(coalesce(adopted, 0)) for a term per '
    "cohort and period, which you then average. i(rel, ref=-1) alone pools the cohorts."
)
_STEPWISE = "One command fits one model. Run it once for each, and set them side by side with `polyads report`."
BINNING = "To pool values, use an expression: i(clip(rel, -5, 5), ref=-1), or C(floor(age / 10))."
SLOPES = (
    "An effect cannot have a slope. For a few nodes, write the slopes as terms, as in i(state, t). An effect state^t "
    "removes any trend by state."
)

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
    **dict.fromkeys(("l", "L", "f", "F", "d", "D", "lag", "lead", "diff", "shift"), _LAG),
    **dict.fromkeys(("sw", "sw0", "csw", "csw0", "mvsw"), _STEPWISE),
}

_WEIGHTS = (
    "Cells cannot be weighted. For a rate weighted by its exposure, fit the count and add offset(log(exposure)) to "
    "the formula, which gives the same estimate."
)
_VARIANCE = "Choose the standard errors with --cluster and --variance, as in --cluster origin+destination."
OPTIONS = {
    **dict.fromkeys(("weights", "weight"), _WEIGHTS),
    **dict.fromkeys(("offset", "exposure"), "Add offset(log(exposure)) to the formula."),
    **dict.fromkeys(("vcov", "vce", "se"), _VARIANCE),
    **dict.fromkeys(("fixef", "absorb", "fe"), "Put the fixed effects in the formula, after a |."),
    **dict.fromkeys(("subset", "split", "fsplit"), "Choose the cells of one fit with --where."),
    "fml": "Give --formula.",
}
"""By the option's name, without dashes."""
