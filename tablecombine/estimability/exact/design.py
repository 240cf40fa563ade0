"""X with rational entries, reduced modulo a prime.

A number that the user gave is taken as the decimal that it prints as, to 15 figures. Orthonormal polynomials are
irrational, so each is replaced by the monic one of its degree, which is a multiple of it. A natural spline's columns
are replaced by truncated powers that span the same curves.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from tablecombine.design.blocks import variables
from tablecombine.design.formula.formula import fault
from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.terms.base import Coding, Part
from tablecombine.design.terms.kinds import KINDS
from tablecombine.model.model import Model


def rationals(values: np.ndarray) -> np.ndarray:
    """An array of Fractions."""
    distinct, codes = np.unique(values, return_inverse=True)
    fractions = np.array([Fraction(f"{value:.15g}") for value in distinct.tolist()], dtype=object)
    return fractions[codes.ravel()].reshape(np.shape(values))


def reduced(fractions: np.ndarray, prime: int) -> np.ndarray:
    """Fractions as residues."""
    residues = [each.numerator * pow(each.denominator, -1, prime) % prime for each in fractions.ravel()]
    return np.array(residues, dtype=np.int64).reshape(fractions.shape)


class ExactDesign:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._known = variables(model.layout.template, model.layout.inputs.contrasts)
        formula_terms = [(), *(term.factors for term in model.formula.terms)][0 if model.formula.intercept else 1 :]
        self._parts: dict[Part, np.ndarray] = {}
        self.same_columns = True  # whether each column is a multiple of the floating-point one
        for term, factors in zip(model.design.terms, formula_terms, strict=True):
            for part, factor in zip(term.parts, factors, strict=True):
                if part not in self._parts:
                    self._parts[part] = self._rational(part, factor)

    def _rational(self, part: Part, factor: FormulaFactor) -> np.ndarray:
        if not factor.uses_scores:
            return rationals(part.matrix.toarray())
        scores = rationals(np.asarray(self._known[factor.variable].scores))
        columns = KINDS[factor.kind].exact_columns(factor, scores, Coding(self._model.coding == "orthogonal"))
        if columns is None:
            message = (
                f"exact arithmetic cannot build {factor.label}, whose basis is irrational. Try spline() or poly()."
            )
            raise fault(self._model.formula, factor.variable, message)
        self.same_columns &= KINDS[factor.kind].exact_multiples
        return columns

    def modulo(self, prime: int) -> np.ndarray:
        """Cells × columns."""
        template = self._model.layout.template
        residues = {part: reduced(matrix, prime) for part, matrix in self._parts.items()}
        terms = []
        for term in self._model.design.terms:
            columns = np.ones((template.n_cells, 1), dtype=np.int64)
            for part in term.parts:
                attribute = template.attributes[part.variable]
                own = residues[part][attribute.codes[template.cells_of(attribute.axes)]]
                columns = (own[:, :, None] * columns[:, None, :] % prime).reshape(template.n_cells, -1)
            terms.append(columns)
        return np.hstack(terms)
