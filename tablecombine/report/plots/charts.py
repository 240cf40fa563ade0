"""Panels: single charts that the page shows one by one, and that `Fit.plot` puts together in one figure.

A panel is as wide as a phone's screen, so that the page can reflow them and their text stays readable.
"""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image

from tablecombine.display.text import printable

BLUE, ORANGE, GREY = "#1f5f96", "#c8590a", "#6b7680"
COLOURS = (BLUE, ORANGE, "#1b8a6b", "#9a4d9e", "#8a7a12", "#444444")
DASHES = ("-", "--", "-.", ":", "-", "--")
MARKERS = "os^Dvp"
MANY = 120  # marks from which a layer is stored as pixels, which bounds the size of a page
_WIDTH = 4.8
_LARGE_LAYER = 20_000  # bytes
_STYLE: dict[Any, Any] = {
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ec",
    "legend.edgecolor": "#d5dade",
    "legend.fontsize": 8.5,
    "text.parse_math": False,
    "text.usetex": False,
}


@dataclass(frozen=True)
class Chart:
    title: str
    draw: Callable[[Any], None]  # on matplotlib axes
    caption: str = ""
    height: float = 3.2  # inches


class _Shown(Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def figure_of(panels: Sequence[Chart]) -> Figure:
    """Two panels to a row, with no pyplot state."""
    columns = min(2, len(panels))
    heights = [max(panel.height for panel in panels[i : i + columns]) for i in range(0, len(panels), columns)]
    with matplotlib.rc_context(_STYLE):
        figure = _Shown(figsize=(_WIDTH * columns, sum(heights)), layout="constrained")
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        for i, panel in enumerate(panels):
            axes = figure.add_subplot(grid[divmod(i, columns)])
            axes.set_title(short(panel.title, 40))
            axes.tick_params(labelsize=8.5, color=GREY)
            panel.draw(axes)
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    return figure


def svg_of(panel: Chart) -> bytes:
    """The same bytes every time. Its text is left for the browser to draw, which has fonts for more scripts."""
    image = io.BytesIO()
    with matplotlib.rc_context({**_STYLE, "svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
        matplotlib.rcParams["svg.image_inline"] = True
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure_of([panel]).savefig(image, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return re.sub(rb'(?<=href="data:image/png;base64,)[^"]+', _in_fewer_colours, image.getvalue())


def _in_fewer_colours(layer: re.Match[bytes]) -> bytes:
    """A cloud of translucent marks takes a fifth of the room with a palette. Small layers, as of heat maps, stay."""
    if len(layer[0]) < _LARGE_LAYER:
        return layer[0]
    smaller = io.BytesIO()
    Image.open(io.BytesIO(base64.b64decode(layer[0]))).quantize(48).save(smaller, "png")
    return base64.b64encode(smaller.getvalue())


def short(label: object, most: int = 24) -> str:
    """With the middle cut out if it is too long, since labels often differ only at one end."""
    text = printable(label)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def shortened(labels: Iterable[object], most: int) -> list[str]:
    """Cut at their ends, which reads best, unless two would then be alike."""
    texts = [printable(label) for label in labels]
    cut = [text if len(text) <= most else f"{text[: most - 1].rstrip()}…" for text in texts]
    return cut if len(set(cut)) == len(set(texts)) else [short(text, most) for text in texts]


def name_levels(axes: Any, places: Sequence[float] | np.ndarray, labels: Sequence[str]) -> None:
    """Label the x axis with every level, slanted if they would not fit side by side."""
    texts = shortened(labels, 18)
    if len(texts) * (max(map(len, texts)) + 1) > 46:
        axes.set_xticks(places, texts, rotation=35 if len(texts) <= 10 else 60, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, texts)


def plain_numbers(axis: Any) -> None:
    """Tick labels such as 0.001 and 20,000, where matplotlib would write powers of ten as mathematics."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda x, _: f"{x:,.0f}" if 1000 <= abs(x) < 1e12 else f"{x:.6g}"))
    axis.set_minor_locator(ticker.NullLocator())


def wide_range(values: np.ndarray) -> bool:
    """Whether they need a log scale."""
    positive = values[values > 0]
    return len(positive) > 1 and bool(positive.max() > 30 * positive.min())


def key(axes: Any, handles: Sequence[Any], labels: Sequence[str], outside: bool = False, **options: Any) -> None:
    """A legend, if there is more than one line. It can be `outside` only where the panel is the whole figure."""
    if len(handles) > 1:
        texts = shortened(labels, 26)
        columns = max(1, 64 // (max(map(len, texts)) + 6))
        if outside:
            options |= {"loc": "outside lower center", "ncols": columns, "frameon": False, "handletextpad": 0.3}
        else:
            options |= {"loc": "best", "ncols": min(columns, 1 + (len(texts) > 3))}
        legend = (axes.figure if outside else axes).legend(handles, ["-"] * len(texts), **options)
        for entry, text in zip(legend.get_texts(), texts, strict=True):
            entry.set_text(text)  # given directly, a label that starts with an underscore would be dropped
