"""`Fit.profile`: profile-likelihood limits of coefficients.

A limit is where twice the fall in the log-likelihood, with the other coefficients fitted afresh, reaches the square
of the normal quantile, or of Student's if the dispersion was estimated. Where events are counted twice, the fall is
divided by the coefficient's design effect. Dispersions and smoothness stay as fitted, and penalties count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.engine.solve.control import Control
from tablecombine.engine.solve.newton import maximise
from tablecombine.engine.solve.start import starting_values
from tablecombine.errors import ConvergenceError, InputError, suggest
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import joint
from tablecombine.inference.estimable import limit_signs
from tablecombine.inference.nested_tests import Departure, Summit
from tablecombine.inference.prediction import quantile
from tablecombine.model.hypothesis_parser import term_named
from tablecombine.model.model import BOUNDARY, NOT_ESTIMABLE
from tablecombine.model.restricted import Constraints, Restricted

_DIFFERENT = 0.2  # of the Wald interval's half-width
_FAR = 30.0  # a change in η beyond which a level profile is taken to stay level
_DOUBLINGS = 40


class _Lost(Exception):
    """The profile could not be followed. The message is the flag."""


def profile(fit: Fitted, names: str | Sequence[str] | None = None, level: float = 0.95) -> pd.DataFrame:
    """See `Fit.profile`."""
    fit.require_covariance("profile limits")
    joint.require_ratio(fit.model, "profile limits")
    multiplier, coefficients = quantile(level, fit.estimate.dispersion_df), fit.coefficients
    summit, ranges, rows = Summit.of(fit), fit.model.problem.column_ranges, []
    with progress.shown():
        for column in _columns(fit, names):
            name, estimate, se, status = coefficients.loc[column, ["name", "estimate", "se", "status"]]
            progress.report(f"profiling {name}")
            wald, limits, flag = (estimate - multiplier * se, estimate + multiplier * se), (np.nan, np.nan), status
            try:
                if status != NOT_ESTIMABLE:
                    kind = _Joint if fit.model.joint else _Infinite if status == BOUNDARY else _Finite
                    limits = kind(fit, summit, column, float(ranges[column])).limits(multiplier)
                if status == BOUNDARY:
                    flag = "one-sided" if np.isfinite(limits).any() else "unbounded"
                elif status != NOT_ESTIMABLE:
                    moved = np.abs(np.subtract(limits, wald)).max() / (multiplier * se)
                    flag = "unbounded" if math.isinf(moved) else "differs" if moved > _DIFFERENT else ""
            except _Lost as lost:
                flag = str(lost)
            rows.append((name, estimate, *limits, *wald, status, flag))
    return pd.DataFrame(
        rows, columns=["name", "estimate", "lower", "upper", "wald_lower", "wald_upper", "status", "flag"]
    )


def _columns(fit: Fitted, names: str | Sequence[str] | None) -> list[int]:
    design = fit.model.design
    positions = range(len(design.columns))
    if names is None:
        return list(positions)
    chosen: list[int] = []
    for name in [names] if isinstance(names, str) else names:
        if name in design.columns:
            chosen.append(design.columns.index(name))
        elif (term := term_named(design, name)) is not None:
            chosen += positions[design.spans[term]]
        else:
            options = [*design.spans, *design.columns]
            raise InputError(f"profile: the model has no term or column {name!r}.{suggest(name, options)}")
    return list(dict.fromkeys(chosen))


class _Profile:
    """One coefficient's profile. Every point found is kept, and the nearest is the next one's start."""

    def __init__(self, fit: Fitted, summit: Summit, column: int, extent: float) -> None:
        self.fit, self.summit, self.column, self.extent = fit, summit, column, extent
        self.problem, self.free = summit.problem, summit.model.free & (np.arange(fit.n_parameters) != column)
        self.found: dict[float, tuple[float, np.ndarray]] = {}

    def starts(self, value: float) -> list[np.ndarray]:
        raise NotImplementedError

    def limits(self, multiplier: float) -> tuple[float, float]:
        raise NotImplementedError

    def fresh_start(self, value: float) -> np.ndarray:
        """The usual starting values, with the coefficient held."""
        held = Constraints.fixing(self.problem.order, np.array([self.column]), value)
        model = Restricted.of(self.summit.model, held)
        free = model.base.free & ~held.is_pivot
        return starting_values(model.tuned(self.summit.tuning), *model.flat, free)[0] * free + held.shift

    def distance(self, value: float) -> float:
        """The root of twice the fall in the log-likelihood."""
        if value not in self.found:
            fall, beta, slack = self.refit(value)
            if fall < -slack:
                raise _Lost("higher maximum")
            self.found[value] = math.sqrt(max(fall, 0.0)), beta
        return self.found[value][0]

    def refit(self, value: float) -> tuple[float, np.ndarray, float]:
        """With the coefficient held: twice the fall, the coefficients, and the error that the fall may have."""
        ends = []
        for start in self.starts(value):
            start[self.column] = value
            ends.append(maximise(self.problem, start, self.free, Control(max_iterations=200)))
            if ends[-1].status == "converged":
                break
        best = max(ends, key=lambda end: end.point.value + 1e-6 * (end.status == "converged"))
        if best.status not in ("converged", "escaping", "flat"):
            raise _Lost("no convergence")
        return 2 * (self.summit.value - best.point.value), best.point.beta, 1e-3 + 1e-11 * self.problem.events

    def design_effect(self, beta: np.ndarray) -> float:
        if not self.summit.model.layout.same_events:
            return 1.0
        effects = Departure.at(self.summit, self.problem.at(beta), self.free, np.array([self.column])).components()[1]
        if not len(effects):
            raise _Lost("no convergence")
        return float(effects[0])

    def limit(self, origin: float, step: float, target: float) -> float:
        """Walk from a point inside the interval, in ever longer steps, to where the distance reaches the target."""
        from scipy.optimize import brentq

        inside = origin
        for _ in range(_DOUBLINGS):
            trial = inside + step
            if self.distance(trial) >= target:
                span = abs(trial - inside)
                return float(brentq(lambda t: self.distance(t) - target, inside, trial, xtol=1e-6 * span))
            level = self.distance(trial) ** 2 - self.distance(inside) ** 2 < 1e-4
            if level and abs(trial - origin) * self.extent > _FAR:
                return math.copysign(math.inf, step)
            inside, step = trial, trial - origin
        raise _Lost("no convergence")


class _Finite(_Profile):
    def __init__(self, fit: Fitted, summit: Summit, column: int, extent: float) -> None:
        super().__init__(fit, summit, column, extent)
        self.problem, free = summit.finite
        self.free &= free
        self.estimate = float(summit.beta[column])
        moves = fit.require_covariance("profile limits").times(np.eye(len(free), 1, -column))[:, 0]
        self.se, self.trace = math.sqrt(moves[column]), moves / moves[column]
        self.found[self.estimate] = 0.0, summit.beta

    def starts(self, value: float) -> list[np.ndarray]:
        nearest = min(self.found, key=lambda known: abs(known - value))
        beta = self.found[nearest][1]
        along = self.trace if nearest == self.estimate else (beta - self.summit.beta) / (nearest - self.estimate)
        starts = [beta + along * (value - nearest), beta.copy(), self.summit.beta.copy()]
        return sorted(starts, key=lambda start: -self._height(start, value))

    def _height(self, start: np.ndarray, value: float) -> float:
        start[self.column] = value
        return self.problem.at(start).value

    def limits(self, multiplier: float) -> tuple[float, float]:
        target = multiplier * math.sqrt(self.design_effect(self.summit.beta))
        step = min(1.1 * multiplier * self.se, 2 / max(self.problem.reach(self.trace), 1e-300))
        return self.limit(self.estimate, -step, target), self.limit(self.estimate, step, target)


class _Infinite(_Profile):
    def starts(self, value: float) -> list[np.ndarray]:
        known = [self.found[min(self.found, key=lambda t: abs(t - value))][1].copy()] if self.found else []
        return [self.fresh_start(value), *known]

    def limits(self, multiplier: float) -> tuple[float, float]:
        assert self.summit.limits is not None
        ranges = self.problem.column_ranges
        (sign,) = limit_signs(lambda d: d[[self.column]] * self.extent, self.summit.limits, ranges)
        inside = self._inside(multiplier, [sign] if abs(sign) == 1 else [-1.0, 1.0])
        lower, upper = (side * math.inf if side == sign else self._side(inside, side, multiplier) for side in (-1, 1))
        return lower, upper

    def _inside(self, multiplier: float, signs: Sequence[float]) -> float:
        """A value well within the interval."""
        for length in (0.0, *2.0 ** np.arange(12)):
            for sign in signs:
                if self.distance(value := sign * length / self.extent) < multiplier / 4:
                    return float(value)
        raise _Lost("no convergence")

    def _side(self, inside: float, side: int, multiplier: float) -> float:
        """There is no information at the estimate, so the design effect is taken at the limit itself."""
        effect = 1.0
        for _ in range(5):
            limit = self.limit(inside, side / self.extent, max(multiplier * math.sqrt(effect), self.distance(inside)))
            if math.isinf(limit):
                break
            self.distance(limit)
            before, effect = effect, self.design_effect(self.found[limit][1])
            if abs(effect / before - 1) < 1e-4:
                break
        return limit


class _Joint(_Infinite):
    """Under the joint likelihood each point is a fit of its own."""

    def refit(self, value: float) -> tuple[float, np.ndarray, float]:
        fixed = np.append(np.flatnonzero(self.fit.estimate.status == NOT_ESTIMABLE), self.column)
        constraint = Constraints.fixing(self.fit.n_parameters, fixed, value * (fixed == self.column))
        try:
            there = joint.refitted(joint.held(self.fit.model, constraint))
        except (ConvergenceError, InputError):
            raise _Lost("no convergence") from None
        return 2 * (self.fit.log_likelihood - there.log_likelihood), there.estimate.beta, joint.SLACK

    def limits(self, multiplier: float) -> tuple[float, float]:
        if self.fit.known[self.column]:
            origin = float(self.fit.estimate.beta[self.column])
            se = math.sqrt(self.fit.require_covariance("profile limits").diagonal()[self.column])
            step = min(1.1 * multiplier * se, 2 / self.extent)
        else:
            origin, step = self._inside(multiplier, [-1.0, 1.0]), 1 / self.extent
        return self.limit(origin, -step, multiplier), self.limit(origin, step, multiplier)
