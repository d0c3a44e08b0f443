"""Which method serves which data. Every warning takes its advice from here, so that none leads to another."""

from collections.abc import Iterator

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.data.shape import Panel
from polyads_cli.errors import Notice, counted, first_few
from polyads_cli.spec.options import ModelOptions

MOST_DISPERSION = 1.5
FEW_CLUSTERS, FEW_INFORMING_CLUSTERS, FEWEST_FOR_JACKKNIFE = 30, 20, 5
FINER_EFFECTS = "Put the effects on the dims themselves, not on columns"
PLANT = "To see how a method does on this data, plant an effect in it with `polyads study`."


def overdispersion(dataset: Dataset, model: ModelOptions, dispersion: float | None, floor: int = 0) -> Notice | None:
    """The warning of polyads and cycles, which take counts to be Poisson. None once its advice has been followed."""
    if dispersion is None or dispersion <= MOST_DISPERSION:
        return None
    panel, opening = Panel(dataset), f"The dispersion is {dispersion:.3g}, against 1 for Poisson counts."
    if panel.is_two_way and not floor:
        advice = "Bunched counts can bias this fit. Give --method ppml, which needs only the mean to be right."
    elif panel.is_sparse and not floor:
        advice = f"In so sparse a network, bunched counts bias this fit. {for_bunches(dataset, panel)}"
    elif _is_clustered(dataset, panel) or model.method == "cycles":
        return None
    else:
        other = ", or --method debiased" * (panel.is_three_way and not floor)
        advice = f"The intervals may be too narrow. Give --cluster {panel.pair_names}{other}."
    return Notice("overdispersion", f"{opening} {advice}")


def for_bunches(dataset: Dataset, panel: Panel) -> str:
    """What serves a sparse network whose counts come in bunches."""
    if not panel.has_rare_links:
        return f"No method is sure to be free of that bias here. {PLANT}"
    reason = "links are rare here, so their log odds are close to the log mean"
    return f"{_give_conditional(dataset, panel)} --model logit: {reason}."


def for_sparse_counts(dataset: Dataset, panel: Panel) -> str:
    """What serves a sparse network whose counts are about Poisson."""
    return f"{_give_conditional(dataset, panel)}, which has no such bias."


def _give_conditional(dataset: Dataset, panel: Panel) -> str:
    if panel.is_three_way and not dataset.undirected:
        return "Give --method cycles"
    return f"{FINER_EFFECTS}, and give --method polyads" if dataset.effects.refusal else "Give --method polyads"


def for_thin_evidence(dataset: Dataset, model: ModelOptions, floor: int = 0) -> str:
    """What uses more of the data than polyads do, if anything does."""
    panel = Panel(dataset)
    if floor:
        return ""
    if panel.is_two_way:
        return "" if model.model == "logit" else "--method ppml uses every cell" + _without_gmm(model)
    if not panel.is_three_way:
        return ""
    if model.model == "gmm" or (model.model == "poisson" and not panel.is_sparse):
        return "--method debiased uses every cell" + _without_gmm(model)
    return "" if dataset.undirected else "--method cycles uses far more of a sparse network."


def for_other_effects(dataset: Dataset, panel: Panel) -> str:
    """What serves a model that is not the three-way one."""
    if panel.is_two_way or not (panel.is_sparse and panel.has_counts) or dataset.effects.refusal:
        return "Give --method ppml."
    return "Give --method polyads, which has no bias under any effects."


def on_clusters(
    names: list[str], blind: np.ndarray, informing: np.ndarray, clusters: int, model: ModelOptions
) -> Iterator[Notice]:
    """`blind` marks the terms without a variance, and `informing` has the effective number of clusters of each."""
    if blind.any():
        fewer = " Cluster one way only." * (len(model.cluster_ways) > 1)
        yield Notice("no_standard_error", f"Too few clusters give {listed(names, blind)} a standard error.{fewer}")
    is_jackknife = model.variance == "jackknife"
    remedy = " Give --variance jackknife, which allows for that." * (model.method != "cycles" and not is_jackknife)
    if clusters < FEW_CLUSTERS and not is_jackknife:
        message = f"With {counted(clusters, 'cluster')} the standard errors are unreliable, and likely too small."
        yield Notice("few_clusters", message + remedy)
    elif (few := informing < (FEWEST_FOR_JACKKNIFE if is_jackknife else FEW_INFORMING_CLUSTERS)).any():
        remedy *= bool(informing.min() >= FEWEST_FOR_JACKKNIFE)
        yield Notice(
            "few_informing_clusters",
            f"Few of the {clusters:,} clusters inform {listed(names, few)} ({informing.min():.0f} at worst), "
            f"as when few are treated, so the intervals may be too narrow.{remedy}",
        )


def listed(names: list[str], chosen: np.ndarray) -> str:
    return first_few([name for name, is_chosen in zip(names, chosen, strict=True) if is_chosen])


def _without_gmm(model: ModelOptions) -> str:
    return ": give it in place of --model gmm." if model.model == "gmm" else "."


def _is_clustered(dataset: Dataset, panel: Panel) -> bool:
    """Whether the periods of a pair are in one cluster."""
    return any(panel.period not in way.level for way in dataset.clusters)
