"""The methods, and the options that each honours. Any other option is refused, with the way out."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from polyads_cli.spec.options import ModelOptions, RunOptions

VARIANCES = {
    "polyads": ("pairs", "cells"),
    "ppml": ("robust", "adjusted", "jackknife"),
    "debiased": ("adjusted", "robust", "jackknife"),
    "cycles": ("robust",),
}
"""Each method's variances. The first is its default."""
METHODS = tuple(VARIANCES)
OWN_OPTIONS = {
    **dict.fromkeys(("max_polyads", "weighting", "chunk_size"), ("polyads",)),
    **dict.fromkeys(("workdir", "scheduler"), ("polyads", "cycles")),
    "fitted": ("ppml",),
    "exact_leverage": ("ppml", "debiased"),
}
"""The methods that take each option which not all do."""
TITLES = {"polyads": "polyads", "ppml": "PPML", "debiased": "debiased PPML", "cycles": "cycles"}


def refusal(model: "ModelOptions", run: "RunOptions") -> str | None:
    """Why the model's method cannot honour these options, if it cannot."""
    return next((message for clash, message in _clashes(model, run) if clash), None)


def _clashes(model: "ModelOptions", run: "RunOptions") -> Iterator[tuple[Any, str]]:
    method, flag = model.method, f"--method {model.method}"
    yield (
        model.variance not in VARIANCES[method],
        f"{flag} has no --variance {model.variance}. Give {' or '.join(VARIANCES[method])}, or leave it out.",
    )
    yield run.fitted and method != "ppml", f"{flag} has no fitted values. For --fitted, give --method ppml."
    yield run.fitted and not run.fitted.lower().endswith(".parquet"), f"--fitted {run.fitted} must end in .parquet."
    yield (
        model.exact_leverage and model.variance not in ("adjusted", "jackknife"),
        "--exact-leverage serves the adjusted and jackknife variances of ppml and debiased. Leave it out.",
    )
    if method == "polyads":
        return
    yield model.min_count, f"{flag} needs every count, so it cannot take --min-count. Give --method polyads."
    yield model.model == "gmm", f"--model gmm is a loss on polyads. With {flag}, leave out --model."
    yield (
        model.max_polyads or model.weighting != "equal" or run.chunk_size,
        f"{flag} uses all the data and lists no polyads. Leave out --max-polyads, --weighting and --chunk-size.",
    )
    if method == "cycles":
        other = "ppml" if len(model.dims) == 2 and model.model == "poisson" else "polyads"
        yield len(model.dims) != 3, f"{flag} needs three dims. For {len(model.dims)}, give --method {other}."
        return
    yield (
        model.model == "logit",
        f"{flag} fits means, not log odds. For --model logit, give --method polyads"
        + " or, in a sparse network, --method cycles" * (len(model.dims) == 3)
        + ".",
    )
    yield run.scheduler, f"{flag} runs on the cores of one machine. Leave out --scheduler."
    yield run.workdir, f"{flag} works in memory, and has nothing to resume from. Leave out --workdir."
