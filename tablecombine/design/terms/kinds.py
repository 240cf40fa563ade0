"""Every kind of factor by its name, and the three that need no file of their own."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.terms.base import CodedFactor, Coding, Kind, Part, Variable, named, scores_of
from tablecombine.design.terms.contrasts import named_contrast, orthogonal_contrasts
from tablecombine.design.terms.polynomials import Poly
from tablecombine.design.terms.random_walk import RandomWalk
from tablecombine.design.terms.spatial import Spatial
from tablecombine.design.terms.splines import Smooth, Spline


class Name(Kind):
    """A bare name: a covariate's values, or one effect a level."""

    name = "name"

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        name, count = variable.name, len(variable.levels)
        if variable.covariate:
            return CodedFactor(Part(name, sparse.csr_array(scores_of(variable)[:, None]), uses_scores=True), (name,))
        order = variable.by_label if coding.by_label else np.arange(count)
        if coding.orthogonal:
            matrix, names = orthogonal_contrasts(variable, order)
            return CodedFactor(Part(name, matrix), named(name, names))
        kept = np.sort(order[0 if coding.every_level else 1 :])
        matrix = sparse.eye_array(count, format="csr")[:, kept]
        return CodedFactor(Part(name, matrix), named(name, (variable.levels[i] for i in kept.tolist())))


class Contrast(Kind):
    """`smoking[never_vs_former]`: one named contrast."""

    name = "contrast"

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        column = sparse.csr_array(named_contrast(variable, factor.contrast)[:, None])
        return CodedFactor(Part(variable.name, column), named(variable.name, [factor.contrast]))


class Random(Kind):
    """Independent effects, one a level, from one normal distribution."""

    name, usage, shrinks = "random", "random(county)", True

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        identity = sparse.eye_array(len(variable.levels), format="csr")
        return CodedFactor(Part(variable.name, identity), named(factor.label, variable.levels), identity)


KINDS = {kind.name: kind() for kind in (Name, Contrast, Poly, Spline, Smooth, RandomWalk, Random, Spatial)}
FUNCTIONS = {name: kind for name, kind in KINDS.items() if kind.usage}


def is_categorical(factor: FormulaFactor, variable: Variable) -> bool:
    """Whether R would call it a factor. Every other kind is numeric: its columns are the same in every term."""
    return factor.kind == Name.name and not variable.covariate
