"""From a whole table to what a publisher would print of it.

A whole table is a frame of dimensions, `count` and `exposure`, with ages in rising order. `band` is a coarser age.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import tablecombine as tc

SUPPRESSED = (1, 9)


def grid(**levels: Sequence) -> pd.DataFrame:
    return pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(index=False)


def bands(ages: Sequence[int], starts: Sequence[int], last: int | None = None) -> np.ndarray:
    """The label of each age's band. The oldest is open unless it has a `last` age."""
    ends = [*(start - 1 for start in starts[1:]), last]
    labels = [f"{a}+" if b is None else str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True)]
    return np.array(labels)[np.searchsorted(starts, ages, side="right") - 1]


def margin(cells: pd.DataFrame, table: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of a table such as "region band", and each cell's row. A final * suppresses counts of 1 to 9."""
    groups = cells.groupby(table.rstrip("*").split(), sort=False, as_index=False)
    rows = groups["count"].sum()
    rows["suppressed"] = rows["count"].between(*SUPPRESSED) & table.endswith("*")
    return rows, groups.ngroup().to_numpy()


def analysis(cells: pd.DataFrame, tables: Sequence[str], dimensions: dict, **options: object) -> tc.Analysis:
    """All that a user would have: the tables, and the exposure of each cell."""
    sources = []
    for table in tables:
        rows = margin(cells, table)[0].rename(columns={"band": "age"})
        rows["count"] = rows["count"].astype(int).astype(str).mask(rows.pop("suppressed"), "Suppressed")
        rule = {"suppressed": list(SUPPRESSED)} if table.endswith("*") else {}
        sources.append(tc.Source(rows, "count", name=table.rstrip("*"), study="register", **rule))
    population = tc.Population(cells[[*dimensions, "exposure"]], "exposure")
    return tc.Analysis(sources, dimensions, populations=[population], **options)
