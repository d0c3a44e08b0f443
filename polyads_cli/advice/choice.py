"""The one decision of which method to trust. `--method auto`, `compare` and every remedy take it from `choose`.

The thresholds were set on the battery, `configs/studies/advice.toml`. docs/validation.md has its results.
"""

import dataclasses
from dataclasses import dataclass

from polyads_cli.advice.phrases import rounded
from polyads_cli.data.dataset import Dataset
from polyads_cli.inference.covariance import FEW_CLUSTERS
from polyads_cli.inference.estimate import Evidence
from polyads_cli.methods.registry import METHODS
from polyads_cli.spec.options import ModelOptions

LEAST_DISPERSION, MOST_DISPERSION = 0.7, 1.25
"""Between these, counts are taken to be Poisson."""
MOST_THIN_DISPERSION = 1.5
"""The upper limit where few edges bear each effect and links are not rare, since PPML's dispersion runs high there."""
_MOST_DOUBTFUL_DISPERSION = 3.0  # In the thinnest tables it can read so high for Poisson counts.
# Biases, in standard errors. A bias of 0.4 takes the coverage of a 95% interval down to 0.93.
NEGLIGIBLE_BIAS = 0.2
NOTABLE_BIAS = 0.25
MOST_BIAS_LEFT = 0.4
# Edges for each effect.
EDGES_TO_MIX = 0.95
"""Under this many, the chains of cycles mix too slowly."""
EDGES_FOR_CYCLES = 2.0
"""Under this many, cycles are worth their time: they have a smaller spread than any correction."""
EDGES_FOR_CORRECTION = 1.4
"""Under this many, the corrections overshoot by `_THIN_SHARE_LEFT` of themselves."""
_THIN_SHARE_LEFT = {"poisson": 0.15, "empirical": 0.25}
# Above that, the share that is left is at most this over the edges: for counts, and for amounts with their long tails.
_LEFT_OF_COUNTS, _LEFT_OF_AMOUNTS = 0.12, 0.3
RARE_LINKS = 0.06
"""If a linked unit has an edge in under this share of its other periods, the log odds of a link are its log mean."""

_LOGIT_BIAS = 2.5  # What they still differ by, as a share of the coefficient, is about this times that share.
_MOST_EVENTS_PER_EDGE = 3
# Polyads can number the square of the edges. A sample of this many for each edge keeps most of their precision.
_POLYADS_PER_EDGE, _LEAST_BUDGET = 20, 10**8


@dataclass(frozen=True)
class Choice:
    method: str
    reason: str
    model: str = "poisson"
    correction: str | None = None
    variance: str | None = None
    """None for the method's default."""
    max_polyads: int | None = None
    is_sure: bool = True

    @property
    def options(self) -> dict[str, str | int]:
        """Those of `fit` that make this choice."""
        named: dict[str, str | int | None] = {
            "method": self.method,
            "model": None if self.model == "poisson" else self.model,
            "correction": self.correction,
            "variance": self.variance,
            "max_polyads": self.max_polyads,
        }
        return {name: value for name, value in named.items() if value}


def choose(dataset: Dataset, model: ModelOptions, evidence: Evidence) -> Choice:
    """The first rule that fits decides. What is not in the `evidence` is judged by the shape of the network."""
    if forced := forced_choice(dataset, model, evidence):
        return forced
    shape = dataset.shape
    variance = variance_for(dataset, evidence.dispersion)
    if evidence.bias is not None and evidence.bias < NEGLIGIBLE_BIAS:
        reason = f"The bias of PPML is under {NEGLIGIBLE_BIAS} standard errors, and it needs only the mean to be right."
        return Choice("ppml", reason, variance=variance)

    if dataset.weights_use_count:
        return Choice("ppml", "It alone takes weights that use a total of the count.", variance=variance, is_sure=False)

    correction = correction_for(dataset, evidence.dispersion)
    is_poisson = correction == "poisson"
    facts = _facts(dataset, evidence)
    is_enough = correction_is_enough(dataset, evidence)
    if is_poisson and (shape.edges_per_effect < EDGES_FOR_CYCLES or not is_enough) and _cycles_serve(dataset, model):
        return Choice("cycles", f"{facts} Cycles have no such bias, and use far more of the data than polyads.")
    if is_enough:
        reason = f"{facts} The correction removes that, and needs only the mean to be right."
        return Choice("debiased", reason, correction=correction, variance=variance)
    polyads_serve = not evidence.polyads_are_thin and _applies("polyads", dataset, model)
    if is_poisson and polyads_serve:
        reason = f"{facts} That is too much to correct, and polyads have no such bias."
        return Choice("polyads", reason, max_polyads=_budget(dataset, model))
    if is_bunched(dataset, evidence.dispersion) and _log_odds_serve(dataset, evidence):
        reason = (
            f"{facts} That is too much to correct, and bunches bias every Poisson fit. But links are rare, so their "
            "log odds are close to the log mean."
        )
        if _cycles_mix(dataset, model):
            return Choice("cycles", reason, model="logit")
        if polyads_serve:
            return Choice("polyads", reason, model="logit", max_polyads=_budget(dataset, model))
    reason = f"{facts} The correction removes most of that, and no other method does better here."
    return Choice("debiased", reason, correction=correction, variance=variance, is_sure=False)


def forced_choice(dataset: Dataset, model: ModelOptions, evidence: Evidence) -> Choice | None:
    """The choice where PPML cannot be fitted, so that there is no bias to measure."""
    if model.model == "logit":
        if _cycles_mix(dataset, model):
            return Choice("cycles", "They fit log odds without bias, from far more links than polyads.", "logit")
        return Choice("polyads", "They remove the fixed effects from a model of links without bias.", "logit")
    is_sure = not is_bunched(dataset, evidence.dispersion)
    if model.min_count:
        return Choice("polyads", "They alone allow for hidden small counts.", is_sure=is_sure)
    if not evidence.knows_zero_cells:
        return Choice("polyads", "They alone can do without the covariates of the zero cells.", is_sure=is_sure)
    return None


def clusters_for(dataset: Dataset, model: ModelOptions, method: str) -> tuple[int, ...]:
    """The axes that `auto` clusters on: the units that are followed over time. Empty if the method's default serves."""
    shape = dataset.shape
    if dataset.clusters or dataset.dyadic or shape.n_units < FEW_CLUSTERS:
        return ()
    is_default = method != "polyads" and bool(shape.pair_effects) and set(shape.units) == set(shape.pair)
    return () if is_default else shape.units


def has_few_events(dataset: Dataset) -> bool:
    """The time of cycles follows the events, so large counts rule them out."""
    return bool(dataset.counts.sum() <= _MOST_EVENTS_PER_EDGE * len(dataset.edges))


def is_bunched(dataset: Dataset, dispersion: float | None) -> bool:
    if dispersion is None or dispersion <= MOST_DISPERSION:
        return False
    return dispersion > MOST_THIN_DISPERSION or not _dispersion_runs_high(dataset)


def to_try(dataset: Dataset, model: ModelOptions, evidence: Evidence) -> Choice | None:
    """A fit by polyads whose diagnostics could change the choice. They may be too few; or they may find the counts
    to be Poisson where PPML's dispersion runs high."""
    if evidence.bias is None:
        return None
    choice = choose(dataset, model, evidence)
    if choice.method == "polyads":
        return choice
    may_be_poisson = LEAST_DISPERSION < (evidence.dispersion or 0) < _MOST_DOUBTFUL_DISPERSION
    if choice.is_sure or not may_be_poisson or not _dispersion_runs_high(dataset):
        return None
    # Their reading of the dispersion is worth its time only if Poisson counts would have a sure method.
    if_poisson = choose(dataset, model, dataclasses.replace(evidence, dispersion=1.0))
    if if_poisson.is_sure and _applies("polyads", dataset, model):
        return Choice("polyads", if_poisson.reason, max_polyads=_budget(dataset, model))
    return None


def correction_for(dataset: Dataset, dispersion: float | None) -> str:
    """Amounts have no dispersion."""
    if dispersion is None or dispersion < LEAST_DISPERSION or is_bunched(dataset, dispersion):
        return "empirical"
    return "poisson"


def variance_for(dataset: Dataset, dispersion: float | None) -> str:
    """Probes take the noise to follow the mean. That of amounts and of large bunched counts outgrows it, in the very
    clusters that have the most leverage, and `probed` is then too small."""
    is_large = not dataset.shape.has_counts or (is_bunched(dataset, dispersion) and not has_few_events(dataset))
    return "cautious" if is_large else "probed"


def bias_left(dataset: Dataset, evidence: Evidence) -> float:
    """About how many standard errors of PPML's bias the right correction leaves."""
    edges = dataset.shape.edges_per_effect
    share = (_LEFT_OF_COUNTS if dataset.shape.has_counts else _LEFT_OF_AMOUNTS) / edges
    if edges < EDGES_FOR_CORRECTION:
        share = _THIN_SHARE_LEFT[correction_for(dataset, evidence.dispersion)]
    return (evidence.bias or 0.0) * share


def correction_is_enough(dataset: Dataset, evidence: Evidence) -> bool:
    if evidence.bias is None:
        return dataset.shape.edges_per_effect >= EDGES_FOR_CORRECTION
    return bias_left(dataset, evidence) <= MOST_BIAS_LEFT


def sparsity_of(dataset: Dataset) -> str:
    return f"With {rounded(dataset.shape.edges_per_effect, 2)} edges for each fixed effect"


def _facts(dataset: Dataset, evidence: Evidence) -> str:
    if not dataset.shape.has_counts:
        noise = " and an outcome that is not a count"
    elif evidence.dispersion and is_bunched(dataset, evidence.dispersion):
        noise = f" and counts in bunches (dispersion {rounded(evidence.dispersion, 3)})"
    elif correction_for(dataset, evidence.dispersion) == "poisson":
        noise = " and counts that are about Poisson"
    else:
        noise = ""
    size = "" if evidence.bias is None else f" by about {rounded(evidence.bias, 2)} standard errors"
    return f"{sparsity_of(dataset)}{noise}, PPML is biased{size}."


def _has_rare_links(dataset: Dataset) -> bool:
    return bool(dataset.shape.units) and dataset.shape.repeat_rate < RARE_LINKS


def _dispersion_runs_high(dataset: Dataset) -> bool:
    return dataset.shape.edges_per_effect < EDGES_FOR_CYCLES and not _has_rare_links(dataset)


def _applies(name: str, dataset: Dataset, model: ModelOptions) -> bool:
    return METHODS[name].why_not(dataset, model) is None


def _cycles_serve(dataset: Dataset, model: ModelOptions) -> bool:
    return has_few_events(dataset) and _cycles_mix(dataset, model)


def _cycles_mix(dataset: Dataset, model: ModelOptions) -> bool:
    return _applies("cycles", dataset, model) and dataset.shape.edges_per_effect >= EDGES_TO_MIX


def _log_odds_serve(dataset: Dataset, evidence: Evidence) -> bool:
    bias = _LOGIT_BIAS * dataset.shape.repeat_rate * (evidence.largest_z or 0)
    return _has_rare_links(dataset) and bias <= MOST_BIAS_LEFT


def _budget(dataset: Dataset, model: ModelOptions) -> int | None:
    """One that keeps a large network from taking days, unless the user has given theirs."""
    if model.max_polyads or dataset.n_links**2 <= _LEAST_BUDGET:
        return None
    return max(_LEAST_BUDGET, _POLYADS_PER_EDGE * dataset.n_links)
