"""What all plots share: the look, panels, legends and the file. matplotlib is imported only when one is drawn."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from polyads_cli.errors import Notice, UsageError, missing_extra
from polyads_cli.reporting.escaping import printable

SUFFIXES = (".png", ".svg", ".pdf")
GREY = "#777777"
MAX_PANELS = 12
# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers do the same in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vP<>"
_STYLE: Any = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "polyads",
}
# Without a date, the same result gives the same file.
_METADATA: dict[str, Any] = {"png": None, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def picture(draw: Callable[[Any], None], format: str) -> tuple[bytes, list[Notice]]:
    """The file that `draw` makes of an empty matplotlib figure."""
    try:
        import matplotlib
        from matplotlib.figure import Figure
    except ImportError:
        raise missing_extra("plot", "--plot") from None
    file = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = Figure(layout="constrained")
        draw(figure)
        figure.savefig(file, format=format, dpi=200, metadata=_METADATA[format], bbox_inches="tight")
    message = "The plot's font lacks some characters, which show as boxes. Use --rename or --label to replace them."
    lacking = any("missing from" in str(warning.message) for warning in caught)
    return file.getvalue(), [Notice("missing_glyphs", message)] if lacking else []


def panels(figure: Any, count: int, width: float, height: float, columns: int = 2, **shared: bool) -> list[Any]:
    """Size the figure for so many panels, each `width` by `height` inches."""
    if count > MAX_PANELS:
        raise UsageError(f"This plot would have {count} panels; {MAX_PANELS} fit. Choose terms with --keep.")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure.set_size_inches(width * columns, min(height * rows, 60))
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def look(series: int) -> dict[str, Any]:
    return {"color": _COLOURS[series % len(_COLOURS)], "marker": _MARKERS[series % len(_MARKERS)], "markersize": 4.5}


def dodge(series: int, count: int, gap: float = 1.0) -> float:
    """A shift that keeps the series apart at one place on an axis whose places lie `gap` apart."""
    return (series - (count - 1) / 2) * gap * min(0.2, 0.7 / count)


def label(text: str, width: int = 40) -> str:
    return "\n".join(textwrap.wrap(printable(text), width, max_lines=3, placeholder="...", break_on_hyphens=False))


def legend(figure: Any, entries: Sequence[tuple[str, dict[str, Any]]]) -> None:
    from matplotlib.lines import Line2D

    if not entries:
        return
    handles = [Line2D([], [], **{"linestyle": "none", **style}) for _, style in entries]
    box = figure.legend(handles, ["x"] * len(entries), loc="outside lower center", ncols=min(5, len(entries)))
    # The names are set afterwards, as matplotlib hides those that start with an underscore.
    for text, (name, _) in zip(box.get_texts(), entries, strict=True):
        text.set_text(label(name, 30))
