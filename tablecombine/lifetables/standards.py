"""Standard populations: three published ones, and a user's own."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.bands import band_limits
from tablecombine.tables.core.foreign import as_frame
from tablecombine.tables.core.spec import Population
from tablecombine.tables.core.table import Field

_FIVES = tuple(range(5, 105, 5))
# The age at which each band starts, and its weight. The last band is open.
# fmt: off
PUBLISHED = {
    # Eurostat (2013), Revision of the European Standard Population. Its bands from 90 up are joined.
    "esp2013": ((0, 1, *_FIVES[:18]), (1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500,
                                       6000, 5500, 5000, 4000, 2500, 1500, 1000)),
    # The 2000 United States standard million, of the National Center for Health Statistics, in SEER's 19 bands.
    "us2000": ((0, 1, *_FIVES[:17]), (13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118,
                                      62716, 48454, 38793, 34264, 31773, 26999, 17842, 15508)),
    # Ahmad and others (2001), Age standardization of rates: a new WHO standard. As rounded, they sum to 100,035.
    "who2000": ((0, *_FIVES), (8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720, 2960, 2210,
                               1520, 910, 440, 150, 40, 5)),
}
# fmt: on


def standard_weights(standard: Any) -> tuple[np.ndarray, np.ndarray]:
    """The bands' limits (bands × 2), youngest first and with no gap, and their weights."""
    if isinstance(standard, str) and standard.lower() in PUBLISHED:
        starts, published = PUBLISHED[standard.lower()]
        return np.column_stack([starts, [*starts[1:], np.inf]]), np.array(published, dtype=float)
    from tablecombine.tables.read import open_table, tidy

    standard = as_frame(standard)
    if isinstance(standard, Mapping | pd.Series):
        standard = pd.DataFrame([(str(band), weight) for band, weight in standard.items()], columns=["age", "weight"])
    named = isinstance(standard, str | os.PathLike)
    if not (Path(standard).is_file() if named else isinstance(standard, pd.DataFrame)):
        raise InputError(
            f"standard: {os.fspath(standard) if named else standard!r} is neither a file nor one of "
            f"{listing(PUBLISHED)}. Your own standard needs the columns age and weight."
        )
    table = tidy(open_table(Population(standard, "weight"), "standard"), {"age": Field(interval=True)})
    if "age" not in table.labels:
        raise InputError(f"{table.origin}: a standard population needs the columns age and weight.")
    if np.isnan(table.count).any():
        raise InputError(f"{table.place(int(np.isnan(table.count).argmax()))}: the weight is missing.")
    limits = np.array([band_limits(label) for label in table.labels["age"].levels])[table.labels["age"].codes]
    order = np.argsort(limits[:, 0])
    for before, row in zip(order, order[1:], strict=False):
        if limits[before, 1] != limits[row, 0]:
            raise InputError(f"{table.place(row)}: this band does not start where the one before it ends.")
    return limits[order], table.count[order]
