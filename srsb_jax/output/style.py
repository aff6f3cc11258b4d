"""One look for every figure, without touching pyplot or Matplotlib's global settings."""

import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, TypedDict

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from srsb_jax.errors import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart.
GREY = "#6b6b6b"
ORANGE = "#e69f00"
BLUE = "#0072b2"
GREEN = "#009e73"
RED = "#d55e00"
_COLOURS = (GREY, ORANGE, BLUE, GREEN, RED, "#cc79a7", "#56b4e9")
_WIDE_FONTS = re.compile(
    "Sans CJK|Han Sans|PingFang|Hiragino Sans|SD Gothic|YaHei$|Yu Gothic|Malgun|WenQuanYi|NanumGothic"
)
_PAPERS_DESIGNS = ("complete", "blocked-complete", "srsb", "blocked-srsb")
_MARKERS = "osD^vPX"
_SETTINGS: Any = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 9,
    "lines.markersize": 4,
    "svg.fonttype": "none",  # the browser's fonts cover every script
    "text.usetex": False,
}


class Look(TypedDict):
    color: str
    marker: str


Drawing = Callable[[Axes], None]
Captioned = list[tuple[str, Drawing]]  # each with a sentence on how to read it


class Picture(Figure):
    """A figure that shows itself in a notebook."""

    def encoded(self, kind: str) -> bytes:
        output = io.BytesIO()
        with matplotlib.rc_context(_settings()), warnings.catch_warnings():
            warnings.filterwarnings("ignore" if kind == "svg" else "once", "Glyph .* missing")
            self.savefig(output, format=kind, dpi=130)
        return output.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded("png")


def picture(drawings: Sequence[Drawing], title: str = "", share_y: bool = False) -> Picture:
    """A figure with a panel for each drawing, at most three in a row."""
    columns = min(3, len(drawings)) if len(drawings) != 4 else 2
    rows = -(-len(drawings) // columns)
    with matplotlib.rc_context(_settings()):
        figure = Picture(
            figsize=((4.8 if columns < 3 else 3.8) * columns, 3.4 * rows + 0.3 * bool(title)), layout="constrained"
        )
        for place, draw in enumerate(drawings, 1):
            draw(figure.add_subplot(rows, columns, place, sharey=figure.axes[0] if share_y and figure.axes else None))
        if title:
            figure.suptitle(literal(title), fontweight="bold")
    return figure


def literal(text: object) -> str:
    """Text that Matplotlib will not read as a formula."""
    return printable(text).replace("$", r"\$")


def tick_label(name: object) -> str:
    """Shortened. Without a font for wide letters, Matplotlib leaves too little room for a browser to draw them in."""
    text = str(name)
    wide = np.cumsum([unicodedata.east_asian_width(letter) in "WF" for letter in text])
    kept = int((wide + np.arange(len(text)) < 32).sum())
    if kept and len(_fonts()) == 1:
        padding = "\N{NO-BREAK SPACE}" * round(1.3 * wide[kept - 1])
    else:
        padding = ""
    return padding + literal(text if kept == len(text) else f"{text[: kept - 1]}…")


@cache
def _fonts() -> list[str]:
    """Matplotlib's own, and then those of this machine that have Chinese, Japanese or Korean letters."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    return ["DejaVu Sans", *sorted(name for name in installed if _WIDE_FONTS.search(name))[:6]]


def _settings() -> Any:
    return _SETTINGS | {"font.family": [*_fonts(), "sans-serif"]}


def look(name: str, place: int, among: Iterable[str] = ()) -> Look:
    """The paper's designs keep their colour and marker in every figure. Others avoid those of the names `among`."""
    if name in _PAPERS_DESIGNS:
        index = _PAPERS_DESIGNS.index(name)
    else:
        taken = {_PAPERS_DESIGNS.index(each) for each in among if each in _PAPERS_DESIGNS}
        free = [index for index in (2, 1, 3, 4, 5, 6, 0) if index not in taken]
        index = free[place % len(free)]
    return {"color": _COLOURS[index], "marker": _MARKERS[index]}


def log_ticks(axis: Axis, label: Callable[[float], str] = "{:g}".format) -> None:
    """Plain numbers on a logarithmic axis, more of them when it spans little."""
    low, high = axis.get_view_interval()
    steps: Sequence[float] = (1, 1.5, 2, 3, 4, 6, 8)
    if high > 1000 * low:
        steps = (1,)
    elif high > 6 * low:
        steps = (1, 2, 5)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(FuncFormatter(lambda value, _: label(value)))
    axis.set_minor_formatter(NullFormatter())


def bars(axes: Axes, names: Sequence[object], values: Sequence[float], labels: Sequence[str], **options: Any) -> None:
    """Horizontal bars, the first on top, each with its value."""
    drawn = axes.barh(range(len(names)), values, **{"color": BLUE, "height": 0.6, **options})
    axes.bar_label(drawn, labels, padding=4, fontsize=9)
    axes.set_yticks(range(len(names)), [tick_label(name) for name in names])
    axes.invert_yaxis()
    axes.margins(x=0.25)
    axes.grid(False, axis="y")
