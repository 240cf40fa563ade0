"""Orthonormal polynomials over a set of scores.

Orthogonalising the powers 1, x, x², ... loses all accuracy near degree 20, as they are nearly parallel.
Here each new column is x times the last orthonormal one, orthogonalised twice against all before it
(Arnoldi's process), so no power is ever formed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.design.formula.reader import Reader
from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.formula.tokens import caret_error
from tablecombine.design.terms.base import CodedFactor, Coding, Curve, Kind, Variable, named
from tablecombine.errors import InputError

MAX_DEGREE = 200
_BREAKDOWN = 1e-10  # a new column this short is mostly rounding error


class Poly(Kind):
    name, usage = "poly", "poly(age, 3) or poly(age, [1, 2, 5])"
    uses_scores = exact_multiples = True

    def read(self, factor: FormulaFactor, arguments: Reader) -> list[FormulaFactor]:
        arguments.expect(",", f"',' and a number, as in {self.usage}")
        if not arguments.at("["):
            return [replace(factor, degrees=tuple(range(1, arguments.number("a degree", 1, MAX_DEGREE) + 1)))]
        start = arguments.next.span[0]
        degrees = arguments.numbers("a degree", 1, MAX_DEGREE)
        if len(set(degrees)) < len(degrees):
            raise caret_error(arguments.text, arguments.since(start), "a degree is listed twice.")
        return [replace(factor, degrees=tuple(sorted(degrees)))]

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        curve = Curve(variable)
        degree = curve.require(factor.degrees[-1], curve.distinct - 1, "the degree")
        columns = orthonormal_polynomials(curve.scores, degree)[:, np.subtract(factor.degrees, 1)]
        return CodedFactor(curve.part(columns), named(factor.label, factor.degrees))

    def exact_columns(self, factor: FormulaFactor, scores: np.ndarray, coding: Coding) -> np.ndarray:
        return monic_polynomials(scores, factor.degrees)


def orthonormal_polynomials(scores: np.ndarray, degree: int) -> np.ndarray:
    """Scores × degrees 1 to `degree`: unweighted, of unit length, with positive leading coefficients."""
    x = unit_range(scores)
    rows = np.empty((degree + 1, len(x)))
    rows[0] = len(x) ** -0.5
    for d in range(1, degree + 1):
        row = x * rows[d - 1]
        for _ in range(2):
            row -= (rows[:d] @ row) @ rows[:d]
        length = np.linalg.norm(row)
        if length < _BREAKDOWN:
            raise InputError(f"the values are too close together for a polynomial of degree {d}.")
        rows[d] = row / length
    return rows[1:].T


def unit_range(scores: np.ndarray) -> np.ndarray:
    """The scores moved and stretched onto [-1, 1]."""
    x = np.asarray(scores, dtype=float)
    low, high = x.min() / 2, x.max() / 2
    return (x - (low + high)) / ((high - low) or 1.0)


def monic_polynomials(scores: np.ndarray, degrees: Sequence[int]) -> np.ndarray:
    """Orthogonal over the scores, by the three-term recurrence."""
    polynomials = [scores * 0, scores * 0 + 1]
    for degree in range(degrees[-1]):
        earlier, last = polynomials[-2:]
        norm = (last * last).sum()
        pull = norm / (earlier * earlier).sum() if degree else 0
        polynomials.append((scores - (scores * last * last).sum() / norm) * last - earlier * pull)
    return np.column_stack([polynomials[degree + 1] for degree in degrees])
