"""The p-value of a χ² statistic."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

_MOST_SUMMED = 200  # degrees of freedom whose tail is summed here: every fit needs some, and SciPy's are slow to load


def tail(chi2: Any, df: Any, dispersion_df: float = math.inf) -> Any:
    """From χ² on `df`; or, if the dispersion that divides it was estimated on `dispersion_df`, from F = chi2 / df.

    Numbers give a number and arrays an array. With no degrees of freedom there is no test, and the answer is NaN.
    """
    chi2, df = np.maximum(np.asarray(chi2, dtype=float), 0.0), np.asarray(df, dtype=float)
    if math.isinf(dispersion_df) and ((df >= 1) & (df <= _MOST_SUMMED) & (df == np.round(df))).all():
        with np.errstate(invalid="ignore"):  # a statistic may be NaN
            p = np.vectorize(_on_whole_df, otypes=[float])(chi2 / 2, df)
    else:
        from scipy.special import chdtrc, fdtrc

        df = np.where(df > 0, df, np.nan)
        p = chdtrc(df, chi2) if math.isinf(dispersion_df) else fdtrc(df, dispersion_df, chi2 / df)
    return p if np.ndim(p) else float(p)


def _on_whole_df(half: float, df: float) -> float:
    """The tail is then a finite sum in half the statistic."""
    total = math.erfc(math.sqrt(half)) if df % 2 or not 0 < half < math.inf else 0.0
    if df > 1 and 0 < half < math.inf:
        powers = (df / 2 - k for k in range(1, int(df) // 2 + 1))
        total += sum(math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers)
    return min(total, 1.0)
