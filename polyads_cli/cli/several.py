"""Saving and printing several fits: those of `compare`, of `--by` and of `c(a, b) ~ ...`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from polyads_cli.cli import terminal
from polyads_cli.errors import NotConvergedError, Notice, first_few
from polyads_cli.runtime.files import write_failure, write_text
from polyads_cli.runtime.progress import Progress
from polyads_cli.spec.fields import option, text

if TYPE_CHECKING:
    from polyads_cli.comparison import Comparison
    from polyads_cli.inference.result import Result


@dataclass(frozen=True)
class OutDir:
    out_dir: str | None = option(
        None, text, "Save each of several results here, named by its method, outcome or level.", "DIR", path="whole"
    )


class ResultFolder:
    """The folder of `--out-dir`. Without one, nothing is saved."""

    def __init__(self, folder: str | None, inputs: Sequence[str]) -> None:
        self._folder = folder
        self._inputs = inputs
        if folder:
            try:
                Path(folder).mkdir(parents=True, exist_ok=True)
            except OSError as problem:
                raise write_failure(problem, folder) from None

    def _paths(self, names: Sequence[str]) -> list[Path]:
        return [Path(self._folder) / f"{name}.json" for name in names] if self._folder else []

    def check(self, names: Sequence[str]) -> None:
        from polyads_cli.reporting.formats import check_outputs

        check_outputs(self._paths(names), self._inputs, flag="--out-dir")

    def keep(self, name: str, result: "Result") -> None:
        from polyads_cli.reporting.formats import save

        self.check([name])
        save(result, self._paths([name]))

    def warn_of_stale(self, comparison: "Comparison", progress: Progress) -> None:
        unsaved = [name for label, name in comparison.file_names.items() if label not in comparison.results]
        if stale := [path.name for path in self._paths(unsaved) if path.exists()]:
            message = f"--out-dir still holds {first_few(stale)} from an earlier run. Do not report it with these."
            progress.warn(Notice("stale_results", message))


def deliver(comparison: "Comparison", files: Sequence[str], format: str) -> None:
    """Whatever went wrong decides the exit code only after the results are out."""
    from polyads_cli.reporting.formats import render_methods

    try:
        for path in files:
            write_text(path, render_methods(comparison, path.rpartition(".")[2].lower()))
    finally:
        terminal.emit(render_methods(comparison, format))
    if comparison.failures:
        raise comparison.failures[0]
    if stopped := [label for label, result in comparison.results.items() if not result.converged]:
        raise NotConvergedError(f"The fit under {first_few(stopped)} did not converge, so do not rely on it.")
