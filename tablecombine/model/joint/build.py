"""From a model to its joint problem.

After the design's columns come one for each fixed total, which leaves that total free, and then those of any main
effect of auto() that is too large to be a field. The sizes are those of auto()'s terms, then the design's penalties.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from tablecombine.design import auto
from tablecombine.engine.joint import bundles
from tablecombine.engine.joint.columns import Regressors
from tablecombine.engine.joint.problem import JointProblem
from tablecombine.engine.joint.raking import rough_table
from tablecombine.engine.joint.sizes import SizePrior
from tablecombine.engine.joint.tree import RowPlaces, Tree, grow
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.engine.objective.smoothing import Smoothing
from tablecombine.errors import InputError
from tablecombine.model.joint import columns, plan
from tablecombine.model.joint.cells import CellSpace
from tablecombine.model.joint.fields import Arrangement, arrange
from tablecombine.model.model import Model

_FREE_TOTAL = 1e-4  # the precision of a fixed total's log, which only keeps overlapping totals apart
_VAGUE = 1e-4  # of the log τ of a term that the formula names


@dataclass(frozen=True, eq=False)
class Choices:
    """What makes auto() one definite prior. A saved fit keeps them."""

    unit: list[str]
    inner: list[str]  # the order of the other dimensions
    arrays: int
    shares: dict[str, np.ndarray]  # of each dimension's levels, under which its effects are centred and scaled


class JointModel:
    def __init__(self, model: Model, choices: Choices | None = None) -> None:
        self.model, layout = model, model.layout
        self.kinds = auto.effects(model.formula, layout.template)
        unit = plan.choose_unit(layout, self.kinds) if choices is None else choices.unit
        arrays = choices.arrays if choices else plan.most_arrays(layout, unit, self.kinds) if self.kinds else 1
        plan.require_memory(layout, unit, arrays * bool(self.kinds))
        space = self.space = CellSpace(layout, unit, choices.inner if choices else None)
        self.tables = space.needed()
        if not self.tables:
            origin = layout.sources[0].input.table.origin
            raise InputError(f"{origin}: no row has a count, so there is nothing to fit. `check` needs no counts.")
        self.choices = choices or Choices(unit, space.inner, arrays, self._shares())
        self.auto = Arrangement([], (), None, [])
        if self.kinds:
            spanned = partial(auto.spanned, model.design)
            self.auto = arrange(
                self.kinds, self.choices.shares, space, self._places.alike, self.choices.arrays, spanned
            )
        self.rebasing = None if model.rebased is None else model.rebased[1]  # the problem's columns are then its own
        self.explicit = len(model.design.columns)
        self.totals = slice(self.explicit, self.explicit + sum(s.likelihood.n_totals for s in layout.sources))
        self.width = self.totals.stop + sum(effect.axis.size for effect in self.auto.as_columns)
        self.size_names = [*map(auto.label, self.auto.terms), *model.smoothing.units]

    @cached_property
    def _places(self) -> RowPlaces:
        return RowPlaces(self.tables, self.space.shape[0])

    def _tree(self, regressors: Regressors) -> Tree:
        if not self.auto.fields:
            bare = bundles.of_rows(self.tables, self.space.shape, self.space.pieces)
            if bundles.is_cheaper(bare, regressors):
                return bundles.with_columns(bare, regressors)
        return grow(self._places, regressors, self.auto.group_of)

    @cached_property
    def rough(self) -> np.ndarray:
        """Odds that roughly give the tables."""
        cells = self.space.cells
        return rough_table(cells, self.tables, cells.odds(np.zeros(len(cells.weight)) + self.space.offset))

    def _shares(self) -> dict[str, np.ndarray]:
        if not self.kinds:
            return {}
        means = self.space.cells.mean(self.rough)
        sums = {name: self.space.by_level(means, name) for name in self.kinds}
        return {name: 0.8 * sums[name] / sums[name].sum() + 0.2 / len(sums[name]) for name in self.kinds}

    @cached_property
    def problem(self) -> JointProblem:
        model, space, width = self.model, self.space, self.width
        pieces, first = list(columns.design_pieces((self.rebasing or model).design, space, width)), self.explicit
        for source in model.layout.sources:
            if (group := source.likelihood.group) is not None:
                level = np.full(space.template.n_cells, -1)
                level[space.place[source.study]] = np.append(group, -1)[space.rows_in(source.rows)]
                pieces.append(columns.indicators(level, first, space, width))
                first += source.likelihood.n_totals
        units = {name: unit.padded(width - self.explicit) for name, unit in model.smoothing.units.items()}
        sizes = {name: len(self.auto.terms) + i for i, name in enumerate(units)}
        for effect in self.auto.as_columns:
            pieces.append(columns.unit_indicators(effect.axis, first, space, width))
            own, name = effect.precision().tocoo(), f"auto: {effect.label}"
            units[name] = Penalty.of(sparse.csr_array((own.data, (own.row + first, own.col + first)), (width, width)))
            sizes[name], first = self.auto.terms.index((effect,)), first + effect.axis.size
        prior = model.smoothing.prior.padded(width - self.explicit)
        prior.diagonal[self.totals] = _FREE_TOTAL
        smoothing = Smoothing(prior, units) if width > self.explicit else model.smoothing
        alone = np.any([part.columns for part in (prior, *units.values())], axis=0)
        for coupling in (unit.coupling for unit in units.values() if unit.coupling is not None):
            alone[coupling.indices] = False
        tree = self._tree(columns.regressors(pieces, space, alone))
        return JointProblem(space.cells, tree, space.offset, smoothing, sizes, self.auto.fields, pieces=space.pieces)

    @cached_property
    def ranges(self) -> np.ndarray:
        """Each column's mean square where it is not zero."""
        squares, used = np.zeros(self.width + 1), np.zeros(self.width + 1)
        for part in self.problem.regressors.parts:
            squares += np.bincount(part.index.ravel() + 1, np.vecdot(part.values, part.values).ravel(), self.width + 1)
            used += np.bincount(part.index.ravel() + 1, np.count_nonzero(part.values, axis=2).ravel(), self.width + 1)
        return np.where(used > 0, squares / np.maximum(used, 1), 1.0)[1:]

    @cached_property
    def idle_totals(self) -> np.ndarray:
        """The columns of fixed totals that predictions leave out: all but those that set the mix in another table."""
        layout, idle = self.model.layout, np.zeros(self.width, dtype=bool)
        shared = {i for group in layout.same_events for i in group} if layout.measure == "share" else set()
        counts = [source.likelihood.n_totals for source in layout.sources]
        idle[self.totals] = np.repeat([i not in shared for i in range(len(counts))], counts)
        return idle

    @property
    def leak(self) -> float:
        """The most that a determined quantity seems to move with a column that is not."""
        return 10 * _FREE_TOTAL if self.totals.stop > self.totals.start else 1e-6

    def posed(self, free: np.ndarray | None, slack: float) -> JointProblem:
        """With the design's other columns held at zero, and with rows that may miss their counts by this slack."""
        held = np.zeros(self.width, dtype=bool)
        held[: self.explicit] = False if free is None else ~free
        return replace(self.problem, held=held).with_tables([table.loosened(slack) for table in self.tables])

    def as_shown(self, problem: JointProblem) -> JointProblem:
        """For estimating: without the terms of auto() that no table shows, which only widen the intervals.

        All that rows say of such a term comes from differences in their make-up, and that is seldom to be trusted.
        """
        layout = self.model.layout
        shown = np.array(
            [t[0].kind == auto.CELL or auto.evidence([t], layout) != auto.NOT_SHOWN for t in self.auto.terms]
        )
        return replace(problem, fields=tuple(own for f in problem.fields if len((own := f.with_sizes(shown)).sizes)))

    def size_prior(self) -> SizePrior:
        """A penalty that the formula names has next to no prior. Its mean is only where the search starts."""
        seen, units, starts = self._rough_sizes(), self.model.smoothing.units.values(), []
        mean, covariance = auto.heredity(self.auto.terms, _given(seen, *auto.heredity(self.auto.terms)))
        if units:
            information = self.problem.regressors.squares(
                self.space.cells.variance(self.rough).reshape(self.space.shape)
            )
        for unit in units:
            own = information[: self.explicit][unit.columns]
            typical = np.log(np.maximum(own, 1e-3 * own.mean() + 1e-12) / unit.diagonal[unit.columns]).mean()
            loosest = np.log(self.ranges[: self.explicit][unit.columns] / unit.diagonal[unit.columns]).mean()
            starts.append(-min(typical + np.log(0.1), loosest + np.log(1e3)) / 2)
        precision = linalg.block_diag(np.linalg.inv(covariance), _VAGUE * np.eye(len(units)))
        reach = np.repeat([1.5, 4.0], [len(mean), len(units)])
        return SizePrior(np.append(mean, starts), precision, np.append(_given(seen, mean, covariance), starts), reach)

    def _rough_sizes(self) -> dict[int, float]:
        """The sizes of the main effects that stand out in the rough table."""
        if not self.auto.terms:
            return {}
        space, seen = self.space, dict[int, float]()
        weight = space.cells.variance(self.rough)
        eta = space.cells.eta(self.rough) - space.offset
        for i, (effect, *others) in enumerate(self.auto.terms):
            if others or effect.kind not in (auto.LEVEL, auto.LINE, auto.CURVE):
                continue
            name, shares = effect.dimension.name, self.choices.shares[effect.dimension.name]
            values = space.by_level(weight * eta, name) / (space.by_level(weight, name) + 1e-100)
            values = np.where(space.by_level(weight, name) > 1, values - shares @ values, 0.0)
            if effect.kind == auto.LEVEL:
                values = (np.bincount(effect.axis.codes, shares * values) / np.bincount(effect.axis.codes, shares))[
                    effect.axis.codes
                ]
            else:
                line = replace(effect, kind=auto.LINE).root(shares)[:, 0]
                line *= shares @ (line * values)
                values = line if effect.kind == auto.LINE else values - line
            if (size := np.sqrt(shares @ (values - shares @ values) ** 2)) > 0.03:
                seen[i] = np.log(min(size, 1.5))
        return seen


def _given(seen: dict[int, float], mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """A prior's mean, given rough values of some sizes."""
    known = list(seen)
    noisy = covariance[np.ix_(known, known)] + 0.1 * np.eye(len(known))
    return mean + covariance[:, known] @ np.linalg.solve(noisy, np.array(list(seen.values())) - mean[known])
