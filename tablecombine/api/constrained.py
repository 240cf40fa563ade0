"""A fit under linear constraints, as users see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from tablecombine.api.conventions import ConventionalNames
from tablecombine.api.fit import Fit
from tablecombine.display.document import Block, Document, Facts, Warnings
from tablecombine.display.json import attributes
from tablecombine.display.text import fixed, number
from tablecombine.errors import InputError, listing
from tablecombine.fitting.fitted import SCALARS, wald_columns
from tablecombine.fitting.warnings import Caution
from tablecombine.inference.constraints import refit
from tablecombine.inference.contrasts import combination_status
from tablecombine.inference.document import results_table
from tablecombine.inference.hypotheses import labelled
from tablecombine.model.hypothesis_parser import Hypothesis, parts
from tablecombine.model.model import BOUNDARY, CURVATURE, NOT_ESTIMABLE, PRIOR

FIXED = "fixed"
# These see the coefficients only through the cells' values, which are right under constraints.
_SHARED = (
    *(*SCALARS, "sources", "smooths", "notes", "bic", "_dispersion_df"),
    *("predict", "predict_array", "ratio", "residuals", "life_table", "simulate"),
)


class ConstrainedFit(ConventionalNames):
    """Made by `Fit.constrain`. It has a fit's coefficients, figures, predictions, ratios, residuals and life tables.

    It cannot be saved, tested or profiled.

    Examples
    --------
    >>> tc.example("regional-mortality").fit("sex + age").constrain("sex").coefficients["status"][1]
    'fixed'
    """

    def __init__(self, original: Fit, hypothesis: Hypothesis) -> None:
        inner, self._solved = refit(original, hypothesis)
        self._original, self._parts, self._inner = original, parts(hypothesis), Fit._of(inner)
        self.constraints = labelled(original, hypothesis)

    def __getattr__(self, name: str) -> Any:
        if name in _SHARED:
            return getattr(self._inner, name)
        if not name.startswith("_") and callable(getattr(Fit, name, None)):
            return _refusal(name)
        raise AttributeError(f"a constrained fit has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_SHARED]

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

    def constrain(self, hypothesis: Hypothesis) -> ConstrainedFit:
        """With the constraints of `hypothesis` too."""
        return self._original.constrain([*self._parts, *parts(hypothesis)])

    def to_dict(self) -> dict[str, Any]:
        """The figures, constraints, coefficients, sources, warnings and notes, ready for JSON."""
        return attributes(self, *SCALARS, "constraints", "coefficients", "sources", "warnings", "notes")

    def summary(self, *, warnings: bool = True) -> str:
        """The constraints, coefficients and goodness of fit, and the warnings unless `warnings` is false."""
        return self._document(warnings).text()

    def _repr_html_(self) -> str:
        return self._document().notebook()

    def _document(self, warnings: bool = True) -> Document:
        blocks: list[Block | str] = [Facts([("Model", self.formula), ("Subject to", "; ".join(self.constraints))])]
        if self.converged:
            frame = self.coefficients.drop(columns="term")
            blocks.append(results_table(frame.assign(status=frame["status"].replace("estimable", "")), "-"))
            aic = "" if self.aic is None else f"; AIC {fixed(self.aic)}"
            blocks.append(
                f"Deviance {fixed(self.deviance)} on {self.df_resid:,} df; dispersion {number(self.dispersion)}{aic}"
            )
        return Document(*blocks, Warnings(self.warnings if warnings else []))


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*args: object, **options: object) -> NoReturn:
        raise InputError(
            f"`{name}` is not available for a fit under constraints. Test the constraints with `test` on the original "
            "fit, or write the smaller model as a formula, with a lookup to merge levels."
        )

    return refuse
