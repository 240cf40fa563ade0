"""`Fit.contrast`: estimates of linear combinations of the coefficients."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import with_limits
from tablecombine.inference.estimable import moves_along
from tablecombine.inference.hypotheses import infinite, require_choice, stated
from tablecombine.inference.prediction import quantile
from tablecombine.inference.ratios import lower_tail
from tablecombine.model.hypothesis_parser import Hypothesis
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, NOT_ESTIMABLE, PRIOR

ALTERNATIVES = ("two-sided", "less", "greater")


def contrast(
    fit: Fitted, hypothesis: Hypothesis, *, level: float = 0.95, alternative: str = "two-sided", exp: bool = False
) -> pd.DataFrame:
    """See `Fit.contrast`."""
    require_choice("alternative", alternative, ALTERNATIVES)
    found, covariance = fit.estimate, fit.require_covariance("a contrast")
    multiplier = quantile(level, found.dispersion_df)
    if alternative != "two-sided":
        multiplier = (
            0.0 if level == 0.5 else math.copysign(quantile(abs(2 * level - 1), found.dispersion_df), level - 0.5)
        )
    matrix, null, labels = stated(fit, hypothesis)
    status = combination_status(fit, matrix)
    known = np.where((status == NOT_ESTIMABLE) | (status == BOUNDARY), np.nan, 1.0)
    estimate = known * (matrix @ found.beta)
    se = known * np.sqrt(np.maximum(np.einsum("ij,ji->i", matrix, covariance.times(matrix.T)), 1e-300))
    z = (estimate - null) / se
    lower = known * -np.inf if alternative == "less" else estimate - multiplier * se
    upper = known * np.inf if alternative == "greater" else estimate + multiplier * se
    below, above = lower_tail(z, found.dispersion_df), lower_tail(-z, found.dispersion_df)
    p = {"less": below, "greater": above}.get(alternative, 2 * np.minimum(below, above))
    if exp:
        with np.errstate(over="ignore"):
            estimate, lower, upper, null = np.exp([estimate, lower, upper, null])
        se = se * estimate
    numbers = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "null": null, "z": z, "p": p}
    return pd.DataFrame({"contrast": labels, **numbers, "status": status})


def combination_status(fit: Fitted, matrix: np.ndarray) -> np.ndarray:
    """What determines each row's combination of the coefficients, if anything does."""
    found, ranges = with_limits(fit), fit.model.problem.column_ranges
    rows = matrix / np.maximum(np.abs(matrix / ranges).max(axis=1, keepdims=True), 1e-300)
    status = np.where(matrix[:, found.status == CURVATURE].any(axis=1), CURVATURE, ESTIMABLE).astype(object)
    status[moves_along(rows.__matmul__, found.unobserved, ranges)] = PRIOR
    status[infinite(found, rows, ranges)] = BOUNDARY
    status[moves_along(rows.__matmul__, found.undetermined, ranges)] = NOT_ESTIMABLE
    return status
