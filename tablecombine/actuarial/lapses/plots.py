"""Drawings of a model of lapses. Each fills a matplotlib figure, and sets its size."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from tablecombine.actuarial.lapses.lattice import Lattice

_INK, _STRONG, _FAINT = "#1f4e79", "#b2182b", "#777777"
_MOST_NAMED = 10


def _plain(label: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(label).replace("$", r"\$")


def draw_residuals(
    figure: Any, cells: pd.DataFrame, factors: Sequence[str], outliers: pd.DataFrame, beyond: float, scale: str
) -> None:
    """The furthest outliers are numbered in every panel, and named in a last one."""
    rows = math.ceil((len(factors) + 2) / 3)
    figure.set_size_inches(13, 3.9 * rows)
    panels = figure.subplots(rows, 3, squeeze=False).ravel()
    named, residual = outliers.head(_MOST_NAMED), cells["residual"]
    colours = np.where(cells.index.isin(outliers.index), _STRONG, _INK)
    spread = (np.arange(len(cells)) * 0.618034 % 1 - 0.5) * 0.45  # so that points of one level do not hide each other
    for axes, name in zip(panels, [None, *factors], strict=False):
        if name is None:
            x = cells["fitted"].to_numpy()
            axes.set(xlabel=f"Fitted {scale}", ylabel="Standardised residual")
        else:
            codes, levels = pd.factorize(cells[name])
            x, step = codes + spread, math.ceil(len(levels) / 15)
            slant = {"rotation": 30, "ha": "right"} if sum(map(len, levels)) > 35 else {}
            axes.set_xticks(range(0, len(levels), step), [_plain(level) for level in levels[::step]], **slant)
            axes.set_xlabel(_plain(name))
        axes.scatter(x, residual, s=11, c=colours, alpha=0.7, linewidths=0)
        for height in (-beyond, 0, beyond):
            axes.axhline(height, color=_FAINT, linewidth=0.7, linestyle=":" if height else "-")
        for number, cell in enumerate(named.index, 1):
            place = (x[cell], residual[cell])
            axes.annotate(str(number), place, xytext=(3, 1), textcoords="offset points", color=_STRONG, fontsize=8)
    for axes in panels[len(factors) + 1 :]:
        axes.set_axis_off()
    lines = [f"Beyond ±{beyond:g}: {len(outliers) or 'none'} of {len(cells):,} cells"]
    for number, (_, cell) in enumerate(named.iterrows(), 1):
        labels = ", ".join(f"{name} {cell[name]}" for name in factors)
        lines.append(textwrap.fill(f"{number}. {labels}: {cell['residual']:+.1f}", 54, subsequent_indent="    "))
    key = panels[len(factors) + 1].text(0, 1, _plain("\n".join(lines)), va="top", fontsize=8.5, linespacing=1.4)
    key.set_in_layout(False)


def draw_lattice(figure: Any, lattice: Lattice) -> None:
    """Nodes give deviances and branches their differences. A branch that is significant at 5% is drawn heavily."""
    sides = {-1: lattice.table.query("change == 'drop'"), 1: lattice.table.query("change == 'add'")}
    tallest, statistic = max(2, *map(len, sides.values())), "F" if "F" in lattice.table else "chi2"
    figure.set_size_inches(12, min(1.0 + 0.8 * tallest, 60))
    axes = figure.subplots()
    axes.set(xlim=(-1.25, 1.25), ylim=(-tallest / 2, tallest / 2))
    axes.set_axis_off()

    def node(x: float, y: float, title: str, deviance: float, df: int, colour: str) -> None:
        text = f"{_plain(textwrap.fill(title, 24))}\n{deviance:,.6g} on {df:,} df"
        box = {"boxstyle": "round,pad=0.4", "facecolor": colour, "edgecolor": _INK}
        axes.text(x, y, text, ha="center", va="center", fontsize=9, bbox=box)

    for side, branches in sides.items():
        for place, branch in enumerate(branches.to_dict("records")):
            y, strong = (len(branches) - 1) / 2 - place, branch["p"] < 0.05
            style = {"color": _STRONG if strong else _FAINT, "linewidth": 2.2 if strong else 0.9}
            axes.plot([0, 0.36 * side, side], [0, y, y], **style)
            node(side, y, f"{'+' if side > 0 else '−'} {branch['term']}", branch["deviance"], branch["df_resid"], "w")
            p = (
                "no test"
                if math.isnan(branch["p"])
                else "p < 0.0001"
                if branch["p"] < 1e-4
                else f"p = {branch['p']:.2g}"
            )
            ratio = f"F = {branch['F']:,.4g}, " if statistic == "F" and not math.isnan(branch["F"]) else ""
            label = f"{branch['difference']:,.6g} on {branch['df']:,} df\n{ratio}{p}"
            axes.text(0.58 * side, y + 0.04, label, ha="center", va="bottom", fontsize=8.5)
    node(0, 0, lattice.formula, lattice.deviance, lattice.df, "#e3edf7")
