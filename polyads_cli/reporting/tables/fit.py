"""One result as plain text for a terminal or a log."""

import textwrap
from collections.abc import Iterator
from typing import Any

from polyads_cli.errors import counted
from polyads_cli.inference.result import Dropped, Result
from polyads_cli.methods.registry import TITLES
from polyads_cli.reporting.tables.text import (
    Table,
    confidence_text,
    fixed,
    number,
    p_value,
    percent,
    whole,
    wrap,
    write,
)

MODEL_NAMES = {"poisson": "Poisson", "logit": "Logit", "gmm": "GMM"}
_REASONS = {
    "absorbed": "absorbed by the fixed effects",
    "collinear": "collinear with earlier terms",
    "separated": "separated, so that no finite value fits best",
    "withheld": "withheld, as it rests on too few units",
}
_LONGEST_DEFINITION = 160
Fact = tuple[str, str]


def fit_table(result: Result) -> str:
    blocks = [_facts(_model(result)), _coefficients(result), _heterogeneity(result), _facts(_evidence(result))]
    return "\n".join(block for block in blocks if block)


def explain(dropped: Dropped) -> str:
    """Why a term has no number."""
    if not dropped.detail:
        return _REASONS.get(dropped.reason, dropped.reason)
    detail = dropped.detail.rstrip(".")
    return detail if detail.startswith(dropped.reason) else f"{dropped.reason} (it {detail})"


def variance_name(result: Result) -> str:
    if result.meta:
        return "random effects (Paule-Mandel)"
    on = (result.concentration or {}).get("clustered_on") or "^".join(result.model.get("cluster") or ())
    return f"{result.variance}, clustered on {on}" if on else result.variance


def confidence_of(result: Result) -> float:
    return result.model.get("confidence") or 0.95


def _facts(facts: Iterator[Fact]) -> str:
    return "".join(line + "\n" for name, text in facts for line in wrap(text, f"{name:<15}"))


def _model(result: Result) -> Iterator[Fact]:
    model = result.model
    method = TITLES.get(model.get("method") or "polyads", model.get("method"))
    parts = [f"{MODEL_NAMES.get(model['model'], model['model'])} by {method}"] if model.get("model") else []
    if result.meta:
        parts.append(f"pooled over {counted(result.meta['n_pooled'], 'result')}")
    if model.get("min_count"):
        parts.append(f"on counts of {model['min_count']} or more")
    if model.get("absent") == "unobserved":
        parts.append("absent cells unobserved")
    yield "Model", ", ".join(parts)
    yield "Formula", model.get("formula") or ""
    yield "Fixed effects", " + ".join(model.get("fixed_effects") or [])
    yield "Undirected", " and ".join(model.get("undirected") or [])
    for name, expression in (model.get("define") or {}).items():
        yield "Define", textwrap.shorten(f"{name} = {expression}", _LONGEST_DEFINITION, placeholder=" ...")
    yield "Where", model.get("where") or ""
    yield "Reference", ", ".join(f"{name} = {value}" for name, value in (model.get("references") or {}).items())
    if not result.converged:
        yield "NOT CONVERGED", "The numbers below are those of the last iteration. Do not rely on them."


def _coefficients(result: Result) -> str:
    interval = confidence_text(confidence_of(result))
    rows = [
        [
            c.term,
            number(c.estimate, 5),
            number(c.std_error, 5),
            fixed(c.statistic, 2),
            p_value(c.p_value),
            number(c.conf_low, 5),
            number(c.conf_high, 5),
        ]
        for c in result.coefficients
    ]
    header = ["term", "estimate", "std. error", "z", "p-value", f"{interval} low", f"{interval} high"]
    for name, figures, digits in (("uncorrected", result.uncorrected, 5), ("MC error", result.monte_carlo_error, 2)):
        if figures:
            header.append(name)
            for row, figure in zip(rows, figures, strict=True):
                row.append(number(figure, digits))
    return write(Table(header, [rows]), "table")


def _heterogeneity(result: Result) -> str:
    if not result.meta:
        return ""
    rows = [
        [t["term"], whole(len(t["studies"])), number(t.get("tau2")), fixed(t.get("q"), 2), percent(t.get("i2"))]
        for t in result.meta["terms"]
    ]
    return write(Table(["heterogeneity", "results", "tau2", "Q", "I2"], [rows]), "table")


def _evidence(result: Result) -> Iterator[Fact]:
    by_reason: dict[str, list[str]] = {}
    for dropped in result.dropped:
        by_reason.setdefault(explain(dropped), []).append(dropped.term)
    for reason, terms in by_reason.items():
        yield "Dropped", f"{', '.join(terms)}: {reason}"
    if result.meta:
        yield "Draws", _draws(result.meta.get("subsample"))
        yield "Left out", ", ".join(f"{out['label']} ({out['reason']})" for out in result.meta["left_out"])
    sizes = [counted(n, noun) for n, noun in ((result.n_edges, "edge"), (result.n_polyads, "polyad")) if n is not None]
    concentration = result.concentration or {}
    if result.n_cells is not None:
        sizes.append(f"{counted(result.n_cells, 'cell')} in use")
    if separated := concentration.get("separated_cells"):
        sizes.append(f"{whole(separated)} dropped as separated")
    yield "Data", ", ".join(sizes) + (", summed over the results" if sizes and result.meta else "")
    yield "Rows", _rows(result.rows or {})
    yield "Sampling", _sampling(result.sampling or {})
    clusters = concentration.get("clusters")
    yield "Variance", variance_name(result) + (f" ({counted(clusters, 'cluster')})" if clusters else "")
    yield "Leverage", concentration.get("leverage") or ""
    if edges := concentration.get("edges_per_effect"):
        yield "Sparsity", f"{fixed(edges, 1)} edges for each fixed effect"
    if result.dispersion is not None:
        yield "Dispersion", f"{fixed(result.dispersion, 2)} (1 under Poisson)"
    yield "Concentration", _concentration(concentration)
    if result.converged and result.iterations is not None:
        yield "Converged", f"in {counted(result.iterations, 'iteration')}"


def _draws(subsample: dict[str, Any] | None) -> str:
    if not subsample:
        return ""
    strata = f", within {', '.join(subsample['stratify'])}" if subsample["stratify"] else ""
    nodes = f"{percent(subsample['share'])} of the nodes of {' and '.join(subsample['sample'])}"
    return f"{subsample['draws']:,}, each with {nodes}{strata}; {subsample['failed']:,} failed"


def _rows(rows: dict[str, Any]) -> str:
    dropped = [f"{n:,} {reason.replace('_', ' ')}" for reason, n in (rows.get("dropped") or {}).items() if n]
    return f"{rows['read']:,} read, {rows['used']:,} used; dropped: {', '.join(dropped)}" if dropped else ""


def _sampling(sampling: dict[str, Any]) -> str:
    parts = ["balanced weights"] if sampling.get("weighting") == "balanced" else []
    share = sampling.get("share_used")
    if share is not None and share < 1:
        parts.append(f"{percent(share)} of the polyads, seed {sampling.get('seed')}")
    if chains := sampling.get("chains"):
        parts.append(f"{chains} chains of {whole(sampling.get('rounds'))} rounds, seed {sampling.get('seed')}")
        parts.append(f"{whole(sampling.get('effective_draws'))} effective draws")
    return ", ".join(parts)


def _concentration(concentration: dict[str, Any]) -> str:
    parts = []
    if (informative := concentration.get("informative_polyads")) is not None:
        parts.append(counted(informative, "informative polyad"))
    if decided := concentration.get("decided_polyads"):
        parts.append(f"{decided:,} decided by separation")
    if (most := concentration.get("max_polyads_on_a_cell")) is not None:
        parts.append(f"at most {whole(most)} on one cell")
    if (share := concentration.get("largest_cell_variance_share")) is not None:
        parts.append(f"largest cell: {percent(share, 2) if share < 0.995 else '100%'} of variance")
    return ", ".join(parts)
