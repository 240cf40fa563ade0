"""What is left out so that a page or plot does not give away a count that its publisher hid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tablecombine.engine.arrays.axes import join
from tablecombine.engine.arrays.factor import Factor
from tablecombine.errors import InputError
from tablecombine.report.published import level_codes
from tablecombine.template.declared import STUDY, is_number

if TYPE_CHECKING:
    from tablecombine.design.terms.base import Term
    from tablecombine.fitting.fitted import Fitted
    from tablecombine.template.source_rows import Observed

_USUAL = 10.0  # for a table that does not show its rule, because every hidden count was summed with others


def suppresses(source: Observed) -> bool:
    bounds = source.input.table.bounds
    return source.input.suppressed is not None or (bounds is not None and bool(np.isfinite(bounds).any()))


def threshold(fit: Fitted, mask_below: float | None) -> float:
    """The one given, or else the least count that every source would publish. Zero masks nothing."""
    if mask_below is None:
        return max((_least_published(s) for s in fit.model.layout.sources if suppresses(s)), default=0.0)
    if not is_number(mask_below) or mask_below < 0:
        raise InputError(f"mask_below must be a count, such as 10, or 0 to mask nothing, not {mask_below!r}.")
    return float(mask_below)


def _least_published(source: Observed) -> float:
    if source.input.suppressed is not None:
        return source.input.suppressed[1] + 1.0
    bounds = source.input.table.bounds
    assert bounds is not None
    small = bounds[(bounds[:, 0] <= 1) & np.isfinite(bounds[:, 1]), 1]
    return float(small.min()) + 1 if len(small) else _USUAL


def withheld_terms(fit: Fitted, below: float) -> list[str]:
    """The terms with a level that rests on fewer than `below` events, and the terms that those contain.

    A level's coefficient gives back its count. So do the coefficients of the other levels, with a total; and if it is
    a reference level, those of the contained terms. A curve of few columns through many levels gives back none.
    """
    if not below:
        return []
    layout, terms, point = fit.model.layout, fit.model.design.terms, fit.point
    guarded = [i for i, source in enumerate(layout.sources) if suppresses(source)] or range(len(layout.sources))
    by_level = [_by_level(term) - {STUDY} for term in terms]
    grids = [join(*(layout.template.attributes[name].axes for name in names)) for names in by_level]
    small = np.zeros(len(terms), dtype=bool)
    for i in guarded:
        table, mean = point.problem.tables[i], point.means[i]
        covered = table.rows.spread(table.scale * table.likelihood.fitted(mean) / mean)
        for position, (names, grid) in enumerate(zip(by_level, grids, strict=True)):
            axes = tuple(axis for axis in grid if axis.dim != STUDY)
            (events,) = point.cells[table.surface].value.margins([axes], [covered])
            levels = _level_totals(fit, names, events, layout.sources[i].study)
            small[position] |= ((levels > 0) & (levels < below)).any()
    point.release()
    revealing = [{part.variable for part in term.parts} for term, flag in zip(terms, small, strict=True) if flag]
    return [term.name for term in terms if any({p.variable for p in term.parts} <= names for names in revealing)]


def _by_level(term: Term) -> set[str]:
    """The variables whose levels the term fits more or less one by one."""
    smooth = (part for part in term.parts if part.uses_scores and 2 * part.matrix.shape[1] < part.matrix.shape[0])
    return {part.variable for part in term.parts} - {part.variable for part in smooth}


def _level_totals(fit: Fitted, names: set[str], events: Factor, study: str) -> np.ndarray:
    """Sums over each combination of the variables' levels. A grouping's axes can be finer than its levels."""
    layout, group = fit.model.layout, np.zeros(events.values.size, dtype=np.intp)
    for name in names:
        own = level_codes(layout, study, name).expand(events.axes)
        own = np.broadcast_to(own, events.values.shape).ravel().astype(np.intp)
        group = np.unique(group * len(layout.template.attributes[name].levels) + own, return_inverse=True)[1]
    return np.bincount(group, events.values.ravel())
