"""Which further table would narrow a margin most."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine import progress
from tablecombine.completion.counts import CompletedCounts
from tablecombine.completion.table import Completion
from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.arrays.axes import join, on, refines, size
from tablecombine.engine.joint.counts import Published
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.posterior import response
from tablecombine.engine.joint.tree import RowPlaces, grow
from tablecombine.errors import InputError
from tablecombine.inference import prediction
from tablecombine.template.declared import STUDY

_AT_ONCE = 4_000_000  # vectors × cells
_UNASKED = 2e7  # rows × (cells + rows²/100), up to which a table that needs solves is tried without being named
_IMPLIED = 1e-7  # of a row's variance before any is known: with less, the published rows already give it
_LEFT_OUT = "not tried: slow, as it cuts across auto()'s groups. Name it in further_tables(candidates=…)"


def _candidates(done: Completion) -> list[list[str]]:
    """Crossings of up to three dimensions or groupings that no table gives, short of the whole table."""
    template = done.layout.template
    usable = {
        n: a.axes
        for n, a in template.attributes.items()
        if a.values is None and len(a.axes) == 1 and not on(a.axes, STUDY)
    }
    found, whole = [], join(*usable.values())
    for names in itertools.chain.from_iterable(itertools.combinations(usable, order) for order in (1, 2, 3)):
        axes = join(*(usable[name] for name in names))
        given = {
            s.study
            for s in done.layout.sources
            if refines(s.rows.axes, axes) and not np.isnan(s.likelihood.count).any()
        }
        if len(axes) == len(names) and axes != whole and len(given) < len(done.layout.studies):
            found.append(list(names))
    return found


def further_tables(
    done: Completion,
    by: str | Sequence[str] | None,
    where: Mapping[str, Any] | None,
    candidates: Sequence[str | Sequence[str]] | None,
) -> pd.DataFrame:
    counts, template = done.counts, done.layout.template
    sums = done.sums(by, where)[1]
    now, rows = counts.of_sums(sums), []
    known = now > 0
    if not known.any():
        raise InputError("That margin has no error to narrow: the tables give it, or say nothing of it.")
    for names in _candidates(done) if candidates is None else map(prediction.names, candidates):
        progress.report(f"trying a table by {', '.join(names)}")
        axes = join(
            template.dimensions[STUDY].attribute({}).axes, *(template.attribute(n, "candidates").axes for n in names)
        )
        nothing = np.zeros(size(axes))
        table = Published(counts.space.template.cells_of(axes), nothing, nothing, nothing)
        after = _refactored(counts, table, sums)
        quick = len(table) * (sums.shape[1] + len(table) ** 2 / 100) < _UNASKED
        if after is None and (quick or candidates is not None):
            after = _conditioned(counts, table, sums, now, ", ".join(names))
        left = np.nan if after is None else np.sqrt(after[known] / now[known]).mean()
        rows.append((", ".join(names), len(table), left, _LEFT_OUT if after is None else ""))
    frame = pd.DataFrame(rows, columns=["table", "rows", "error_left", "note"]).round({"error_left": 3})
    frame = frame if frame["note"].any() else frame.drop(columns="note")
    return frame.sort_values(["error_left", "rows"], kind="stable", ignore_index=True)


def _refactored(counts: CompletedCounts, table: Published, sums: sparse.csr_array) -> np.ndarray | None:
    """The sums' variances with the table's rows in the tree. None if they would split a group of auto()'s effects."""
    places = RowPlaces([*counts.problem.tables, table], counts.space.shape[0])
    groups = counts.joint.auto.group_of
    if groups is not None and len(np.unique(groups * len(places.alike) + places.alike)) > groups.max() + 1:
        return None
    problem = replace(counts.problem, tree=grow(places, counts.problem.regressors, groups))
    return counts.of_sums(sums, counts.factor_of(problem, np.append(counts.factor.noise, np.zeros(len(table)))))


def _conditioned(
    counts: CompletedCounts, table: Published, sums: sparse.csr_array, now: np.ndarray, name: str
) -> np.ndarray:
    """The same for any table, at up to two solves a row: `now` less the variance that the table's rows explain."""
    memory.require(4.0 * len(table) ** 2, f"trying a table by {name}", "Name one with fewer rows.")
    factor, step = counts.factor, _AT_ONCE // sums.shape[1]
    variance = factor.variance.ravel()
    rows = sparse.diags_array(1 / np.sqrt(np.maximum(table.total(variance), 1e-100))) @ table.matrix

    def covariances(of: sparse.csr_array, mixtures: np.ndarray) -> Iterator[np.ndarray]:
        for part in threads.pieces(len(mixtures), step):
            with threads.alone(True):
                moved = _covariance_times(factor, mixtures[part] @ rows)
            yield of @ moved.T

    values, vectors = np.linalg.eigh(np.hstack(list(covariances(rows, np.eye(len(table))))))
    new = values > _IMPLIED * max(values[-1], 1.0)
    if not new.any():
        return now
    independent = (vectors[:, new] / np.sqrt(values[new])).T
    return np.maximum(now - sum((part**2).sum(axis=1) for part in covariances(sums, independent)), 0)


def _covariance_times(factor: Factorisation, weights: np.ndarray) -> np.ndarray:
    """Vectors × cells: the covariance of each count with these weighted sums of the counts."""
    arrays = weights.reshape(-1, *factor.tree.shape)
    gradient, own = factor.slope * arrays, factor.variance * arrays
    columns = np.array([factor.tree.regressors.transposed_times(array) for array in gradient])
    _, eta, tilt = response(factor, gradient=gradient.swapaxes(0, 1), columns=columns, counts=own.swapaxes(0, 1))
    return own.reshape(weights.shape) + factor.slope.ravel() * eta - factor.variance.ravel() * tilt
