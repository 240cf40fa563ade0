"""Which part of the template each source covers, and how finely: one panel a dimension, one strip a source."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

from tablecombine.engine.arrays.axes import on
from tablecombine.model.source_coverage import Coverage, View
from tablecombine.report.plots.charts import BLUE, GREY, Chart, short
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.template import Dimension

_ABSENT, _SUMMED, _GROUPED, _ALONE = range(4)
_COLOURS = ListedColormap(["#ffffff", "#d5dade", "#8dbbe0", BLUE])
_MOST_DIVIDED = 110  # groups in a strip, beyond which lines between them would hide it
_ROOM = 40  # characters along a strip
MOST_STRIPS = 40


def coverage_panels(layout: Layout, source: str | None = None) -> list[Chart]:
    coverage, made = Coverage(layout, [s for s in layout.sources if source in (None, s.name)][:MOST_STRIPS]), []
    for name, dimension in layout.template.dimensions.items():
        if name != STUDY and len(dimension.levels) > 1 and (views := coverage.views(name)):
            title = f"{short(name)}: {len(dimension.levels):,} {'levels' if dimension.limits is None else 'bands'}"
            made.append(Chart(title, partial(_draw, dimension, views), height=0.95 + 0.27 * len(views)))
    return made


def _draw(dimension: Dimension, views: list[View], axes: Any) -> None:
    count, words = len(dimension.levels), []
    states = np.zeros((len(views), count))
    for row, view in enumerate(views):
        merged = _GROUPED if view.varies else _SUMMED
        states[row] = np.select([view.alone, view.covered], [_ALONE, merged], _ABSENT)
        axis = on(view.source.rows.axes, dimension.name)
        groups = np.where(view.covered, axis.codes if axis and view.varies else 0, -1)
        edges = np.flatnonzero(np.diff(groups)) + 1
        if len(edges) <= _MOST_DIVIDED:
            axes.vlines(edges, row - 0.5, row + 0.5, color="white", linewidth=1.2 if len(edges) < 45 else 0.4)
        words.append(_in_words(view, len(np.unique(groups[view.covered]))))
    extent = (0, count, len(views) - 0.5, -0.5)
    axes.imshow(states, cmap=_COLOURS, vmin=0, vmax=3, aspect="auto", interpolation="nearest", extent=extent)
    axes.hlines(np.arange(len(views) + 1) - 0.5, 0, count, color="white", linewidth=4)
    axes.set_yticks(range(len(views)), [short(view.source.name, 16) for view in views])
    for row, text in enumerate(words):
        axes.text(1.02, row, text, transform=axes.get_yaxis_transform(), va="center", fontsize=8.5, color=GREY)
    labels = [short(level, _ROOM // count - 1 if count <= 5 else 12) for level in dimension.levels]
    step = math.ceil(count * (max(map(len, labels)) + 1) / _ROOM)
    axes.set_xticks(np.arange(0, count, step) + 0.5, labels[::step])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _in_words(view: View, groups: int) -> str:
    covered, count = int(view.covered.sum()), len(view.covered)
    if (view.alone == view.covered).all():
        return "each level" if covered == count else f"{covered:,} of {count:,}"
    return f"{groups:,} groups" if view.varies else "summed" if covered == count else f"sum of {covered:,}"
