"""The section on the tables that went in: counts, populations, and the part of the template that each covers."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tablecombine.display.document import Table
from tablecombine.display.html import note, tag
from tablecombine.display.text import fixed
from tablecombine.report.contents import Contents
from tablecombine.report.pieces import Piece, figures
from tablecombine.report.plots.coefficients import MOST_PANELS
from tablecombine.report.plots.coverage import MOST_STRIPS, coverage_panels
from tablecombine.report.plots.masking import suppresses
from tablecombine.report.summary import population_table, template_of
from tablecombine.template.source_rows import Observed


def section(contents: Contents) -> Iterator[Piece]:
    yield _source_table(contents)
    yield population_table(contents.fit)
    yield tag("p", f"Together they divide the events into {template_of(contents.fit)}.")
    if not (panels := coverage_panels(contents.layout)):
        return
    cut = f" Only the first {MOST_STRIPS} sources are drawn." * (len(contents.layout.sources) > MOST_STRIPS)
    yield figures(panels[:MOST_PANELS], "Coverage")
    yield note(
        "Dark blue: the source gives the level by itself. Light blue: only within a group of levels. "
        f"Grey: the source sums over the dimension. White: it does not cover the level.{cut}"
    )


def _source_table(contents: Contents) -> Table:
    """A source's total is masked if it suppresses counts: taken from another's total, it would give their sum."""
    rows = []
    for source in contents.layout.sources:
        count, cover = source.likelihood.count, _covered_share(source)
        hides = suppresses(source) and np.isnan(count).any()
        masked = contents.below and (hides or len(count) == 1 or np.nansum(count) < contents.below)
        share = ">99%" if 0.99 < cover < 1 - 1e-9 else "<1%" if 0 < cover < 0.01 else f"{cover:.0%}"
        rows.append([source.name, source.study, ", ".join(source.input.table.labels), source.kind, f"{len(count):,}"])
        rows[-1] += [f"{np.isnan(count).sum():,}", "masked" if masked else fixed(np.nansum(count), 0), share]
    headers = ["Source", "Study", "By", "Likelihood", "Rows", "Suppressed", "Count", "Cells covered"]
    if len(contents.layout.studies) == 1 or all(row[0] == row[1] for row in rows):
        return Table([headers[0], *headers[2:]], [[row[0], *row[2:]] for row in rows], "<<<")
    return Table(headers, rows, "<<<<")


def _covered_share(source: Observed) -> float:
    """Of one study's cells."""
    share = source.rows.spread(1.0).values
    for axis in reversed(source.rows.axes):
        share = share @ (np.bincount(axis.codes) / len(axis.codes))
    return float(share)
