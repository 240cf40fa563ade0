"""Panels of one source: observed against fitted."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tablecombine.errors import InputError, listing, suggest
from tablecombine.report.plots import charts as panels
from tablecombine.report.plots.charts import COLOURS, MANY, MARKERS, Chart, short
from tablecombine.report.plots.observed_fitted import ObservedFitted
from tablecombine.tables.core.bands import band_limits, is_band
from tablecombine.template.template import Template

_MOST_NAMED = 30  # levels of a category; more are ranked by their fitted value
_MOST_LINES = 4  # unless they were asked for


class _View(NamedTuple):
    x: str | None
    lines: list[str]

    @property
    def names(self) -> list[str]:
        return self.lines if self.x is None else [self.x, *self.lines]


def fitted_panels(rows: ObservedFitted, template: Template, x: str | None = None, by: str | None = None) -> list[Chart]:
    """Along `x`, with a line for each level of `by`; or else along each of the source's two main dimensions."""
    views = _views(rows, template, x, by)
    made = []
    for view, frame in zip(views, rows.summed([view.names for view in views]), strict=True):
        if frame["masked"].all():
            continue
        others = [name for name, levels in rows.levels.items() if name not in view.names and len(levels) > 1]
        remarks = [f"Summed over {listing(others)}."] * bool(others)
        if masked := frame["masked"].sum():
            remarks.append(f"{masked:,} of {len(frame):,} points are masked, and left out.")
        if (frame["least"] < frame["most"]).any():
            remarks.append("A thin line through a point spans what its suppressed counts allow.")
        if (frame["observed"] == 0).any():
            remarks.append("On a log scale, a triangle at the foot marks a count of zero.")
        title = short(rows.source.name, 24) + (f", by {view.x}" if view.x else "")
        made.append(Chart(title, partial(_draw_fitted, rows, template, view, frame), " ".join(remarks)))
    return made


def _views(rows: ObservedFitted, template: Template, x: str | None, by: str | None) -> list[_View]:
    outcome = list(rows.source.input.outcome)
    free = [name for name in rows.levels if name not in outcome]
    for name in (x, by):
        if name is not None and name not in free:
            raise InputError(f"The source {rows.source.name!r} cannot be plotted by {name!r}.{suggest(name, free)}")
    if by is not None and (by == x or len(rows.levels[by]) > len(COLOURS)):
        raise InputError(f"by: {by!r} must differ from x, and have at most {len(COLOURS)} levels. Give it as x.")
    sizes = {name: len(rows.levels[name]) for name in free if len(rows.levels[name]) > 1 and name != by}
    ranked = sorted(sizes, key=lambda n: ("age" not in n.lower(), template.attributes[n].limits is None, -sizes[n]))
    first = x or next(iter(ranked), None)
    rest = [name for name in ranked if name != first]
    if by is None and np.prod([len(rows.levels[name]) for name in outcome]) <= 2:
        few = (name for name in rest if sizes[name] <= _MOST_LINES)
        by = min(few, key=lambda name: (name.lower() not in ("sex", "gender"), sizes[name]), default=None)
    rest, lines = [name for name in rest if name != by], [*([by] if by else []), *outcome]
    second = [] if x or not rest else [_View(max(rest, key=sizes.__getitem__), lines)]
    return [_View(first, lines), *second]


def _places(rows: ObservedFitted, template: Template, name: str | None, frame: pd.DataFrame, axes: Any) -> np.ndarray:
    """Each point's place along the x axis, which this labels."""
    if name is None:
        axes.set_xticks([0], ["all rows"])
        return np.zeros(len(frame))
    labels, codes = rows.levels[name], frame[0].to_numpy()
    if _is_interval(rows, template, name):
        low, high = np.array([band_limits(label) for label in labels], dtype=float).T
        dimension = template.dimensions[name]
        high = np.where(np.isinf(high), band_limits(dimension.levels[-1])[0] + dimension.widths[-1], high)
        axes.set_xlabel(short(name.capitalize(), 40))
        axes.locator_params(axis="x", integer=True, nbins=7, steps=[1, 2, 5, 10])
        return (low if (high - low == 1).all() else (low + high) / 2)[codes]
    used = np.unique(codes)
    if len(used) > _MOST_NAMED:
        order = frame.groupby(0)["fitted"].mean().to_numpy().argsort(kind="stable")
        axes.set_xlabel(f"{len(used):,} levels of {short(name)}, ranked by fitted value")
    else:
        order = np.arange(len(used))
        panels.name_levels(axes, np.arange(len(used)), [labels[code] for code in used])
        axes.set_xlim(-0.5, len(used) - 0.5)
    return np.argsort(order)[np.searchsorted(used, codes)].astype(float)


def _is_interval(rows: ObservedFitted, template: Template, name: str | None) -> bool:
    return (
        name in template.dimensions
        and template.dimensions[name].limits is not None
        and all(map(is_band, rows.levels[name]))
    )


def _draw_fitted(rows: ObservedFitted, template: Template, view: _View, frame: pd.DataFrame, axes: Any) -> None:
    measure, outcome = rows.measure[0], rows.source.input.outcome
    columns = {name: view.names.index(name) for name in view.lines}
    if len(outcome) == 1 and len(rows.levels[outcome[0]]) == 2:  # the other share says the same again
        column = columns.pop(outcome[0])
        rarer = frame.groupby(column)["fitted"].mean().idxmin()
        frame, measure = frame[frame[column] == rarer], f"share {short(rows.levels[outcome[0]][rarer])}"
    joined = _is_interval(rows, template, view.x)
    frame = frame if joined else frame[~frame["masked"]]  # along bands, a masked point leaves a gap in the line
    per = 1e5 if measure == "rate" and frame["fitted"].median() < 0.05 else 1.0
    numbers = {name: frame[name] * per for name in ("observed", "least", "most", "fitted", "lower", "upper")}
    frame = frame.assign(**numbers, x=_places(rows, template, view.x, frame, axes))
    logarithmic = panels.wide_range(frame["fitted"].to_numpy())
    if logarithmic:
        axes.set_yscale("log")
    lines = list(frame.groupby(list(columns.values()))) if columns else [((), frame)]
    shown, handles = lines[: len(COLOURS)], []
    for i, (_, line) in enumerate(shown):
        shift = 0 if joined else (i - (len(shown) - 1) / 2) * 0.6 / len(shown)
        handles.append(_draw_line(axes, line.assign(x=line["x"] + shift).sort_values("x"), i, joined, logarithmic))
    names = [", ".join(rows.levels[n][code] for n, code in zip(columns, codes, strict=True)) for codes, _ in shown]
    panels.key(axes, handles, names)
    if len(lines) > len(shown):
        axes.set_title(f"{len(shown)} of {len(lines):,} lines", loc="right", fontsize=8, fontweight="normal")
    axes.set_ylabel(measure[0].upper() + measure[1:] + (" per 100,000" if per > 1 else ""))
    axes.grid(axis="y")
    panels.plain_numbers(axes.yaxis)


def _draw_line(axes: Any, line: pd.DataFrame, number: int, joined: bool, logarithmic: bool) -> Any:
    colour, many = COLOURS[number], len(line) > _MOST_NAMED
    style = {"color": colour, "rasterized": len(line) > MANY}
    x, observed, fitted = (line[name].to_numpy() for name in ("x", "observed", "fitted"))
    if logarithmic:
        floor = {"transform": axes.get_xaxis_transform(), "markersize": 4, **style}
        axes.plot(x[observed == 0], np.full((observed == 0).sum(), 0.015), "v", scaley=False, **floor)
        observed, fitted = (np.where(values > 0, values, np.nan) for values in (observed, fitted))
    if joined and len(line) > 1:
        axes.fill_between(x, line["lower"], line["upper"], alpha=0.22, linewidth=0, **style)
        axes.plot(x, fitted, linewidth=1.3, **style)
    else:
        axes.vlines(x, line["lower"], line["upper"], alpha=0.25, linewidth=1 if many else 7, **style)
        axes.plot(x, fitted, "_", markersize=2 if many else 12, zorder=3, **style)
    size = 1.5 if len(line) > 3 * MANY else 2.6 if many else 4.2
    ranged = line[line["least"] < line["most"]]
    axes.vlines(ranged["x"], ranged["least"], ranged["most"], linewidth=size / 6, **style)
    return axes.plot(x, observed, MARKERS[number], markersize=size, markerfacecolor="none", mew=size / 4, **style)[0]
