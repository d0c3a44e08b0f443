"""One result in full, for a terminal, a log or a notebook."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from polyads_cli.errors import counted
from polyads_cli.inference.result import Concentration, FitStatistics, Result, Sampling, WhatIf
from polyads_cli.reporting.tables.figures import confidence_text, fixed, number, p_value, percent, whole
from polyads_cli.reporting.tables.model import Facts, Table
from polyads_cli.reporting.wording import (
    bias_caveat,
    clustered_on,
    confidence_of,
    explain,
    method_title,
    model_name,
    sample_of,
    what_if_of,
)

_LONGEST_DEFINITION = 160
_DIGITS = 5
Fact = tuple[str, str]


def fit_blocks(result: Result) -> list[Table | Facts]:
    blocks: list[Table | Facts] = [Facts(list(_model(result)))]
    if result.coefficients:
        blocks.append(_coefficients(result))
    if result.what_if and not result.what_if["withheld"]:
        blocks.append(_totals(result.what_if))
    if result.meta:
        blocks.append(_heterogeneity(result.meta))
    return [*blocks, Facts(list(_evidence(result)))]


def _model(result: Result) -> Iterator[Fact]:
    model = result.model
    parts = [f"{model_name(result)} by {method_title(result) or 'polyads'}"] if model_name(result) else []
    if result.meta:
        parts.append(f"pooled over {counted(result.meta['n_pooled'], 'result')}")
    if model.get("min_count"):
        parts.append(f"on counts of {model['min_count']} or more")
    if model.get("absent") == "unobserved":
        parts.append("absent cells unobserved")
    yield "Model", ", ".join(parts)
    if result.choice:
        yield "Chosen by auto", result.choice["reason"]
        yield "To reproduce", result.choice["flags"]
    yield "Correction", result.correction or ""
    yield "Formula", model.get("formula") or ""
    yield "Fixed effects", " + ".join(model.get("fixed_effects") or [])
    yield "Undirected", " and ".join(model.get("undirected") or [])
    for name, expression in (model.get("define") or {}).items():
        yield "Define", textwrap.shorten(f"{name} = {expression}", _LONGEST_DEFINITION, placeholder=" ...")
    yield "Where", sample_of(result)
    yield "Weights", model.get("weights") or ""
    yield "What if", what_if_of(result)
    yield "Reference", ", ".join(f"{name} = {value}" for name, value in (model.get("references") or {}).items())
    if not result.converged:
        yield "NOT CONVERGED", "The numbers below are those of the last iteration. Do not rely on them."


def _coefficients(result: Result) -> Table:
    interval = confidence_text(confidence_of(result))
    rows = [
        [
            c.term,
            number(c.estimate, _DIGITS),
            number(c.std_error, _DIGITS),
            fixed(c.statistic, 2),
            p_value(c.p_value),
            number(c.conf_low, _DIGITS),
            number(c.conf_high, _DIGITS),
        ]
        for c in result.coefficients
    ]
    header = ["term", "estimate", "std. error", "z", "p-value", f"{interval} low", f"{interval} high"]
    for name, figures, digits in (
        ("uncorrected", result.uncorrected, _DIGITS),
        ("MC error", result.monte_carlo_error, 2),
    ):
        if figures:
            header.append(name)
            for row, figure in zip(rows, figures, strict=True):
                row.append(number(figure, digits))
    return Table(header, [rows])


def _totals(what_if: WhatIf) -> Table:
    rows = []
    for name, totals in (("all cells", what_if), ("changed cells", what_if["changed_cells"])):
        if totals:
            figures = (totals["before"], totals["after"], totals["change"], totals["std_error"])
            rows.append([name, *(number(figure, _DIGITS) for figure in figures)])
    return Table(["what if, total of", "before", "after", "change", "std. error"], [rows])


def _heterogeneity(meta: Mapping[str, Any]) -> Table:
    rows = [
        [t["term"], whole(len(t["studies"])), number(t.get("tau2")), fixed(t.get("q"), 2), percent(t.get("i2"))]
        for t in meta["terms"]
    ]
    return Table(["heterogeneity", "results", "tau2", "Q", "I2"], [rows])


def _evidence(result: Result) -> Iterator[Fact]:
    yield "Caution", bias_caveat(result)
    by_reason: dict[str, list[str]] = {}
    for dropped in result.dropped:
        by_reason.setdefault(explain(dropped), []).append(dropped.term)
    for reason, terms in by_reason.items():
        yield "Dropped", f"{', '.join(terms)}: {reason}"
    if result.what_if:
        yield "No what-if", result.what_if["withheld"] or ""
    if result.meta:
        yield "Draws", _draws(result.meta.get("subsample"))
        yield "Left out", ", ".join(f"{out['label']} ({out['reason']})" for out in result.meta["left_out"])
    concentration = result.concentration or {}
    yield "Data", _sizes(result)
    yield "Rows", _rows(result.rows or {})
    yield "Sampling", _sampling(result.sampling or {})
    yield "Variance", _variance(result)
    yield "Leverage", concentration.get("leverage") or ""
    if edges := concentration.get("edges_per_effect"):
        yield "Sparsity", f"{fixed(edges, 1)} edges for each fixed effect"
    if result.dispersion is not None:
        yield "Dispersion", f"{fixed(result.dispersion, 2)} (1 under Poisson)"
    if result.fit_statistics:
        yield "Fit", _goodness_of_fit(result.fit_statistics)
    yield "Concentration", _concentration(concentration)
    if result.converged and result.iterations is not None:
        yield "Converged", f"in {counted(result.iterations, 'iteration')}"


def _sizes(result: Result) -> str:
    sizes = [counted(n, noun) for n, noun in ((result.n_edges, "edge"), (result.n_polyads, "polyad")) if n is not None]
    if result.n_cells is not None:
        sizes.append(f"{counted(result.n_cells, 'cell')} in use")
    if separated := (result.concentration or {}).get("separated_cells"):
        sizes.append(f"{whole(separated)} dropped as separated")
    if zeros := (result.concentration or {}).get("zeros_left_out"):
        sizes.append(f"{counted(zeros, 'zero')} left out")
    if sizes and result.meta:
        sizes.append("summed over the results")
    return ", ".join(sizes)


def _goodness_of_fit(statistics: FitStatistics) -> str:
    figures = {
        "pseudo R2": statistics["pseudo_r2"],
        "squared correlation": statistics["squared_correlation"],
        "log-likelihood": statistics["log_likelihood"],
        "outcome mean": statistics["outcome_mean"],
    }
    return ", ".join(f"{name} {number(value)}" for name, value in figures.items() if value is not None)


def _variance(result: Result) -> str:
    if result.meta:
        return "random effects (Paule-Mandel)"
    text = result.variance
    if clustered_on(result):
        text += f", clustered on {clustered_on(result)}"
    if clusters := (result.concentration or {}).get("clusters"):
        text += f" ({counted(clusters, 'cluster')})"
    return text


def _draws(subsample: dict[str, Any] | None) -> str:
    if not subsample:
        return ""
    strata = f", within {', '.join(subsample['stratify'])}" if subsample["stratify"] else ""
    nodes = f"{percent(subsample['share'])} of the nodes of {' and '.join(subsample['sample'])}"
    return f"{subsample['draws']:,}, each with {nodes}{strata}; {subsample['failed']:,} failed"


def _rows(rows: dict[str, Any]) -> str:
    dropped = [f"{n:,} {reason.replace('_', ' ')}" for reason, n in (rows.get("dropped") or {}).items() if n]
    return f"{rows['read']:,} read, {rows['used']:,} used; dropped: {', '.join(dropped)}" if dropped else ""


def _sampling(sampling: Sampling) -> str:
    parts = ["balanced weights"] if sampling.get("weighting") == "balanced" else []
    share = sampling.get("share_used")
    if share is not None and share < 1:
        parts.append(f"{percent(share)} of the polyads, seed {sampling.get('seed')}")
    if chains := sampling.get("chains"):
        parts.append(f"{chains} chains of {whole(sampling.get('rounds'))} rounds, seed {sampling.get('seed')}")
        parts.append(f"{whole(sampling.get('effective_draws'))} effective draws")
    return ", ".join(parts)


def _concentration(concentration: Concentration) -> str:
    parts = []
    informative = concentration.get("informative_polyads")
    if informative is not None:
        parts.append(counted(informative, "informative polyad"))
    if decided := concentration.get("decided_polyads"):
        parts.append(f"{decided:,} decided by separation")
    most = concentration.get("max_polyads_on_a_cell")
    if most is not None:
        parts.append(f"at most {whole(most)} on one cell")
    share = concentration.get("largest_cell_variance_share")
    if share is not None:
        parts.append(f"largest cell: {percent(share, 2)} of variance")
    return ", ".join(parts)
