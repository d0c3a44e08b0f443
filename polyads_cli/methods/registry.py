"""The methods: one record for each, with the options that it honours. Any other option is refused, with the way out.

To add a method, write a module with the three functions of `Estimator`, and give it a line in `METHODS`.
"""

import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, cast

from polyads_cli.errors import RefusalError

if TYPE_CHECKING:
    from pathlib import Path

    from polyads_cli.data.dataset import Dataset
    from polyads_cli.inference.estimate import Estimate
    from polyads_cli.inference.forecast import Forecast
    from polyads_cli.runtime.progress import Journal
    from polyads_cli.spec.options import ModelOptions, Settings


class Estimator(Protocol):
    """What the module of a method offers."""

    def why_not(self, dataset: "Dataset", model: "ModelOptions") -> str | None:
        """Why the method does not apply to these data and effects, in a sentence. None if it does."""

    def plan(self, dataset: "Dataset", settings: "Settings", journal: "Journal") -> "Forecast":
        """What the fit would cost."""

    def fit(self, dataset: "Dataset", settings: "Settings", folder: "Path", journal: "Journal") -> "Estimate":
        """The estimate. `folder` is a private place for files."""


@dataclass(frozen=True)
class Method:
    name: str
    """As `--method` takes it."""
    title: str
    """As tables print it."""
    module: str
    """Its `Estimator`, by its path within this package."""
    variances: tuple[str, ...] = ("robust",)
    """The first is the default, unless the method `picks_variance` once it has seen the data."""
    picks_variance: bool = False
    models: tuple[str, ...] = ("poisson",)
    options: tuple[str, ...] = ()
    """Those that it takes, of the options that not all methods do."""
    needs_counts: bool = False
    """Whether its Poisson model needs whole numbers."""
    features: tuple[str, ...] = ()
    """The parts of a model that it honours, as `_features_of` names them. A model with any other is refused."""
    is_compared: bool = False
    """Whether `polyads compare` fits it without being asked."""
    model_title: str = ""
    """As tables print its model, if that is none of `--model`."""

    @property
    def estimator(self) -> Estimator:
        """Imported on demand, so that a fit loads no other method's kernels, and `--help` none at all."""
        return cast(Estimator, importlib.import_module(f"polyads_cli.methods.{self.module}"))

    def why_not(self, dataset: "Dataset", model: "ModelOptions") -> str | None:
        for feature in _features_of(dataset):
            if feature not in self.features:
                able = [other.name for other in METHODS.values() if feature in other.features and other.is_compared]
                others = " and ".join(filter(None, [", ".join(able[:-1]), able[-1]]))
                return f"--method {self.name} cannot take {feature}, as {others} can."
        if self.needs_counts and model.model == "poisson" and not dataset.shape.has_counts:
            return f"--method {self.name} needs whole counts, and these are amounts."
        return self.estimator.why_not(dataset, model)


_WEIGHTS_OF_COUNT = "--weights that use a total of the count"
_DIRECTED = ("--cluster", "an offset")
_ANY_LINKS = (*_DIRECTED, "--undirected")
# A method that conditions on the margins can take none of these three.
_REGRESSION = (*_ANY_LINKS, "--weights", "an effect with slopes", "--dyadic")


def _features_of(dataset: "Dataset") -> list[str]:
    is_used = {
        _WEIGHTS_OF_COUNT: dataset.weights_use_count,
        "--weights": dataset.weights,
        "an effect with slopes": dataset.shape.sloped_effects,
        "--dyadic": dataset.dyadic,
        "--undirected": dataset.undirected,
        "--cluster": dataset.clusters,
        "an offset": dataset.offset,
    }
    return [feature for feature, used in is_used.items() if used]


_MEANS = ("fitted", "what_if", "hold")
_PPML_VARIANCES = ("robust", "adjusted", "jackknife", "probed", "cautious")

METHODS = {
    method.name: method
    for method in (
        Method(
            "polyads",
            "polyads",
            "polyads.method",
            variances=("pairs", "cells"),
            models=("poisson", "logit", "gmm"),
            options=("min_count", "max_polyads", "weighting", "chunk_size", "workdir", "scheduler", *_MEANS),
            needs_counts=True,
            features=_ANY_LINKS,
            is_compared=True,
        ),
        Method(
            "ppml",
            "PPML",
            "ppml.method",
            _PPML_VARIANCES,
            options=("exact_leverage", "workdir", "scheduler", *_MEANS),
            features=(*_REGRESSION, _WEIGHTS_OF_COUNT),
            is_compared=True,
        ),
        Method(
            "debiased",
            "debiased PPML",
            "ppml.method",
            variances=_PPML_VARIANCES,
            picks_variance=True,
            options=("exact_leverage", "correction", "workdir", "scheduler", *_MEANS),
            features=_REGRESSION,
            is_compared=True,
        ),
        Method(
            "cycles",
            "cycles",
            "cycles.method",
            models=("poisson", "logit"),
            options=("workdir", "scheduler", *_MEANS),
            needs_counts=True,
            features=_DIRECTED,
            is_compared=True,
        ),
        Method("log-ols", "least squares", "ppml.log_ols", features=_REGRESSION, model_title="Log-linear"),
    )
}
"""The estimators, in the order in which `polyads compare` shows them."""

AUTO = Method(
    "auto",
    "auto",
    "auto",
    variances=(),
    picks_variance=True,
    models=("poisson", "logit"),
    options=("min_count", "max_polyads", "chunk_size", "workdir", "scheduler", *_MEANS),
)
"""No estimator, but the choice of one. Its options go to the chosen method if that has a use for them."""

CHOICES = {**METHODS, AUTO.name: AUTO}
"""All that `--method` takes."""
TITLES = {name: method.title for name, method in METHODS.items()}
VARIANCES = tuple(dict.fromkeys(variance for method in METHODS.values() for variance in method.variances))
OWN_OPTIONS = tuple(dict.fromkeys(option for method in METHODS.values() for option in method.options))
"""The options that only some methods take."""
# Leaving these out would change the model, and not just how it is fitted.
PART_OF_THE_MODEL = ("min_count",)


def check_options(model: "ModelOptions", given: list[str]) -> None:
    """Refuse what the model's method cannot honour. `given` are those of `OWN_OPTIONS` that were asked for."""
    method = CHOICES[model.method]
    flag = f"--method {method.name}"
    if model.variance and model.variance not in method.variances:
        if method is AUTO:
            raise RefusalError(f"{flag} chooses the variance itself.", "Leave out --variance, or name a method.")
        remedy = f"Give {' or '.join(method.variances)}, or leave it out."
        raise RefusalError(f"{flag} has no --variance {model.variance}.", remedy)
    if model.model not in method.models:
        able = [other.name for other in METHODS.values() if model.model in other.models]
        raise RefusalError(f"{flag} has no --model {model.model}.", f"Give {_either(able)}, or leave out --model.")
    for option in given:
        if option not in method.options:
            able = [other.name for other in METHODS.values() if option in other.options]
            option_flag = "--" + option.replace("_", "-")
            remedy = f"Leave out {option_flag}, or give {_either(able)}."
            if option in PART_OF_THE_MODEL:
                remedy = f"Give {_either(able)}."
            raise RefusalError(f"{flag} cannot take {option_flag}.", remedy)


def _either(names: list[str]) -> str:
    return " or ".join(f"--method {name}" for name in names)
