"""Observed against fitted, row by row."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tablecombine.errors import InputError, suggest
from tablecombine.inference.prediction import check_mask

if TYPE_CHECKING:
    from tablecombine.fitting.fitted import Fitted

COLUMNS = ("observed", "fitted", "size", "pearson", "deviance")


def residuals(fit: Fitted, source: str | None = None, *, mask_below: float | None = None) -> pd.DataFrame:
    """See `Fit.residuals`."""
    fit.require_convergence()
    check_mask(mask_below)
    layout = fit.model.layout
    known = [observed.name for observed in layout.sources]
    if source is not None and source not in known:
        raise InputError(f"There is no source {source!r}.{suggest(source, known)}")
    frames = []
    for observed, mean in zip(layout.sources, fit.point.means, strict=True):
        if source not in (None, observed.name):
            continue
        table, likelihood, order = observed.input.table, observed.likelihood, observed.order
        labels = {name: np.array(c.levels, dtype=object)[c.codes[order]] for name, c in table.labels.items()}
        labels = {f"{name} (label)" if name in (*COLUMNS, "source", "row") else name: v for name, v in labels.items()}
        pearson, size = likelihood.pearson_residuals(mean), observed.size
        if likelihood.group is not None:
            size = likelihood.totals(likelihood.count)
        elif size is None:
            size = observed.weight_sums if layout.measure == "rate" else np.full(len(mean), np.nan)
        deviance = np.sign(pearson) * np.sqrt(np.maximum(likelihood.deviance(mean), 0))
        numbers = dict(zip(COLUMNS, (likelihood.count, likelihood.fitted(mean), size, pearson, deviance), strict=True))
        frame = pd.DataFrame({"source": observed.name, "row": np.asarray(table.lines[order]), **labels, **numbers})
        frames.append(frame.iloc[np.argsort(order)])
    stacked = pd.concat(frames, ignore_index=True)
    if mask_below is not None:
        hidden = (stacked["fitted"] < mask_below) | stacked["observed"].isna()
        stacked.loc[hidden, ["fitted", "pearson", "deviance"]] = np.nan
    return stacked[[*(name for name in stacked if name not in COLUMNS), *COLUMNS]]
