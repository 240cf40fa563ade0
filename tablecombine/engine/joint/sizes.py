"""Steps on the sizes, log τ, that climb the marginal likelihood under a normal prior.

A term's gradient is q - t: the square of its whitened effect, less the trace that it is expected to have. If all its
components had the same share γ of their variance from the term, the log-likelihood of a step Δ would be nearly
quadratic in ζ = log(1 + γ(exp(2Δ) - 1)) / 2γ. So the average information is taken as a quadratic in ζ, which holds
over far longer steps than one in Δ.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.problem import JointProblem

_FLAT = 0.01  # deviance
_ROTATED = 1000  # columns of one penalty


@dataclass(frozen=True, eq=False)
class SizePrior:
    mean: np.ndarray
    precision: np.ndarray
    start: np.ndarray
    reach: np.ndarray  # the longest step of each


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the rows say of the sizes, at one value of them."""

    squares: np.ndarray
    traces: np.ndarray
    information: np.ndarray
    variances: np.ndarray  # of the columns
    edf: np.ndarray  # of each column
    field_edf: float


def evidence(
    problem: JointProblem, factor: Factorisation, sizes: np.ndarray, beta: np.ndarray, alpha: np.ndarray
) -> Evidence:
    """The fields are their covariance times `alpha`."""
    weights, penalty, cells = problem.weights(sizes), problem.penalty(sizes), problem.shape[1]
    parts = [problem.smoothing.units[name].scaled(weight) for name, weight in weights.items()]
    places, squares, traces = list(problem.penalty_sizes.values()), np.zeros(len(sizes)), np.zeros(len(sizes))
    shares = np.array([part.diagonal / np.maximum(penalty.diagonal, 1e-300) for part in parts])
    pulls = [own.field.loadings.T @ alpha.reshape(problem.shape) for own in factor.fields]
    wide = [
        None if own.field.level == "unit" else own.field.terms.each_times(pull).reshape(len(pull), -1)
        for own, pull in zip(factor.fields, pulls, strict=True)
    ]

    def directions(units: np.ndarray) -> np.ndarray:
        out = np.zeros((len(units), len(sizes), cells))
        if places:
            out[:, places] = problem.regressors.times(shares * beta, units)
        for own, pull, each in zip(factor.fields, pulls, wide, strict=True):
            if each is None:
                values = own.field.terms.each_times(pull[units] * own.field.loadings.diagonal()[units, None])
            else:
                values = (own.field.loadings[units] @ each).reshape(len(units), -1, cells)
            values *= own.variances[:, None]
            out[:, own.field.sizes] = values
        return out

    found, variances = factor.derivatives(directions), factor.column_variances()

    def with_covariance(diagonal: np.ndarray, coupling: sparse.csr_array | None) -> np.ndarray:
        """The diagonal of the columns' covariance times a penalty."""
        out = variances * diagonal
        if coupling is not None:
            entries = coupling.tocoo()
            row, column = (np.searchsorted(factor.tree.top_columns, own) for own in (entries.row, entries.col))
            out += np.bincount(entries.row, entries.data * factor.top_covariance[row, column], len(out))
        return out

    if parts:
        ranks = problem.smoothing.spectrum(weights).shares * ~factor.held
        squares[places] = [2 * part.value(beta) for part in parts]
        traces[places] = (ranks - [with_covariance(part.diagonal, part.coupling) for part in parts]).sum(axis=1)
    for own, pull, trace in zip(factor.fields, pulls, found.traces, strict=True):
        squares[own.field.sizes] = own.variances * own.field.terms.traces(pull.T @ pull)
        traces[own.field.sizes] = trace
    edf = ~factor.held - with_covariance(penalty.diagonal, penalty.coupling)
    return Evidence(squares, traces, 2 * found.products, variances, edf, float(sum(map(np.sum, found.traces))))


class Surrogate:
    """The log posterior of the sizes, near those at which the evidence was taken."""

    def __init__(self, seen: Evidence, sizes: np.ndarray, prior: SizePrior) -> None:
        self.sizes, self.prior = sizes, prior
        squares, traces = np.maximum(seen.squares, 1e-10), np.maximum(seen.traces, 1e-10)
        logs = np.log(traces / squares)
        stretch = np.sqrt(np.divide(np.expm1(logs), logs, out=np.ones(len(logs)), where=np.abs(logs) > 1e-8))
        values, vectors = np.linalg.eigh(seen.information)
        information = (vectors * np.maximum(values, 0)) @ vectors.T
        self.share = np.clip(information.diagonal() / (2 * squares), 1e-8, 1.0)
        self.gradient, self.information = squares - traces, information * np.outer(stretch, stretch)

    def _at(self, step: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the gradient, and a positive definite curvature."""
        growth = np.expm1(2 * step)
        zeta, slope = np.log1p(self.share * growth) / (2 * self.share), (1 + growth) / (1 + self.share * growth)
        left, away = self.gradient - self.information @ zeta, self.sizes + step - self.prior.mean
        pull = self.prior.precision @ away
        bend = np.maximum(-2 * left * slope * (1 - self.share * slope), 0)
        curvature = self.information * np.outer(slope, slope) + np.diag(bend) + self.prior.precision
        return float((self.gradient + left) @ zeta - away @ pull) / 2, left * slope - pull, curvature

    @property
    def covariance(self) -> np.ndarray:
        return np.linalg.inv(self._at(np.zeros(len(self.sizes)))[2])

    def best(self, longest: np.ndarray) -> tuple[np.ndarray, float]:
        """The step to its maximum, and what that gains."""
        step = np.zeros(len(self.sizes))
        start, gradient, curvature = self._at(step)
        value = start
        for _ in range(50):
            free = (np.abs(step) < longest) | (step * gradient < 0)
            move = np.zeros(len(step))
            move[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
            for length in 0.5 ** np.arange(25):
                trial = np.clip(step + length * move, -longest, longest)
                if (found := self._at(trial))[0] > value:
                    break
            else:
                break
            gain, step, (value, gradient, curvature) = found[0] - value, trial, found
            if gain < 1e-6 * (value - start):
                break
        return step, value - start


def long_steps(
    problem: JointProblem, factor: Factorisation, seen: Evidence, sizes: np.ndarray, beta: np.ndarray
) -> dict[int, float]:
    """For each diagonal penalty with columns of its own: the best step, with the other sizes as they are.

    Far from the maximum this does better than the surrogate, since it knows that some components are shrunk more. The
    units' own columns are taken to be independent.
    """
    total, found = problem.penalty(sizes).diagonal, {}
    for name, i in problem.penalty_sizes.items():
        unit, top = problem.smoothing.units[name], factor.tree.top_columns
        own = np.flatnonzero(unit.columns)
        if unit.coupling is not None or not np.allclose(unit.diagonal[own] * np.exp(-2 * sizes[i]), total[own]):
            continue
        rivals = seen.information[i] ** 2 > 0.1 * seen.information[i, i] * seen.information.diagonal()
        if rivals.sum() > 1:  # they would both move to explain the same thing
            continue
        root = np.sqrt(total[own])
        share, effects = seen.edf[own], beta[own] * root
        if len(own) <= _ROTATED and np.isin(own, top).all():
            place = np.searchsorted(top, own)
            left, axes = np.linalg.eigh(factor.top_covariance[np.ix_(place, place)] * np.outer(root, root))
            share, effects = 1 - left, effects @ axes
        if (used := share > 1e-9).any():
            share, squares = np.minimum(share[used], 1.0), effects[used] ** 2 / share[used]
            found[i] = _best_step(share, squares)
    return found


def _best_step(share: np.ndarray, squares: np.ndarray) -> float:
    """For independent components. A variance whose best is zero goes only as far as matters, so that it can return."""

    def deviances(steps: np.ndarray) -> np.ndarray:
        ratios = (1 + share * growth for growth in np.expm1(2 * steps))
        return np.array([(np.log(ratio) + squares / ratio).sum() for ratio in ratios])

    steps = np.linspace(-8, 6, 71)
    if not (coarse := deviances(steps)).argmin():
        return float(steps[coarse <= coarse[0] + _FLAT][-1])
    steps = steps[coarse.argmin()] + np.linspace(-0.2, 0.2, 41)
    return float(steps[deviances(steps).argmin()])
