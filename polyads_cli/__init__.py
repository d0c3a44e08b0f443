"""Poisson models with fixed effects on count networks. The names in `__all__` are the whole public interface."""

from polyads_cli._version import __version__
from polyads_cli.api import compare, describe, fit, report
from polyads_cli.errors import DataError, NothingToEstimateError, PolyadsError, ResourceError, UsageError
from polyads_cli.inference.result import Result

__all__ = [
    "DataError",
    "NothingToEstimateError",
    "PolyadsError",
    "ResourceError",
    "Result",
    "UsageError",
    "__version__",
    "compare",
    "describe",
    "fit",
    "report",
]
