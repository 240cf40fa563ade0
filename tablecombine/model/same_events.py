"""Notice sources in different studies that look like tabulations of the same events.

Independent counts of the same cells differ by about their standard deviation. So two tables are suspect if they agree
on their common margin far more closely than chance allows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from tablecombine.engine.axes import Axes, Axis, cell_map, on, ordered, partition, refines, size
from tablecombine.engine.product import margin
from tablecombine.model.cautions import Caution
from tablecombine.template.layout import Layout
from tablecombine.template.observed import Observed

_CHANCE = 1e-4  # warn if independent tables would agree so well less often than this
_LONE_CHANCE = 0.05  # or than this, if they agree exactly on the one total that they have in common


def about_same_events(layout: Layout) -> Iterator[Caution]:
    for one, other in itertools.combinations(layout.sources, 2):
        if one.study != other.study and _agree(*common_margin(layout, one, other)):
            yield Caution(
                "same-events",
                f"Sources {one.name!r} and {other.name!r} are in different studies, but agree on their common margin "
                "more closely than independent counts would. If they count the same events, the errors are too "
                f'small: write study = "{one.study}" in both (--same-events).',
            )


def _meet(one: Axis, other: Axis) -> Axis:
    """The finest partition that both refine."""
    if refines((one,), (other,)) or refines((other,), (one,)):
        return min(one, other, key=lambda axis: axis.size)
    labels = one.codes
    while True:
        before = labels
        for axis in (other, one):
            least = np.full(axis.size, len(labels))
            np.minimum.at(least, axis.codes, labels)
            labels = least[axis.codes]
        if np.array_equal(labels, before):
            return partition(one.dim, labels)


def common_margin(layout: Layout, one: Observed, other: Observed) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the finest margin of both, in the cells that both cover whole: each one's counts, and how much of the
    difference suppression could account for."""
    common = ordered(_meet(axis, theirs) for axis in one.rows.axes if (theirs := on(other.rows.axes, axis.dim)))
    (first, first_slack, first_whole), (second, second_slack, second_whole) = (
        _summed(layout, source, common) for source in (one, other)
    )
    both = first_whole & second_whole
    return first[both], second[both], (first_slack + second_slack)[both]


def _summed(layout: Layout, source: Observed, common: Axes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, count = source.rows, source.likelihood.completed()
    whole = np.ones(size(common), dtype=bool)
    if rows.starts is not None:
        target = cell_map(rows.axes, common)
        spans = (rows.matrix @ sparse.eye_array(size(common), format="csr")[target]).tocsr()
        whole[spans[np.diff(spans.indptr) > 1].indices] = False
    if not rows.complete:
        uncovered = rows.spread(0.0, elsewhere=1.0)
        whole &= margin([*layout.weights[source.study].widths, uncovered], common).values.ravel() <= 0
    bounds = getattr(source.likelihood, "bounds", None)
    slack = 0.0 if bounds is None else np.isnan(source.likelihood.count) * (bounds[:, 1] - bounds[:, 0]) / 2
    cells = 1 if rows.starts is None else np.diff(rows.starts)
    totals = (rows.spread(values / cells).sum_to(common).values.ravel() for values in (count, slack))
    return next(totals), next(totals), whole


def _agree(first: np.ndarray, second: np.ndarray, slack: np.ndarray) -> bool:
    variance = first + second
    used = (variance >= 4) & (slack**2 <= variance / 4)
    if not used.any():
        return False
    gap, variance, slack = np.abs(first - second)[used], variance[used], slack[used]
    if (gap <= slack + 1e-6).all():
        log_chance = np.minimum(np.log((2 * slack + 1) / np.sqrt(2 * np.pi * variance)), 0).sum()
        return bool(log_chance < np.log(_LONE_CHANCE if len(gap) == 1 else 10 * _CHANCE))
    ratio = float(((gap**2 + 1 / 12) / variance).mean())
    if ratio > 0.1:
        return False
    from scipy.special import chdtr

    return bool(chdtr(len(gap), ratio * len(gap)) < _CHANCE)
