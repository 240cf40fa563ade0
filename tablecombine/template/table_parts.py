"""Some rows of a tidy table, as a table."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from tablecombine.tables.core.table import Labels, Table


def some_rows(table: Table, rows: np.ndarray, without: Collection[str] = ()) -> Table:
    """These rows, without some dimensions' labels. A pool that loses a member is dissolved."""
    arrays = {name: getattr(table, name) for name in ("lines", "count", "size", "bounds", "pool", "parts")}
    if table.pool is not None:
        arrays["pool"] = np.where(np.isin(table.pool, np.delete(table.pool, rows)), -1, table.pool)
    taken: dict[str, Any] = {name: None if array is None else array[rows] for name, array in arrays.items()}
    labels = {name: _used(column, rows) for name, column in table.labels.items() if name not in without}
    return replace(table, labels=labels, **taken)


def _used(column: Labels, rows: np.ndarray) -> Labels:
    codes = column.codes[rows]
    used = np.bincount(codes, minlength=len(column.levels)) > 0
    levels = tuple(level for level, kept in zip(column.levels, used, strict=True) if kept)
    return Labels((np.cumsum(used) - 1).astype(codes.dtype)[codes], levels, column.column)
