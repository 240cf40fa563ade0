"""The objective that Newton's method climbs: tables, their surfaces, and a Gaussian penalty.

With D = ∂μ/∂β, ρ = ∂l/∂μ and C = −∂²l/∂μ², the gradient is X' diag(m′) W'ρ and the observed information is
D'CD − X' diag(m″ · W'ρ) X, where m′ and m″ are the derivatives of the cell values in η.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import full_axis, join, ordered, refines, shape, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.listed import places, row_sums, scattered, values_at
from tablecombine.engine.arrays.product import Product, peak_size
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.base import Likelihood
from tablecombine.engine.linalg.base import Form, Information
from tablecombine.engine.linalg.choose import new_matrix
from tablecombine.engine.linalg.jacobian import Jacobian, add_cell_gram, design_sums, jacobians
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.engine.objective.cell_means import CellValues, Surface
from tablecombine.engine.objective.cost import Plan, completed, patience
from tablecombine.engine.objective.penalty import Penalty


@dataclass(frozen=True, eq=False)
class Observations:
    """One table. A row's mean is `scale` times the sum of the surface over its cells."""

    surface: Surface
    rows: Rows
    likelihood: Likelihood
    scale: np.ndarray | float = 1.0
    weight: float = 1.0  # multiplies the log-likelihood

    @property
    def resolved(self) -> bool:
        """Whether the coefficients act alike on all cells of a row, as in an ordinary GLM."""
        if not self.surface.factorises:
            return self.rows.starts is None and refines(self.rows.axes, self.surface.model_axes)
        return self.rows.starts is None and all(refines(self.rows.axes, block.axes) for block in self.surface.blocks)

    def listed(self, name: str) -> Observations:
        """The same table on a grid of its own rows, if they are a few cells of a huge one."""
        surface, rows = self.surface, self.rows
        if not (scattered(rows, (*surface.weights, *surface.offsets)) and self.resolved):
            return self
        axes = ordered([full_axis(name, len(rows))])
        design = reduce(add, (block.matrix[places(rows, block.axes)] for block in surface.blocks))
        offsets = tuple(Factor(values_at(offset, rows).reshape(shape(axes)), axes) for offset in surface.offsets)
        weights = Factor(row_sums(surface.weights, rows).reshape(shape(axes)), axes)
        return replace(
            self, surface=Surface((weights,), (Block(axes, design),), offsets, surface.link), rows=Rows(axes)
        )

    def take(self, rows: np.ndarray) -> Observations:
        scale = self.scale[rows] if isinstance(self.scale, np.ndarray) else self.scale
        return replace(self, rows=self.rows.take(rows), likelihood=self.likelihood.take(rows), scale=scale)


@dataclass(frozen=True, eq=False)
class Problem:
    """The weighted sum of the tables' log-likelihoods, less the penalty."""

    tables: tuple[Observations, ...]
    penalty: Penalty
    planned: Plan = Plan()

    objective = "deviance"  # the name of minus twice the value

    def under(self, penalty: Penalty) -> Problem:
        """The problem with another penalty."""
        return replace(self, penalty=penalty)

    @property
    def order(self) -> int:
        return len(self.penalty.diagonal)

    @cached_property
    def by_surface(self) -> dict[Surface, list[int]]:
        """The positions of the tables that share each surface, and with it their partial sums."""
        members: dict[Surface, list[int]] = {}
        for i, table in enumerate(self.tables):
            members.setdefault(table.surface, []).append(i)
        return members

    @cached_property
    def events(self) -> float:
        """The weighted total count."""
        return sum(table.weight * float(table.likelihood.completed().sum()) for table in self.tables)

    @cached_property
    def noise(self) -> float:
        """A bound on the rounding error of the objective."""
        sizes = [(table.weight, table.likelihood.trials) for table in self.tables]
        return 1e-14 * self.events + 1e-15 * sum(w * float(trials.sum()) for w, trials in sizes if trials is not None)

    @cached_property
    def plan(self) -> Plan:
        return completed(self.planned, self)

    @property
    def expensive(self) -> bool:
        """Whether the information costs enough more than the gradient to be worth reusing."""
        return bool(self.plan.reuse)

    @property
    def form(self) -> Form:
        return self.plan.form or Form()

    @cached_property
    def patience(self) -> float:
        return patience(self, self.tables)

    @cached_property
    def column_ranges(self) -> np.ndarray:
        """How much each column varies over the template; for one that hardly varies, a share of its size."""
        ranges = np.max([block.ranges for surface in self.by_surface for block in surface.blocks], axis=0)
        return np.where(ranges > 0, ranges, 1.0)

    def new_matrix(self) -> Information:
        """An empty matrix of the form that suits the information."""
        return new_matrix(self.order, self.form)

    def at(self, beta: np.ndarray) -> Point:
        return Point(self, beta)

    def keeping(self, kept: Sequence[np.ndarray]) -> Problem:
        """The problem on the rows of each table that its mask keeps."""
        pairs = zip(self.tables, kept, strict=True)
        return replace(self, tables=tuple(t if mask.all() else t.take(np.flatnonzero(mask)) for t, mask in pairs))

    def weighted(self, weights: Sequence[float]) -> Problem:
        """The problem with these weights on its tables."""
        return replace(self, tables=tuple(replace(t, weight=w) for t, w in zip(self.tables, weights, strict=True)))

    def with_parameters(self, parameters: Mapping[int, Mapping[str, float]]) -> Problem:
        """The problem with these parameters in the likelihoods of the tables at their positions."""
        tables = list(self.tables)
        for i, values in parameters.items():
            tables[i] = replace(tables[i], likelihood=tables[i].likelihood.with_parameters(**values))
        return replace(self, tables=tuple(tables)) if parameters else self

    def reach(self, step: np.ndarray) -> float:
        """A bound on how far a step moves any cell's η."""
        furthest = 0.0
        for surface in self.by_surface:
            effects = [block.matrix @ step for block in surface.blocks]
            furthest = max(furthest, sum(e.max() for e in effects), -sum(e.min() for e in effects))
        return float(furthest)

    def check_memory(self) -> None:
        """Refuse a problem whose largest margin cannot be held."""
        for table in self.tables:
            surface = table.surface
            held = [factor.axes for factor in surface.weights if isinstance(factor, Factor)]
            model = [block.axes for block in surface.blocks] if surface.factorises else [surface.model_axes]
            widest = max((join(table.rows.axes, block.axes) for block in surface.blocks), key=size)
            cells = max(peak_size((*held, *model), widest), size(widest))
            memory.require(
                (3 if surface.factorises else 8) * float(cells),
                f"an array of {cells:,} cells",
                "Use coarser bands, drop a dimension, or drop interactions that tie many dimensions together.",
            )


class Point:
    """The problem at one value of the coefficients. Each quantity is computed when it is first asked for."""

    def __init__(self, problem: Problem, beta: np.ndarray) -> None:
        self.problem, self.beta = problem, beta
        self.kept: dict[object, Any] = {}  # what others have worked out at this point
        self.cells: dict[Surface, CellValues] = {surface: surface.at(beta) for surface in problem.by_surface}

    def _groups(self) -> Iterator[tuple[CellValues, list[int], list[Observations]]]:
        for surface, members in self.problem.by_surface.items():
            yield self.cells[surface], members, [self.problem.tables[i] for i in members]

    def release(self) -> None:
        """Forget the margins, some of which are large."""
        self.cells = {surface: surface.at(self.beta) for surface in self.cells}

    @cached_property
    def means(self) -> list[np.ndarray]:
        """Each table's row means. Under fixed totals they are right only in proportion."""
        means = {}
        for cells, members, tables in self._groups():
            margins = cells.value.margins([table.rows.axes for table in tables])
            for i, table, margin in zip(members, tables, margins, strict=True):
                mean = table.rows.total(margin) * table.scale
                means[i] = np.maximum(mean, 1e-150, out=mean)
        return [means[i] for i in range(len(means))]

    @cached_property
    def value(self) -> float:
        """The objective, less its saturated value. Minus infinity where it overflows."""
        problem = self.problem
        with np.errstate(all="ignore"):
            pairs = zip(problem.tables, self.means, strict=True)
            deviance = sum(table.weight * table.likelihood.total_deviance(mean) for table, mean in pairs)
            value = -0.5 * float(deviance) - problem.penalty.value(self.beta)
        return value if np.isfinite(value) else -np.inf

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of the value."""
        return self.problem.noise + 1e-14 * abs(self.value) + self.problem.penalty.rounding(self.beta)

    @cached_property
    def _scores(self) -> list[np.ndarray]:
        """The derivative of the objective in each row's sum of cells."""
        pairs = zip(self.problem.tables, self.means, strict=True)
        return [table.likelihood.score(mean) * (table.scale * table.weight) for table, mean in pairs]

    def pull_back(self, values: Sequence[np.ndarray], power: int = 1) -> np.ndarray:
        """X' diag(m′) W' values, from one value for each row of each table, with X's entries raised to `power`."""
        total = np.zeros(self.problem.order)
        for cells, members, tables in self._groups():
            weights = [table.rows.spread(values[i]) for i, table in zip(members, tables, strict=True)]
            total += design_sums(cells.slope, weights, cells.surface.blocks, power)
        return total

    @cached_property
    def gradient(self) -> np.ndarray:
        return self.pull_back(self._scores) - self.problem.penalty.gradient(self.beta)

    def jacobians(self, wanted: Sequence[int] | None = None) -> dict[int, Jacobian]:
        """∂μ/∂β for the tables at these positions, or for all."""
        found: dict[int, Jacobian] = {}
        for cells, members, _ in self._groups():
            members = [i for i in members if wanted is None or i in wanted]
            tables = [self.problem.tables[i] for i in members]
            raw = jacobians(cells.slope, [table.rows for table in tables], cells.surface.blocks)
            for i, table, jacobian in zip(members, tables, raw, strict=True):
                found[i] = replace(jacobian.scaled(table.scale), form=self.problem.form)
        return dict(sorted(found.items()))

    def log_jacobians(self) -> list[Jacobian]:
        """The derivatives of what each table can observe: log μ, or under fixed totals the log shares."""
        parts = zip(self.problem.tables, self.means, self.jacobians().values(), strict=True)
        return [jacobian.through(table.likelihood.observable(mean)) for table, mean, jacobian in parts]

    def information(self, observed: bool = True, wanted: Sequence[int] | None = None) -> Information:
        """Minus the Hessian of the log-likelihood of the tables wanted, or its expectation. It has no penalty."""
        problem = self.problem
        wanted = range(len(problem.tables)) if wanted is None else wanted
        out = problem.new_matrix()
        curvatures = {i: problem.tables[i].likelihood.curvature(self.means[i], observed) for i in wanted}
        general = [i for i in wanted if curvatures[i].mix is not None or not problem.tables[i].resolved]
        for i, jacobian in self.jacobians(general).items():
            rows, mix, mixed = curvatures[i]
            jacobian.add_gram(out, problem.tables[i].weight * rows)
            if mix is not None and mixed is not None:
                jacobian.combine(mix).add_gram(out, problem.tables[i].weight * mixed)
        for cells, members, tables in self._groups():
            bending = []
            for i, table in zip(members, tables, strict=True):
                if i in general:
                    bending += [table.rows.spread(-self._scores[i])] if observed else []
                elif i in wanted:
                    slope = table.rows.total(cells.slope.margins([table.rows.axes])[0]) * table.scale
                    weights = table.weight * curvatures[i].rows * slope * slope
                    if observed:
                        weights -= self._scores[i] * table.rows.total(cells.bend.margins([table.rows.axes])[0])
                    add_cell_gram(out, Product([table.rows.spread(weights)]), None, cells.surface.blocks)
            if bending:
                add_cell_gram(out, cells.bend, bending, cells.surface.blocks)
        self.release()
        return out


class LogJacobians(Sequence[Jacobian]):
    """A point's log Jacobians, made only if they are used: a large ordinary GLM never needs them."""

    def __init__(self, point: Point) -> None:
        self._point = point

    @cached_property
    def _made(self) -> list[Jacobian]:
        made = self._point.log_jacobians()
        self._point.release()
        return made

    def __len__(self) -> int:
        return len(self._point.problem.tables)

    def __getitem__(self, index: Any) -> Any:
        return self._made[index]
