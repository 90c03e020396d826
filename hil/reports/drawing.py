"""One look for every picture. Names are drawn as they are, never as mathematics."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib.ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hil.reports.markup import Html, printable

INK, MUTED, GRID = "#1c2430", "#5b6675", "#e4e8ee"
# Told apart with any kind of colour vision.
BLUE, ORANGE, GREEN, RED, PURPLE = "#0072b2", "#e69f00", "#009e73", "#c8401a", "#9a5ba8"

WIDTH_IN = 10.0
_LEFT_IN, _RIGHT_IN, _TOP_IN, _BOTTOM_IN = 0.85, 0.15, 0.4, 0.5

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "hil",
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#aab2bd",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.use_mathtext": False,
    "grid.color": GRID,
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
    "figure.facecolor": "white",
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Figures are made and saved inside this block. The caller's own settings are left as they were."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a browser has its own fonts
        yield


def grid(rows: int, columns: int, row_height_in: float) -> tuple[Figure, list[Axes]]:
    """Panels as wide as the page. Those of a single column share their horizontal axis."""
    height_in = rows * row_height_in + _TOP_IN + _BOTTOM_IN
    figure = Figure(figsize=(WIDTH_IN, height_in))
    # Fixed margins: having matplotlib work them out doubles the time that a page takes.
    margins = {
        "left": _LEFT_IN / WIDTH_IN,
        "right": 1 - _RIGHT_IN / WIDTH_IN,
        "top": 1 - _TOP_IN / height_in,
        "bottom": _BOTTOM_IN / height_in,
        "hspace": 0.18,
        "wspace": 0.12 * columns,
    }
    panels = figure.subplots(rows, columns, sharex=columns == 1, squeeze=False, gridspec_kw=margins)
    for panel in panels.flat:
        panel.locator_params(axis="y", nbins=4)
    return figure, list(panels.flat)


def short(name: str, most: int = 18) -> str:
    return printable(name if len(name) <= most else name[: most - 1] + "…")


def add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    """One line above the panels."""
    if entries:
        figure.legend(
            list(entries.values()), list(entries), loc="upper right", ncols=len(entries), borderaxespad=0.1
        )


def logarithmic(panel: Axes, direction: str, values: Sequence[float]) -> None:
    """A logarithmic axis over `values`, whose labels need no mathematics."""
    axis = getattr(panel, f"{direction}axis")
    panel.set(**{f"{direction}scale": "log", f"{direction}lim": values})
    axis.get_major_locator().set_params(numticks=5 if direction == "y" else 9)
    axis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-"))
    axis.set_minor_locator(matplotlib.ticker.NullLocator())


def as_svg(figure: Figure) -> Html:
    """An element for a page: it scales with its box, and refers to nothing outside itself."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    start = re.search(r'<svg[^>]*(viewBox="[^"]*")[^>]*>', svg)
    assert start is not None
    # Every figure numbers its groups from one, and an id may stand only once in a page.
    return Html(f"<svg {start[1]}>" + re.sub(r'<g id="[^"]*"', "<g", svg[start.end() :]))
