"""Which solver suits a model."""

from __future__ import annotations

import numpy as np

from tablecombine.engine.linalg.base import Information
from tablecombine.engine.linalg.bordered import Bordered
from tablecombine.engine.linalg.dense import Symmetric


def new_matrix(order: int, local: np.ndarray | None) -> Information:
    """An empty matrix: bordered if some columns are local."""
    return Symmetric(order) if local is None else Bordered(local)


def empty_for(order: int) -> Information:
    """For factoring a penalty by itself."""
    return new_matrix(order, np.ones(order, dtype=bool) if order > 500 else None)
