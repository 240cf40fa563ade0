"""Choose each penalty's λ by the Laplace approximation to the restricted likelihood (REML).

With F the expected information and P = Σ λS the penalty, the criterion to minimise over ρ = log λ is

    −l(β) + β'Pβ / 2 + log|F + P| / 2 − log|P|₊ / 2,   at the β that minimises its first two terms.

`Criterion` is this with l taken as quadratic about one fit, so that trying a λ costs a Cholesky factor and no pass
over the tables. F itself moves with β. That enters as a term linear in β, measured by a finite difference, which
makes the slope exact at the fit. Fitting and minimising in turn therefore ends at the true minimum.

Where tables count the same events, each term's likelihood is first divided by its design effect.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tablecombine.engine.linalg.base import Factorisation, Inverse, damped
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.engine.objective.problem import Point
from tablecombine.engine.objective.smoothing import Smoothing, paired_traces

_FLAT = 1e-5  # the slope in ρ that counts as zero, for each degree of freedom
_NONE_LEFT = 1e-5  # the degrees of freedom at which a rising λ counts as infinite
_LONGEST = 4.0  # one step in ρ
_FURTHEST = 16.0  # all the steps on one quadratic
_NUDGE = 1e-5  # of η, for the finite difference
_MOST_PAIRED = 1_500  # penalised columns up to which the Hessian uses their covariances as well as their variances


@dataclass(frozen=True, eq=False)
class _Trial:
    rho: np.ndarray
    parts: list[Penalty]  # each λS
    penalty: Penalty
    shares: np.ndarray  # penalties × columns: the diagonal of P⁺λS
    solver: Factorisation
    beta: np.ndarray
    value: float  # NaN if the solver has no determinant


@dataclass(frozen=True, eq=False)
class _Slope:
    gradient: np.ndarray
    hessian: np.ndarray
    degrees: np.ndarray  # each penalty's share of its columns' effective degrees of freedom
    noise: np.ndarray  # the rounding error of those, which is large under a stiff penalty that couples columns

    @property
    def least(self) -> np.ndarray:
        return _NONE_LEFT + 100 * self.noise

    def settled(self, slack: float = 1.0) -> np.ndarray:
        infinite = (self.degrees < self.least * slack) & (self.gradient < 0.01 * self.degrees + 1e-10 + self.noise)
        return infinite | (np.abs(self.gradient) < slack * (_FLAT * self.degrees + self.noise))

    def step(self) -> np.ndarray:
        """Newton's, turned downhill, and lengthened on the exponential tail that leads to an infinite λ."""
        moving = ~(self.settled() & (self.degrees < self.least))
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
    """About `point`, whose problem has the likelihood weights to use.

    `fitted` is the fit's own factor of the observed information, which says how its β truly moves with λ.
    """

    def __init__(
        self,
        point: Point,
        fitted: Factorisation,
        smoothing: Smoothing,
        design_effect: np.ndarray | float,
        rho: np.ndarray,
    ) -> None:
        problem, free = point.problem, fitted.free
        self._free, self._smoothing, self._design_effect = free, smoothing, design_effect
        self._root = np.sqrt(design_effect)
        self._information = point.information(observed=False)
        self._score = point.gradient + problem.penalty.gradient(point.beta)
        self._point, self._tilt = point, np.zeros(problem.order)
        start = self._at(rho)
        inverse = start.solver.sketch()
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
            better = next((each for each in tries if not each.value > allowed), None)
            if better is None:
                break
            trial, slope = better, self._slope(better, better.solver.sketch())
        return trial.rho

    def _solve(self, solver: Factorisation, right: np.ndarray) -> np.ndarray:
        return self._root * solver.solve(self._root * right)

    def _at(self, rho: np.ndarray, solver: Factorisation | None = None) -> _Trial:
        weights, beta = dict(zip(self._smoothing.units, np.exp(rho).tolist(), strict=True)), self._point.beta
        parts = [self._smoothing.units[name].scaled(weight) for name, weight in weights.items()]
        penalty, spectrum = self._smoothing.at(weights), self._smoothing.spectrum(weights)
        solver = solver or damped(self._information, self._free, penalty.scaled(self._design_effect).shift())
        pull = self._score / self._design_effect - penalty.gradient(beta)
        move = self._solve(solver, pull)
        twice = 2 * penalty.value(beta) - pull @ move + solver.log_determinant() - spectrum.log_determinant
        return _Trial(rho, parts, penalty, spectrum.shares, solver, beta + move, float(twice / 2 + self._tilt @ move))

    def _motions(self, trial: _Trial) -> tuple[np.ndarray, np.ndarray]:
        """For each penalty λSβ, and dβ/dρ."""
        forces = np.array([part.times(trial.penalty.rough(trial.beta)) for part in trial.parts])
        return forces, np.array([-self._solve(trial.solver, force) for force in forces])

    def _drift_of_information(self, trial: _Trial, inverse: Inverse, fitted: Factorisation) -> np.ndarray:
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

    def _slope(self, trial: _Trial, inverse: Inverse) -> _Slope:
        parts = [part.scaled(self._design_effect) for part in trial.parts]
        shrunk = np.array([inverse.diagonal_with(part.shift()) for part in parts])
        left = trial.shares - shrunk
        degrees = np.maximum(left.sum(axis=1), 0.0)
        noise = np.array([0.0 if p.coupling is None else 2e-16 * p.diagonal @ inverse.diagonal() for p in parts])
        forces, motions = self._motions(trial)
        centre = trial.penalty.centre
        squares = forces @ trial.penalty.rough(trial.beta) - [centre @ part.times(centre) for part in trial.parts]
        gradient = (squares - degrees) / 2 + motions @ self._tilt
        # tr(P⁺SP⁺S) − tr(VSVS), for each pair of penalties: from the diagonals, or from all of V where that is small.
        paired = left @ (trial.shares + shrunk).T
        columns = np.flatnonzero(np.any([part.columns for part in parts], axis=0))
        if len(columns) <= _MOST_PAIRED:
            paired = self._smoothing.paired(trial.parts, trial.penalty, trial.shares) - paired_traces(
                inverse, parts, columns
            )
        hessian = np.diag(gradient) + motions @ forces.T + (paired + paired.T) / 4
        return _Slope(gradient, hessian, degrees, noise)
