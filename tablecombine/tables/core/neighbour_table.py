"""Which places adjoin, as read from a table of pairs or from shapes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class NeighbourTable:
    origin: str
    dimension: str  # or a grouping
    levels: tuple[str, ...]  # every place that the file names, islands included
    pairs: np.ndarray  # (n, 2) positions in `levels`, in either order or both
    shapes: dict[str, Any] | None = None  # each place's GeoJSON geometry, if the file has shapes
    notes: tuple[str, ...] = ()
