"""Predictions of any margin, with delta-method errors, and no number where the tables do not give one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.objective.cell_means import inverse_link
from tablecombine.engine.solve.rank import column_ranges
from tablecombine.errors import InputError
from tablecombine.fitting.estimation import Estimate
from tablecombine.inference.estimable import holds_open_cells, limit_signs, moves_along
from tablecombine.model.margins import Grid, Margin, checked_measure, split_study
from tablecombine.model.model import Model
from tablecombine.template.declared import STUDY, as_labels, is_number

NUMBERS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True, eq=False)
class Predicted:
    """One study's margin at the estimate. Arrays have one entry for each row of `margin.grid`."""

    study: str
    margin: Margin
    value: np.ndarray  # NaN where not estimable
    gradient: Jacobian  # on the link scale, which is `margin.link`
    at_limit: np.ndarray  # exactly 0 or 1, with no Wald error
    by_prior: np.ndarray  # determined only with the help of a prior or penalty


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


def predicted(
    model: Model, found: Estimate, by: Sequence[str], where: Mapping[str, tuple[str, ...]], measure: str | None = None
) -> list[Predicted]:
    """One entry for each study asked for. Studies that share their cells and weights share their arrays."""
    layout = model.layout
    measure = checked_measure(layout, measure)
    studies, by, where = split_study(layout, by, where)
    grid = Grid.of(layout, by, where, measure)
    done: dict[object, Predicted] = {}
    results = []
    for study in studies:
        surface = model.surface(study)
        if surface not in done:
            done[surface] = _at_estimate(model, found, study, Margin(model, study, grid, measure))
        results.append(replace(done[surface], study=study))
    return results


def _at_estimate(model: Model, found: Estimate, study: str, margin: Margin) -> Predicted:
    value, gradient = margin.value(found.beta), margin.gradient(found.beta)
    unknown, by_prior = margin.undefined.copy(), np.zeros(len(value), dtype=bool)
    at_limit = (value == 0) | ((margin.link != "log") & np.isposinf(margin.on_link_scale(found.beta)))
    if found.unobserved.basis.size:
        ranges, generic = column_ranges(model.problem), margin.gradient(found.generic_point)
        by_prior = moves_along(generic.times, found.unobserved, ranges)
        unknown |= moves_along(generic.times, found.undetermined, ranges)
    if found.limits is not None:
        signs = limit_signs(gradient.times, found.limits, column_ranges(model.problem))
        unknown |= holds_open_cells(margin, found.beta, found.limits, column_ranges(model.problem))
        unknown |= np.isnan(signs) | ((signs > 0) & (margin.link == "log"))
        value, at_limit = np.where(signs != 0, 1.0 * (signs > 0), value), at_limit | (signs != 0)
    return Predicted(
        study, margin, np.where(unknown, np.nan, value), gradient, at_limit & ~unknown, by_prior & ~unknown
    )


def label_frame(model: Model, grid: Grid) -> pd.DataFrame:
    """The `by` columns of all of a grid's rows."""
    attributes = model.layout.template.attributes
    columns = {name: np.array(attributes[name].levels, dtype=object)[codes] for name, codes in grid.codes.items()}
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
    stacked = pd.concat(frames.values(), ignore_index=True)
    studies = np.repeat(np.array(list(frames), dtype=object), [len(frame) for frame in frames.values()])
    stacked.insert(list(by).index(STUDY) if STUDY in by else 0, STUDY, studies)
    return stacked


def predict(
    model: Model,
    found: Estimate,
    by: Sequence[str],
    where: Mapping[str, tuple[str, ...]],
    level: float,
    measure: str | None,
    mask_below: float | None,
) -> pd.DataFrame:
    multiplier = quantile(level, found.dispersion_df)
    check_mask(mask_below)
    for name in by:
        if name in (*NUMBERS, "measure", "estimable"):
            raise InputError(f"by: {name!r} is also the name of a column of results. Rename it with `columns`.")
    frames = {}
    for part in predicted(model, found, by, where, measure):
        margin, frame = part.margin, label_frame(model, part.margin.grid)
        eta, spread = margin.on_link_scale(found.beta), np.full(len(frame), np.nan)
        if found.covariance is not None:
            spread = np.sqrt(np.maximum(found.covariance.variances(part.gradient), 0))
        spread[part.at_limit | np.isnan(part.value)] = np.nan
        frame["measure"], frame["estimate"] = margin.measure, part.value
        frame["se"] = spread * inverse_link(margin.link, eta, 1)
        frame["lower"] = inverse_link(margin.link, eta - multiplier * spread)
        frame["upper"] = inverse_link(margin.link, eta + multiplier * spread)
        frame["estimable"] = ~np.isnan(part.value)
        if found.unobserved.basis.shape != found.undetermined.basis.shape:
            frame["by_prior"] = part.by_prior
        if mask_below is not None:
            if margin.measure == "share":
                raise InputError("Shares have no expected counts to mask.")
            events = part.value * (1.0 if margin.measure == "count" else margin.weight)
            frame["masked"] = (events < mask_below) & (margin.weight > 0)
            frame.loc[frame["masked"], list(NUMBERS)] = np.nan
        frames[part.study] = frame[margin.grid.shown]
    return across_studies(frames, by)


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
