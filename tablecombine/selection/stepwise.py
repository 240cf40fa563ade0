"""`Analysis.select`: Fellingham and Tolley's search. Start small, and add terms while they are estimable and help."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.errors import InputError, listing
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted, independent_rows
from tablecombine.inference.hypotheses import require_choice
from tablecombine.model.builder import ModelBuilder
from tablecombine.model.marginality import rejoined
from tablecombine.selection.scope import Scope
from tablecombine.selection.step import Move, Obstacle, Rule, Search, carried_over, tested
from tablecombine.template.declared import is_number

CRITERIA = ("aic", "bic", "p")
_STEPS = ["action", "term", "df", "resid_df", "resid_deviance", "aic", "bic", "chi2", "p"]


def select(
    builder: ModelBuilder,
    scope: str | None,
    *,
    start: str | None,
    keep: str | None,
    criterion: str,
    alpha: float,
    drop: bool,
    columns: bool,
    marginality: bool,
    curvature: bool,
    screen: bool,
) -> tuple[Fitted, pd.DataFrame, pd.DataFrame, int, tuple[str, ...]]:
    """See `Analysis.select`. Gives the chosen fit, the steps, the terms left out, the number of fits, and notes."""
    require_choice("criterion", criterion, CRITERIA)
    if not is_number(alpha) or not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    with progress.shown():
        space = Scope.of(builder, scope, start, keep, columns, marginality)
        per_parameter = math.log(independent_rows(space.whole.layout))
        rule = Rule(criterion, per_parameter if criterion == "bic" else 2.0, alpha)
        search = Search(space, rule, drop, curvature, screen)
        rows: list[tuple[object, ...]]
        rows = [("start", search.fit.formula, None, *_figures(search.fit), np.nan, np.nan)]
        before = search.fit
        while (move := search.step()) is not None:
            test = move.test or (tested(before, move.fit) if move.adding else tested(move.fit, before))
            numbers = (np.nan, np.nan) if test is None or test.p is None else (test.chi2, test.p)
            action, df = "add" if move.adding else "drop", abs(move.fit.rank - before.rank)
            rows.append((action, move.term.label, df, *_figures(move.fit), *numbers))
            before = move.fit
        fit, notes = _final(search, columns)
        steps = pd.DataFrame(rows, columns=_STEPS).astype({"df": "Int64"})
        return fit, steps, _skipped(search), search.n_fits, (*notes, *_aliased(fit))


def _figures(fit: Fitted) -> tuple[int, float, float, float]:
    return fit.df_resid, fit.deviance, np.nan if fit.aic is None else fit.aic, np.nan if fit.bic is None else fit.bic


def _final(search: Search, columns: bool) -> tuple[Fitted, tuple[str, ...]]:
    """The chosen model as `fit` would give it, unless the warm starts led to a higher maximum."""
    found = search.fit.model
    shrunk = [term for term in search.terms if found.penalised[found.design.spans[term.label]].any()]
    model = search.scope.model(rejoined(search.terms, shrunk) if columns else search.terms)
    fit = Fitted(model, estimate(model))
    if shrunk or fit.converged and 2 * (search.fit.log_likelihood - fit.log_likelihood) < 1e-3 + 1e-6 * fit.deviance:
        return fit if fit.converged else Fitted(found, search.fit.estimate), ()
    warm = Fitted(model, estimate(model, carried_over(search.fit, model)))
    note = "The search reached a higher maximum than fitting this formula afresh does. Keep this fit, or use restarts."
    return warm if warm.converged else Fitted(found, search.fit.estimate), (note,)


def _aliased(fit: Fitted) -> tuple[str, ...]:
    """A term enters if it adds any degree of freedom, and may then confound terms that came before it."""
    involved = fit.estimate.undetermined.involved()
    names = [name for name, span in fit.model.design.spans.items() if involved[span].any()]
    return (f"In this model the tables do not wholly determine {listing(names)}. `check` says why.",) if names else ()


def _skipped(search: Search) -> pd.DataFrame:
    rows = []
    for term in search.scope.absent(search.terms):
        found = search.obstacles.get(term) or search.tried.get(term)
        if found is None:
            found = Obstacle("marginality", f"it needs {listing((own.label for own in search.waiting_for(term)), 3)}")
        elif isinstance(found, Move):
            if found.merit > 1e-7:
                found = Obstacle("cycle", "adding it would return to an earlier model")
            elif found.test is not None:
                found = Obstacle("no gain", f"p = {found.test.p:.3g}")
            else:
                found = Obstacle("no gain", f"{search.rule.criterion.upper()} would rise by {-found.merit:,.2f}")
        rows.append((term.label, found.reason, found.detail))
    return pd.DataFrame(rows, columns=["term", "reason", "detail"])
