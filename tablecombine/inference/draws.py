"""Seeded draws from the fitted distribution of the coefficients, and of any prediction."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tablecombine.engine.arrays import memory
from tablecombine.engine.objective.cell_means import inverse_link, link
from tablecombine.errors import InputError
from tablecombine.inference import prediction
from tablecombine.template.declared import STUDY

if TYPE_CHECKING:
    from tablecombine.fitting.fitted import Fitted

_AT_ONCE = 4_000_000  # draws × rows


def draws(
    fit: Fitted,
    n: int,
    seed: int = 0,
    *,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    measure: str | None = None,
) -> pd.DataFrame:
    """One row a draw, and one column a coefficient; or with `by`, `where` or `measure`, a column a row of `predict`.

    Draws are normal on the link scale (Student's t if the dispersion was estimated), so their percentiles are the
    limits of `predict`. Calls with one seed share their draws, row by row. What is not estimable is NaN.
    """
    for name, value, least in (("n", n, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    covariance, found = fit._errors("draws"), fit.estimate
    memory.require(3.0 * n * fit.n_parameters, f"{n:,} draws of {fit.n_parameters:,} coefficients", "Ask for fewer.")
    normal, scale = np.random.default_rng(seed).spawn(2)
    changes, index = covariance.draws(normal, n), pd.RangeIndex(n, name="draw")
    if math.isfinite(found.dispersion_df):
        changes *= np.sqrt(found.dispersion_df / scale.chisquare(found.dispersion_df, (n, 1)))
    if by is None and where is None and measure is None:
        return pd.DataFrame(np.where(fit._known, found.beta + changes, np.nan), index, list(fit.model.design.columns))
    listed = prediction.names(by)
    parts = prediction.predicted(fit.model, found, listed, prediction.conditions(where), measure)
    grid = parts[0].margin.grid
    count = len(parts) * len(grid.rows)
    memory.require(3.0 * n * count, f"{n:,} draws of {count:,} predictions", "Ask for fewer, or use `where`.")
    values = [_values(part, changes)[grid.shown] for part in parts]
    labels = prediction.label_frame(fit.model, grid)[grid.shown]
    if STUDY not in listed and all(np.allclose(values[0], own, rtol=1e-9, atol=0, equal_nan=True) for own in values):
        values = values[:1]
    else:
        labels = pd.concat([labels] * len(parts), ignore_index=True)
        studies = np.repeat([part.study for part in parts], len(values[0]))
        labels.insert(listed.index(STUDY) if STUDY in listed else 0, STUDY, studies)
    return pd.DataFrame(np.concatenate(values).T, index, _columns(labels, parts[0].margin.measure))


def _values(part: prediction.Predicted, changes: np.ndarray) -> np.ndarray:
    """Rows × draws. A value at its limit stays there."""
    margin, value = part.margin, part.value[:, None]
    fixed, step = part.at_limit[:, None] | np.isnan(value), max(1, _AT_ONCE // len(value))
    shifts = np.hstack([part.gradient.times(changes[i : i + step].T) for i in range(0, len(changes), step)])
    drawn = np.where(fixed, value, inverse_link(margin.link, link(margin.link, value) + shifts))
    if (group := margin.grid.group) is None:
        return drawn
    # Where all of a total's shares are known, they move on the log scale and are rescaled, so that they sum to one.
    moved = value * inverse_link("log", np.where(fixed, 0, (1 - value) * shifts))
    totals = np.zeros((group.max() + 1, len(changes)))
    np.add.at(totals, group, moved)
    return np.divide(moved, totals[group], out=drawn, where=totals[group] > 0)


def _columns(labels: pd.DataFrame, measure: str) -> pd.Index:
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    return pd.Index(labels.iloc[:, 0]) if labels.shape[1] else pd.Index([measure])
