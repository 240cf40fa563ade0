"""Seeded draws from the fitted distribution of the coefficients, and of any prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.engine.arrays import memory
from tablecombine.errors import InputError, require_whole
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import prediction
from tablecombine.inference.coefficients import Coefficients, provider_of
from tablecombine.inference.providers import Provider
from tablecombine.template.declared import STUDY


def draws(
    fit: Fitted | Provider,
    n: int,
    seed: int = 0,
    *,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    measure: str | None = None,
) -> pd.DataFrame:
    """See `Fit.draws`."""
    require_whole(1, n=n)
    require_whole(0, seed=seed)
    provider, index = provider_of(fit), pd.RangeIndex(n, name="draw")
    if provider.no_errors is not None:
        raise InputError(f"Cannot give draws. {provider.no_errors}")
    if by is None and where is None and measure is None:
        if not isinstance(fit, Fitted):
            raise InputError("This fit draws predictions, and not coefficients. Say which, with `by` or `where`.")
        changes = Coefficients(fit.model, fit.estimate).changes(seed, n)
        drawn = np.where(fit.known, fit.estimate.beta + changes, np.nan)
        return pd.DataFrame(drawn, index, list(fit.model.design.columns))
    listed = prediction.names(by)
    parts = provider.margins(listed, prediction.conditions(where), measure)
    grid = parts[0].margin.grid
    count = len(parts) * len(grid.rows)
    memory.require(3.0 * n * count, f"{n:,} draws of {count:,} predictions", "Ask for fewer, or use `where`.")
    values = [own[grid.shown] for own in provider.draws(parts, seed, n)]
    labels = prediction.label_frame(provider, grid)[grid.shown]
    if STUDY not in listed and all(np.allclose(values[0], own, rtol=1e-9, atol=0, equal_nan=True) for own in values):
        values = values[:1]
    else:
        labels = prediction.stacked({part.study: labels for part in parts}, listed)
    return pd.DataFrame(np.concatenate(values).T, index, column_index(labels, parts[0].margin.measure))


def column_index(labels: pd.DataFrame, measure: str) -> pd.Index:
    """A column for each row of labels. A grand total has none, and is named for its measure."""
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    return pd.Index(labels.iloc[:, 0]) if labels.shape[1] else pd.Index([measure])
