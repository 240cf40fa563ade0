"""Turn a formula's terms into coded terms.

A categorical factor can enter a term as contrasts (levels - 1 columns) or as indicators of every level.

Orthogonal coding always takes contrasts, so a term's columns do not depend on the other terms.

Treatment coding follows R. A factor takes contrasts if the rest of its term is empty or lies within an earlier
term, and otherwise indicators, so that the term spans the missing margin too. In `a + a:b`, the term a:b has
contrasts of b, since a came earlier, and indicators of a, since b did not. Without an intercept, the first
categorical factor of the first term that has one takes indicators.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import reduce
from itertools import product

from scipy import sparse

from tablecombine.design.formula.formula import Formula, fault
from tablecombine.design.formula.syntax import FormulaFactor, FormulaTerm
from tablecombine.design.formula.tokens import caret_error
from tablecombine.design.terms.base import CodedFactor, Coding, Penalty, Term, Variable
from tablecombine.design.terms.kinds import KINDS, is_categorical
from tablecombine.errors import InputError, suggest

CODINGS = ("treatment", "orthogonal")
INTERCEPT = "(Intercept)"
MAX_COLUMNS = 1_000_000
_SHRINKAGE = "shrinkage"


def build_terms(
    formula: Formula, variables: Mapping[str, Variable], coding: str, by_label: Collection[tuple[str, str]] = ()
) -> list[Term]:
    """The intercept, if the formula has one, then one coded term for each of `formula.terms`.

    `by_label` holds the (term, category) pairs whose levels count as in the order of their labels.
    """
    if coding not in CODINGS:
        raise InputError(f"There is no coding {coding!r}.{suggest(coding, CODINGS)}")
    for name in formula.names:
        if name not in variables:
            raise fault(formula, name, f"there is no variable {name!r}.{suggest(name, variables)}")
        if not variables[name].levels:
            raise fault(formula, name, f"{name!r} has no levels.")
    coded = list(_code_terms(formula, variables, coding == "orthogonal", by_label))
    intercept = [Term(INTERCEPT, (), (INTERCEPT,))] if formula.intercept else []
    return intercept + [_assemble(term, factors) for term, factors in zip(formula.terms, coded, strict=True)]


def _code_terms(
    formula: Formula, variables: Mapping[str, Variable], orthogonal: bool, by_label: Collection[tuple[str, str]]
) -> Iterator[list[CodedFactor]]:
    """Each term's coded factors. Terms share them, and columns are counted before any is named."""
    made: dict[tuple[FormulaFactor, Coding], CodedFactor] = {}
    indicators = set() if orthogonal else needing_indicators(formula, variables)
    columns = int(formula.intercept)
    for position, term in enumerate(formula.terms):
        factors = []
        for factor in term.factors:
            how = Coding(orthogonal, (position, factor) in indicators, (term.label, factor.label) in by_label)
            if (factor, how) not in made:
                try:
                    made[factor, how] = KINDS[factor.kind].code(factor, variables[factor.variable], how)
                except InputError as error:
                    raise caret_error(formula.text, factor.span, str(error)) from None
            factors.append(made[factor, how])
        width = math.prod(len(factor.names) for factor in factors)
        columns += width
        if columns > MAX_COLUMNS:
            message = (
                f"{term.label} has {width:,} columns, which takes the model past the limit of {MAX_COLUMNS:,}. "
                "Drop the term, or use a grouping, poly or spline in place of a factor with many levels."
            )
            raise caret_error(formula.text, term.factors[-1].span, message)
        yield factors


def needing_indicators(formula: Formula, variables: Mapping[str, Variable]) -> set[tuple[int, FormulaFactor]]:
    """R's rule: the (term's position, factor) pairs that keep their first level."""
    found = set()
    earlier: set[frozenset[FormulaFactor]] = {frozenset()}
    has_constant = formula.intercept
    for position, term in enumerate(formula.terms):
        factors = frozenset(term.factors)
        for factor in term.factors:
            if is_categorical(factor, variables[factor.variable]):
                rest = factors - {factor}
                if not has_constant or not (rest in earlier or any(rest <= other for other in earlier)):
                    found.add((position, factor))
                has_constant = True
        earlier.add(factors)
    return found


def _assemble(term: FormulaTerm, factors: Sequence[CodedFactor]) -> Term:
    slowest_first = [factor.names for factor in reversed(factors)]
    columns = tuple(":".join(reversed(names)) for names in product(*slowest_first))
    return Term(term.label, tuple(factor.part for factor in factors), columns, _penalties(term, factors))


def _penalties(term: FormulaTerm, factors: Sequence[CodedFactor]) -> tuple[Penalty, ...]:
    """One penalty for each curve, repeated over the others' columns. Shrunken factors share their product."""
    directions: dict[str, list[int]] = {}
    for position, (factor, coded) in enumerate(zip(term.factors, factors, strict=True)):
        if coded.penalty is not None and coded.penalty.count_nonzero() and all(other.names for other in factors):
            direction = _SHRINKAGE if KINDS[factor.kind].shrinks else f"along {factor.variable}"
            if direction != _SHRINKAGE and direction in directions:
                direction = f"along {factor.label}"
            directions.setdefault(direction, []).append(position)
    penalties = []
    for direction, own in directions.items():
        matrices = [f.penalty if i in own else sparse.eye_array(len(f.names)) for i, f in enumerate(factors)]
        matrix = sparse.csr_array(reduce(lambda faster, slower: sparse.kron(slower, faster, format="csr"), matrices))
        name = term.label if len(directions) == 1 else f"{term.label} {direction}"
        penalties.append(Penalty(name, matrix, direction == _SHRINKAGE))
    return tuple(penalties)
