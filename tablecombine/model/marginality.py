"""Which terms belong in a model before which others, and terms as single columns."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from tablecombine.design.formula.syntax import FormulaFactor, FormulaTerm
from tablecombine.design.terms.base import Variable
from tablecombine.design.terms.kinds import KINDS


def _within(inner: FormulaFactor, outer: FormulaFactor) -> bool:
    """Whether the columns of one factor are within the span of another."""
    if inner.variable != outer.variable:
        return False
    if inner.kind == outer.kind == "poly":
        return set(inner.degrees) <= set(outer.degrees)
    straight = inner.degrees == (1,) and KINDS[outer.kind].holds_line
    return inner == outer or straight or (inner.kind, outer.kind) == ("contrast", "name")


def _below(inner: FormulaFactor, outer: FormulaFactor) -> bool:
    """Whether a factor is another one, or a simpler form of it."""
    if inner.variable != outer.variable:
        return False
    if inner.kind == outer.kind == "poly":
        return inner.degrees[-1] <= outer.degrees[-1]
    return _within(inner, outer)


def _overlaps(inner: FormulaFactor, outer: FormulaFactor) -> bool:
    """Whether a factor holds some of what an interaction with `outer` needs as its margin."""
    if inner.variable != outer.variable:
        return False
    if inner.kind == outer.kind == "poly":
        return inner.degrees[0] <= outer.degrees[-1]
    if inner.kind == outer.kind == "contrast":
        return inner == outer
    return KINDS[inner.kind].shrinks or not KINDS[outer.kind].shrinks


def covers(outer: FormulaTerm, inner: FormulaTerm) -> bool:
    """Whether a term has all the columns of another of the same variables: poly(age, 3) covers poly(age, 1)."""
    same = len(outer.factors) == len(inner.factors) and set(outer.variables) == set(inner.variables)
    return same and all(any(_within(one, other) for other in outer.factors) for one in inner.factors)


def is_marginal(inner: FormulaTerm, outer: FormulaTerm) -> bool:
    """Whether `inner` should be in any model that has `outer`."""
    if inner == outer or len(inner.factors) > len(outer.factors) or covers(inner, outer):
        return False
    related = _overlaps if len(inner.factors) < len(outer.factors) else _below
    return all(any(related(one, other) for other in outer.factors) for one in inner.factors)


def droppable(terms: Sequence[FormulaTerm]) -> list[FormulaTerm]:
    """The terms that are marginal to no other."""
    return [term for term in terms if not any(is_marginal(term, other) for other in terms)]


def missing_margins(
    term: FormulaTerm, margins: Sequence[FormulaTerm], present: Collection[FormulaTerm]
) -> list[FormulaTerm]:
    """Those of a term's margins that must still be added before it."""
    missing = []
    for inner in margins:
        if inner not in present:
            own = FormulaTerm(tuple(factor for factor in term.factors if factor.variable in inner.variables))
            if not any(covers(other, inner) or covers(other, own) for other in present):
                missing.append(inner)
    return missing


def split(term: FormulaTerm, variables: Mapping[str, Variable]) -> list[FormulaTerm]:
    """A term for each polynomial degree and each named contrast. Other factors stay whole."""
    pieces = (_split_factor(factor, variables[factor.variable]) for factor in term.factors)
    return [FormulaTerm(factors) for factors in itertools.product(*pieces)]


def _split_factor(factor: FormulaFactor, variable: Variable) -> list[FormulaFactor]:
    if factor.kind == "poly":
        return [replace(factor, degrees=(degree,)) for degree in factor.degrees]
    count, rows = len(variable.levels), list(variable.contrasts.values())
    complete = count > 2 and len(rows) == count - 1 and all(len(row) == count for row in rows)
    if factor.kind == "name" and complete and np.linalg.matrix_rank([np.ones(count), *rows]) == count:
        return [replace(factor, kind="contrast", contrast=name) for name in variable.contrasts]
    return [factor]


def rejoined(terms: Sequence[FormulaTerm], whole: Collection[FormulaTerm]) -> list[FormulaTerm]:
    """Join terms that differ only in the degrees of their one polynomial, except those to be left `whole`."""
    joined: dict[object, FormulaTerm] = {}
    for term in terms:
        curves = [factor for factor in term.factors if factor.kind == "poly"]
        if len(curves) != 1 or term in whole:
            joined[term] = term
            continue
        key = (frozenset(term.factors) - set(curves), curves[0].variable)
        degrees = {degree for factor in (*joined.get(key, term).factors, *curves) for degree in factor.degrees}
        curve = replace(curves[0], degrees=tuple(sorted(degrees)))
        joined[key] = FormulaTerm(tuple(curve if factor.kind == "poly" else factor for factor in term.factors))
    return list(joined.values())
