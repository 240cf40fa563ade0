"""`Fit.constrain`: the fit under linear constraints."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.design import auto
from tablecombine.errors import InputError, listing
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import SCALARS, Fitted, wald_columns
from tablecombine.fitting.warnings import Caution
from tablecombine.inference.contrasts import combination_status
from tablecombine.inference.hypotheses import labelled, stated
from tablecombine.inference.joint import held
from tablecombine.model.hypothesis_parser import Hypothesis
from tablecombine.model.model import BOUNDARY, CURVATURE, NOT_ESTIMABLE, PRIOR
from tablecombine.model.restricted import Constraints

FIXED = "fixed"
FIGURES = (*SCALARS, "sources", "smooths", "notes", "bic")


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


class Constrained:
    """A fit under constraints, in terms of the original coefficients."""

    def __init__(self, original: Fitted, hypothesis: Hypothesis, inner: Fitted, constraints: Constraints) -> None:
        self._inner, self._solved = inner, constraints
        self.constraints = labelled(original, hypothesis)

    def __getattr__(self, name: str) -> Any:
        if name in FIGURES:
            return getattr(self._inner, name)
        raise AttributeError(f"a constrained fit has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"{repr(self._inner)[:-1]}, with {'; '.join(self.constraints)}>"

    @property
    def _status(self) -> np.ndarray:
        solved, inner = self._solved, self._inner.estimate.status
        status = np.where(solved.is_pivot, FIXED, inner).astype(object)
        if len(solved.tied):
            rows = solved.transform[solved.tied].toarray()
            status[solved.tied] = combination_status(self._inner, rows)
        return status

    @property
    def _known(self) -> np.ndarray:
        status = self._status
        return (status != NOT_ESTIMABLE) & (status != BOUNDARY) & self._inner.converged

    @property
    def coefficients(self) -> pd.DataFrame:
        """As for a fit. A coefficient that the constraints set to a number has the status `fixed`."""
        solved, found, status, known = self._solved, self._inner.estimate, self._status, self._known
        value = np.where(known, solved.shift + solved.transform @ found.beta, np.nan)
        se = np.full(len(value), np.nan)
        if found.covariance is not None:
            variance, rows = found.covariance.diagonal().copy(), solved.transform[solved.tied].toarray()
            if len(rows):
                variance[solved.tied] = np.einsum("ij,ji->i", rows, found.covariance.times(rows.T))
            se = np.where(known & (status != FIXED), np.sqrt(np.maximum(variance, 1e-300)), np.nan)
        return self._inner.coefficients.assign(**wald_columns(value, se, status, found.dispersion_df))

    def covariance(self) -> pd.DataFrame:
        """Of the coefficients. It is singular, since the constraints hold exactly."""
        transform, names, known = self._solved.transform, self._inner.model.design.columns, self._known
        matrix = transform @ self._inner.require_covariance("a covariance").times(transform.T.toarray())
        matrix[~known, :] = matrix[:, ~known] = np.nan
        return pd.DataFrame(matrix, index=names, columns=names)

    @property
    def warnings(self) -> list[Caution]:
        status, names = self._status, np.array(self._inner.model.design.columns)
        about_columns = {
            "not-estimable": (NOT_ESTIMABLE, "Neither the tables nor the constraints determine {}."),
            "curvature": (CURVATURE, "Only the curvature of the model determines {}, which is fragile."),
            "boundary": (BOUNDARY, "The estimate of {} is infinite."),
            "prior-only": (PRIOR, "The tables alone do not determine {}: only a prior or penalty does."),
        }
        listed = [
            Caution(code, text.format(listing(names[status == verdict])))
            for code, (verdict, text) in about_columns.items()
            if verdict in status
        ]
        return listed + [caution for caution in self._inner.warnings if caution.code not in about_columns]

    def summary(self, *, warnings: bool = True) -> str:
        """The constraints, coefficients and goodness of fit, and the warnings unless `warnings` is false."""
        from tablecombine.inference.document import constrained_document

        return constrained_document(self, warnings).text()

    def _repr_html_(self) -> str:
        from tablecombine.inference.document import constrained_document

        return constrained_document(self).notebook()
