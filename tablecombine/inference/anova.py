"""Analysis of deviance: terms in sequence, terms one at a time, and nested fits.

Every model in a table has the layout, dispersions and smoothness of the largest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.design.formula.syntax import FormulaTerm
from tablecombine.errors import ConvergenceError, InputError, listing
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.goodness import goodness
from tablecombine.fitting.uncertainty import Uncertainty
from tablecombine.inference import joint
from tablecombine.inference.hypotheses import require_choice
from tablecombine.inference.nested_tests import HypothesisTest, Summit, compared
from tablecombine.inference.sameness import difference
from tablecombine.model.marginality import droppable
from tablecombine.model.model import BOUNDARY, Model
from tablecombine.model.nesting import outside
from tablecombine.model.restricted import Constraints

KINDS, METHODS = ("sequential", "drop"), ("lr", "score")
Step = Summit | Fitted  # the latter under the joint likelihood
_TESTED = ("chi2", "f", "df_denominator", "design_effect", "df_adjusted", "p")
_OTHER_PENALTY = "the smaller model has a penalty or prior that the larger lacks: compare them by AIC"


def anova(fit: Fitted, kind: str = "sequential", method: str = "lr") -> pd.DataFrame:
    """See `Fit.anova`."""
    require_choice("kind", kind, KINDS)
    require_choice("method", method, METHODS)
    fit.require_covariance("an analysis of deviance")
    joint.require_ratio(fit.model, "an analysis of deviance", method)
    model, table = fit.model, _Table(fit, method)
    terms, full = model.formula.terms, table.full
    with progress.shown():
        if kind == "drop":
            rows = [table.row("(full model)", full)]
            for term in droppable(terms):
                small = table.fitted(_without(model, term))
                rows.append(table.row(term.label, small, (small, full)))
        else:
            steps = [*(table.fitted(_with_terms(model, terms[:count])) for count in range(len(terms))), full]
            rows = [table.row("(Intercept)" if model.formula.intercept else "(empty model)", steps[0])]
            rows += [
                table.row(t.label, pair[1], pair) for t, pair in zip(terms, itertools.pairwise(steps), strict=True)
            ]
    return pd.DataFrame(rows).astype({"df": "Int64", "resid_df": "Int64"})


def compare(fits: Sequence[Fitted], method: str, names: Sequence[str] | None) -> pd.DataFrame:
    """See `tablecombine.compare`."""
    require_choice("method", method, METHODS)
    labels = [f"fit {number}" for number in range(1, len(fits) + 1)] if names is None else list(names)
    if len(labels) != len(fits):
        raise InputError(f"compare: there are {len(fits)} fits and {len(labels)} names.")
    for label, fit in zip(labels, fits, strict=True):
        fit.require_covariance(f"a test of {label}")
        if cause := difference(fits[0].model.layout, fit.model.layout):
            raise InputError(f"{labels[0]} and {label} are fits of different data: {cause}.")
        joint.require_ratio(fit.model, "a test of nested fits", method)
        if fit.model.joint != fits[0].model.joint:
            raise InputError(
                f"Only one of {labels[0]} and {label} was fitted by the joint likelihood, so there is no test, and "
                'where tables share events their AICs cannot be compared. Fit both with shared_events = "joint".'
            )
    order = sorted(range(len(fits)), key=lambda i: (fits[i].model.free.sum(), fits[i].n_parameters))
    ranked, labels = [fits[i] for i in order], [labels[i] for i in order]
    table = _Table(ranked[-1], method)
    with progress.shown():
        moved = [_on_layout(fit, ranked[-1], label, labels[-1]) for fit, label in zip(ranked, labels, strict=True)]
        for i, (small, large) in enumerate(itertools.pairwise(moved)):
            if columns := outside(small.model, large.model):
                raise InputError(
                    f"{labels[i]} and {labels[i + 1]} are not nested: no combination of the columns of {large.formula} "
                    f"gives {listing(columns, 3)}. Compare them by AIC, or test each within a model that has both."
                )
        steps = [*(table.fitted(fit.model, fit) for fit in moved[:-1]), table.full]
        rows = [table.row("", steps[0]), *(table.row("", pair[1], pair) for pair in itertools.pairwise(steps))]
    frame = pd.DataFrame(rows).drop(columns="term")
    frame.insert(0, "formula", [fit.formula for fit in ranked])
    frame.insert(0, "model", labels)
    for row, (step, fit) in enumerate(zip(steps, ranked, strict=True)):
        if isinstance(step, str):
            frame.loc[row, ["resid_df", "resid_deviance"]] = fit.df_resid, fit.deviance
        if fit.aic is not None and fit.model.given_dispersions == moved[-1].model.given_dispersions:
            frame.loc[row, "aic"] = fit.aic if ranked[-1].aic is not None else np.nan
    return frame.astype({"df": "Int64", "resid_df": "Int64"})


def _on_layout(fit: Fitted, largest: Fitted, label: str, largest_label: str) -> Fitted:
    """The same fit on the largest one's layout, on which its formula must mean what it did."""
    if fit.model.layout is largest.model.layout:
        return fit
    model, reason = replace(fit.model, layout=largest.model.layout), "its deviance changes"
    try:
        alike = model.design.columns == fit.model.design.columns and not model.joint
        for reuse in (True, False) if alike else (False,):
            moved = Fitted(model, replace(fit.estimate, limits=None) if reuse else estimate(model))
            if moved.converged and math.isclose(moved.deviance, fit.deviance, rel_tol=1e-6, abs_tol=1e-3):
                return moved
    except InputError as error:
        reason = str(error).splitlines()[0].rstrip(".")
    raise InputError(
        f"{label} cannot be compared with {largest_label}, since its model is not the same under the other's lookups, "
        f"contrasts and dimensions ({reason}). Fit both from one analysis file."
    )


def _with_terms(model: Model, terms: Sequence[FormulaTerm]) -> Model:
    if terms or model.formula.intercept:
        return model.with_formula(model.formula.with_terms(terms))
    first = replace(model, formula=model.formula.with_terms((), intercept=True), priors=())
    return joint.held(first, Constraints.fixing(1, np.arange(1)))


def _without(model: Model, term: FormulaTerm) -> Model:
    """Without the term; or, if that recodes other terms into what the model lacks, with its coefficients at zero."""
    smaller = _with_terms(model, [other for other in model.formula.terms if other != term])
    if not outside(smaller, model):
        return smaller
    order = len(model.design.columns)
    return joint.held(model, Constraints.fixing(order, np.arange(order)[model.design.spans[term.label]]))


class _Table:
    """Fits and tests smaller models. One that cannot be fitted is the reason why, and its rows have no numbers."""

    def __init__(self, fit: Fitted, method: str) -> None:
        self.fit, self.method = fit, method
        self.full: Step = fit if fit.model.joint else Summit.of(fit)
        self._figures: dict[Summit, tuple[int, float, float]] = {}

    def fitted(self, model: Model, earlier: Fitted | None = None) -> Step | str:
        progress.report(f"fitting {model.formula.text}")
        start = earlier.estimate.beta if earlier and BOUNDARY not in earlier.estimate.status else None
        try:
            if isinstance(self.full, Fitted):
                return earlier or joint.refitted(model)
            return self.full.smaller(model, start) or _OTHER_PENALTY
        except ConvergenceError as error:
            return str(error)

    def row(self, term: str, shown: Step | str, pair: tuple[Any, Any] | None = None) -> dict[str, Any]:
        df, change, test = None, np.nan, HypothesisTest("", self.method, 0)
        if pair and not any(isinstance(step, str) for step in pair):
            test = joint.compared(*pair) if self.fit.model.joint else compared(*pair, self.method)
            df, change = test.df, self.figures(pair[0])[1] - self.figures(pair[1])[1]
            change = 0.0 if abs(change) < 1e-8 else change
        notes = [*test.notes, *dict.fromkeys(step for step in pair or [shown] if isinstance(step, str))]
        figures = (None, np.nan, np.nan) if isinstance(shown, str) else self.figures(shown)
        row = {"term": term, "df": df, "deviance": change}
        row |= dict(zip(("resid_df", "resid_deviance", "aic"), figures, strict=True))
        row |= {name: np.nan if getattr(test, name) is None else getattr(test, name) for name in _TESTED}
        return row | {"note": "; ".join(notes)}

    def figures(self, summit: Step) -> tuple[int, float, float]:
        """The residual degrees of freedom, the deviance and the AIC."""
        fit, model = self.fit, summit.model
        if isinstance(summit, Fitted) or summit.result is None:
            own = summit if isinstance(summit, Fitted) else fit
            return own.df_resid, own.deviance, np.nan if own.aic is None else own.aic
        if summit not in self._figures:
            found, aic = goodness(summit.problem.at(summit.beta)), np.nan
            if fit.aic is not None:
                infinite = 0 if summit.limits is None else int(summit.limits.held.sum())
                effective = Uncertainty(model, summit.result, summit.tuning, infinite).effective
                aic = float(
                    -2 * (fit.likelihood_weights / summit.tuning.dispersions) @ found.log_likelihood + 2 * effective
                )
            resid_df = fit.df_resid + fit.rank - int(model.ranks.kept.sum())
            self._figures[summit] = resid_df, float(fit.likelihood_weights @ found.deviance), aic
        return self._figures[summit]
