"""Poisson tables seen only through their sufficient statistics.

If the coefficients act alike on all cells of each row, the log-likelihood is β · X'y − Σ m, up to a constant. A step
then needs a few margins of m, and nothing that is as long as the table.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Margins, Product
from tablecombine.engine.linalg.base import Information
from tablecombine.engine.linalg.jacobian import add_cell_gram, design_sums
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.engine.objective.cost import patience
from tablecombine.engine.objective.problem import Point, Problem


@dataclass(frozen=True, eq=False)
class SufficientProblem(Problem):
    """A problem that takes the short way where its tables allow it."""

    @cached_property
    def reducible(self) -> bool:
        return bool(self.plan.short_cut) and all(table.likelihood.plain and table.resolved for table in self.tables)

    @cached_property
    def statistics(self) -> np.ndarray:
        """X'y."""
        total = np.zeros(self.order)
        for table in self.tables:
            counts = Product([table.rows.spread(table.likelihood.count)])
            total += table.weight * design_sums(counts, None, table.surface.blocks)
        return total

    @cached_property
    def constant(self) -> float:
        """What makes the objective zero when every row is fitted exactly."""
        flat = Point(self, np.zeros(self.order))
        pairs = zip(self.tables, flat.means, strict=True)
        return sum(t.weight * (float(mean.sum()) - t.likelihood.total_deviance(mean) / 2) for t, mean in pairs)

    @cached_property
    def cover(self) -> dict[Surface, list[Factor] | None]:
        """How often the tables count each cell of a surface; None if once."""
        cover: dict[Surface, list[Factor] | None] = {}
        for surface, members in self.by_surface.items():
            tables = [self.tables[i] for i in members]
            whole = all(table.rows.complete and np.ndim(table.scale) == 0 for table in tables)
            if not whole:
                cover[surface] = [table.rows.spread(table.scale * table.weight) for table in tables]
            else:
                times = np.asarray(sum(table.scale * table.weight for table in tables), dtype=float)
                cover[surface] = None if times == 1 else [Factor(times)]
        return cover

    @cached_property
    def patience(self) -> float:
        return patience(self, () if self.reducible else self.tables)

    def at(self, beta: np.ndarray) -> Point:
        return SufficientPoint(self, beta) if self.reducible else Point(self, beta)

    def information_of(self, cells: Mapping[Surface, Margins]) -> Information:
        """X' diag(m) X, over the cells that the tables count."""
        out = self.new_matrix()
        for surface, cover in self.cover.items():
            add_cell_gram(out, cells[surface], cover, surface.blocks)
        return out


class SufficientPoint(Point):
    problem: SufficientProblem

    @cached_property
    def _expected(self) -> tuple[float, np.ndarray]:
        """Σ m and X'm."""
        total, statistics = 0.0, np.zeros(self.problem.order)
        for surface, cover in self.problem.cover.items():
            margins = self.cells[surface].value.margins([block.axes for block in surface.blocks], cover)
            total += float(margins[0].values.sum())
            for block, margin in zip(surface.blocks, margins, strict=True):
                statistics += margin.values.ravel() @ block.matrix
        return total, statistics

    @cached_property
    def value(self) -> float:
        problem = self.problem
        with np.errstate(all="ignore"):
            value = problem.constant + float(self.beta @ problem.statistics) - self._expected[0]
            value -= problem.penalty.value(self.beta)
        return value if np.isfinite(value) else -np.inf

    @property
    def rounding(self) -> float:
        return super().rounding + 1e-15 * float(np.abs(self.beta) @ np.abs(self.problem.statistics))

    @cached_property
    def gradient(self) -> np.ndarray:
        problem = self.problem
        return problem.statistics - self._expected[1] - problem.penalty.gradient(self.beta)

    def information(self, observed: bool = True, wanted: Sequence[int] | None = None) -> Information:
        if wanted is not None:
            return super().information(observed, wanted)
        out = self.problem.information_of({surface: cells.value for surface, cells in self.cells.items()})
        self.release()
        return out
