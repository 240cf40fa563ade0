"""Choose each penalty's λ by the Laplace approximation to the restricted likelihood (REML).

With F the expected information and P = Σ λS the diagonal precision, the criterion to minimise over ρ = log λ is

    −l(β) + β'Pβ / 2 + log|F + P| / 2 − log|P| / 2,   at the β that minimises its first two terms.

`Criterion` is this with l taken as quadratic about one fit, so that trying a λ costs a Cholesky factor and no pass
over the tables. F itself moves with β. That enters as a term linear in β, measured by a finite difference, which
makes the slope exact at the fit. Fitting and minimising in turn therefore ends at the true minimum.

Where tables count the same events, each term's likelihood is first divided by its design effect.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tablecombine.engine.linalg.covariance import Covariance
from tablecombine.engine.linalg.dense import Solver
from tablecombine.engine.objective.problem import Point
from tablecombine.engine.solve.newton import damped

_FLAT = 1e-5  # the slope in ρ that counts as zero, for each degree of freedom
_NONE_LEFT = 1e-5  # the degrees of freedom at which a rising λ counts as infinite
_LONGEST = 4.0  # one step in ρ
_FURTHEST = 16.0  # all the steps on one quadratic
_NUDGE = 1e-5  # of η, for the finite difference
_MOST_PAIRED = 1_500  # penalised columns up to which the Hessian uses their covariances as well as their variances


@dataclass(frozen=True, eq=False)
class _Trial:
    rho: np.ndarray
    parts: np.ndarray  # penalties × columns: λS
    precision: np.ndarray
    centre: np.ndarray
    solver: Solver
    beta: np.ndarray
    value: float


@dataclass(frozen=True, eq=False)
class _Slope:
    gradient: np.ndarray
    hessian: np.ndarray
    degrees: np.ndarray  # each penalty's share of its columns' effective degrees of freedom

    def settled(self, slack: float = 1.0) -> np.ndarray:
        infinite = (self.degrees < _NONE_LEFT * slack) & (self.gradient < 0.01 * self.degrees + 1e-10)
        return infinite | (np.abs(self.gradient) < _FLAT * slack * self.degrees)

    def step(self) -> np.ndarray:
        """Newton's, turned downhill, and lengthened on the exponential tail that leads to an infinite λ."""
        moving = ~(self.settled() & (self.degrees < _NONE_LEFT))
        scale = np.sqrt(np.maximum(np.abs(self.hessian.diagonal()), 1e-3 * self.degrees + 1e-12))[moving]
        values, vectors = np.linalg.eigh(self.hessian[np.ix_(moving, moving)] / np.outer(scale, scale))
        step = np.zeros(len(moving))
        inverse = (vectors / np.maximum(np.abs(values), 1e-4)) @ vectors.T
        step[moving] = -inverse @ (self.gradient[moving] / scale) / scale
        step[(self.degrees < 0.1) & (step > 0.9) & (self.gradient < 0)] = _LONGEST
        step *= min(1.0, 3 * _LONGEST / max(np.abs(step).max(), 1e-300))
        clipped = np.clip(step, -_LONGEST, _LONGEST)
        return clipped if clipped @ self.gradient < 0 else step / 3


class Criterion:
    """About `point`, whose problem has the likelihood weights to use. The prior is a precision and a mean.

    `fitted` is the fit's own factor of the observed information, which says how its β truly moves with λ.
    """

    def __init__(
        self,
        point: Point,
        fitted: Solver,
        penalties: np.ndarray,
        prior: tuple[np.ndarray, np.ndarray],
        design_effect: np.ndarray | float,
        rho: np.ndarray,
    ) -> None:
        problem, free = point.problem, fitted.free
        self._free, self._penalties, self._prior, self._design_effect = free, penalties * free, prior, design_effect
        self._root = np.sqrt(design_effect)
        self._information = point.information(observed=False)
        self._score = point.gradient + problem.precision * (point.beta - problem.centre)
        self._point, self._tilt = point, np.zeros(problem.order)
        start = self._at(rho)
        inverse = Covariance.inverse_of(start.solver)
        self._tilt = self._drift_of_information(start, inverse, fitted)
        self._start = self._at(rho, start.solver)
        self._first = self._slope(self._start, inverse)

    @property
    def degrees(self) -> np.ndarray:
        return self._first.degrees

    @property
    def settled(self) -> bool:
        """Whether the fit's own ρ is the minimum."""
        return bool(self._first.settled(slack=3.0).all())

    def minimum(self) -> np.ndarray:
        """The best ρ, or the best that is near enough to the fit to trust."""
        trial, slope = self._start, self._first
        for _ in range(40):
            if slope.settled().all() or np.abs(trial.rho - self._start.rho).max() > _FURTHEST:
                break
            step, allowed = slope.step(), trial.value + 1e-9 + 1e-12 * abs(trial.value)
            tries = (self._at(trial.rho + step / 2**halvings) for halvings in range(10))
            better = next((each for each in tries if each.value <= allowed), None)
            if better is None:
                break
            trial, slope = better, self._slope(better, Covariance.inverse_of(better.solver))
        return trial.rho

    def _solve(self, solver: Solver, right: np.ndarray) -> np.ndarray:
        return self._root * solver.solve(self._root * right)

    def _at(self, rho: np.ndarray, solver: Solver | None = None) -> _Trial:
        (prior, mean), beta = self._prior, self._point.beta
        parts = np.exp(rho)[:, None] * self._penalties
        precision = prior + parts.sum(axis=0)
        centre = np.divide(prior * mean, precision, out=np.zeros(len(beta)), where=precision > 0)
        solver = solver or damped(self._information, self._free, precision * self._design_effect)
        pull = self._score / self._design_effect - precision * (beta - centre)
        move = self._solve(solver, pull)
        twice = precision @ (beta - centre) ** 2 - pull @ move + solver.log_determinant()
        twice -= np.log(precision[self._penalties.any(axis=0)]).sum()
        return _Trial(rho, parts, precision, centre, solver, beta + move, float(twice / 2 + self._tilt @ move))

    def _motions(self, trial: _Trial) -> tuple[np.ndarray, np.ndarray]:
        """For each penalty λSβ, and dβ/dρ."""
        forces = trial.parts * trial.beta
        return forces, np.array([-self._solve(trial.solver, force) for force in forces])

    def _drift_of_information(self, trial: _Trial, inverse: Covariance, fitted: Solver) -> np.ndarray:
        """The gradient in β of log|F + P| / 2, within the directions in which the λs move β."""
        problem, (forces, motions) = self._point.problem, self._motions(trial)
        here, slopes = inverse.diagonal_times(self._information), np.zeros(len(forces))
        for i, force in enumerate(forces):
            motion = -fitted.solve(self._design_effect * force)
            if (reach := problem.reach(motion)) > 1e-100:
                there = problem.at(self._point.beta + motion * (_NUDGE / reach)).information(observed=False)
                slopes[i] = (inverse.diagonal_times(there) - here).sum() / 2 * reach / _NUDGE
        gram = motions @ forces.T
        scale = np.sqrt(np.maximum(-gram.diagonal(), 1e-200))
        return (np.linalg.lstsq(gram / np.outer(scale, scale), slopes / scale, rcond=1e-10)[0] / scale) @ forces

    def _slope(self, trial: _Trial, inverse: Covariance) -> _Slope:
        columns = np.flatnonzero(self._penalties.any(axis=0))
        shares, root = trial.parts[:, columns] / trial.precision[columns], trial.precision * self._design_effect
        root = np.sqrt(root[columns])
        shrunk = inverse.diagonal()[columns] * root**2
        degrees = np.maximum(shares @ (1 - shrunk), 0.0)
        forces, motions = self._motions(trial)
        gradient = (trial.parts @ (trial.beta**2 - trial.centre**2) - degrees) / 2 + motions @ self._tilt
        if len(columns) <= _MOST_PAIRED:
            paired = shares @ (inverse.block(columns) * np.outer(root, root)) ** 2
        else:
            paired = shares * shrunk**2
        return _Slope(gradient, np.diag(gradient) + motions @ forces.T + (shares - paired) @ shares.T / 2, degrees)
