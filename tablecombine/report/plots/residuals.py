"""Panels of residuals: against fitted counts, and along age, place or year."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from tablecombine.report.plots import charts
from tablecombine.report.plots.charts import BLUE, COLOURS, GREY, MANY, MARKERS, ORANGE, Chart, short
from tablecombine.report.plots.estimates import positions
from tablecombine.report.plots.observed_fitted import ObservedFitted
from tablecombine.template.template import Attribute

OUTLYING = 3.0
_MOST_NAMED = 30  # levels of a category; more are ranked by their events


def _kept(rows: ObservedFitted) -> np.ndarray:
    return rows.unmasked & (rows.fitted > 1e-6)


def _frame(axes: Any, residuals: np.ndarray) -> None:
    axes.axhspan(-2, 2, color=GREY, alpha=0.13, linewidth=0)
    axes.axhline(0, color=GREY, linewidth=0.7)
    reach = max(3.3, 1.08 * np.abs(residuals).max())
    axes.set(ylim=(-reach, reach), ylabel="Pearson residual")


def _style(count: int) -> dict[str, Any]:
    """Of so many points."""
    size, alpha = (4, 0.8) if count <= 400 else (2, 0.45) if count <= 20_000 else (1.2, 0.3)
    return {"markersize": size, "alpha": alpha, "mew": 0, "rasterized": count > MANY}


def residual_panels(rows: ObservedFitted) -> list[Chart]:
    if not (kept := _kept(rows)).any():
        return []
    fitted, residual = rows.fitted[kept], rows.residual[kept]
    far = np.abs(residual) > OUTLYING

    def draw(axes: Any) -> None:
        _frame(axes, residual)
        for part, colour in ((~far, BLUE), (far, ORANGE)):
            axes.plot(fitted[part], residual[part], "o", color=colour, **_style(len(fitted)))
        axes.set(xscale="log" if charts.wide_range(fitted) else "linear", xlabel="Fitted count")
        if axes.get_xscale() == "linear":
            axes.locator_params(axis="x", nbins=5)
        charts.plain_numbers(axes.xaxis)

    caption = f"{far.sum():,} of {len(far):,} lie beyond ±{OUTLYING:g}."
    if masked := (~rows.unmasked).sum():
        caption += f" {masked:,} more rows are masked, and left out."
    if (kept & ~rows.published).any():
        caption += " Rows known only within bounds can line up on a curve."
    return [Chart(rows.source.name, draw, caption, 2.7)]


def residuals_along(comparisons: Sequence[ObservedFitted], attribute: Attribute) -> list[Chart]:
    """The rows of the first few sources that have this dimension. A row of several levels lies amid them."""
    name, count = attribute.name, len(attribute.levels)
    shown = [rows for rows in comparisons if len(rows.levels.get(name, ())) > 1 and _kept(rows).any()]
    shown = sorted(shown[: len(COLOURS)], key=lambda rows: -len(rows.fitted))
    if not shown:
        return []
    members = [attribute.membership(rows.levels[name]) for rows in shown]

    def draw(axes: Any) -> None:
        if attribute.limits is None and count > _MOST_NAMED:
            events = np.bincount(shown[0].codes[name], shown[0].fitted, members[0].shape[0]) @ members[0]
            places = events.argsort(kind="stable").argsort() + 1
            axes.set_xlabel(f"{count:,} levels of {short(name)}, from the fewest events to the most")
        else:
            places = positions(attribute, attribute.levels, axes, _MOST_NAMED)
        _frame(axes, np.concatenate([rows.residual[_kept(rows)] for rows in shown]))
        step, random, handles = np.median(np.diff(np.sort(places))), np.random.default_rng(0), []
        for rows, own, colour, marker in zip(shown, members, COLOURS, MARKERS, strict=False):
            kept = _kept(rows)
            x = (own @ places / np.maximum(own.sum(axis=1), 1))[rows.codes[name][kept]]
            x += step * random.uniform(-0.25, 0.25, len(x)) * (len(x) > 4 * count)  # or they would hide one another
            axes.plot(x, rows.residual[kept], marker, color=colour, **_style(len(x)))
            handles += axes.plot([], [], marker, color=colour, markersize=4)
        charts.key(axes, handles, [rows.source.name for rows in shown], outside=True)

    return [Chart(f"By {name}", draw, f"The rows of {shown[0].source.name}." * (len(shown) == 1))]
