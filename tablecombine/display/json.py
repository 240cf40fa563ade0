"""Results as plain dictionaries and strict JSON."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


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


def attributes(result: object, *names: str) -> dict[str, Any]:
    """These attributes of a result, made plain."""
    return {name: plain(getattr(result, name)) for name in names}


def to_json(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False)
