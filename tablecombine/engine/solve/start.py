"""Starting values: one weighted least-squares step from the flat point to the observed rates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tablecombine.engine.arrays.product import Product
from tablecombine.engine.linalg.base import Factorisation, Information, Inverse, damped
from tablecombine.engine.linalg.jacobian import Jacobian, add_cell_gram
from tablecombine.engine.objective.problem import Observations, Point, Problem


def normal_equations(
    problem: Problem, flat: Point, jacobians: Sequence[Jacobian]
) -> tuple[Information, np.ndarray, float]:
    """J' · weights · J, or a lower bound on it; J' · weights · response; and the mean weight."""
    key = _key("normal equations", problem)
    if key not in flat.kept:
        normal, responses, total = problem.new_matrix(), [], 0.0
        for i, (table, mean) in enumerate(zip(problem.tables, flat.means, strict=True)):
            response, weights, slope = _working(table, mean)
            weights, total = table.weight * weights, total + table.weight * weights.sum()
            if table.likelihood.group is not None:
                responses.append(table.likelihood.observable(mean).T @ (weights * response))
            else:
                responses.append(weights * response * (table.scale / slope) / mean)
            if table.resolved and table.likelihood.group is None:
                add_cell_gram(normal, Product([table.rows.spread(weights)]), None, table.surface.blocks)
            else:
                jacobians[i].scaled(1 / slope).add_gram(normal, weights, rough=True)
        flat.kept[key] = normal, flat.pull_back(responses), total / sum(map(len, flat.means))
    return flat.kept[key]


def _key(name: str, problem: Problem) -> tuple[object, ...]:
    return (name, *(table.weight for table in problem.tables))


class _Holding(Factorisation):
    """Solves on the free columns, from the slightly shifted factor of a singular matrix and its null vectors."""

    def __init__(self, whole: Factorisation, null: np.ndarray, free: np.ndarray) -> None:
        self._whole, self.free = whole, free
        self._null = null @ np.linalg.pinv(null[~free])  # each vector is one at its own held column

    def solve(self, right: np.ndarray) -> np.ndarray:
        right = right * self.free
        right[~self.free] = -self._null.T @ right
        solution = self._whole.solve(right)
        return (solution - self._null @ solution[~self.free]) * self.free

    def log_determinant(self) -> float:
        raise NotImplementedError("It serves only for first steps.")

    def covariance(self) -> Inverse:
        raise NotImplementedError("It serves only for first steps.")


def offer_factor(flat: Point, whole: Factorisation, null: np.ndarray, free: np.ndarray) -> None:
    """The rank test has factored the normal equations, so `starting_values` need not."""
    if flat.problem.expensive:
        flat.kept[_key("factor", flat.problem)] = _Holding(whole, null, free)


def starting_values(
    problem: Problem, flat: Point, jacobians: Sequence[Jacobian], free: np.ndarray
) -> tuple[np.ndarray, Factorisation]:
    """Regress the empirical η of the rows on their log Jacobians at the flat point.

    The factor of the normal equations is returned too, since it is close to the information.
    """
    normal, right, _ = normal_equations(problem, flat, jacobians)
    right = right + problem.penalty.times(problem.penalty.centre)
    # A direction that the tables barely see can come out wild, and a ridge then gives a better start.
    metric = problem.column_ranges**2
    typical = float(np.median(normal.diagonal() / metric)) if problem.order else 0.0
    best, solver = problem.at(np.zeros(problem.order)), None
    best.means = flat.means
    offered = None if problem.penalty.columns.any() else flat.kept.pop(_key("factor", problem), None)
    for ridge in (1e-9, 1e-6, 1e-4, 1e-2, 1.0):
        factor, offered = offered, None
        if factor is None or (factor.free != free).any():
            factor = damped(normal, free, problem.penalty.shift(ridge * typical * metric))
        trial = problem.at(factor.solve(right))
        if solver is None or trial.value > best.value:
            solver = factor
        best = trial if trial.value > best.value else best
        if problem.expensive and trial is best and problem.reach(trial.beta) < 30:
            break
    assert solver is not None
    return best.beta, solver


def _working(table: Observations, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
    """Each row's change in η that would fit it exactly, its weight, and d log μ / dη."""
    likelihood = table.likelihood
    count = likelihood.completed()
    padding = min(0.5, max(float(count.mean()), 1e-9)) if len(count) else 0.5
    count = count + padding
    if likelihood.trials is None:
        return np.log(likelihood.shares(count) / likelihood.shares(mean)), count, 1.0
    link = table.surface.link
    # A row that adds up causes can pass its trials at the flat point. It then counts them once for each cause.
    trials = np.where(mean > likelihood.trials * (1 - 1e-9), 2 * mean, likelihood.trials)
    now = np.clip(mean / trials, 1e-12, 1 - 1e-12)
    wanted = count / (trials + 2 * padding)
    weights = trials * link.inverse(link.of(wanted), 1) ** 2 / (wanted * (1 - wanted))
    return link.of(wanted) - link.of(now), weights, link.inverse(link.of(now), 1) / now
