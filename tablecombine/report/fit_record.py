"""Results as plain dictionaries and strict JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from tablecombine.api.fit import Fit

_SCALARS = (
    *("formula", "converged", "deviance", "pearson", "df_resid", "pearson_df", "rank", "n_parameters"),
    *("n_observations", "n_cells", "log_likelihood", "effective_parameters", "aic", "dispersion"),
)


def plain(value: Any) -> Any:
    """Frames become lists of rows, NumPy's types Python's, and what is not a finite number None."""
    if isinstance(value, pd.DataFrame):
        return plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return plain(value._asdict()) if hasattr(value, "_asdict") else [plain(item) for item in value]
    return None if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)) else value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False)


def to_dict(fit: Fit) -> dict[str, Any]:
    """What `fit --json` prints."""
    record = {name: getattr(fit, name) for name in _SCALARS}
    record |= {"measure": fit.model.layout.measure, "iterations": fit.estimate.iterations}
    record |= {name: getattr(fit, name) for name in ("coefficients", "sources", "smooths", "warnings", "notes")}
    return dict(plain(record))
