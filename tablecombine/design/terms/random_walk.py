"""`rw2(age)`: one effect a level, with a penalty on each change of slope."""

from __future__ import annotations

import numpy as np

from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.terms.base import CodedFactor, Coding, Curve, Kind, Variable
from tablecombine.design.terms.polynomials import unit_range
from tablecombine.design.terms.splines import MAX_BASIS, penalised_curve
from tablecombine.errors import InputError


class RandomWalk(Kind):
    """The slope changes at each score by an independent step, whose variance is the mean of the gaps beside it.

    With equal gaps, the penalty is the sum of squared second differences.
    """

    name, usage = "rw2", "rw2(age)"
    uses_scores = holds_line = True

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        curve = Curve(variable)
        if curve.distinct > MAX_BASIS:
            raise InputError(
                f"{variable.name!r} has {curve.distinct:,} distinct values, and the limit for rw2 is {MAX_BASIS}. "
                "Use smooth, or round the values."
            )
        x = unit_range(curve.scores)
        knots = np.unique(x)
        hinges = np.abs(x[:, None] - knots[1:-1]) / 2
        return penalised_curve(factor, curve, hinges * np.sqrt((knots[2:] - knots[:-2]) / 2))
