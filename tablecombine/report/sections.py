"""The sections for a reader who knows the method. Each says in a line why, if it has nothing to show."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.diagnostics.disagreement import leave_one_out
from tablecombine.diagnostics.document import leave_one_out_document, sources_document
from tablecombine.display.document import Facts, Notes, Table, Warnings
from tablecombine.display.html import Html, bullets, folded, note, tag, verbatim
from tablecombine.display.text import fixed, number
from tablecombine.errors import listing
from tablecombine.estimability import document as checked
from tablecombine.model.model import ESTIMABLE
from tablecombine.report import summary
from tablecombine.report.contents import Contents
from tablecombine.report.findings import findings
from tablecombine.report.pieces import Piece, figures
from tablecombine.report.plots.coefficients import MOST_PANELS, coefficient_panels
from tablecombine.report.plots.coverage import MOST_STRIPS
from tablecombine.report.plots.fitted import fitted_panels
from tablecombine.report.plots.life_tables import life_panels
from tablecombine.report.plots.observed_fitted import ObservedFitted
from tablecombine.report.plots.residuals import OUTLYING, residual_panels, residuals_along
from tablecombine.store.store import versions
from tablecombine.version import __version__

_MOST_COEFFICIENTS = 2_000
_MOST_SOURCES = 12  # that are plotted, or have their shares listed
_MOST_RESIDUALS = 10
_MOST_LIFE_TABLES, _MOST_EXPECTANCIES, _SCREEN = 6, 4_000, 25
_REFIT_COLUMNS, _REFIT_CELLS, _REFIT_SOURCES = 60, 100_000, 6  # up to which the model is refitted without each source


def trust(contents: Contents) -> Iterator[Piece]:
    yield bullets(findings(contents))
    if len(contents.fit.interactions):
        yield tag("h3", "What the tables show, and what is assumed")
        yield tag(
            "p",
            "An interaction is the way in which one pattern changes with another, as when the gap between the sexes "
            "changes with age. The prior is what the model assumes of those that no table shows.",
        )
        yield summary.interaction_table(contents.fit)
    yield tag("h3", "Warnings")
    yield Warnings(contents.fit.warnings).html() or tag("p", "There are none.")


def estimability(contents: Contents) -> Iterator[Piece]:
    if contents.only_auto:
        return
    yield tag("p", "A coefficient is estimable if some comparison within the tables determines it.")
    yield checked.verdict_table(contents.fit.coefficients)
    if contents.fit.estimate.joint is not None:  # a check is of the composite likelihood
        return
    yield from checked.failures(contents.check)
    if len(contents.layout.sources) <= _MOST_SOURCES:
        yield from checked.shares(contents.check)


def coefficients(contents: Contents) -> Iterator[Piece]:
    if contents.only_auto:
        return
    fit, frame = contents.fit, contents.coefficients
    scale = f". The scale is the {summary.scale_of(fit)}, with {fit.model.coding} coding."
    yield tag("p", "The model is ", tag("code", fit.formula), scale)
    if contents.withheld:
        yield tag(
            "p",
            f"Masked: {listing(contents.withheld)}. Some of their levels rest on fewer than {contents.below:g} events, "
            "and the coefficients would give those counts back.",
        )
    curves = [
        term.name
        for term in fit.model.design.terms
        if term.penalties and any(p.uses_scores and p.matrix.shape[1] > 3 for p in term.parts)
    ]
    panels = coefficient_panels(frame[~frame["term"].isin(curves)])  # the columns of a smooth mean nothing one by one
    yield figures(panels[:MOST_PANELS], "Coefficients")
    if (frame["estimate"].notna() & (frame["status"] != ESTIMABLE)).any():
        yield note("Estimates in orange rest on the form of the model or on a prior, not on the tables alone.")
    if fit.model.coding == "treatment" and any(len(term.parts) > 1 for term in fit.model.design.terms):
        yield note("An effect that is also in an interaction holds only at the other variable's first level.")
    if len(panels) > MOST_PANELS:
        yield note(f"Only the first {MOST_PANELS} of {len(panels):,} plots are drawn.")
    yield from _coefficient_tables(contents)
    yield summary.smooth_table(fit)


def _coefficient_tables(contents: Contents) -> Iterator[Piece]:
    """Long terms are folded, and share the rows that are allowed between them."""
    frame, left = contents.coefficients, _MOST_COEFFICIENTS

    def listed(part: pd.DataFrame, most: int) -> Iterator[Html]:
        yield summary.coefficient_table(contents.fit, part.head(most)).html()
        if len(part) > most:
            yield note(f"Only the first {most:,} are listed. The fit command gives all with --json.")

    long = (frame.groupby("term")["name"].transform("size") > summary.LONG_TERM) & (len(frame) > summary.SCREEN)
    yield from listed(frame[~long], left)
    parts, allowed = dict(list(frame[long].groupby("term", sort=False))), {}
    for done, term in enumerate(sorted(parts, key=lambda term: len(parts[term]))):
        allowed[term] = min(len(parts[term]), left // (len(parts) - done))
        left -= allowed[term]
    for term, part in parts.items():
        low, high = (number(value, 3) for value in (part["estimate"].min(), part["estimate"].max()))
        title = f"{term}: {len(part):,} coefficients" + (f", from {low} to {high}" if low != "-" else "")
        yield folded(title, *listed(part, allowed[term]))


def _plotted(contents: Contents) -> tuple[list[ObservedFitted], Html]:
    """The sources to plot, and a line on the others."""
    shown = contents.comparisons
    if len(shown) <= _MOST_SOURCES:
        return shown, Html()
    remark = note(f"Only the {_MOST_SOURCES} sources that fit worst are drawn, of {len(shown):,}.")
    return sorted(shown, key=lambda rows: -np.mean(rows.residual**2))[:_MOST_SOURCES], remark


def fitted(contents: Contents) -> Iterator[Piece]:
    shown, remarks = _plotted(contents)
    if panels := [panel for rows in shown for panel in fitted_panels(rows, contents.layout.template)]:
        bands = "Bands show the uncertainty of the fitted value, so observed points may lie outside them."
        bands *= shown[0].has_errors
        yield tag("p", f"Open points are observed. Lines and dashes are fitted to the same rows. {bands}")
        yield figures(panels, "Observed against fitted")
    else:
        yield tag("p", "No row has a count that can be shown.")
    yield remarks


def residuals(contents: Contents) -> Iterator[Piece]:
    shown, remarks = _plotted(contents)
    yield summary.statistics(contents.fit)
    roles, template = contents.roles, contents.layout.template
    along = [residuals_along(shown, template.attributes[name]) for name in (roles.age, roles.place, roles.year) if name]
    if panels := [panel for own in (*along, *map(residual_panels, shown)) for panel in own]:
        yield tag(
            "p",
            "A residual is observed less fitted, in standard deviations that allow for the dispersion. If the model "
            "holds and counts are not small, about 95% or more lie in the grey band, with no pattern.",
        )
        yield figures(panels, "Residuals")
    yield remarks
    largest = []
    for rows in contents.comparisons:
        sizes = np.where(rows.unmasked & rows.published, np.abs(rows.residual), 0)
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
        yield Table(headers[lone:], [row[lone:] for row in listed], "<<"[lone:])


def disagreement(contents: Contents) -> Iterator[Piece]:
    if isinstance(frame := contents.disagreement, str):
        yield tag("p", frame)
        if len(contents.comparisons) > 1:
            yield _levels(contents.comparisons)
        return
    yield sources_document(frame)
    yield note(
        "The shift is how far a source's level lies above the others', on the scale of the model. The second test is "
        "of all the effects that both sides estimate."
    )
    fit = contents.fit
    large = fit.n_parameters > _REFIT_COLUMNS or fit.n_cells > _REFIT_CELLS or len(fit.sources) > _REFIT_SOURCES
    if large or contents.below:
        why = "they could give away masked counts" if contents.below else "the model is large"
        yield note(f"The estimates without each source are left out, because {why}. See diagnose --leave-one-out.")
    else:
        yield leave_one_out_document(leave_one_out(fit), fit.coefficients)


def _levels(comparisons: Sequence[ObservedFitted]) -> Table:
    """How each source lies against the fit, over the rows that are drawn."""
    listed = [
        [rows.source.name, f"{drawn.sum():,}", fixed(rows.observed[drawn].sum() / rows.fitted[drawn].sum(), 4)]
        + [fixed(np.mean(rows.residual[drawn] ** 2))]
        for rows in comparisons
        if (drawn := rows.unmasked & rows.published).any()
    ]
    return Table(["Source", "Rows compared", "Observed / fitted", "Mean squared residual"], listed)


def life_tables(contents: Contents) -> Iterator[Piece]:
    if isinstance(frame := contents.life_frame, str):
        yield tag("p", f"There are no life tables. {frame}")
        return
    named = contents.life_tables
    period = contents.answer.period if contents.roles.year not in frame else ""
    meaning = "The events are taken to be deaths, and the only way to leave the population."
    if contents.answer.too_few_deaths:
        meaning += " They are too few to be all deaths, so ex is far above any real life expectancy."
    yield tag("p", f"For {period}. " * bool(period), meaning)
    yield Notes(frame.attrs["notes"])
    if contents.below and frame["masked"].any():
        yield note("To see the ages above a masked band, start there, as with --where age=45+.")
    yield figures(life_panels(named), "Life tables")
    if len(named) > _MOST_LIFE_TABLES:
        starts = [[name, *_expectancy(next(own.itertuples()))] for name, own in named[:_MOST_EXPECTANCIES]]
        listed = Table(["Table", f"ex at {named[0][1]['age'].iloc[0]}", "Limits of ex"], starts).html()
        yield listed if len(starts) <= _SCREEN else folded(f"ex in {len(starts):,} of {len(named):,} tables", listed)
        yield note(f"The first {_MOST_LIFE_TABLES} tables follow in full. The lifetable command gives them all.")
    for name, own in named[:_MOST_LIFE_TABLES]:
        rows = [
            [row.age, number(row.mx, 4), number(row.qx, 4), fixed(row.ax)]
            + [*(fixed(count, 0) for count in (row.lx, row.dx, row.Lx, row.Tx)), *_expectancy(row)]
            for row in own.itertuples()
        ]
        listed = Table(["Age", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex", "Limits of ex"], rows).html()
        title = f"Life table: {name}" if len(named) > 1 else "Life table"
        brief = len(own) <= _SCREEN and len(named) <= 2
        yield tag("div", tag("h3", title), listed) if brief else folded(title, listed)
    yield note(
        "mx is the death rate, qx the chance of dying in the band, and ax the years lived in it by those who do. Of "
        "those who start the table, lx reach the band and dx die in it. They live Lx years in it, and Tx from its "
        "start onwards, which is ex each."
    )


def _expectancy(row: Any) -> list[str]:
    missing = "masked" if getattr(row, "masked", False) else "-" if row.estimable else "not estimable"
    limits = "-" if pd.isna(row.ex_lower) else f"{fixed(row.ex_lower)} to {fixed(row.ex_upper)}"
    return [missing if pd.isna(row.ex) else fixed(row.ex), limits]


def provenance(contents: Contents) -> Iterator[Piece]:
    fit, inputs = contents.fit, contents.layout.inputs
    tables: list[Any] = [*(source.input.table for source in contents.layout.sources)]
    tables += [*(own.table for own in inputs.populations), *inputs.lookups, inputs.standard, *inputs.neighbours]
    made_by = ", ".join(f"{name} {version}" for name, version in versions(fit).items())
    read = listing(dict.fromkeys(os.path.basename(table.origin) for table in tables if table), most=MOST_STRIPS)
    formula = ("Formula fitted", tag("code", fit.formula))
    yield Facts([formula, ("Tables", read), ("Fitted by", made_by), ("Page by", f"tablecombine {__version__}")])
    if fit.notes:
        yield tag("h3", "What was done in reading the tables")
        yield Notes(fit.notes)
    yield tag("h3", "Analysis file")
    if fit.analysis_text is None:
        yield tag("p", "There is none: the fit was made from tables given directly.")
    else:
        yield verbatim(fit.analysis_text)
