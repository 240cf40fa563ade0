"""A joint fit's rates, with their errors and draws. The factorisation behind those is made when it is first needed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine import progress
from tablecombine.design import auto
from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.joint import posterior
from tablecombine.engine.joint.counts import Published
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.problem import JointProblem, expected_noise
from tablecombine.engine.joint.raking import living, tilts
from tablecombine.engine.joint.workers import Workers
from tablecombine.engine.linalg.covariance import Covariance, Transformed
from tablecombine.fitting.warnings import Caution
from tablecombine.model.joint.build import Choices, JointModel
from tablecombine.model.model import NOT_ESTIMABLE, Model

_AT_ONCE = 4_000_000  # vectors × cells
_WITHIN_BANDS = 0.25  # the standard deviation of a log τ within bands, about that which is seen between them


@dataclass(frozen=True, eq=False)
class State:
    """What a joint fit found. With the model, it is enough for every later result."""

    choices: Choices
    beta: np.ndarray  # of the design's columns, and the others of `JointModel`
    effects: np.ndarray  # the fields' sum at each cell; empty if there are none
    multipliers: np.ndarray
    size_names: Sequence[str]
    sizes: np.ndarray
    size_covariance: np.ndarray
    log_likelihood: float
    traces: np.ndarray  # what each source's χ² loses from its degrees of freedom
    scatter: float  # the standard deviation of each true η about the model's, where the rows show any
    slack: float
    missed: str | None  # a row that could not be met along with the others


class JointFit:
    def __init__(
        self,
        model: Model,
        state: State,
        status: np.ndarray,
        joint: JointModel | None = None,
    ) -> None:
        self.state, self.free = state, status != NOT_ESTIMABLE
        self.joint = joint or JointModel(model, state.choices)

    @cached_property
    def problem(self) -> JointProblem:
        return self.joint.posed(self.free, self.state.slack)

    def _eta(self, beta: np.ndarray) -> np.ndarray:
        linear = self.joint.problem.linear(beta)
        return linear + self.state.effects if len(self.state.effects) else linear

    @cached_property
    def eta(self) -> np.ndarray:
        """With the offset."""
        return self._eta(self.state.beta) + self.joint.space.offset

    def beyond_design(self) -> dict[str, Factor]:
        """For each study, the part of η that the design's columns do not give."""
        if not len(self.state.effects) and self.joint.width == self.joint.explicit:
            return {}
        return self.joint.space.factors(
            self._eta(self.state.beta * (np.arange(self.joint.width) >= self.joint.explicit))
        )

    @property
    def wide_sizes(self) -> np.ndarray:
        """The sizes for intervals. Each of auto()'s is raised until a normal effect has about the 95% limits that it
        would have were its log τ drawn from the posterior."""
        terms, layout, doubt = self.joint.auto.terms, self.joint.model.layout, np.zeros(len(self.state.sizes))
        coarse = np.array([auto.evidence([term], layout) == auto.COARSE for term in terms])
        doubt[: len(terms)] = self.state.size_covariance.diagonal()[: len(terms)] + _WITHIN_BANDS**2 * coarse
        return self.state.sizes + doubt / np.sqrt(1 + 0.45 * doubt)

    def factored(self, workers: Workers) -> Factorisation:
        progress.report("computing standard errors")
        problem, multipliers = self.problem, self.state.multipliers
        odds = problem.cells.odds(self.eta)
        tilted = odds * living(problem.cells, problem.tables) * tilts(problem.tables, multipliers)
        with threads.alone(True):
            noise = expected_noise(problem.cells, problem.tables, odds, tilted, multipliers)
            return replace(problem, workers=workers).factor(odds, noise, self.wide_sizes)

    @cached_property
    def factor(self) -> Factorisation:
        return self.factored(Workers())

    def draws(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the errors in β and in η."""
        pieces = threads.pieces(count, _AT_ONCE // len(self.eta))
        drawn = [posterior.draw(self.factor, random, part.stop - part.start)[:2] for part in pieces]
        return np.concatenate([beta for beta, _ in drawn]), np.concatenate([eta for _, eta in drawn])

    @cached_property
    def cells(self) -> Rates:
        return AssumedRates(self) if self.joint.auto.terms else Rates(self)

    def covariance(self, variances: np.ndarray) -> Covariance:
        """Of the design's coefficients, given the variances of the problem's."""
        own, rebasing = JointCovariance(self, variances[: self.joint.explicit]), self.joint.rebasing
        return own if rebasing is None else Transformed(own, rebasing.transform)

    def cautions(self) -> list[Caution]:
        if self.state.missed is None:
            return []
        message = (
            f"{self.state.missed}: no table of counts has this row and all the others of its study, so the fit meets "
            "them only roughly. Check the tables, and the bounds of any suppressed counts."
        )
        return [Caution("totals-differ", message)]

    def interactions(self) -> pd.DataFrame:
        """Each interaction of auto(): the standard deviation of its effects on η, 95% limits, and the evidence."""
        frame, state = planned_interactions(self.joint.model), self.state
        found, sizes = auto.interactions(self.joint.auto.terms), []
        fitted = {i for own in self.joint.problem.fields for i in own.sizes} | {
            *self.joint.problem.penalty_sizes.values()
        }
        found = {name: own for name, members in found.items() if (own := [i for i in members if i in fitted])}
        frame = frame[frame["term"].isin(found)].reset_index(drop=True)
        for members in map(found.__getitem__, frame["term"]):
            parts = np.exp(2 * state.sizes[members])
            error = np.sqrt(parts @ state.size_covariance[np.ix_(members, members)] @ parts) / parts.sum()
            sizes.append(np.sqrt(parts.sum()) * np.exp(np.array([0, -1.96, 1.96]) * error))
        frame[["size", "lower", "upper"]] = np.array(sizes).reshape(-1, 3)
        return frame[["term", "size", "lower", "upper", "evidence"]]


def planned_interactions(model: Model) -> pd.DataFrame:
    """`term` and `evidence` for each interaction of the model's auto(). It needs no fit, and no counts."""
    layout = model.layout
    terms = auto.terms(list(auto.effects(model.formula, layout.template).values()))
    terms = [term for term in terms if not auto.spanned(model.design, term)]
    rows = [(name, auto.evidence([terms[i] for i in own], layout)) for name, own in auto.interactions(terms).items()]
    return pd.DataFrame(rows, columns=["term", "evidence"])


def loose_directions(factor: Factorisation, totals: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How β, η and the counts follow, at no cost, two random changes in the columns that are held."""
    changes = np.random.default_rng(0).standard_normal((2, len(factor.held))) * factor.held
    changes /= np.sqrt(factor.tree.regressors.squares(np.full(factor.tree.shape, 1 / factor.slope.size)) + 1e-300)
    moved = factor.tree.regressors.times(changes)
    columns = np.zeros(changes.shape)
    for _ in range(4 if totals.stop > totals.start else 1):  # each pass undoes more of the ridge on the fixed totals
        beta, eta, tilt = posterior.response(factor, counts=moved * factor.slope[:, None], columns=columns)
        columns[:, totals] = beta[:, totals] * factor.precision.diagonal()[totals]
    eta += moved.swapaxes(0, 1).reshape(eta.shape)
    return beta + changes, eta, factor.slope.ravel() * eta - factor.variance.ravel() * tilt


class Rates:
    """The fitted rates or probabilities, as `inference.providers.Cells`."""

    def __init__(self, fit: JointFit) -> None:
        self.fit, self.space, layout = fit, fit.joint.space, fit.joint.model.layout
        self.link = layout.link
        self.all_determined, self._omitted = bool(fit.free.all()), fit.joint.idle_totals
        self._eta = self._without_totals(fit.state.beta[None], fit.eta[None])[0]
        self._values = self.link.inverse(self._eta)

    def _without_totals(self, beta: np.ndarray, eta: np.ndarray) -> np.ndarray:
        if not self._omitted.any():
            return eta
        return eta - np.array([self.fit.problem.linear(own * self._omitted) for own in beta])

    def values(self, study: str) -> np.ndarray:
        return self._values[self.space.place[study]]

    def variances(self, slopes: Mapping[str, sparse.csr_array]) -> np.ndarray:
        gradient, factor = self.space.flat(dict(slopes)), self.fit.factor
        gradient.data = gradient.data * self.link.inverse(self._eta, 1)[gradient.indices]
        with threads.alone(True):
            found = factor.variances(gradient, False, ~self._omitted)
        found += self.fit.state.scatter**2 * gradient.power(2).sum(axis=1) if self.fit.state.scatter else 0.0
        if not self.all_determined:
            changes = gradient @ self._without_totals(*loose_directions(factor, self.fit.joint.totals)[:2]).T
            found[np.abs(changes).max(axis=1) > self.fit.joint.leak * abs(gradient).sum(axis=1)] = np.nan
        return found

    def draws(self, random: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        errors = self._without_totals(*self.fit.draws(random, count))
        errors += self.fit.state.scatter * random.standard_normal(errors.shape)
        values = self.link.inverse(self._eta + errors)
        return {study: values[:, place] for study, place in self.space.place.items()}


class AssumedRates(Rates):
    """Those of auto(), in which whatever no table shows rests on the prior."""

    def by_prior(self, slopes: Mapping[str, sparse.csr_array]) -> np.ndarray:
        return ~of_one_table(self.space.flat(dict(slopes)), self.space.cells.weight, self.space.published[0])


def of_one_table(slopes: sparse.csr_array, weight: np.ndarray, tables: Sequence[Published]) -> np.ndarray:
    """Whether each function of the rates is a function of the expected counts in the rows of one table."""
    with np.errstate(divide="ignore", invalid="ignore"):
        whole = slopes.power(2) @ np.where(weight > 0, 1 / weight, 1e100)
    found = np.zeros(slopes.shape[0], dtype=bool)
    for table in tables:
        by_row = sparse.csr_array(
            (slopes.data.copy(), table.row[slopes.indices], slopes.indptr.copy()), (len(found), len(table) + 1)
        )
        sums = table.total(weight)
        found |= by_row.power(2) @ np.append(
            np.divide(1, sums, out=np.zeros(len(sums)), where=sums > 0), 0
        ) >= whole * (1 - 1e-9)
    return found


class JointCovariance(Covariance):
    """Of the design's coefficients. Only its diagonal is kept."""

    def __init__(self, fit: JointFit, variances: np.ndarray) -> None:
        self.fit, self._variances = fit, variances

    def diagonal(self) -> np.ndarray:
        return self._variances

    def times(self, vectors: np.ndarray) -> np.ndarray:
        columns = np.zeros((vectors.size // len(self._variances), self.fit.joint.width))
        columns[:, : len(self._variances)] = vectors.reshape(len(self._variances), -1).T
        pieces = threads.pieces(len(columns), _AT_ONCE // len(self.fit.eta))
        solved = np.concatenate([self.fit.factor.solve(columns=columns[part]).coefficients for part in pieces])
        return solved[:, : len(self._variances)].T.reshape(vectors.shape)

    def block(self, columns: np.ndarray) -> np.ndarray:
        top = self.fit.factor.tree.top_columns
        if np.isin(columns, top).all():
            place = np.searchsorted(top, columns)
            return self.fit.factor.top_covariance[np.ix_(place, place)]
        return self.times(sparse.eye_array(len(self._variances), format="csc")[:, columns].toarray())[columns]

    def draws(self, random: np.random.Generator, count: int) -> np.ndarray:
        return self.fit.draws(random, count)[0][:, : len(self._variances)]
