"""The linear model of all rows, factored over the tree. Nothing here has the size rows × rows or cells × cells.

The top's border is its rows, its columns and the φ of its arrays. Its front is the rows, each array's whitened
coefficients, and the columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.joint import fronts
from tablecombine.engine.joint.bundle_factor import BundleFactor
from tablecombine.engine.joint.counts import totals
from tablecombine.engine.joint.fields import Root, SizedField
from tablecombine.engine.joint.groups import GroupFactor, Linearised, Message, Sides
from tablecombine.engine.joint.tree import Bundle, Group, Tree
from tablecombine.engine.joint.workers import Workers

_JITTER = 1e-10  # of a row's variance, so that a row which others imply can still be eliminated
_LIGHT = 50_000  # numbers in each group, under which a solve is quicker on one thread
_RIDGE = 1e-13  # of the information that the whole table would give on a column


@dataclass(frozen=True, eq=False)
class Solution:
    multipliers: np.ndarray  # vectors × rows
    coefficients: np.ndarray  # vectors × columns


@dataclass(frozen=True, eq=False)
class Derivatives:
    """With P = S·W'V⁻W·S, the precision that the rows give η, where V allows for every random effect."""

    traces: list[np.ndarray]  # for each field, τ² tr(PK) for each of its terms
    products: np.ndarray  # d'Pd for the directions given


def _eliminated(kind: Any, group: Group | Bundle, model: Linearised) -> tuple[GroupFactor | BundleFactor, Message]:
    factor = kind(group, model)
    return factor, factor.eliminate(model)


class Factorisation:
    """Counts are δn = slope·δη + e, where e has this `variance`, and each row adds `noise`, which may be infinite.

    δη is the tree's columns, with this prior `precision`, plus the `fields`. Columns that are `held` stay at zero.
    """

    def __init__(
        self,
        tree: Tree,
        slope: np.ndarray,
        variance: np.ndarray,
        noise: np.ndarray,
        fields: Sequence[SizedField] = (),
        precision: sparse.csr_array | None = None,
        held: np.ndarray | None = None,
        workers: Workers | None = None,
    ) -> None:
        self.tree, self.fields, self.workers = tree, tuple(fields), workers or Workers()
        self.slope, self.variance = slope.reshape(tree.shape), variance.reshape(tree.shape)
        width = tree.regressors.width
        self.precision = sparse.csr_array((width, width)) if precision is None else precision
        self.held = np.zeros(width, dtype=bool) if held is None else held
        self._own, self._grouped = (next((f for f in fields if f.field.level == at), None) for at in ("unit", "group"))
        self._tops = [field for field in fields if field.field.level == "top"]
        self._roots = [field.root for field in self._tops for _ in range(field.field.loadings.shape[1])]
        self._loadings = np.hstack([np.zeros((tree.shape[0], 0)), *(f.field.loadings.toarray() for f in self._tops)])
        if (self._grouped or self._tops) and not (self._tops and (self._loadings[:, 0] == 1).all()):
            self._loadings = np.hstack([np.ones((tree.shape[0], 1)), self._loadings])
            self._roots.insert(0, Root(np.zeros((tree.shape[1], 0)), np.zeros(0, dtype=np.intp)))
        self._kind: Any = BundleFactor if isinstance(tree.groups[0], Bundle) else GroupFactor
        self._rows, self._start = len(tree.top_rows), len(tree.top_rows) + len(tree.top_columns)
        self._border = self._start + len(self._roots) * tree.shape[1]
        self._places = [self._place(group) for group in tree.groups]
        self._check_memory()
        self.row_variance = totals(tree.tables, self.variance.ravel())
        self.noise = np.where(self.row_variance > 1e-100, noise, np.inf)
        information = np.divide(self.slope**2, self.variance, out=np.zeros(tree.shape), where=self.variance > 0)
        self.full_information = tree.regressors.squares(information)
        for attempt in range(4):
            try:
                self._eliminate(100.0**attempt)
                return
            except np.linalg.LinAlgError:
                if attempt == 3:
                    raise

    def _place(self, group: Group | Bundle) -> np.ndarray:
        """The position on the top's border of each thing that a group leaves."""
        rows = np.searchsorted(self.tree.top_rows, group.top_rows)
        columns = self._rows + np.searchsorted(self.tree.top_columns, group.columns)
        return np.concatenate([rows, columns, np.arange(self._start, self._border)])

    def _check_memory(self) -> None:
        rank, kept, working = self.tree.shape[1] * (self._grouped is not None), 0.0, 0.0
        for group, place in zip(self.tree.groups, self._places, strict=True):
            parts = [(group, len(place))] if isinstance(group, Group) else []
            if isinstance(group, Bundle):
                parts = [(own.group, len(own.columns) + len(own.group.top_rows)) for own in group.pieces]
                kept += len(group.own_columns) * (len(group.own_columns) + len(place))
            for part, left in parts:
                order, height = len(part.rows) + rank, max(batch.rows.shape[1] for batch in part.batches)
                kept += order * (order + left) + len(part.units) * height**2
                working = max(working, 5.0 * (order + left) ** 2 + 5.0 * height * part.sums.shape[1])
        what = f"the joint likelihood of {self.tree.n_rows:,} rows over {self.slope.size:,} cells"
        advice = 'Use coarser bands or fewer dimensions, or a formula with shared_events = "composite".'
        memory.require(kept + working * threads.count() + 5.0 * self._border**2, what, advice)

    def _eliminate(self, boost: float) -> None:
        tree, own = self.tree, self._own
        noise = self.noise + boost * _JITTER * self.row_variance
        if below := [field.covariance.diagonal().max() for field in self.fields if field.field.level != "top"]:
            noise = noise + boost * 1e-15 * sum(below) * totals(tree.tables, self.slope.ravel()) ** 2
        diagonal = self.precision.diagonal()
        scale = np.ones(tree.shape[0]) if own is None else own.field.loadings.diagonal()
        root = np.zeros((tree.shape[1], 0)) if self._grouped is None else self._grouped.root.matrix
        covariance = None if own is None else own.covariance

        def part(i: int) -> tuple[Linearised]:
            group = tree.groups[i]
            by_unit = self.slope[group.units], self.variance[group.units]
            by_row = noise[group.unit_rows], noise[group.rows], diagonal[group.own_columns]
            return (Linearised(*by_unit, *by_row, covariance, scale[group.units], root, self._loadings[group.units]),)

        border, inverse_roots, self._groups = np.zeros((self._border, self._border)), np.zeros(tree.n_rows), []
        made = self.workers.make(partial(_eliminated, self._kind), self.workers.hold(tree.groups), part)
        for group, place, (factor, message) in zip(tree.groups, self._places, made, strict=True):
            self._groups.append(factor)
            inverse_roots[np.concatenate([group.unit_rows, group.rows])] = message.pivots
            for positions, block in message.blocks:
                fronts.add_at(border, place[positions], place[positions], block)
        front = self._on_front(np.ascontiguousarray(self._on_front(border).T)) if self._roots else border
        del border
        columns, start = tree.top_columns, len(front) - len(tree.top_columns)
        front[start:, start:] -= self.precision[columns][:, columns].toarray()
        ridge = boost * _RIDGE * self.full_information[columns] + 1e-100
        added = np.concatenate([noise[tree.top_rows], -np.ones(start - self._rows), -ridge])
        self._signs, ignored = fronts.signs(self._rows, len(front)), np.isinf(added)
        ignored[start:] = self.held[columns]
        front[ignored], front[:, ignored] = 0, 0
        np.einsum("ii->i", front)[...] += np.where(ignored, self._signs, added)
        self._whitening = fronts.whitening(front, self._rows)
        self._whitening[ignored] = 0
        if tree.regressors.width or self.fields:  # raking needs every row
            fronts.drop_implied(self._whitening, self.row_variance[tree.top_rows])
        inverse_roots[tree.top_rows] = self._whitening.diagonal()[: self._rows]
        self.pivots = np.divide(1, inverse_roots**2, out=np.full(tree.n_rows, np.inf), where=inverse_roots > 0)
        self.column_spreads = self._whitening.diagonal()[start:] ** 2  # variances, with the later columns held

    def _on_front(self, border: np.ndarray) -> np.ndarray:
        arrays = border[self._start :].reshape(len(self._roots), self.tree.shape[1], border.shape[1])
        fields = [root.matrix.T @ array for root, array in zip(self._roots, arrays, strict=True)]
        return np.concatenate([border[: self._rows], *fields, border[self._rows : self._start]])

    def _on_border(self, front: np.ndarray) -> np.ndarray:
        fields = [root.matrix @ front[span] for root, span in zip(self._roots, self._spans, strict=True)]
        return np.concatenate([front[: self._rows], front[len(front) - len(self.tree.top_columns) :], *fields])

    @cached_property
    def _spans(self) -> list[slice]:
        ends = (self._rows + np.cumsum([0, *(len(root.pivots) for root in self._roots)])).tolist()
        return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]

    @cached_property
    def _inverse(self) -> np.ndarray:
        """Z on the border."""
        whole = fronts.inverse(self._whitening, self._rows)
        return self._on_border(np.ascontiguousarray(self._on_border(whole).T)) if self._roots else whole

    def _inverse_for(self, i: int) -> np.ndarray:
        place = self._places[i]
        return self._inverse if len(place) == self._border else self._inverse[np.ix_(place, place)]

    @property
    def top_covariance(self) -> np.ndarray:
        """Of the coefficients of the tree's `top_columns`."""
        return self._inverse[self._rows : self._start, self._rows : self._start]

    def solve(
        self,
        *,
        gradient: np.ndarray | None = None,
        columns: np.ndarray | None = None,
        counts: np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> Solution:
        """Newton's step for a `gradient` on the fields and on the `columns`, where the rows exceed what they should be
        by `rows` and by the sums of `counts`. The fields move by their covariance times `gradient - slope·W'λ`.

        `gradient` and `counts` are units × vectors × cells; the others have the vectors first.
        """
        tree = self.tree
        vectors = next(a.shape[-2] for a in (gradient, columns, counts, rows) if a is not None)
        gradient = gradient if self.fields else None
        light = vectors * self.slope.size < _LIGHT * len(tree.groups)
        run = self.workers.run_light if light else self.workers.run

        def sides(i: int) -> tuple[Sides, int]:
            group = tree.groups[i]
            by_unit = (None if a is None else a[group.units] for a in (gradient, counts))
            listed = (rows, group.unit_rows), (rows, group.rows), (columns, group.own_columns)
            return Sides(*by_unit, *(None if a is None else a[:, chosen] for a, chosen in listed)), vectors

        border, done = np.zeros((vectors, self._border)), []
        halves = run(self._kind.forward, self._groups, sides)
        for place, (whitened, left) in zip(self._places, halves, strict=True):
            done.append(whitened)
            border[:, place] += left
        if rows is not None:
            border[:, : self._rows] += rows[:, tree.top_rows]
        if columns is not None:
            border[:, self._rows : self._start] += columns[:, tree.top_columns]
        top = self._on_border(
            self._whitening.T @ (self._signs[:, None] * (self._whitening @ self._on_front(border.T)))
        ).T
        found = Solution(np.zeros((vectors, tree.n_rows)), np.zeros((vectors, tree.regressors.width)))
        found.multipliers[:, tree.top_rows] = top[:, : self._rows]
        found.coefficients[:, tree.top_columns] = -top[:, self._rows : self._start]
        halves = run(self._kind.back, self._groups, lambda i: (done[i], top[:, self._places[i]]))
        for group, (multipliers, own) in zip(tree.groups, halves, strict=True):
            found.multipliers[:, np.concatenate([group.unit_rows, group.rows])] = multipliers
            found.coefficients[:, group.own_columns] = -own
        return found

    def field_times(self, values: np.ndarray) -> np.ndarray:
        """The fields' covariance times an array of units × cells."""
        return sum((field.times(values) for field in self.fields), np.zeros(self.tree.shape))

    def column_variances(self) -> np.ndarray:
        """Of each column's coefficient."""
        tree, variances = self.tree, np.zeros(self.tree.regressors.width)
        variances[tree.top_columns] = self.top_covariance.diagonal()
        if len(tree.top_columns) < len(variances):
            parts = self.workers.run(self._kind.own_variances, self._groups, lambda i: (self._inverse_for(i),))
            for group, own in zip(tree.groups, parts, strict=True):
                variances[group.own_columns] = own
        return variances

    def derivatives(self, directions: Callable[[np.ndarray], np.ndarray]) -> Derivatives:
        """`directions` gives units × directions × cells for some units."""
        tree, _ = self.tree, self._inverse
        sums: list[Any] = [0.0, 0.0, 0.0]
        lefts = []
        parts = self.workers.run(
            self._kind.derivatives, self._groups, lambda i: (self._inverse_for(i), directions(tree.groups[i].units))
        )
        for *added, left in parts:
            sums = [total + part for total, part in zip(sums, added, strict=True)]
            lefts.append(left)
        border = np.zeros((self._border, len(sums[2])))
        for place, left in zip(self._places, lefts, strict=True):
            border[place] += left.T
        products = sums[2] + fronts.signed_gram(self._whitening @ self._on_front(border), self._rows)
        traces = []
        for field in self.fields:
            precision = sums[0]
            if field is not self._own:
                blocks = (
                    self._whitening[s.start :, s]
                    for s, r in zip(self._spans, self._roots, strict=True)
                    if r is field.root
                )
                posterior = sums[1] if field is self._grouped else sum(block.T @ block for block in blocks)
                precision = field.root.unwhitened(
                    field.field.loadings.shape[1] * np.eye(len(field.root.pivots)) - posterior
                )
            traces.append(field.variances * field.field.terms.traces(precision))
        return Derivatives(traces, products)

    def _cell_variances(self, of_counts: bool) -> np.ndarray:
        out, _ = np.empty(self.tree.shape), self._inverse
        parts = self.workers.run(self._kind.cell_variances, self._groups, lambda i: (self._inverse_for(i), of_counts))
        for group, own in zip(self.tree.groups, parts, strict=True):
            out[group.units] = own
        return out.ravel()

    def variances(self, weights: sparse.csr_array, of_counts: bool, counted: np.ndarray | None = None) -> np.ndarray:
        """The posterior variances of sums of δn, or of δη, with these weights: quantities × cells.

        δη may have only the columns that are `counted`.
        """
        tree, (count, _) = self.tree, weights.shape
        counted = None if counted is None or counted.all() else counted
        quantity = np.repeat(np.arange(count), np.diff(weights.indptr))
        single = np.diff(weights.indptr).max(initial=0) == 1 and 5 * weights.nnz > self.slope.size
        if single and counted is None and len(self._roots) <= 1:
            return np.bincount(quantity, weights.data**2 * self._cell_variances(of_counts)[weights.indices], count)
        unit, cell = np.divmod(weights.indices, tree.shape[1])
        group, place = tree.group_of[unit], np.empty(tree.shape[0], dtype=np.intp)
        for own in tree.groups:
            place[own.units] = np.arange(len(own.units))
        home = np.zeros(count, dtype=np.intp)
        home[quantity] = group
        wider = np.bincount(quantity, home[quantity] != group, count) > 0
        if wider.sum() > 1 and wider.sum() * self._border > 4e7:
            return np.concatenate(
                [self.variances(weights[part], of_counts, counted) for part in threads.pieces(count, -(-count // 2))]
            )
        order = np.argsort(group.astype(np.min_scalar_type(len(tree.groups))), kind="stable")
        entries = np.split(order, np.cumsum(np.bincount(group, minlength=len(tree.groups)))[:-1])
        busy = [i for i, own in enumerate(entries) if len(own)]
        touched = {}

        def part(position: int) -> tuple[Any, ...]:
            i = busy[position]
            own = entries[i]
            touched[i], row = np.unique(quantity[own], return_inverse=True)
            shape = (len(touched[i]), len(tree.groups[i].units) * tree.shape[1])
            matrix = sparse.csr_array(
                (weights.data[own], (row, place[unit[own]] * tree.shape[1] + cell[own])), shape=shape
            )
            return self._inverse_for(i), matrix, of_counts, wider[touched[i]], counted

        out, border, number = np.zeros(count), np.zeros((wider.sum(), self._border)), np.cumsum(wider) - 1
        inverse = self._inverse
        parts = self.workers.run(self._kind.variances, [self._groups[i] for i in busy], part)
        for i, (own, left) in zip(busy, parts, strict=True):
            out[touched[i]] += own
            border[np.ix_(number[touched[i][wider[touched[i]]]], self._places[i])] += left
        out[wider] += fronts.quadratic(border, inverse)
        return out
