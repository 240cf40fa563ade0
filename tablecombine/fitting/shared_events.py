"""Notice sources in different studies that look like tabulations of the same events.

Independent counts of the same cells differ by about their standard deviation. So two tables are suspect if they agree
on their common margin far more closely than chance allows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import Axes, cell_map, size
from tablecombine.engine.arrays.product import margin
from tablecombine.fitting.warnings import Caution
from tablecombine.template.layout import Layout
from tablecombine.template.shared_sums import common_grid
from tablecombine.template.source_rows import Observed

_CHANCE = 1e-4  # warn if independent tables would agree so well less often than this
_LONE_CHANCE = 0.05  # or than this, if they agree exactly on the one total that they have in common


class _Summed(NamedTuple):
    """A source on the common margin."""

    events: np.ndarray
    variance: np.ndarray
    slack: np.ndarray  # how far suppression could have moved the count
    whole: np.ndarray  # whether its rows make up the cell exactly
    touched: np.ndarray  # whether it has a row there


def about_same_events(layout: Layout) -> Iterator[Caution]:
    for one, other in itertools.combinations(layout.sources, 2):
        if one.study != other.study and _look_alike(layout, one, other):
            yield Caution(
                "same-events",
                f"Sources {one.name!r} and {other.name!r} are in different studies, but agree on their common margin "
                "more closely than independent counts would. If they count the same events, the errors are too "
                f'small: write study = "{one.study}" in both (--same-events).',
            )


def _look_alike(layout: Layout, one: Observed, other: Observed) -> bool:
    """On the finest margin of both: in the cells that both cover whole, or else in all where both have rows, since
    the rows that a table omits are often its zeros."""
    common = common_grid(one.rows.axes, other.rows.axes)
    first, second = _summed(layout, one, common), _summed(layout, other, common)
    gap, slack = np.abs(first.events - second.events), first.slack + second.slack
    variance = first.variance + second.variance
    for axis in common:
        if axis.dim in one.input.outcome and axis.dim in other.input.outcome:
            level = cell_map(common, (axis,))  # given the total, the commonest level repeats what the others say
            variance[level == np.bincount(level, first.events).argmax()] = 0.0
    choices = first.whole & second.whole, first.touched & second.touched
    return any(_agree(gap[cells], variance[cells], slack[cells]) for cells in choices)


def _summed(layout: Layout, source: Observed, common: Axes) -> _Summed:
    rows, likelihood = source.rows, source.likelihood
    count, whole = likelihood.completed(), np.ones(size(common), dtype=bool)
    if rows.starts is not None:
        target = cell_map(rows.axes, common)
        spans = (rows.matrix @ sparse.eye_array(size(common), format="csr")[target]).tocsr()
        whole[spans[np.diff(spans.indptr) > 1].indices] = False
    if not rows.complete:
        uncovered = rows.spread(0.0, elsewhere=1.0)
        whole &= margin([*layout.weights[source.study].widths, uncovered], common).values.ravel() <= 0
    bounds = likelihood.bounds
    slack = 0.0 if bounds is None else np.isnan(likelihood.count) * (bounds[:, 1] - bounds[:, 0]) / 2
    lives = likelihood.totals(count) if likelihood.group is not None else likelihood.trials
    variance = count if lives is None else count * (1 - count / np.maximum(lives, 1e-300))
    cells = 1 if rows.starts is None else np.diff(rows.starts)
    count, variance, slack, covered = (
        rows.spread(values / cells).sum_to(common).values.ravel() for values in (count, variance, slack, 1.0)
    )
    return _Summed(count, variance, slack, whole, covered > 0)


def _agree(gap: np.ndarray, variance: np.ndarray, slack: np.ndarray) -> bool:
    exact, used = (gap <= slack + 1e-6).all(), (variance >= 4) & (slack**2 <= variance / 4)
    if not used.any():
        return False
    gap, variance, slack = gap[used], variance[used], slack[used]
    log_chance = np.minimum(np.log((2 * slack + 1) / np.sqrt(2 * np.pi * variance)), 0).sum()
    if exact and log_chance < np.log(_LONE_CHANCE if len(gap) == 1 else 10 * _CHANCE):
        return True
    ratio = float(((gap**2 + 1 / 12) / variance).mean())
    if ratio > 0.1:
        return False
    from scipy.special import chdtr

    return bool(chdtr(len(gap), ratio * len(gap)) < _CHANCE)
