"""The report's plots as matplotlib figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from tablecombine.errors import InputError, suggest
from tablecombine.fitting.fitted import Fitted
from tablecombine.report.contents import Contents
from tablecombine.report.plots.charts import GREY, Chart, figure_of
from tablecombine.report.plots.coefficients import MOST_PANELS, coefficient_panels
from tablecombine.report.plots.coverage import coverage_panels
from tablecombine.report.plots.fitted import fitted_panels
from tablecombine.report.plots.life_tables import life_panels
from tablecombine.report.plots.residuals import residual_panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS = {
    "fitted": ("source", "x", "by"),
    "residuals": ("source",),
    "coverage": ("source",),
    "coefficients": ("term",),
    "life_table": None,  # those of `Fit.life_table`
}


def plot(fit: Fitted, kind: str = "fitted", *, mask_below: float | None = None, **options: Any) -> Figure:
    if kind not in _OPTIONS:
        raise InputError(f"{kind!r} is not a kind of plot.{suggest(kind, _OPTIONS)}")
    for name in options:
        if (known := _OPTIONS[kind]) is not None and name not in known:
            raise InputError(f"{name!r} is not an option of the {kind} plot.{suggest(name, known)}")
    if kind != "coverage":
        fit.require_convergence()
    contents = Contents(fit, mask_below, options if kind == "life_table" else None)
    sources = [source.name for source in contents.layout.sources]
    for name, choices in (("source", sources), ("term", list(fit.model.design.spans))):
        if kind != "life_table" and options.get(name) not in (None, *choices):
            raise InputError(f"There is no {name} {options[name]!r}.{suggest(options[name], choices)}")
    if not (panels := _panels(contents, kind, options)):
        masked = f" Counts under {contents.below:g} are masked; mask_below=0 shows them." if contents.below else ""
        raise InputError(f"The {kind} plot has nothing to show.{masked}")
    figure = figure_of(panels)
    if contents.below and kind != "coverage":
        figure.supxlabel(f"What rests on under {contents.below:g} events is masked.", fontsize=8, color=GREY)
    return figure


def _panels(contents: Contents, kind: str, options: dict[str, Any]) -> list[Chart]:
    source = options.get("source")
    if kind == "coverage":
        return coverage_panels(contents.layout, source)
    if kind == "coefficients":
        frame, term = contents.coefficients, options.get("term")
        return coefficient_panels(frame if term is None else frame[frame["term"] == term])[:MOST_PANELS]
    if kind == "life_table":
        if isinstance(contents.life_frame, str):
            raise InputError(contents.life_frame)
        return life_panels(contents.life_tables)
    chosen = [rows for rows in contents.comparisons if source in (None, rows.source.name)]
    if kind == "residuals":
        return [panel for rows in chosen for panel in residual_panels(rows)]
    x, by = options.get("x"), options.get("by")
    chosen = [rows for rows in chosen if {x, by} - {None} <= set(rows.levels)] or chosen
    return [panel for rows in chosen for panel in fitted_panels(rows, contents.layout.template, x, by)]
