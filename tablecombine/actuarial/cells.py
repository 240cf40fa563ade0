"""One table whose rows are single cells of a cross-classification, read with every check that a source gets."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tablecombine.api.analysis import Analysis
from tablecombine.errors import InputError, listing
from tablecombine.tables.core.spec import Source
from tablecombine.tables.core.table import Field
from tablecombine.tables.read import open_table, tidy
from tablecombine.template.declared import STUDY

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells that have a count and some exposure. `frame` has the factors' labels as text, `count` and `size`."""

    origin: str
    frame: pd.DataFrame
    factors: tuple[str, ...]
    size_key: str  # "exposure" or "trials"
    notes: tuple[str, ...]

    @property
    def count(self) -> np.ndarray:
        return self.frame["count"].to_numpy()

    @property
    def size(self) -> np.ndarray:
        return self.frame["size"].to_numpy()

    def levels(self, factor: str) -> list[str]:
        """In order of first appearance."""
        return list(self.frame[factor].unique())

    def codes(self, factor: str) -> np.ndarray:
        return pd.factorize(self.frame[factor])[0]

    def take(self, rows: np.ndarray) -> Cells:
        return replace(self, frame=self.frame[rows].reset_index(drop=True))

    def names(self, rows: np.ndarray) -> list[str]:
        """Such as `age=40-54, city=Vejle`."""
        labels = self.frame.loc[rows, list(self.factors)].itertuples(index=False, name=None)
        return [", ".join(map("{}={}".format, self.factors, each)) for each in labels]

    def source(self, name: str = "table", without: Sequence[str] = ()) -> Source:
        """The cells as a study of their own."""
        size: dict[str, Any] = {self.size_key: "size"}
        frame = self.frame.drop(columns=list(without))
        return Source(frame, "count", name=name, study=name, check_totals=False, **size)

    def analysis(self) -> Analysis:
        return Analysis([self.source()], {factor: self.levels(factor) for factor in self.factors})


def read_cells(source: Source, factors: Sequence[str], reserved: Iterable[str]) -> Cells:
    """Sum the table over its other columns. No factor may have one of the `reserved` names."""
    for key in ("outcome", "dispersion", "duplicates", "likelihood_weight"):
        if getattr(source, key) != getattr(Source, key):
            raise InputError(f"`{key}` does not apply to this method. `fit` takes it.")
    raw = open_table(source, "the table")
    for name in factors:
        if name in (STUDY, "count", "size", *reserved) or "`" in name:
            raise InputError(f"{raw.origin}: a factor cannot be called {name!r} here. Rename that column.")
        if factors.count(name) > 1:
            raise InputError(f"The factor {name!r} is named twice.")
    raw.require((*factors, *source.where))
    table = tidy(raw, {name: Field() for name in factors})
    if table.size is None:
        raise InputError(f"{raw.origin}: say which column holds the exposure or the trials.")
    if table.bounds is not None or table.pool is not None:
        raise InputError(f"{raw.origin}: some counts are suppressed. This method needs them all; `fit` does not.")
    used = np.isfinite(table.count) & (table.size > 0)
    if not table.count[used].any():
        raise InputError(f"{raw.origin}: the table has no events.")
    labels = {name: np.array(each.levels, dtype=object)[each.codes] for name, each in table.labels.items()}
    for name in factors:
        if name not in labels or len(set(labels[name][used])) < 2:
            raise InputError(f"{raw.origin}: {name!r} needs at least two levels with data.")
    frame = pd.DataFrame({**labels, "count": table.count, "size": table.size}).astype({"count": float, "size": float})
    notes = list(table.notes)
    if not used.all():
        notes.append(f"Rows with a blank count or no exposure are left out: {listing(np.asarray(table.lines)[~used])}.")
    size_key = "trials" if source.trials else "exposure"
    return Cells(raw.origin, frame, tuple(factors), size_key, tuple(notes)).take(used)
