"""Poisson models with fixed effects on count networks. The names in `__all__` are the whole public interface."""

from polyads_cli._version import __version__

__all__ = ["__version__"]
