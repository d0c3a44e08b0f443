"""The `polyads` command: finds subcommands, and turns errors and signals into exit codes."""

import gc
import importlib
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

import click

from polyads_cli._version import __version__
from polyads_cli.cli import terminal
from polyads_cli.cli.subcommand import Subcommand
from polyads_cli.errors import PolyadsError, ResourceError, UsageError, suggest
from polyads_cli.runtime.files import discard_scratch

COMMANDS = ("fit", "compare", "describe", "plan", "simulate", "study", "subsample", "meta", "report")
# From a user, a closed terminal or a batch system. Each would end the process with its scratch files in place.
_SIGNAL_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU", "SIGUSR1", "SIGUSR2", "SIGBREAK")
_SIGNALS = [getattr(signal, name) for name in _SIGNAL_NAMES if hasattr(signal, name)]
_START_UP_SECONDS = 3
_PLACES_SHOWN = 6  # Of a fault's traceback.
_STACK_BYTES = 64 << 20  # The compiler recurses deeply, and some platforms give threads little stack.


class Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing:
                return None
            raise UsageError(f"There is no command '{cmd_name}'.{suggest(cmd_name, COMMANDS)} See polyads --help.")
        return Subcommand.named(cmd_name, importlib.import_module(f"polyads_cli.cli.{cmd_name}").command)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # The reader has what it wanted.
            ctx.exit(0)
        except EOFError as fault:  # Click would take it for Ctrl-D, and say only "Aborted!".
            terminal.tell(_describe(fault))
            ctx.exit(1)
        except MemoryError:
            error: PolyadsError = ResourceError("Memory ran out. Try fewer --threads or, for polyads, --max-polyads.")
        except PolyadsError as raised:
            error = raised
        terminal.tell(f"error: {error}")
        ctx.exit(error.exit_code)


@click.group(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="\b\nExample:\n  polyads simulate three-way --out demo.parquet\n  polyads fit demo.parquet --dims i,j,t",
)
@click.version_option(__version__, prog_name="polyads")
def polyads() -> None:
    """Poisson models with any fixed effects on large count networks: by polyads, PPML, debiased PPML or cycles."""


def main() -> None:
    """Run the command on a second thread, so that this one answers a signal even during a long native call."""
    _put_off_garbage_collection()
    exit_codes = [1]
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # The caller closed it.
            setattr(sys, name, open(os.devnull, "w", encoding="utf-8"))  # noqa: SIM115
    for number in _SIGNALS:
        # A job under nohup must outlive its terminal.
        if number in (signal.SIGINT, signal.SIGTERM) or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    threading.stack_size(_STACK_BYTES)
    worker = threading.Thread(target=lambda: exit_codes.append(_run()), daemon=True)
    worker.start()
    while worker.is_alive():
        worker.join(0.1)
    _leave(exit_codes[-1])


def _put_off_garbage_collection() -> None:
    """Imports make many objects and no garbage. Later on, garbage may hold large arrays."""
    restore = threading.Timer(_START_UP_SECONDS, gc.set_threshold, gc.get_threshold())
    restore.daemon = True
    restore.start()
    gc.set_threshold(200_000)


def _run() -> int:
    if not sys.stdout.isatty() and hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8")  # A redirect would otherwise take the Windows code page.
    try:
        polyads.main(prog_name="polyads", windows_expand_args=False)
    except SystemExit as leaving:
        return leaving.code if isinstance(leaving.code, int) else 0
    except BaseException as fault:
        terminal.tell(_describe(fault))
    return 1


def _describe(fault: BaseException) -> str:
    """Where a fault of ours happened. Its text may quote the data, so that waits for --show-values."""
    if "--show-values" in sys.argv:
        return "".join(traceback.format_exception(fault))
    places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in traceback.extract_tb(fault.__traceback__)]
    innermost = " < ".join(reversed(places[-_PLACES_SHOWN:]))
    return (
        f"error: polyads {__version__} met a fault of its own, {type(fault).__name__} at {innermost}."
        " This line holds none of your data; please report it. --show-values prints the rest."
    )


def _stop(number: int, frame: FrameType | None) -> None:
    for other in _SIGNALS:  # A closed terminal sends two, and the second must not cut the sweep short.
        signal.signal(other, lambda number, frame: None)
    discard_scratch()
    with suppress(OSError):
        os.write(2, b"\nStopped. A study, or a fit with --workdir, continues from here when it is run again.\n")
    os._exit(128 + number)


def _leave(code: int) -> None:
    """Exit without the interpreter's slow teardown of the compiler; every file is closed by now."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()
    os._exit(code)
