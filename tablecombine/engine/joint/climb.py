"""Maximise the joint likelihood, and estimate the sizes as it goes.

Each round factors the expected information once. With it, L-BFGS climbs to the maximum at the present sizes, and the
same factor then gives the sizes' derivatives. The fields are Kα, so their prior's gradient is -α, and K is never
inverted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from tablecombine import progress
from tablecombine.engine.joint.counts import spread, totals
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.problem import JointProblem, expected_noise
from tablecombine.engine.joint.raking import Raked, Unraked
from tablecombine.engine.joint.secants import Secants
from tablecombine.engine.joint.sizes import Evidence, SizePrior, Surrogate, evidence, long_steps
from tablecombine.engine.objective.penalty import Penalty

_PATIENCE = 10  # steps on one factor
_ROUNDS = 10  # after which the sizes may move less and less, since the likelihood is then nearly flat in them
_FAR = 5.0  # log-likelihood
_LAST = 20.0  # tolerances within which a step is the last, where derivatives are dear
_STALE = 1.0  # the change in η after which a factor no longer sees which moves keep the rows
_REACH = 2.0  # the most that one step moves a cell's η


@dataclass(frozen=True)
class Tolerances:
    """In units of log-likelihood, but for `drift`. They widen with the study, and stay far below its errors."""

    gain: float
    size_gain: float
    drift: float  # of a typical event's η, between the last factor and the maximum

    @staticmethod
    def of(problem: JointProblem) -> Tolerances:
        cells = float(len(problem.cells.weight))
        least = np.array([1e-5, 5e-3, 1e-2] if problem.fields else [1e-11, 1e-6, 1e-6])
        return Tolerances(*np.clip([cells**2 * 3e-14, cells * 1e-6, cells * 1e-8], least, [5e-2, 1.0, 1e-2]).tolist())


class Point:
    """`state` joins β, the fields, their α and the rows' multipliers. `gradient` has the first two parts alone."""

    def __init__(self, problem: JointProblem, penalty: Penalty, state: np.ndarray, tolerance: float) -> None:
        width, cells = problem.regressors.width, problem.cells
        length = len(cells.weight) * bool(problem.fields)
        self.state, self.beta = state, state[:width]
        self.effects, self.alpha = state[width : width + length], state[width + length : width + 2 * length]
        self.eta = problem.linear(self.beta) + self.effects if length else problem.linear(self.beta)
        self.odds = cells.odds(self.eta + problem.offset)
        self.raked: Raked = problem.raker.rake(self.odds, state[width + 2 * length :], tolerance)
        state[width + 2 * length :] = self.raked.multipliers
        self.score = (cells.mean(self.raked.odds) - cells.mean(self.odds)) * cells.chain(self.odds)
        self.on_columns = problem.regressors.transposed_times(self.score.reshape(problem.shape))
        self.under(penalty)

    def under(self, penalty: Penalty) -> None:
        self.value = self.raked.value - penalty.value(self.beta) - float(self.alpha @ self.effects) / 2
        on_fields = self.score[: len(self.alpha)] - self.alpha
        self.gradient = np.concatenate([self.on_columns - penalty.gradient(self.beta), on_fields])


@dataclass(frozen=True, eq=False)
class Summit:
    point: Point
    sizes: np.ndarray
    size_covariance: np.ndarray
    evidence: Evidence
    factor: Factorisation
    steps: int
    converged: bool
    drift: float


def newton_step(factor: Factorisation, gradient: np.ndarray, excess: np.ndarray | None = None) -> np.ndarray:
    """A change of state. The cells' counts are taken to be `excess` above what the rows ask."""
    width, (units, cells) = factor.tree.regressors.width, factor.tree.shape
    on_fields = gradient[width:].reshape(units, 1, cells) if factor.fields else None
    counts = None if excess is None else excess.reshape(units, 1, cells)
    found = factor.solve(gradient=on_fields, columns=gradient[None, :width], counts=counts)
    parts = [found.coefficients[0]]
    if on_fields is not None:
        alpha = on_fields[:, 0] - factor.slope * spread(factor.tree.tables, found.multipliers[0]).reshape(units, cells)
        parts += [factor.field_times(alpha).ravel(), alpha.ravel()]
    return np.concatenate([*parts, -found.multipliers[0]])


class Climb:
    def __init__(self, problem: JointProblem, prior: SizePrior, most_steps: int) -> None:
        self.problem, self.prior, self.most_steps = problem, prior, most_steps
        self.tolerances, self.steps = Tolerances.of(problem), 0
        events = sum(float(table.lower.sum()) for table in problem.tables)
        slack = np.concatenate([table.slack for table in problem.tables])
        self._care = float(np.clip(slack[slack > 0].min(initial=1.0), 1e-2, 1.0))  # a slack row's miss counts 1/κ times
        self._fresh = False  # whether the factor was made at the present point
        self._rounding, self._least_misfit = 1e-13 * events + 1e-12, 0.5 * self.tolerances.gain + 1e-24 * events

    def _point(self, penalty: Penalty, state: np.ndarray, gain: float) -> Point:
        return Point(self.problem, penalty, state, self._care * max(1e-2 * gain, self._least_misfit))

    def leap(
        self,
        factor: Factorisation,
        penalty: Penalty,
        eta: np.ndarray,
        score: np.ndarray,
        multipliers: np.ndarray,
        gain: float,
    ) -> Point:
        """To the maximum of the quadratic about an η that the present priors need not be able to give."""
        problem = self.problem
        on_columns = problem.regressors.transposed_times(score.reshape(problem.shape)) + penalty.times(penalty.centre)
        gradient = np.concatenate([on_columns, score]) if problem.fields else on_columns
        state = newton_step(factor, gradient, -factor.slope.ravel() * eta)
        state[len(state) - len(multipliers) :] += multipliers
        return self._point(penalty, state, gain)

    def _shift(self, step: np.ndarray) -> np.ndarray:
        """The change in η."""
        width = self.problem.regressors.width
        shift = self.problem.linear(step[:width])
        return shift + step[width : width + len(shift)] if self.problem.fields else shift

    def _bent(
        self, factor: Factorisation, point: Point, step: np.ndarray, shift: np.ndarray, gain: float
    ) -> np.ndarray:
        """The step, bent so that the rows' means change as its linear model expects.

        Moving events between the cells of a large row leaves its sum alone only to the first order.
        """
        problem, cells, least = self.problem, self.problem.cells, 0.2 * gain
        if np.abs(shift).max() ** 4 * factor.row_variance.sum() < least:
            return step
        expected = cells.mean(point.odds) + cells.variance(point.odds) * cells.chain(point.odds) * shift
        best, fewest = step, np.inf
        for _ in range(4):
            excess = cells.mean(cells.odds(point.eta + problem.offset + shift)) - expected
            missed = float(totals(problem.tables, excess) ** 2 @ (1 / (factor.row_variance + factor.noise + 1)))
            if not missed < fewest / 2:
                break
            best, fewest = step, missed
            if missed < least:
                break
            bend = newton_step(factor, np.zeros(len(point.gradient)), excess)
            bend[len(bend) - problem.tree.n_rows :] = 0
            step, shift = step + bend, shift + self._shift(bend)
        return best

    def ascend(
        self, factor: Factorisation, penalty: Penalty, point: Point, tolerance: float, patience: int
    ) -> tuple[Point, float]:
        """L-BFGS from the factor. Gives the end, and what the next step would gain."""
        problem, length, drift = self.problem, len(point.gradient), 0.0
        secants = Secants()
        for taken in range(patience + 1):
            step = secants.step(point.gradient, partial(newton_step, factor))
            gain = float(point.gradient @ step[:length]) / 2
            if gain <= tolerance or taken == patience or self.steps >= self.most_steps:
                break
            shift = self._shift(step)
            size = min(1.0, _REACH / max(np.abs(shift[problem.cells.weight > 0]).max(), 1e-300))
            for _ in range(10):
                bent = self._bent(factor, point, size * step, size * shift, size * gain)
                try:
                    trial = self._point(penalty, point.state + bent, gain * size / 10)
                except Unraked:  # the rows can be met, so the step went too far
                    size /= 3
                    continue
                # Where suppressed counts are forced to their bounds, raking gives slopes far better than values.
                rise, level = trial.value - point.value, trial.gradient @ step[:length] >= -1.6 * gain
                doubt = 1 + self._rounding + 10 * np.sqrt(point.raked.misfit)
                if rise >= 1e-3 * size * gain + doubt or (level and rise >= -doubt - 0.01 * gain):
                    break
                size /= 3
            else:
                return point, 0.0 if self._fresh else gain  # no step gains anything, as on the fold of a ridge
            self._fresh, self.steps = False, self.steps + 1
            secants.add(trial.state - point.state, point.gradient - trial.gradient, 0.02 * size**2 * gain)
            point, drift = trial, drift + size * np.abs(shift[problem.cells.weight > 0]).max()
            if drift > _STALE and problem.fields:
                return point, np.inf
        return point, gain

    def run(
        self,
        odds: np.ndarray,
        sizes: np.ndarray,
        factor: Factorisation,
        on_round: Callable[[np.ndarray, np.ndarray], None],
    ) -> Summit:
        """From rough odds, and a damped factor at them. `on_round` sees β and the sizes."""
        problem, limits, penalty = self.problem, self.tolerances, self.problem.penalty(sizes)
        eta, loose = problem.cells.eta(odds) - problem.offset, 1e-3 * problem.tree.n_rows + 1
        point = self.leap(factor, penalty, eta, np.zeros(len(eta)), np.zeros(problem.tree.n_rows), 10 * loose)
        last, longest, damped, rounds, final = np.zeros(len(sizes)), 1.0, True, 0, False
        while True:
            wanted = max(loose, limits.gain) if (len(sizes) or damped) and not final else limits.gain
            point, gain = self.ascend(factor, penalty, point, wanted, _PATIENCE // 3 if damped else _PATIENCE)
            self.steps += 1
            resized, spent = False, self.steps >= self.most_steps
            if spent or gain <= wanted:
                if not final:
                    seen = evidence(problem, factor, sizes, point.beta, point.alpha)
                    surrogate = Surrogate(seen, sizes, self.prior)
                    step, size_gain = surrogate.best(longest * self.prior.reach)
                    resized = size_gain > limits.size_gain
                if not resized and not damped and gain > limits.gain:
                    point, gain = self.ascend(factor, penalty, point, limits.gain, _PATIENCE)
                progress.report(f"step {self.steps}: {gain + size_gain * (not final):.3g} of log-likelihood to gain")
                drift = np.sqrt(np.average((point.eta - eta) ** 2, weights=factor.variance.ravel() + 1e-300))
                converged = not resized and not damped and gain <= limits.gain and (final or drift <= limits.drift)
                if converged or spent:
                    return Summit(point, sizes, surrogate.covariance, seen, factor, self.steps, converged, drift)
                loose = min(loose / 3, 0.02 * size_gain)
            if resized:
                if size_gain > _FAR and rounds < 2:
                    for i, own in long_steps(problem, factor, seen, sizes, point.beta).items():
                        step[i] = own if own * step[i] > 0 else step[i]
                elif step @ last < -0.5 * np.linalg.norm(step) * np.linalg.norm(last):  # it is swinging to and fro
                    step, longest = step / 2, longest / 2
                sizes, last, rounds = sizes + step, step, rounds + 1
                longest *= 1.0 if rounds < _ROUNDS else 0.6
                final = bool(problem.fields) and not damped and size_gain <= _LAST * limits.size_gain
                point.under(penalty := problem.penalty(sizes))
            on_round(point.beta, sizes)
            del factor
            noise = expected_noise(problem.cells, problem.tables, point.odds, point.raked.odds, point.raked.multipliers)
            factor, eta, damped = problem.factor(point.odds, noise, sizes), point.eta, False
            self._fresh = not (resized and problem.fields)
            if not self._fresh:
                point = self.leap(factor, penalty, eta, point.score, point.raked.multipliers, 10 * loose)
