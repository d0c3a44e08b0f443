"""What the Python functions return prints as the command's table, and shows in a notebook."""

from abc import ABC, abstractmethod
from typing import Any


class Printable(ABC):
    """Tables are a later layer than results. These are the only imports that run against the layers."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Its JSON, which `polyads report` reads."""

    def __str__(self) -> str:
        from polyads_cli.reporting.formats import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from polyads_cli.reporting.formats import as_html

        return as_html(self)
