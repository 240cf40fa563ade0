"""The section on the completed table: one table as it was published, beside the same cells filled in."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tablecombine.completion.table import Completion
from tablecombine.display.document import Warnings
from tablecombine.display.html import note, tag
from tablecombine.engine.arrays.axes import join, refines
from tablecombine.errors import InputError
from tablecombine.report.answer import Answer, scale_of
from tablecombine.report.contents import Contents
from tablecombine.report.pieces import Piece, figures
from tablecombine.report.plots.heat import heat_chart
from tablecombine.report.published import Published, population
from tablecombine.template.declared import STUDY

_MOST_ROWS, _MOST_COLUMNS = 24, 150


def section(contents: Contents) -> Iterator[Piece]:
    found, layout = contents.answer, contents.layout
    if not found.measures or len(names := _axes(found)) < 2:
        return
    down, across = (layout.template.attributes[name] for name in names)
    where, labels = found.where(names), _rows(found, names)
    try:
        done = Completion(contents.fit, rough=contents.large)
        cells = done.table(names, where | {down.name: tuple(labels)}, 0.95, 0, published=True)
    except InputError as error:
        yield tag("p", str(error))
        return
    columns = pd.Index(across.levels, name=across.name)
    columns = columns[columns.isin(cells[across.name])]
    grid = np.ix_(pd.Index(down.levels).get_indexer(labels), pd.Index(across.levels).get_indexer(columns))
    counts, exact = (
        cells.pivot(index=down.name, columns=across.name, values=name).reindex(index=labels, columns=columns)
        for name in ("estimate", "published")
    )
    dots, hidden = exact.to_numpy(float) == 1, counts.to_numpy() < found.below - 1e-6
    values = counts
    if layout.measure != "count":
        values = counts / pd.DataFrame(population(layout, found.study, names, where)[grid]).replace(0, np.nan).values
    seen = values.to_numpy()[~hidden & (values.to_numpy() > 0)]
    if not len(seen):
        return
    per, unit = scale_of(np.median(seen), layout.measure)
    low, high = per * np.quantile(seen, [0.02, 1])
    scale = f"{layout.measure.capitalize()} {unit}", (low, max(high, 2 * low))
    charts = []
    if not dots.all() and (table := Published.finest(layout, down.name, across.name, where, found.below)):
        given, unseen, edges = _as_published(table, grid, found.below)
        caption = f"From “{table.source.name}”, the most detailed table by {down.name}."
        caption += " Grey: suppressed or masked." * bool(unseen.any()) + " White: not given." * bool(
            np.isnan(given).any()
        )
        caption += " A count is spread evenly over its cells." * (table.people is None)
        frame = pd.DataFrame(per * given, labels, columns)
        charts.append(heat_chart("As published", frame, *scale, hidden=unseen, edges=edges, caption=caption))
    caption = "Every cell is inferred." if not dots.any() else "The tables give every cell."
    if dots.any() and not dots.all():
        caption = "A dot marks each cell that the tables give. The rest are inferred."
    caption += f" Grey: masked, with under {found.below:g} events." * bool(hidden.any())
    marks = None if dots.all() else dots
    charts.append(heat_chart("Completed", per * values, *scale, hidden=hidden, dots=marks, caption=caption))
    yield tag(
        "p", "The published counts are shared out over the finest cells, so that they still add up to every table."
    )
    yield figures(charts, "Completed table")
    if not found.below and not done.rough:
        yield Warnings([caution for caution in done.warnings if caution.code == "suppression-revealed"])
    yield note(" ".join(_small_print(found, names, len(labels))))


def _axes(found: Answer) -> list[str]:
    """What goes down, and what goes across: if possible, two that no table gives together."""
    roles, template = found.roles, found.layout.template
    first = [roles.place, roles.cause, roles.year, roles.sex]
    names = [name for name in dict.fromkeys([*first, *template.dimensions]) if name and name not in (STUDY, roles.age)]
    names = [name for name in names if len(template.attributes[name].levels) > 1]
    axes = {name: template.attributes[name].axes for name in [*names, *filter(None, [roles.age])]}
    pairs = [
        [down, across]
        for i, down in enumerate(names)
        for across in filter(None, [roles.age, *names[i + 1 :]])
        if len(template.attributes[across].levels) <= _MOST_COLUMNS
        and not {axis.dim for axis in axes[down]} & {axis.dim for axis in axes[across]}
    ]

    def given(pair: list[str]) -> bool:
        return any(refines(source.rows.axes, join(*map(axes.__getitem__, pair))) for source in found.layout.sources)

    return min(pairs, key=given, default=[])


def _rows(found: Answer, names: list[str]) -> list[str]:
    """Years at even steps, or the levels with the most events. Places come in the order of their ranking."""
    events = found.events(names[:1]).set_index(names[0])["estimate"]
    if found.layout.template.attributes[names[0]].limits is not None:
        return list(events.index[:: -((len(events) - 1) // _MOST_ROWS + 1)][::-1])
    largest = events.sort_values(ascending=False, kind="stable").index[:_MOST_ROWS]
    order = found.ranking(found.ranked[0]).index if found.ranked and names[0] == found.roles.place else largest
    return [label for label in order if label in largest]


def _as_published(table: Published, grid: tuple[np.ndarray, ...], below: float) -> tuple[np.ndarray, ...]:
    """Each cell's value from the row that holds it, whether that is hidden, and the columns at which bands start."""
    rows, columns = grid[0].ravel(), grid[1].ravel()
    band, covered = table.bands.argmax(axis=0)[columns], table.bands[:, columns].any(axis=0)
    size = table.bands.sum(axis=1) if table.people is None else np.where(table.people > 0, table.people, np.nan)
    hidden = (table.least < below) | (table.most > 2 * table.least)
    values = np.where(covered, (table.middle / size)[np.ix_(rows, band)], np.nan)
    return values, hidden[np.ix_(rows, band)] & covered, np.flatnonzero(np.diff(band)) + 1


def _small_print(found: Answer, names: list[str], drawn: int) -> Iterator[str]:
    template = found.layout.template
    if drawn < (count := len(found.events(names[:1]))):
        which = "with the most events" if template.attributes[names[0]].limits is None else "at even steps"
        yield f"Of {count:,} levels of {names[0]}, {drawn} {which} are drawn."
    free = [name for name, own in template.dimensions.items() if len(own.levels) > 1]
    if summed := [name for name in free if name not in (*names, *found.where(names))]:
        yield f"Each cell is summed over {' and '.join(summed)}."
    if found.period and found.roles.year not in names:
        yield f"It is for {found.period}."
    yield "The complete command lists every cell, with its range."
