"""One step of a stepwise search: rank the moves cheaply, then fit the likely ones.

Additions are ranked by score tests, all from one information matrix, and removals by Wald tests. Only a real fit ever
decides a move, and the search stops only when every possible move has been fitted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tablecombine import progress
from tablecombine.design.formula.syntax import FormulaTerm
from tablecombine.errors import ConvergenceError, InputError
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import joint
from tablecombine.inference.nested_tests import Departure, HypothesisTest, Summit, compared, referred
from tablecombine.model.marginality import covers
from tablecombine.model.model import CURVATURE, Model
from tablecombine.model.nesting import matching, outside
from tablecombine.selection.scope import Scope, Terms

_MOST_FITTED = 4  # in one step, once some move is known to help
_SCREENED_TOGETHER = 400  # columns


@dataclass(frozen=True)
class Rule:
    criterion: str  # "aic", "bic" or "p"
    charge: float  # for each parameter
    alpha: float

    def merit(self, gain: float, parameters: float, test: HypothesisTest | None) -> float:
        """Above zero if the larger model is the better."""
        if self.criterion != "p":
            return gain - self.charge * parameters
        assert test is not None and test.p is not None and test.chi2 is not None
        if test.p > 1e-300:
            return math.log(self.alpha / test.p)
        # Too small to hold: keep the order by the Wilson-Hilferty deviate.
        return 700 + ((test.chi2 / test.df) ** (1 / 3) - 1) * math.sqrt(4.5 * test.df)


@dataclass(frozen=True, eq=False)
class Move:
    """Adding or dropping one term. It is worth making if `merit` is above zero."""

    term: FormulaTerm
    adding: bool
    fit: Fitted
    merit: float
    test: HypothesisTest | None


@dataclass(frozen=True)
class Obstacle:
    reason: str
    detail: str


class Search:
    def __init__(self, scope: Scope, rule: Rule, drop: bool, curvature: bool, screen: bool) -> None:
        self.scope, self.rule, self.drop, self.curvature = scope, rule, drop, curvature
        self.screen = screen and not scope.whole.joint  # which has no score tests
        model = scope.model(scope.start)
        self.fit = Fitted(model, estimate(model))
        self.fit.require_covariance("a search")
        self.visited = {frozenset(self.terms)}
        self.obstacles: dict[FormulaTerm, Obstacle] = {}  # that adding more terms seldom removes
        self.tried: dict[FormulaTerm, Move | Obstacle] = {}  # in this step
        self.n_fits = 1

    @property
    def terms(self) -> Terms:
        return self.fit.model.formula.terms

    def waiting_for(self, term: FormulaTerm) -> list[FormulaTerm]:
        spanned = [own for own, obstacle in self.obstacles.items() if obstacle.reason == "redundant"]
        return self.scope.waiting_for(term, self.terms, spanned)

    def step(self) -> Move | None:
        """Make the best move, if any helps."""
        self.tried, best, fitted = {}, None, 0
        while best is None and (ranked := self._ranked() or self._reopened()):
            for hope, term in ranked:
                if (
                    self.screen
                    and best is not None
                    and hope < math.inf
                    and (hope < best.merit or fitted >= _MOST_FITTED)
                ):
                    break
                self.tried[term] = move = self._try(term)
                if isinstance(move, Move):
                    fitted += hope < math.inf
                    new = frozenset(move.fit.model.formula.terms) not in self.visited
                    best = move if new and move.merit > (best.merit if best else 0.0) + 1e-7 else best
        if best is not None:
            if not best.adding:
                self.obstacles = {}
            self.fit = best.fit
            self.visited.add(frozenset(self.terms))
        return best

    def _ranked(self) -> list[tuple[float, FormulaTerm]]:
        """The moves not yet tried, each with the most merit that it is likely to have, best first."""
        absent = [term for term in self.scope.absent(self.terms) if term not in self.obstacles]
        adding = [term for term in absent if term not in self.tried and not self.waiting_for(term)]
        dropping = [term for term in self.scope.droppable(self.terms) if term not in self.tried] if self.drop else []
        hopes = dict.fromkeys([*adding, *dropping], math.inf)
        if self.screen:
            hopes |= dict(self._scores(adding)) | dict(self._walds(dropping))
        return sorted(((hope, term) for term, hope in hopes.items()), key=lambda pair: -pair[0])

    def _reopened(self) -> list[tuple[float, FormulaTerm]]:
        """Before stopping, judge again the terms that an earlier model could not take."""
        self.obstacles = {
            term: found for term, found in self.obstacles.items() if term in self.tried or found.reason == "redundant"
        }
        return self._ranked()

    def _hope(self, parts: np.ndarray, effects: np.ndarray) -> float:
        test = referred("lr", parts.sum(), len(parts), self.fit.estimate.dispersion_df, effects)
        return self.rule.merit(float(parts.sum()), float(effects.sum()), test)

    def _scores(self, terms: list[FormulaTerm]) -> Iterator[tuple[FormulaTerm, float]]:
        whole, summit = self.scope.whole, Summit.of(self.fit)
        positions = np.arange(len(whole.design.columns))
        left = [(term, own) for term in terms if not whole.penalised[own := positions[self.scope.span(term)]].any()]
        while left:
            ends = np.cumsum([len(own) for _, own in left])
            count = max(1, int((ends <= _SCREENED_TOGETHER).sum()))
            batch, left = left[:count], left[count:]
            departure = Departure.towards(summit, whole, np.concatenate([own for _, own in batch]))
            for (term, own), end in zip(batch, ends, strict=False):
                parts, effects = departure.part(np.arange(end - len(own), end)).components()
                # An empty cell's likelihood ratio is twice its score statistic.
                yield term, self._hope(2 * parts, effects) if len(parts) else -math.inf

    def _walds(self, terms: list[FormulaTerm]) -> Iterator[tuple[FormulaTerm, float]]:
        model, found = self.fit.model, self.fit.estimate
        for term in terms:
            columns = np.arange(len(found.beta))[model.design.spans[term.label]]
            if len(columns) and self.fit.known[columns].all() and not model.penalised[columns].any():
                beta, variance = found.beta[columns], self.fit.require_covariance("a search").block(columns)
                statistic = float(beta @ np.linalg.lstsq(variance, beta)[0]) / 2
                yield term, -self._hope(np.full(len(columns), statistic / len(columns)), np.ones(len(columns)))

    def _try(self, term: FormulaTerm) -> Move | Obstacle:
        adding = term not in self.terms
        progress.report(f"step {len(self.visited)}: trying to {'add' if adding else 'drop'} {term.label}")
        others = [own for own in self.terms if not covers(term, own)]
        model = self.scope.model([*others, term] if adding else others)
        if adding and (obstacle := self._unidentified(model)):
            self.obstacles[term] = obstacle
            return obstacle
        try:
            fit = self._fitted(model, adding)
        except InputError as error:
            return Obstacle("cannot be fitted", str(error))
        self.n_fits += 1
        if not fit.converged:
            failure = Obstacle("no convergence", str(fit.estimate.cause).split(". ")[0])
            if adding:
                self.obstacles[term] = failure
            return failure
        small, large = (self.fit, fit) if adding else (fit, self.fit)
        df = int(large.model.free.sum() - small.model.free.sum())
        test = tested(small, large) if self.rule.criterion == "p" else None
        if not adding and df <= 0:
            return Move(term, adding, fit, 1e-6 if df == 0 else -math.inf, test)
        if self.rule.criterion == "p" and (test is None or test.p is None):
            unknown = "the models are not nested, differ in penalties, or do not both converge"
            return Obstacle("no test", "; ".join(test.notes) if test else unknown)
        parameters = (large.estimate.effective or 0.0) - (small.estimate.effective or 0.0)
        merit = self.rule.merit(_gain(small, large), parameters, test)
        return Move(term, adding, fit, merit if adding else -merit, test)

    def _fitted(self, model: Model, adding: bool) -> Fitted:
        """From the present fit and from the usual start, until one converges and no added term has lost ground."""
        warm, fits = carried_over(self.fit, model), []
        starts = [None] if warm is None else [warm, None] if self.fit.estimate.limits is None else [None, warm]
        for start in starts:
            fits.append(fit := Fitted(model, estimate(model, start, restarts=0)))
            gained = fit.log_likelihood > self.fit.log_likelihood - 5e-4
            if fit.converged and (not adding or model.penalised.any() or gained):
                return fit
        return min(fits, key=lambda fit: -fit.log_likelihood if fit.converged else math.inf)

    def _unidentified(self, model: Model) -> Obstacle | None:
        now = self.fit.model
        gained = int(model.free.sum() - now.free.sum())
        curved = int((model.status == CURVATURE).sum() - (now.status == CURVATURE).sum())
        if gained <= 0 and not outside(model, now):
            return Obstacle("redundant", "the model's terms already span it")
        if gained <= 0:
            return Obstacle("not estimable", "the tables cannot tell it from the model's terms")
        if curved > 0 and not self.curvature:
            part = "it" if curved >= gained else f"{curved} of the {gained} df that it adds"
            return Obstacle("curvature", f"only curvature determines {part}")
        return None


def _gain(small: Fitted, large: Fitted) -> float:
    """Twice the rise in the log-likelihood, over the larger model's dispersions."""
    if large.model.joint:
        return 2 * (large.log_likelihood - small.log_likelihood)
    weights = large.likelihood_weights / large.estimate.tuning.dispersions
    return float(2 * weights @ (large.goodness.log_likelihood - small.goodness.log_likelihood))


def carried_over(earlier: Fitted, model: Model) -> np.ndarray | None:
    """The earlier fit's coefficients as a start, unless the model lacks some or codes its terms otherwise."""
    places, beta = matching(model, earlier.model), earlier.estimate.beta
    start = np.where(places < 0, 0.0, beta[places]) * model.free
    lost = np.count_nonzero(beta) - np.count_nonzero(start)
    return None if lost else start


def tested(small: Fitted, large: Fitted) -> HypothesisTest | None:
    """The likelihood-ratio test between two fits of one layout, if there is one."""
    if outside(small.model, large.model):
        return None
    if large.model.joint:
        return None if small.model.penalised.any() or large.model.penalised.any() else joint.compared(small, large)
    top = Summit.of(large)
    if small.estimate.tuning == large.estimate.tuning and not large.model.penalised.any():
        return None if small.model.penalised.any() else compared(Summit.of(small), top, "lr")
    try:
        bottom = top.smaller(small.model, small.estimate.beta if small.estimate.limits is None else None)
    except ConvergenceError:
        return None
    return None if bottom is None else compared(bottom, top, "lr")
