"""Heat maps of one table as it was published and as it was completed, on one scale of colours."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator

from tablecombine.report.plots import charts
from tablecombine.report.plots.charts import Chart, short

_HIDDEN = "#d5dade"


def heat_chart(
    title: str,
    values: pd.DataFrame,
    unit: str,
    extent: tuple[float, float],
    *,
    hidden: np.ndarray,
    dots: np.ndarray | None = None,
    edges: Sequence[int] | np.ndarray = (),
    caption: str = "",
) -> Chart:
    """`hidden` cells are grey, and other missing ones white. A line is drawn before each column in `edges`."""
    rows, columns = values.shape

    def draw(axes: Any) -> None:
        grid = {"aspect": "auto", "interpolation": "nearest"}
        axes.imshow(np.where(hidden, 0, np.nan), cmap=matplotlib.colors.ListedColormap([_HIDDEN]), **grid)
        shown = np.where(hidden, np.nan, values.clip(*extent))
        image = axes.imshow(shown, cmap="YlOrRd", norm=LogNorm(*extent), **grid)
        lines = {"color": "white", "linewidth": 0.8}
        axes.vlines(np.array(edges if len(edges) <= 40 else []) - 0.5, -0.5, rows - 0.5, **lines)
        axes.hlines(np.arange(1, rows) - 0.5, -0.5, columns - 0.5, **lines)
        if dots is not None:
            marks = {"markersize": min(3.4, 130 / columns), "mew": 0.4, "mec": "white", "color": "#1c2630"}
            axes.plot(*np.nonzero(dots & ~hidden)[::-1], "o", rasterized=dots.sum() > charts.MANY, **marks)
        labelled = np.arange(0, columns, -(-columns // 10))
        charts.name_levels(axes, labelled, list(values.columns[labelled]))
        axes.set_yticks(range(rows), charts.shortened(values.index, 22))
        axes.set_xlabel(short(str(values.columns.name).capitalize(), 40))
        axes.tick_params(length=0)
        axes.spines[:].set_visible(False)
        bar = axes.figure.colorbar(image, ax=axes, location="bottom", aspect=35, pad=0.02, label=unit)
        bar.outline.set_visible(False)
        bar.ax.tick_params(labelsize=8.5)
        bar.ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if extent[1] < 100 * extent[0] else (1,)))
        charts.plain_numbers(bar.ax.xaxis)

    return Chart(title, draw, caption, 2.0 + 0.17 * max(rows, 4))
