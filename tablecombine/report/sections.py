"""The sections of the page. Each yields pieces of HTML, and says in a line why if it has nothing to show."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.display.html import Html, bullets, facts, folded, note, table, tag, verbatim
from tablecombine.display.text import fixed, number, p_value
from tablecombine.errors import listing
from tablecombine.model.model import ESTIMABLE
from tablecombine.report import tables
from tablecombine.report.contents import Contents
from tablecombine.report.findings import findings
from tablecombine.report.plots.charts import Chart, svg_of
from tablecombine.report.plots.coefficients import MOST_PANELS, coefficient_panels
from tablecombine.report.plots.coverage import MOST_STRIPS, coverage_panels
from tablecombine.report.plots.fitted import OUTLYING, fitted_panels, residual_panels
from tablecombine.report.plots.life_tables import life_panels
from tablecombine.report.plots.observed_fitted import ObservedFitted
from tablecombine.store.store import versions
from tablecombine.version import __version__

_MOST_COEFFICIENTS = 4_000
_MOST_SOURCES = 12  # that are plotted
_MOST_RESIDUALS = 10
_MOST_LIFE_TABLES, _MOST_EXPECTANCIES, _SCREEN = 6, 4_000, 25
_REFIT_COLUMNS, _REFIT_CELLS, _REFIT_SOURCES = 60, 100_000, 6  # up to which the model is refitted without each source


def _figures(panels: Sequence[Chart], subject: str) -> Html:
    figures = []
    for panel in panels:
        address = "data:image/svg+xml;base64," + base64.b64encode(svg_of(panel)).decode()
        caption = [tag("figcaption", panel.caption)] if panel.caption else []
        figures.append(tag("figure", tag("img", src=address, alt=f"{subject}: {panel.title}"), *caption))
    return tag("div", *figures, css="figures")


def opening(contents: Contents) -> Iterator[Html]:
    yield bullets(findings(contents))
    if contents.fit.converged:
        yield note("Ranges in brackets, and all bands and bars in the plots, are 95% confidence limits.")
    yield tag("h3", "Warnings")
    yield tables.warning_list(contents.fit.warnings) or tag("p", "There are none.")


def coverage(contents: Contents) -> Iterator[Html]:
    yield tag("p", f"The template has {tables.template_of(contents.fit)}.")
    yield tables.source_table(contents.fit, masking=bool(contents.below))
    if not (panels := coverage_panels(contents.layout)):
        yield note("There is no picture, because no dimension but study has more than one level.")
        return
    cut = f" Only the first {MOST_STRIPS} sources are drawn." * (len(contents.layout.sources) > MOST_STRIPS)
    yield _figures(panels[:MOST_PANELS], "Coverage")
    yield note(
        "Dark blue: the source gives the level by itself. Light blue: only within a group of levels. "
        f"Grey: the source sums over the dimension. White: it does not cover the level.{cut}"
    )


def estimability(contents: Contents) -> Iterator[Html]:
    yield tag("p", "A coefficient is estimable if some comparison within the tables determines it.")
    yield from tables.estimability(contents.check, contents.fit.coefficients)


def coefficients(contents: Contents) -> Iterator[Html]:
    fit, frame = contents.fit, contents.coefficients
    yield tag("p", f"The scale is the {tables.scale_of(fit)}, with {fit.model.coding} coding.")
    if contents.withheld:
        yield tag(
            "p",
            f"Masked: {listing(contents.withheld)}. Some of their levels rest on fewer than {contents.below:g} events, "
            "and the coefficients would give those counts back.",
        )
    if panels := coefficient_panels(frame):
        yield _figures(panels[:MOST_PANELS], "Coefficients")
    if (frame["estimate"].notna() & (frame["status"] != ESTIMABLE)).any():
        yield note("Estimates in orange rest on the form of the model or on a prior, not on the tables alone.")
    if len(panels) > MOST_PANELS:
        yield note(f"Only the first {MOST_PANELS} of {len(panels):,} plots are drawn.")
    yield from tables.coefficient_tables(fit, frame, _MOST_COEFFICIENTS)
    if len(smooths := fit.smooths):
        rows = [[s["penalty"], fixed(s["edf"]), number(s["lambda"], 4)] for s in smooths.to_dict("records")]
        yield table(["Penalty", "Effective df", "λ"], rows)


def _plotted(contents: Contents) -> tuple[list[ObservedFitted], Html]:
    """The sources to plot, and a line on the others."""
    shown = [rows for rows in contents.comparisons if rows.unmasked.any()]
    masked = [rows.source.name for rows in contents.comparisons if rows not in shown]
    remarks = [f"Every row of {listing(masked)} is masked."] if masked else []
    if len(shown) > _MOST_SOURCES:
        remarks.append(f"Only the {_MOST_SOURCES} sources that fit worst are drawn, of {len(shown):,}.")
        shown = sorted(shown, key=lambda rows: -np.mean(rows.residual[rows.unmasked] ** 2))[:_MOST_SOURCES]
    return shown, note(" ".join(remarks)) if remarks else Html()


def fitted(contents: Contents) -> Iterator[Html]:
    shown, remarks = _plotted(contents)
    if panels := [panel for rows in shown for panel in fitted_panels(rows, contents.layout.template)]:
        bands = "Bands show the uncertainty of the fitted value, so observed points may lie outside them."
        bands = bands if contents.fit.estimate.covariance is not None else "There are no bands: see the warnings."
        yield tag("p", f"Open points are observed. Lines and dashes are fitted to the same rows. {bands}")
        yield _figures(panels, "Observed against fitted")
    else:
        yield tag("p", "No row has a count that can be shown.")
    yield remarks


def residuals(contents: Contents) -> Iterator[Html]:
    shown, remarks = _plotted(contents)
    yield tables.statistics(contents.fit)
    if panels := [panel for rows in shown for panel in residual_panels(rows)]:
        yield tag(
            "p",
            "A residual is observed less fitted, in standard deviations that allow for the dispersion. If the model "
            "holds and counts are not small, about 95% or more lie in the grey band, with no pattern.",
        )
        yield _figures(panels, "Residuals")
    yield remarks
    largest = []
    for rows in contents.comparisons:
        sizes = np.where(rows.drawn & rows.published, np.abs(rows.residual), 0)
        largest += [(sizes[i], rows, i) for i in np.argsort(-sizes)[:_MOST_RESIDUALS] if sizes[i] > OUTLYING]
    if largest:
        listed = [
            [rows.source.name, rows.label(i), number(rows.observed[i]), number(rows.fitted[i])]
            + [f"{rows.residual[i]:+,.1f}"]
            for _, rows, i in sorted(largest, key=lambda entry: -entry[0])[:_MOST_RESIDUALS]
        ]
        yield tag("h3", "The rows that fit worst")
        lone = len(contents.layout.sources) == 1
        headers = ["Source", "Row", "Observed", "Fitted", "Residual"]
        yield table(headers[lone:], (row[lone:] for row in listed), 2 - lone)


def disagreement(contents: Contents) -> Iterator[Html]:
    if isinstance(frame := contents.disagreement, str):
        yield tag("p", frame)
        if len(contents.comparisons) > 1:
            yield _levels(contents.comparisons)
        return
    yield tag(
        "p",
        "Each source is tested against the others. The shift is how far its level lies above theirs, on the scale of "
        "the model. The second test is of all the effects that both sides estimate.",
    )
    rows = [
        [row.source, fixed(row.pearson, 1), fixed(row.pearson_df, 1), number(row.shift, 3), p_value(row.shift_p)]
        + [fixed(row.chi2, 1), fixed(row.df, 0), p_value(row.p)]
        for row in frame.itertuples()
    ]
    yield table(["Source", "Pearson χ²", "df", "Shift", "p", "Own effects χ²", "df", "p"], rows)
    noted = frame[frame["note"] != ""].groupby("note", sort=False)["source"]
    yield bullets((f"{listing(sources)}: {text}" for text, sources in noted), css="note")
    yield from _without_each(contents)


def _levels(comparisons: Sequence[ObservedFitted]) -> Html:
    """How each source lies against the fit, over the rows that are drawn."""
    listed = [
        [rows.source.name, f"{drawn.sum():,}", fixed(rows.observed[drawn].sum() / rows.fitted[drawn].sum(), 4)]
        + [fixed(np.mean(rows.residual[drawn] ** 2))]
        for rows in comparisons
        if (drawn := rows.drawn).any()
    ]
    return table(["Source", "Rows compared", "Observed / fitted", "Mean squared residual"], listed)


def _without_each(contents: Contents) -> Iterator[Html]:
    fit = contents.fit
    large = fit.n_parameters > _REFIT_COLUMNS or fit.n_cells > _REFIT_CELLS or len(fit.sources) > _REFIT_SOURCES
    if large or contents.below:
        why = "they could give away masked counts" if contents.below else "the model is large"
        yield note(f"The estimates without each source are left out, because {why}. See diagnose --leave-one-out.")
        return
    frame = fit.leave_one_out()
    parts = {"All sources": fit.coefficients} | {f"Without {n}": own for n, own in frame.groupby("without", sort=False)}
    columns = [
        [row.status if pd.isna(row.estimate) else _estimate(row.estimate, row.se, row.status) for row in rows]
        for rows in (part.itertuples() for part in parts.values())
    ]
    yield tag("h3", "Estimates (and errors) without each source")
    yield table(["Coefficient", *parts], zip(fit.coefficients["name"], *columns, strict=True))
    noted = frame[frame["note"] != ""].drop_duplicates("without")
    yield bullets((f"Without {row.without}: {row.note}" for row in noted.itertuples()), css="note")


def _estimate(value: float, se: float, status: str) -> str:
    return f"{number(value, 4)} ({number(se, 2)})" + ("" if status == ESTIMABLE else f" {status}")


def life_tables(contents: Contents) -> Iterator[Html]:
    if isinstance(frame := contents.life_frame, str):
        yield tag("p", f"There are no life tables. {frame}")
        return
    named = contents.life_tables
    yield tag("p", "The events are taken to be deaths, and the only way to leave the population.")
    yield bullets(frame.attrs["notes"], css="note")
    if contents.below and frame["masked"].any():
        yield note("To see the ages above a masked band, start there, as with --where age=45+.")
    if panels := life_panels(named):
        yield _figures(panels, "Life tables")
    if len(named) > _MOST_LIFE_TABLES:
        starts = [[name, *_expectancy(next(own.itertuples()))] for name, own in named[:_MOST_EXPECTANCIES]]
        listed = table(["Table", f"ex at {named[0][1]['age'].iloc[0]}", "Limits of ex"], starts)
        yield listed if len(starts) <= _SCREEN else folded(f"ex in {len(starts):,} of {len(named):,} tables", listed)
        yield note(f"The first {_MOST_LIFE_TABLES} tables follow in full. The lifetable command gives them all.")
    for name, own in named[:_MOST_LIFE_TABLES]:
        rows = [
            [row.age, number(row.mx, 4), number(row.qx, 4), fixed(row.lx, 0), fixed(row.dx, 0), *_expectancy(row)]
            for row in own.itertuples()
        ]
        listed = table(["Age", "mx", "qx", "lx", "dx", "ex", "Limits of ex"], rows)
        title = f"Life table: {name}" if len(named) > 1 else "Life table"
        brief = len(own) <= _SCREEN and len(named) <= 2
        yield tag("div", tag("h3", title), listed) if brief else folded(title, listed)


def _expectancy(row: Any) -> list[str]:
    missing = "masked" if getattr(row, "masked", False) else "-" if row.estimable else "not estimable"
    limits = "-" if pd.isna(row.ex_lower) else f"{fixed(row.ex_lower)} to {fixed(row.ex_upper)}"
    return [missing if pd.isna(row.ex) else fixed(row.ex), limits]


def provenance(contents: Contents) -> Iterator[Html]:
    fit = contents.fit
    made_by = ", ".join(f"{name} {version}" for name, version in versions(fit).items())
    read = listing((source.input.table.origin for source in contents.layout.sources), most=MOST_STRIPS)
    formula = ("Formula fitted", tag("code", fit.formula))
    yield facts([formula, ("Sources", read), ("Fitted by", made_by), ("Page by", f"tablecombine {__version__}")])
    if fit.notes:
        yield tag("h3", "What was done in reading the tables")
        yield bullets(fit.notes, css="note")
    yield tag("h3", "Analysis file")
    if fit._analysis_text is None:
        yield tag("p", "There is none: the fit was made from tables given directly.")
    else:
        yield verbatim(fit._analysis_text)
