"""Panels of coefficients with their 95% limits."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.model.model import ESTIMABLE
from tablecombine.report.plots.charts import BLUE, GREY, MANY, ORANGE, Chart, short

_OWN_PANEL = 8  # columns from which a term has a panel to itself
_MOST_NAMED = 24  # columns in a panel that names each
_LINE = 32  # characters of a name
MOST_PANELS = 12


def coefficient_panels(frame: pd.DataFrame) -> list[Chart]:
    """From `name`, `term`, `estimate`, `lower`, `upper` and `status`. The intercept would dwarf the rest."""
    frame = frame[frame["estimate"].notna() & (frame["name"] != "(Intercept)")]
    sizes = frame.groupby("term")["name"].transform("size")
    brief = frame[sizes < _OWN_PANEL]
    parts = [("Effects", brief.iloc[i : i + _MOST_NAMED]) for i in range(0, len(brief), _MOST_NAMED)]
    parts += list(frame[sizes >= _OWN_PANEL].groupby("term", sort=False))
    return [
        Chart(title, partial(_draw_named, part), height=_height(part))
        if len(part) <= _MOST_NAMED
        else Chart(title, partial(_draw_ranked, part))
        for title, part in parts
    ]


def _wrapped(name: str) -> str:
    """On two lines if it is long, broken between the factors of an interaction if it has any."""
    if len(name) <= _LINE:
        return short(name, _LINE)
    cut = name.rfind("]:") + 2 if "]:" in name else name.rfind(" ", 0, _LINE) + 1 or _LINE
    return f"{short(name[:cut].rstrip(), _LINE)}\n{short(name[cut:], _LINE)}"


def _height(frame: pd.DataFrame) -> float:
    return 1.0 + (0.3 if frame["name"].str.len().max() > _LINE else 0.17) * max(len(frame), 3)


def _by_status(frame: pd.DataFrame) -> list[tuple[pd.DataFrame, str]]:
    firm = frame["status"] == ESTIMABLE
    frame = frame.assign(place=np.arange(len(frame)))
    return [(frame[firm], BLUE), (frame[~firm], ORANGE)]


def _draw_named(frame: pd.DataFrame, axes: Any) -> None:
    axes.axvline(0, color=GREY, linewidth=0.7)
    for part, colour in _by_status(frame):
        axes.hlines(part["place"], part["lower"], part["upper"], color=colour, linewidth=1.4)
        axes.plot(part["estimate"], part["place"], "o", color=colour, markersize=3.8)
    axes.set_yticks(range(len(frame)), [_wrapped(name) for name in frame["name"]])
    axes.set(ylim=(len(frame) - 0.4, -0.6), xlabel="Estimate")
    axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y")


def _draw_ranked(frame: pd.DataFrame, axes: Any) -> None:
    """Long terms of bands or spline columns keep their order; others are sorted by size."""
    in_order = bool(frame["in_order"].all())
    many = len(frame) > 3 * MANY
    axes.axhline(0, color=GREY, linewidth=0.7)
    for part, colour in _by_status(frame if in_order else frame.sort_values("estimate")):
        style = {"color": colour, "rasterized": len(frame) > MANY}
        axes.vlines(part["place"] + 1, part["lower"], part["upper"], alpha=0.3, linewidth=0.4 if many else 1.4, **style)
        axes.plot(part["place"] + 1, part["estimate"], "o", markersize=1.2 if many else 2.6, **style)
    ends = f"{short(frame['name'].iloc[0])} to {short(frame['name'].iloc[-1])}"
    axes.set(xlabel=ends if in_order else f"{len(frame):,} coefficients, ranked", ylabel="Estimate")
    axes.grid(axis="y")
