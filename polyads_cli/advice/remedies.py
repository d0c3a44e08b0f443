"""What to do about a method that does not suit the data. Each remedy takes its method from `choose`."""

import dataclasses
from collections.abc import Mapping

from polyads_cli.advice.choice import Choice, choose
from polyads_cli.advice.phrases import GIVE_AUTO
from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import Notice, RefusalError
from polyads_cli.inference.estimate import Estimate, Evidence
from polyads_cli.methods.registry import METHODS
from polyads_cli.spec.fields import flag_of
from polyads_cli.spec.options import ModelOptions

BIAS_CODES = ("sparse_bias", "sparse_bunches", "overdispersion")
"""The warnings that an estimate is biased."""
PLANT = "To see how far off a method is on this data, plant an effect in it with `polyads study`."


def require_applicable(dataset: Dataset, model: ModelOptions) -> None:
    if finding := METHODS[model.method].why_not(dataset, model):
        raise RefusalError(finding, GIVE_AUTO)


def with_remedies(dataset: Dataset, model: ModelOptions, estimate: Estimate) -> Estimate:
    """The estimate, with the way out added to each warning that its method does not suit the data."""
    unsuited = (
        with_remedy(notice, dataset, model, estimate.evidence, estimate.correction) for notice in estimate.unsuited
    )
    return dataclasses.replace(estimate, unsuited=tuple(unsuited))


def with_remedy(
    notice: Notice, dataset: Dataset, model: ModelOptions, evidence: Evidence, correction: str | None = None
) -> Notice:
    choice = choose(dataset, model, evidence)
    if not is_chosen(choice, model.method, model.model, correction):
        way_out = f"Give --method auto{_in_place_of_gmm(model)}. On this evidence it fits {flags_of(choice.options)}"
        way_out += "." if choice.is_sure else ", though no method is sure here."
    elif choice.is_sure:
        way_out = "No other method does better here, and --method auto chooses this one."
    else:
        way_out = f"No method is sure here, and --method auto has no better one. {PLANT}"
    return Notice(notice.code, notice.finding, f"{notice.remedy} {way_out}".lstrip())


def is_chosen(choice: Choice, method: str, model: str, correction: str | None) -> bool:
    """Whether a fit has the estimate that the choice would give. Its variance may differ."""
    return (choice.method, choice.model, choice.correction) == (method, model, correction)


def no_sure_method(why: str) -> Notice:
    finding = f"No method is sure on this data, so the estimate may be biased and its interval may miss. {why}"
    return Notice("no_sure_method", finding, PLANT)


def flags_of(options: Mapping[str, object]) -> str:
    return " ".join(f"{flag_of(name)} {value}" for name, value in options.items())


def _in_place_of_gmm(model: ModelOptions) -> str:
    return " in place of --model gmm" if model.model == "gmm" else ""
