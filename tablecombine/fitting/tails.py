"""The p-value of a χ² statistic."""

from __future__ import annotations

import math
from typing import Any

import numpy as np


def tail(chi2: Any, df: Any, dispersion_df: float = math.inf) -> Any:
    """From χ² on `df`; or, if the dispersion that divides it was estimated on `dispersion_df`, from F = chi2 / df.

    Numbers give a number and arrays an array. With no degrees of freedom there is no test, and the answer is NaN.
    """
    chi2, df = np.maximum(np.asarray(chi2, dtype=float), 0.0), np.asarray(df, dtype=float)
    if math.isinf(dispersion_df) and (df == 1).all():  # every summary needs these, and scipy.special is slow to load
        p = np.vectorize(math.erfc, otypes=[float])(np.sqrt(chi2 / 2))
    else:
        from scipy.special import chdtrc, fdtrc

        df = np.where(df > 0, df, np.nan)
        p = chdtrc(df, chi2) if math.isinf(dispersion_df) else fdtrc(df, dispersion_df, chi2 / df)
    return p if np.ndim(p) else float(p)
