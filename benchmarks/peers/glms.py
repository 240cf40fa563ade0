"""glum and pyfixest on the complete table. Their frames are prepared before the clock starts."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.arrays import Problem, poisson_deviance
from benchmarks.peers import SAME_DEVIANCE
from benchmarks.timing import best_of

_FACTORS = ["county", "age_sex", "race", "year"]


def _frame(problem: Problem) -> pd.DataFrame:
    frame = problem.frames["deaths"]
    age_sex = frame["age"].cat.codes.astype(np.int16) * 2 + frame["sex"].cat.codes
    return frame.assign(age_sex=age_sex.astype("category"), log_exposure=np.log(frame["exposure"]))


def _loosest(fit: Callable[[float], Any], deviance: Callable[[Any], float], target: float) -> dict:
    """Time the loosest tolerance that reaches the target. The calls that find it also warm the library up."""
    for tolerance in 10.0 ** -np.arange(4, 13):
        reached = deviance(fit(tolerance))
        if reached <= target + SAME_DEVIANCE:
            break
    timed = best_of(lambda: fit(tolerance), least=2)
    return {"seconds": timed["seconds"], "deviance": reached, "tolerance": tolerance}


def with_glum(problem: Problem, target: float) -> dict:
    from glum import GeneralizedLinearRegressor

    frame = _frame(problem)
    X, y, offset = frame[_FACTORS], frame["events"].to_numpy(float), frame["log_exposure"].to_numpy()

    def fit(tolerance: float) -> Any:
        model = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, gradient_tol=tolerance)
        return model.fit(X, y, offset=offset)

    return _loosest(fit, lambda model: poisson_deviance(y, model.predict(X, offset=offset)), target)


def with_pyfixest(problem: Problem, target: float) -> dict:
    """All is absorbed as fixed effects, except one level of race: it needs one regressor."""
    import pyfixest

    frame = _frame(problem)
    frame = frame[["events", "log_exposure"]].assign(**{name: frame[name].cat.codes for name in _FACTORS})
    frame["race_2"] = (frame["race"] == 1).astype(float)
    frame["race"] = frame["race"].where(frame["race"] != 1, 0)
    options = {"vcov": "iid", "fixef_rm": "none", "separation_check": [], "copy_data": False, "store_data": False}
    formula = "events ~ race_2 | " + " + ".join(_FACTORS)

    def fit(tolerance: float) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return pyfixest.fepois(formula, frame, offset="log_exposure", iwls_tol=tolerance, **options)

    return _loosest(fit, lambda model: float(np.squeeze(model.deviance)), target)
