"""Predictions of any margin, with errors and limits, and no number where the tables do not give one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.engine.families.links import Link
from tablecombine.errors import InputError
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import provider_of
from tablecombine.inference.providers import Predicted, Provider
from tablecombine.model.margins import Grid
from tablecombine.model.model import Model
from tablecombine.template.declared import STUDY, as_labels, is_number

NUMBERS = ("estimate", "se", "lower", "upper")


def quantile(level: float, df: float = float("inf")) -> float:
    """The multiplier of a standard error for two-sided limits: Student's if the dispersion was estimated."""
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"The confidence level must be between 0 and 1, such as 0.95, not {level!r}.")
    if np.isinf(df):
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(df, (1 + level) / 2))


def check_mask(mask_below: float | None) -> None:
    if mask_below is not None and (not is_number(mask_below) or mask_below < 0):
        raise InputError(f"mask_below must be a number of deaths, such as 10, not {mask_below!r}.")


def names(by: str | Sequence[str] | None) -> list[str]:
    """From a list of names, or one text with commas."""
    listed = [name.strip() for name in by.split(",")] if isinstance(by, str) else list(by or ())
    return list(dict.fromkeys(name for name in listed if name))


def conditions(where: Mapping[str, Any] | None) -> dict[str, tuple[str, ...]]:
    return {name: as_labels(value, f"where {name}") for name, value in (where or {}).items()}


def refuse_clashes(by: Sequence[str], results: Sequence[str]) -> None:
    for name in by:
        if name in results:
            raise InputError(f"by: {name!r} is also the name of a column of results. Rename it with `columns`.")


def wald_limits(link: Link, value: np.ndarray, eta: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value ± `reach`, formed on the link scale. A value of exactly 0 or 1 has no such scale, and uses its own."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spread = reach / link.inverse(eta, 1)
        lower, upper = (
            np.where(
                np.isfinite(eta) & (reach != 0),
                link.inverse(eta + sign * spread),
                np.clip(value + sign * reach, 0, link.most),
            )
            for sign in (-1, 1)
        )
    return lower, upper


def widened(wald: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The distance to a limit that allows for a normal error and for values with no events, from each one's own.

    They share one fall in the log-likelihood, which is quadratic in the first and linear in the second. `wald` is NaN
    where there is no such error, and `reach` is infinite where nothing bounds it.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        both = np.where((2 * reach > wald) & np.isfinite(reach), reach + wald**2 / (4 * reach), wald)
    return np.where(np.isnan(wald) & np.isfinite(reach), reach, both)


def label_frame(model: Model | Provider, grid: Grid) -> pd.DataFrame:
    """The `by` columns of all of a grid's rows."""
    attributes = model.layout.template.attributes
    columns = {name: pd.Index(attributes[name].levels).take(codes) for name, codes in grid.codes.items()}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(grid.rows)))


def across_studies(frames: Mapping[str, pd.DataFrame], by: Sequence[str]) -> pd.DataFrame:
    """One frame if every study gives the same answer and `by` does not ask for them; else all, with a study column."""
    first, *others = frames.values()
    numeric = [name for name in first if first[name].dtype.kind in "fb"]

    def same(other: pd.DataFrame) -> bool:
        ours, theirs = first[numeric].to_numpy(float), other[numeric].to_numpy(float)
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True)

    if STUDY not in by and all(map(same, others)):
        return first.reset_index(drop=True)
    return stacked(frames, by)


def stacked(frames: Mapping[str, pd.DataFrame], by: Sequence[str]) -> pd.DataFrame:
    """Each study's frame in turn, with a study column where `by` has it, or else first."""
    whole = pd.concat(frames.values(), ignore_index=True)
    studies = np.repeat(np.array(list(frames), dtype=object), [len(frame) for frame in frames.values()])
    whole.insert(list(by).index(STUDY) if STUDY in by else 0, STUDY, studies)
    return whole


def predictions(
    fit: Fitted | Provider,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    level: float = 0.95,
    measure: str | None = None,
    mask_below: float | None = None,
) -> pd.DataFrame:
    """The margin over `by` of the cells in `where`, with `measure, estimate, se, lower, upper, estimable`."""
    provider, listed = provider_of(fit), names(by)
    multiplier = quantile(level, provider.df)
    check_mask(mask_below)
    refuse_clashes(listed, (*NUMBERS, "measure", "estimable"))
    parts = provider.margins(listed, conditions(where), measure)
    if mask_below is not None and parts[0].margin.measure == "share":
        raise InputError("Shares have no expected counts to mask.")
    distinct = {part.margin: part for part in parts}
    made = {margin: _frame(provider, part, multiplier, mask_below) for margin, part in distinct.items()}
    return across_studies({part.study: made[part.margin] for part in parts}, listed)


def _frame(provider: Provider, part: Predicted, multiplier: float, mask_below: float | None) -> pd.DataFrame:
    margin, frame = part.margin, label_frame(provider, part.margin.grid)
    se = provider.errors([(part, sparse.eye_array(len(frame), format="csr"))])
    se[part.at_limit | np.isnan(part.value)] = np.nan
    frame["measure"], frame["estimate"], frame["se"] = margin.measure, part.value, se
    lower, upper = wald_limits(margin.link, part.value, part.eta, multiplier * se)
    if len(rows := np.flatnonzero(part.at_limit)):
        reach = provider.reach([(part, sparse.eye_array(len(frame), format="csr")[rows])], multiplier)
        if reach is not None:
            down, up = np.where(np.isfinite(reach) & reach.any(axis=0), reach, np.nan)
            lower[rows] = np.maximum(part.value[rows] - down, 0)
            upper[rows] = np.minimum(part.value[rows] + up, margin.link.most)
        if provider.no_errors is None:  # what the layout rules out is known exactly
            exact = rows[np.isinf(part.eta[rows]) & margin.impossible[rows]]
            lower[exact] = upper[exact] = 0
    frame["lower"], frame["upper"] = lower, upper
    frame["estimable"] = ~np.isnan(part.value)
    if provider.penalised:
        frame["by_prior"] = part.by_prior
    if mask_below is not None:
        events = part.value * (1.0 if margin.measure == "count" else margin.weight)
        frame["masked"] = (events < mask_below) & (margin.weight > 0)
        frame.loc[frame["masked"], list(NUMBERS)] = np.nan
    return frame[margin.grid.shown]


def as_xarray(frame: pd.DataFrame) -> Any:
    """A prediction as a Dataset, with one axis for each label column and the levels in their order."""
    import xarray

    labels = list(frame.columns[: frame.columns.get_loc("measure")])
    values, measure = frame.drop(columns=[*labels, "measure"]), {"measure": frame["measure"].iloc[0]}
    if not labels:
        return xarray.Dataset({name: ((), values[name].iloc[0]) for name in values}, attrs=measure)
    codes, levels = zip(*(pd.factorize(frame[name].to_numpy(dtype=object)) for name in labels), strict=True)
    arrays = {}
    for name in values:
        empty = False if values[name].dtype == bool else np.nan
        arrays[name] = (labels, np.full([len(own) for own in levels], empty))
        arrays[name][1][codes] = values[name]
    return xarray.Dataset(arrays, coords=dict(zip(labels, levels, strict=True)), attrs=measure)
