"""Panels of life tables."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.report.plots import charts as panels
from tablecombine.report.plots.charts import COLOURS, DASHES, Chart
from tablecombine.tables.core.bands import band_limits


def life_panels(tables: list[tuple[str, pd.DataFrame]]) -> list[Chart]:
    """Survivors and life expectancy in the first few of the named tables, as far as they have numbers."""
    shown, made = tables[: len(COLOURS)], []
    caption = f"The first {len(shown)} of {len(tables):,} tables." if len(shown) < len(tables) else ""
    first = tables[0][1]
    expectancy = f"Years lived before age {first['to_age'].iloc[0]:g}" if "to_age" in first else "Life expectancy"
    for column, title, unit in (("lx", "Survivors", "lx"), ("ex", expectancy, "ex, in years")):
        if any(table[column].notna().sum() > (column == "lx") for _, table in shown):
            made.append(Chart(title, partial(_draw, shown, column, unit), caption))
    return made


def _draw(tables: list[tuple[str, pd.DataFrame]], column: str, unit: str, axes: Any) -> None:
    handles = []
    for (_, table), colour, style in zip(tables, COLOURS, DASHES, strict=False):
        ages = np.array([band_limits(label)[0] for label in table["age"]])
        axes.fill_between(ages, table[f"{column}_lower"], table[f"{column}_upper"], color=colour, alpha=0.22, lw=0)
        marker = "o" if table[column].notna().sum() < 25 else ""
        handles += axes.plot(ages, table[column], color=colour, linestyle=style, lw=1.4, marker=marker, markersize=2.5)
    panels.key(axes, handles, [name for name, _ in tables])
    axes.set(xlabel="Age", ylabel=unit)
    axes.grid(axis="y")
    panels.plain_numbers(axes.yaxis)
