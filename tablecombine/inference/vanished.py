"""Likelihood limits for values that are estimated as zero because a table shows no events, or as one because all died.

At such a maximum some cells have vanished, and no variance shows how large they may be. Cells that the open directions
move alike form a class: all ages of a region with no deaths under `region + age`, but each age alone under
`region * age`. A class comes back in proportion, until the log-likelihood of the rows with no events has fallen by
z²/2. No deaths in 200 years then give a rate of at most 1.92/200, which is the profile limit.

The log-likelihood falls in proportion to the expected events, so a linear function of many classes is greatest when one
of them has the whole allowance. The other coefficients are not refitted. They add a variance v to the log of that
greatest value, which is multiplied by (exp(cv) - 1)/cv, where c = z²/2. That is exact for a ratio of two counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import cell_map, join, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.links import LOG
from tablecombine.engine.families.registry import likelihood_for
from tablecombine.engine.linalg.jacobian import Jacobian, jacobians
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.engine.objective.problem import Observations
from tablecombine.engine.solve.boundary_rays import greatest_in_group, moved_cells
from tablecombine.fitting.estimation import Estimate
from tablecombine.inference.estimable import direction_units
from tablecombine.inference.providers import Predicted, Terms
from tablecombine.model.margins import Margin
from tablecombine.model.model import Model

_ALIKE = 1e-9  # marks closer than this are of one class
_SMALL = 0.1  # of a standard error
_LOG_RANGE = 300.0  # of the multipliers that are searched


@dataclass(frozen=True, eq=False)
class _Cells:
    """The vanished cells of some rows."""

    row: np.ndarray
    mark: np.ndarray  # equal within a class
    weight: np.ndarray  # the population; for shares, one
    hazard: np.ndarray  # at some multiple of the class: the rate, or the odds of what has vanished
    certain: np.ndarray  # whether it is the survivors who have vanished
    gradient: Jacobian  # of the log of the hazard


class Vanished:
    """The classes of a fit whose maximum is at infinity, and how far each may come back."""

    def __init__(self, model: Model, found: Estimate, multiplier: float) -> None:
        assert found.limits is not None and found.covariance is not None
        self.model, self.found, self.covariance, self.fall = model, found, found.covariance, multiplier**2 / 2
        self.kept, space = found.limits.kept, found.limits.space
        self.directions = space.directions
        self.near = found.beta - self.directions @ (space.basis.T @ (found.beta * space.scale))
        units = direction_units(space, model.problem.column_ranges)
        self.probe = (self.directions / units) @ np.random.default_rng(0).uniform(1, 2, len(units))
        self._changes: dict[object, list[tuple[sparse.csr_array, np.ndarray, Jacobian]]] = {}

    def reach(self, terms: Terms, errors: np.ndarray | None = None, over: Jacobian | None = None) -> np.ndarray:
        """2 × functions: how far each may fall and rise. It is infinite if no row with no events bounds it.

        A reach that is small beside the function's standard error, in `errors`, is given without the variance v.
        With `over`, the gradient of the log of a divisor of each function, the divisor's uncertainty counts too.
        """
        count, classes = terms[0][1].shape[0], len(self._classes[0]) + 1
        pieces = [(slopes @ own, kind, logs) for part, slopes in terms for own, kind, logs in self._of(part)]
        by_class = sparse.csr_array((count, classes))
        for changes, kind, _ in pieces:
            by_class = by_class + changes @ _one_a_row(kind, np.ones(len(kind)), classes)
        entries, reach = by_class.tocoo(), np.zeros((2, count))
        for side, sign in enumerate((-1, 1)):
            found = np.flatnonzero(sign * entries.data > 0)
            unbounded = entries.row[found[entries.col[found] == classes - 1]]
            found = found[~np.isin(entries.row[found], unbounded)]
            best = np.unique(found[greatest_in_group(sign * entries.data[found], entries.row[found])])
            reach[side, entries.row[best]] = sign * entries.data[best]
            if errors is not None:
                best = best[~(sign * entries.data[best] < _SMALL * errors[entries.row[best]])]
            if len(best):
                rows, kinds, amounts = entries.row[best], entries.col[best], entries.data[best]
                parts = [own.take(kinds) for own in self._classes[2]]
                for changes, kind, gradient in pieces:
                    own = changes[rows]
                    function = np.repeat(np.arange(len(rows)), np.diff(own.indptr))
                    own.data *= (kind[own.indices] == kinds[function]) / amounts[function]
                    own.eliminate_zeros()
                    parts.append(gradient.combine(own))
                parts += [] if over is None else [over.combine(_one_a_row(rows, -np.ones(len(rows)), count))]
                joined = Jacobian(tuple(p for part in parts for p in part.panels), np.ones(len(rows)), len(self.near))
                spread = np.clip(self.fall * self.covariance.variances(joined), 1e-300, _LOG_RANGE)
                reach[side, rows] *= np.expm1(spread) / spread
            reach[side, unbounded] = np.inf
        return reach

    def _of(self, part: Predicted) -> list[tuple[sparse.csr_array, np.ndarray, Jacobian]]:
        """Rows × cells of the changes when a cell's class is at its limit; and the cells' classes and gradients."""
        rows = part.margin
        assert isinstance(rows, Margin)
        if rows in self._changes:
            return self._changes[rows]
        marks, multiples, _ = self._classes
        self._changes[rows] = found = []
        for surface, positions in rows.parts:
            cells = self._cells(surface, rows.grid.rows, positions, rows.grid.group)
            if cells is None:
                continue
            kind = _class_of(marks, cells.mark)
            hazard = cells.hazard * np.append(multiples, 1.0)[kind]
            if rows.grid.group is not None:  # a share gains what the others of its total lose
                _, pair = np.unique(rows.grid.group[cells.row] * (len(marks) + 1) + kind, return_inverse=True)
                whole = np.bincount(pair, hazard)[pair]
                change = hazard * -np.expm1(-whole) / whole
            else:
                change = cells.weight * (hazard if surface.link.for_rates else -np.expm1(-hazard))
                change *= np.where(cells.certain, -1, 1) / (1.0 if rows.measure == "count" else rows.sums[cells.row])
            changes = sparse.csr_array(_one_a_row(cells.row, change, len(part.value)).T)
            if rows.grid.group is not None:
                member = _one_a_row(rows.grid.group, np.ones(len(part.value)), rows.grid.group.max() + 1)
                changes = changes - sparse.diags_array(np.nan_to_num(part.value)) @ member @ (member.T @ changes)
            found.append((sparse.csr_array(changes), kind, cells.gradient))
        return found

    def _cells(self, surface: Surface, rows: Rows, chosen: np.ndarray, group: np.ndarray | None) -> _Cells | None:
        """Of the chosen rows. Under fixed totals a cell is compared with the greatest of its `group` of rows."""
        axes, design = moved_cells(surface, self.directions)
        grid = join(rows.axes, axes)
        memory.require(12.0 * size(grid), f"an array of {size(grid):,} cells", "Predict fewer dimensions.")
        numbers = np.full(len(rows), -1)
        numbers[chosen] = chosen
        row = rows.spread(numbers, elsewhere=-1).expand(grid).ravel().astype(np.intp)
        weight = margin(surface.weights, grid).values.ravel()
        seen = np.flatnonzero((row >= 0) & (weight > 0))
        row, weight, mark = row[seen], weight[seen], (design @ self.probe)[cell_map(grid, axes)[seen]]
        far = surface.at(self.found.beta).value.margins([grid])[0].values.ravel()[seen]
        if group is not None:
            mark = mark - mark[greatest_in_group(far, group[row])]
        gone = np.flatnonzero(np.abs(mark) > _ALIKE)
        if not len(gone):
            return None
        certain = (far[gone] > weight[gone] / 2) & (not surface.link.for_rates)
        odds = replace(surface, link=LOG)
        near = odds.at(self.near)
        sums = near.value.margins([grid])[0].values.ravel()[seen]
        logs = _one_a_row(gone, np.where(certain, -1, 1) / sums[gone], len(seen))
        hazard = sums[gone] / weight[gone]
        if certain.any():
            inverse = replace(odds, offsets=tuple(Factor(-own.values, own.axes) for own in odds.offsets))
            surviving = inverse.at(-self.near).value.margins([grid])[0].values.ravel()[seen[gone]] / weight[gone]
            hazard = np.where(certain, surviving, hazard)
        if group is not None:
            lasting = _one_a_row(group[row], 1.0 * (np.abs(mark) <= _ALIKE), group.max() + 1).T.tocsr()
            lasting = lasting[group[row[gone]]]
            total = lasting @ sums
            hazard, weight, logs = sums[gone] / total, np.ones(len(seen)), logs - lasting / total[:, None]
        (gradient,) = jacobians(near.slope, [Rows(grid, seen)], surface.blocks)
        mark = np.where(certain, -1, 1) * mark[gone]
        return _Cells(row[gone], mark, weight[gone], hazard, certain, gradient.combine(sparse.csr_array(logs)))

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray, list[Jacobian]]:
        """The marks of the classes that rows with no events hold, and the multiple of each at its limit. Then each
        table's part in the gradient of the log of that multiple."""
        tables, held = self.model.tuned(self.found.tuning).tables, {}
        for i, (table, kept) in enumerate(zip(tables, self.kept, strict=True)):
            group = table.likelihood.group
            rows = np.flatnonzero(~kept) if group is None else np.flatnonzero(np.isin(group, group[~kept]))
            if len(rows) and (cells := self._cells(table.surface, table.rows, rows, group)) is not None:
                held[i] = cells
        marks = np.sort(np.concatenate([[], *(own.mark[~self.kept[i][own.row]] for i, own in held.items())]))
        marks = marks[np.diff(marks, prepend=-np.inf) > _ALIKE]
        if not len(marks):
            return marks, marks, []
        evidence = {i: _Evidence(tables[i], own, ~self.kept[i][own.row], marks) for i, own in held.items()}
        # Of tables that count the same events, only the one that says most about a class counts.
        shared = [own for group in self.model.layout.same_events if (own := [i for i in group if i in held])]
        groups = shared + [[i] for i in held if not any(i in group for group in shared)]
        low, high = np.full(len(marks), -_LOG_RANGE), np.full(len(marks), _LOG_RANGE)
        for _ in range(48):
            middle = (low + high) / 2
            falls = [np.array([evidence[i].fall(np.exp(middle)) for i in group]) for group in groups]
            inside = sum(own.max(axis=0) for own in falls) < self.fall
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        gradients = [
            held[i].gradient.combine(evidence[i].shares(-own[place] * (own.argmax(axis=0) == place) / self.fall))
            for group, own in zip(groups, falls, strict=True)
            for place, i in enumerate(group)
        ]
        return marks, np.exp(low), gradients


class _Evidence:
    """What one table's rows with no events say about each class."""

    def __init__(self, table: Observations, cells: _Cells, empty: np.ndarray, marks: np.ndarray) -> None:
        likelihood, self.weight, self.count = table.likelihood, table.weight, len(marks)
        used, kind = np.flatnonzero(empty), _class_of(marks, cells.mark)
        scale = table.scale if likelihood.group is None else likelihood.totals(likelihood.count)
        means = (cells.weight * cells.hazard * np.broadcast_to(scale, len(table.rows))[cells.row])[used]
        self.by_cell = sparse.csr_array((means, (kind[used], used)), shape=(self.count, len(kind)))
        pairs, pair = np.unique(cells.row[used] * self.count + kind[used], return_inverse=True)
        rows, self.kind = np.divmod(pairs, self.count)
        self.means, self.certain = np.bincount(pair, means), np.bincount(pair, cells.certain[used]) > 0
        if likelihood.group is not None or likelihood.pool is not None:  # each row must speak for itself
            likelihood = likelihood_for(None, likelihood.count, trials=likelihood.trials, bounds=likelihood.bounds)
        self.likelihood = likelihood.take(rows)

    def fall(self, multiples: np.ndarray) -> np.ndarray:
        """Of the log-likelihood, if each class alone comes back to its multiple."""
        means, trials = self.means * multiples[self.kind], self.likelihood.trials
        if trials is not None:
            means = trials * np.where(self.certain, np.exp(-means / trials), -np.expm1(-means / trials))
        with np.errstate(all="ignore"):
            deviance = np.nan_to_num(self.likelihood.deviance(np.minimum(means, 1e12)), nan=1e300, posinf=1e300)
        return np.bincount(self.kind, deviance, self.count) * self.weight / 2

    def shares(self, totals: np.ndarray) -> sparse.csr_array:
        """Classes × cells: each class's total, split by the cells' expected events."""
        return sparse.csr_array(
            sparse.diags_array(totals / np.maximum(self.by_cell.sum(axis=1), 1e-300)) @ self.by_cell
        )


def _one_a_row(columns: np.ndarray, values: np.ndarray, width: int) -> sparse.csr_array:
    return sparse.csr_array((values, columns, np.arange(len(columns) + 1)), shape=(len(columns), width))


def _class_of(marks: np.ndarray, mark: np.ndarray) -> np.ndarray:
    """The position among the sorted marks, or one past the last if there is none."""
    place = np.searchsorted(marks, mark - _ALIKE)
    return np.where(np.append(marks, np.inf)[place] <= mark + _ALIKE, place, len(marks))
