"""`Fit.constrain`: the fit under linear constraints."""

from __future__ import annotations

import numpy as np

from tablecombine import progress
from tablecombine.design import auto
from tablecombine.errors import InputError, listing
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.hypotheses import stated
from tablecombine.inference.joint import held
from tablecombine.model.hypothesis_parser import Hypothesis
from tablecombine.model.restricted import Constraints


def refit(fit: Fitted, hypothesis: Hypothesis) -> tuple[Fitted, Constraints]:
    """The fit of the coefficients that the hypothesis leaves free, and how the others follow from them."""
    model = fit.model
    constraints = Constraints.of(model, *stated(fit, hypothesis)[:2])
    if len(tied := constraints.tied[model.penalised[constraints.tied]]):
        names = listing(model.design.columns[i] for i in tied)
        raise InputError(f"A penalty or prior shrinks {names}, so it can be fixed at a number but not tied to others.")
    if model.formula.auto is not None:
        varied, touched = set(auto.effects(model.formula, model.layout.template)), np.asarray(constraints.matrix.any(0))
        for term, axes in zip(model.design.terms, model.design.term_axes, strict=True):
            if touched[model.design.spans[term.name]].any() and (shared := varied & {axis.dim for axis in axes}):
                raise InputError(
                    f"auto() also varies over {listing(sorted(shared))}, and would undo a constraint on {term.name}. "
                    "Name the other dimensions in auto(), or give a formula without it."
                )
    restricted = held(model, constraints)
    with progress.shown():
        return Fitted(restricted, estimate(restricted)), constraints
