"""Progress events. The library announces; only the command line prints."""

from polyads_cli.errors import Notice


class Progress:
    """Receives what a job is doing. This base class ignores it all."""

    def stage(self, name: str, total: int | None = None) -> None:
        """A stage begins, with `total` steps if that is known. It ends the one before."""

    def work_ahead(self, times: float) -> None:
        """The stages after the current one will take about so many times as long as it does."""

    def advance(self, steps: int = 1) -> None:
        """Steps of the current stage are done."""

    def say(self, message: str) -> None:
        """Something that most users want to see."""

    def detail(self, message: str) -> None:
        """Something for `-v`."""

    def warn(self, notice: Notice) -> None:
        """A warning, as soon as it is known."""
