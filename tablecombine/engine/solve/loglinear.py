"""A log-linear model from its own sufficient margins.

Suppose that the tables are margins of one table, that each term lies within some margin, and that the model spans
every margin. Then the fit reproduces the margins, and it is the fit to the full table: the maximum of β · X'y − Σ m,
with covariance (X' diag(m) X)⁻¹. No Jacobian and no sandwich is needed. Each supposition is tested here, and where one
fails the general method takes over.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tablecombine.engine.arrays.axes import refines
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import product
from tablecombine.engine.arrays.raking import rake
from tablecombine.engine.linalg.base import Factorisation
from tablecombine.engine.objective.problem import Observations, Point, Problem
from tablecombine.engine.objective.sufficient import SufficientProblem
from tablecombine.engine.solve.control import Control
from tablecombine.engine.solve.newton import Result, maximise

_AGREE = 1e-6  # in standard deviations, the error up to which a count is reproduced


@dataclass(frozen=True, eq=False)
class _FullTable(SufficientProblem):
    """The table that the margins came from. Its one table of observations says only that every cell counts once."""

    margins: tuple[Observations, ...] = ()

    reducible = expensive = True
    constant = 0.0
    objective = "−2 log-likelihood"

    @cached_property
    def statistics(self) -> np.ndarray:
        total = np.zeros(self.order)
        for block in self.tables[0].surface.blocks:
            table = next(table for table in self.margins if refines(table.rows.axes, block.axes))
            total += _counts(table).sum_to(block.axes).values.ravel() @ block.matrix
        return total


def _counts(table: Observations) -> Factor:
    return table.rows.spread(table.likelihood.count)


def _may_be_sufficient(problem: Problem) -> bool:
    """All that can be told without fitting."""
    tables, surface = problem.tables, problem.tables[0].surface
    whole = all(
        t.likelihood.plain and t.surface is surface and t.rows.cells is None and t.weight == 1 and np.all(t.scale == 1)
        for t in tables
    )
    if not whole or problem.penalty.columns.any() or not all(isinstance(weight, Factor) for weight in surface.weights):
        return False
    if not all(any(refines(table.rows.axes, block.axes) for table in tables) for block in surface.blocks):
        return False
    if not all(any(refines(block.axes, table.rows.axes) for block in surface.blocks) for table in tables):
        return False
    totals = np.array([table.likelihood.count.sum() for table in tables])
    return all(table.likelihood.count.min() > 0 for table in tables) and _agree(totals, totals[0])


def _agree(values: np.ndarray, counts: np.ndarray) -> bool:
    return bool((np.abs(values - counts) <= _AGREE * np.sqrt(counts)).all())


def fit_full_table(problem: Problem, control: Control) -> Result | None:
    """The maximum for the full table, if the problem's tables are its sufficient margins and no column is aliased."""
    if not _may_be_sufficient(problem):
        return None
    full = _FullTable(problem.tables[:1], problem.penalty, problem.plan, margins=problem.tables)
    start = _start(full)
    if start is None:
        return None
    result = maximise(full, start[0], start[1].free, control, solver=start[1])
    if result.status != "converged":
        return None
    end = Point(problem, result.point.beta)
    exact = all(_agree(mean, table.likelihood.count) for table, mean in zip(problem.tables, end.means, strict=True))
    return replace(result, point=end) if exact else None


def _start(full: _FullTable) -> tuple[np.ndarray, Factorisation] | None:
    """Rake for a while, and regress the logarithms of the factors on X. None unless X spans every margin, which a
    second regression, of random values on the margins' rows, shows."""
    tables, surface = full.margins, full.tables[0].surface
    base = (*surface.weights, *(Factor(np.exp(offset.values), offset.axes) for offset in surface.offsets))
    factors = rake(base, [(table.rows, table.likelihood.count) for table in tables], sweeps=2)
    if not all(factor.values.all() for factor in factors):
        return None
    cells = product([*base, *factors])
    solver = full.information_of({surface: cells}).factor(np.ones(full.order, dtype=bool))
    if solver is None:
        return None

    def regress(response: list[Factor]) -> tuple[np.ndarray, float]:
        """The coefficients, and the residual sum of squares, of the sum of these factors."""
        grids = [block.axes for block in surface.blocks] + [part.axes for part in response]
        margins = [margin.values.ravel() for margin in cells.margins(grids, response)]
        right = np.sum([margin @ block.matrix for block, margin in zip(surface.blocks, margins, strict=False)], axis=0)
        squares = sum(m @ part.values.ravel() for part, m in zip(response, margins[-len(response) :], strict=True))
        beta = solver.solve(right)
        return beta, float(squares - beta @ right)

    random = np.random.default_rng(0)
    noise = [t.rows.spread(random.standard_normal(len(t.rows)) / np.sqrt(t.likelihood.count)) for t in tables]
    if abs(regress(noise)[1]) > 1e-10 * sum(len(table.rows) for table in tables):
        return None
    return regress([Factor(np.log(factor.values), factor.axes) for factor in factors])[0], solver
