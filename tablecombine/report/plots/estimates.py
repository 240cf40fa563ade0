"""Charts of estimates with their limits: ranked, along age or time, and by cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.report.plots import charts
from tablecombine.report.plots.charts import BLUE, COLOURS, DASHES, GREY, MANY, MARKERS, ORANGE, Chart, short
from tablecombine.template.template import Attribute

MOST_NAMED = 56


def ranked_chart(title: str, unit: str, frame: pd.DataFrame, overall: float | None = None, local: str = "") -> Chart:
    """`frame` has `estimate`, `lower` and `upper` in order of rank, and may have the same from the `local` table."""
    frame = frame[frame["estimate"].notna()]
    named, ranks = len(frame) <= MOST_NAMED, np.arange(1, len(frame) + 1)
    layers = [(["estimate", "lower", "upper"], BLUE, "all tables combined" if local else "")]
    layers += [(["alone", "alone_lower", "alone_upper"], ORANGE, f"{short(local, 20)} alone")] * bool(local)
    low, high = frame[layers[0][0]].min(axis=None), frame[layers[0][0]].max(axis=None)
    reach = (high - low) * (1 if named else 0.4)
    widest = low - reach, high + reach  # a wild value from the local table would squeeze the rest

    def draw(axes: Any) -> None:
        handles = []
        for i, (columns, colour, _) in enumerate(layers):
            value, lower, upper = frame[columns].to_numpy(float).T
            style = {"color": colour, "rasterized": len(frame) > MANY, "zorder": 3 - i}
            at = ranks + (0.36 * i - 0.18) * (named and bool(local))
            if named or not i:
                width = 1.4 if named else float(np.clip(150 / len(frame), 0.25, 1.2))
                axes.hlines(at, lower, upper, linewidth=width, alpha=1 if named and not i else 0.45, **style)
            size = 4 if named else 2.4 if len(frame) <= 400 else 1.3
            handles += axes.plot(value, at, "oD"[i], markersize=size * (1 - 0.2 * i), mew=0, **style)
        if overall is not None:
            axes.axvline(overall, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
        if high > low:
            axes.set_xlim(*np.clip(axes.get_xlim(), *widest))
        shown = ranks - 1 if named else np.linspace(0, len(frame) - 1, 9).round().astype(int)
        labels = charts.shortened(frame.index if named else (f"{i + 1:,}. {frame.index[i]}" for i in shown), 32)
        axes.set_yticks(ranks[shown], labels)
        axes.set(ylim=(len(frame) * 1.02 + 0.6, 0.4 - 0.02 * len(frame)), xlabel=unit[:1].upper() + unit[1:])
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=5)
        axes.grid(axis="y" if named else "x")
        charts.plain_numbers(axes.xaxis)
        if local:
            charts.key(axes, handles, [label for *_, label in layers], outside=True, markerscale=4 / size)

    remarks = ["The dashed line is for everybody."] * (overall is not None)
    remarks += [f"All {len(frame):,} are drawn in order, and a few are named."] * (not named)
    if local and high > low and (beyond := (~frame["alone"].dropna().between(*widest)).sum()):
        remarks.append(f"The table alone puts {beyond:,} off the scale.")
    height = 1.2 + 0.3 * bool(local) + (0.23 if len(frame) <= 24 else 0.15) * len(frame) if named else 4.2
    return Chart(title, draw, " ".join(remarks), height)


def positions(attribute: Attribute, labels: Sequence[str] | pd.Series, axes: Any, most: int = 12) -> np.ndarray:
    """Where levels lie along the x axis, which this labels. A band lies at its middle, and a single year at itself."""
    codes = pd.Index(attribute.levels).get_indexer(pd.Index(labels))
    if attribute.limits is None:
        shown = np.arange(0, len(attribute.levels), -(-len(attribute.levels) // most))
        charts.name_levels(axes, shown, [attribute.levels[i] for i in shown])
        return codes
    low, high = attribute.limits.T
    widths = high - low
    widths = np.where(np.isinf(widths), widths[max(len(widths) - 2, 0)], widths)
    axes.set_xlabel(short(attribute.name.capitalize(), 40))
    axes.locator_params(axis="x", integer=True, nbins=7, steps=[1, 2, 5, 10])
    return (low if (widths == 1).all() else low + widths / 2)[codes]


def line_chart(
    title: str,
    unit: str,
    frame: pd.DataFrame,
    x: Attribute,
    lines: str | None,
    *,
    log: bool = False,
    caption: str = "",
    level: float | None = None,
) -> Chart:
    """`estimate`, in a band from `lower` to `upper`, for each of the first few levels of `lines`."""
    parts = (list(frame.groupby(lines, sort=False)) if lines else [("", frame)])[: len(COLOURS)]

    def draw(axes: Any) -> None:
        handles = []
        for (_, part), colour, style, marker in zip(parts, COLOURS, DASHES, MARKERS, strict=False):
            at, value = positions(x, part[x.name], axes), part["estimate"].mask(log & (part["estimate"] <= 0))
            axes.fill_between(at, part["lower"], part["upper"], color=colour, alpha=0.22, linewidth=0)
            marks = {"marker": marker if len(part) < 30 else "", "markersize": 3}
            handles += axes.plot(at, value, color=colour, linestyle=style, linewidth=1.4, **marks)
        if level is not None:
            axes.axhline(level, color=GREY, linewidth=0.8, linestyle="--")
        axes.set(yscale="log" if log else "linear", ylabel=unit[:1].upper() + unit[1:])
        axes.grid(axis="y")
        charts.plain_numbers(axes.yaxis)
        charts.key(axes, handles, [str(name) for name, _ in parts], outside=len(parts) > 3)

    return Chart(title, draw, caption)
