"""Keep a fit from depending on the order of a file's rows.

Levels that the user does not list come in order of first appearance, and the first is the reference. Usually that only
names the coefficients. But a penalty or a prior treats the reference apart, and so does a term whose margin the model
lacks or penalises. Such terms take the levels in the order of their labels.

A named contrast, or a prior with a mean or on one coefficient, is written for the order that its author saw. Sorting
would change its meaning in silence, so it keeps that order, and the fit says so.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from tablecombine.design.formula.formula import Formula, parse
from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.terms.base import Term, Variable
from tablecombine.design.terms.coding import INTERCEPT, build_terms, needing_indicators
from tablecombine.design.terms.contrasts import named_basis
from tablecombine.design.terms.kinds import Contrast, is_categorical
from tablecombine.errors import InputError, listing

Priors = Sequence[Mapping[str, Any]]


def term_name(formula: Formula, text: str) -> str | None:
    """The formula's name for a term, however its factors are ordered or spaced."""
    if text.strip() in ("1", INTERCEPT):
        return INTERCEPT if formula.intercept else None
    if any(term.label == text for term in formula.terms):
        return text
    try:
        wanted = parse(text).terms
    except InputError:
        return None
    return next((term.label for term in formula.terms if (term,) == wanted), None)


def settled_terms(
    formula: Formula, variables: Mapping[str, Variable], coding: str, priors: Priors
) -> tuple[list[Term], tuple[str, ...]]:
    """The coded terms, and a warning for each variable whose accidental order still matters."""
    terms = build_terms(formula, variables, coding)
    if all(variables[name].listed for name in formula.names):
        return terms, ()
    orthogonal = coding == "orthogonal"
    penalised = {term.name for term in terms if term.penalties}
    stated = [prior for prior in priors if "coefficient" in prior or prior.get("mean", 0)]
    even = [prior for prior in priors if prior not in stated]
    kept = _exposed(formula, variables, orthogonal, _held(formula, terms, stated))
    kept -= _exposed(formula, variables, orthogonal, ())
    exposed = _exposed(formula, variables, orthogonal, penalised | _held(formula, terms, even)) - kept
    # Two levels' orthogonal contrast only changes its sign.
    exposed = {pair for pair in exposed if not orthogonal or len(variables[pair[1].variable].levels) > 2}
    reasons = {}
    for _, factor in kept:
        is_named = any(f"{factor.variable}[" in prior.get("coefficient", "") for prior in stated)
        if orthogonal or not is_named or len(variables[factor.variable].levels) > 2:
            reasons[factor.variable] = "a prior"
    for factor in (factor for term in formula.terms for factor in term.factors):
        variable = variables[factor.variable]
        by_name = orthogonal and is_categorical(factor, variable) and variable.contrasts
        if not variable.listed and (factor.kind == Contrast.name or (by_name and named_basis(variable) is not None)):
            reasons[factor.variable] = "a named contrast"
    if moved := {(term, factor.label) for term, factor in exposed}:
        terms = build_terms(formula, variables, coding, moved)
    return terms, tuple(
        f"The meaning of {reasons[name]} depends on the order of the levels of {name}, which was taken from the "
        f"order of the rows: {listing(variables[name].levels, 5)}. Check it, and list a dimension's levels to fix it."
        for name in formula.names
        if name in reasons
    )


def _held(formula: Formula, terms: Sequence[Term], priors: Priors) -> set[str]:
    """The terms that the priors touch."""
    held = set()
    for prior in priors:
        if "term" in prior:
            held.add(term_name(formula, prior["term"]) or "")
        else:
            held |= {term.name for term in terms if "coefficient" not in prior or prior["coefficient"] in term.columns}
    return held


def _exposed(
    formula: Formula, variables: Mapping[str, Variable], orthogonal: bool, held: Collection[str]
) -> set[tuple[str, FormulaFactor]]:
    """The (term, category) pairs whose contrasts, if the levels' order changed, would give another model."""

    def categorical(factor: FormulaFactor) -> bool:
        return is_categorical(factor, variables[factor.variable])

    indicators = set() if orthogonal else needing_indicators(formula, variables)
    # Products of factors that the model spans freely, with every level of their categories.
    spanned: list[frozenset[FormulaFactor]] = [frozenset()] if formula.intercept and INTERCEPT not in held else []
    exposed = set()
    for position, term in enumerate(formula.terms):
        factors = frozenset(term.factors)
        coded = [factor for factor in term.factors if categorical(factor) and (position, factor) not in indicators]
        margins = (factors - {factor} for factor in coded)
        if term.label not in held and (
            orthogonal
            or all(any(rest <= one and all(map(categorical, one - rest)) for one in spanned) for rest in margins)
        ):
            spanned.append(factors)
        else:
            exposed |= {(term.label, factor) for factor in coded if not variables[factor.variable].listed}
    return exposed
