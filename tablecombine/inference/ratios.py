"""Ratios between two predictions, with Wald limits on the log scale.

Estimability is judged on the ratio itself: it can be determined where neither prediction is.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.solve.rank import column_ranges
from tablecombine.errors import InputError, suggest
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import prediction
from tablecombine.inference.estimable import limit_signs, moves_along
from tablecombine.model.margins import Grid, Margin, checked_measure, split_study
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout

_RESULTS = ("measure", "estimate", "se", "lower", "upper", "p", "estimable", "by_prior")
Where = Mapping[str, Any]


def lower_tail(z: np.ndarray, df: float) -> np.ndarray:
    """Of the normal distribution, or of Student's if the dispersion was estimated."""
    from scipy.special import ndtr, stdtr

    return np.asarray(ndtr(z) if np.isinf(df) else stdtr(df, z))


@dataclass(frozen=True, eq=False)
class _Side:
    """Some rows of a prediction, as logs or as log odds."""

    margin: Margin
    rows: np.ndarray
    odds: bool

    def at(self, beta: np.ndarray, sign: float) -> tuple[np.ndarray, Jacobian]:
        link, eta = self.margin.link, self.margin.on_link_scale(beta)[self.rows]
        with np.errstate(all="ignore"):
            if link == "log" or (link == "logit" and self.odds):
                value, slope = eta, np.ones(len(eta))
            elif link == "logit":
                value, slope = -np.logaddexp(0, -eta), 1 / (1 + np.exp(eta))
            else:
                hazard = np.exp(eta)
                value = np.log(-np.expm1(-hazard)) + (hazard if self.odds else 0)
                slope = hazard / (-np.expm1(-hazard) if self.odds else np.expm1(hazard))
        slope = np.where(np.isfinite(slope), sign * slope, 0.0)
        shape = len(eta), len(self.margin.weight)
        chosen = sparse.csr_array((slope, self.rows, np.arange(len(eta) + 1)), shape=shape)
        return np.where(self.margin.undefined[self.rows], np.nan, value), self.margin.gradient(beta).combine(chosen)


def ratio(
    fit: Fitted,
    a: Where,
    b: Where,
    by: str | Sequence[str] | None = None,
    where: Where | None = None,
    *,
    kind: str | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """The prediction for the cells in `a` over that for the cells in `b`, within each level of `by`.

    `kind` is "rate", "risk", "odds" or "count"; by default it follows what the model predicts. The columns are `by`,
    then `measure, estimate, se, lower, upper, p, estimable`. A ratio of 0 or infinity has no limits.
    """
    fit._errors("a ratio")
    model, listed = fit.model, prediction.names(by)
    multiplier = prediction.quantile(level, fit.estimate.dispersion_df)
    kind, measure = _measure(model.layout, kind)
    sides, common = _conditions(a, b, where, listed)
    outcome = model.layout.outcome if measure == "share" else ()
    for name in outcome:
        if any(name in side for side in sides) and any(len(side.get(name, ())) != 1 for side in sides):
            raise InputError(f"ratio: give one level of the outcome {name} on both sides, or put it in `where`.")
    studies, inner, common = split_study(model.layout, listed, common)
    grids, own = [], []
    for side in sides:
        chosen, _, cells = split_study(model.layout, [], side)
        if STUDY in side and len(chosen) != 1:
            raise InputError("ratio: studies are never summed, so a side can name only one.")
        own.append(chosen[0] if STUDY in side else None)
        grids.append(Grid.of(model.layout, inner, common | cells, measure))
    keys = [name for name in dict.fromkeys([*inner, *outcome]) if name not in sides[0]]
    rows = _paired(grids, keys)
    labels = prediction.label_frame(model, grids[0])[keys].iloc[rows[0]].reset_index(drop=True)
    frames, done = {}, {}
    for study in studies:
        pair = [mine or study for mine in own]
        if (surfaces := tuple(map(model.surface, pair))) not in done:
            margins = [Margin(model, name, grid, measure) for name, grid in zip(pair, grids, strict=True)]
            top, bottom = (_Side(margin, kept, kind == "odds") for margin, kept in zip(margins, rows, strict=True))
            done[surfaces] = _estimates(fit, top, bottom, multiplier)
        frames[study] = labels.assign(measure=f"{kind} ratio", **done[surfaces])
    return prediction.across_studies(frames, listed)


def _measure(layout: Layout, kind: str | None) -> tuple[str, str]:
    """The kind of ratio, and the measure of the predictions in it."""
    kind = kind or {"probability": "risk", "share": "risk"}.get(layout.measure, layout.measure)
    chance = "share" if layout.outcome and layout.measure != "probability" else "probability"
    measures = {"rate": "rate", "risk": chance, "odds": chance, "count": "count"}
    if kind not in measures:
        raise InputError(f"ratio: kind cannot be {kind!r}.{suggest(str(kind), measures)}")
    try:
        return kind, checked_measure(layout, measures[kind])
    except InputError:
        raise InputError(f"ratio: this model predicts a {layout.measure}, so it has no {kind} ratio.") from None


def _conditions(
    a: Where, b: Where, where: Where | None, by: Sequence[str]
) -> tuple[list[dict[str, tuple[str, ...]]], dict[str, tuple[str, ...]]]:
    if not all(isinstance(side, Mapping) for side in (a, b)) or not (a or b):
        raise InputError("ratio: give each side as names and levels, such as {'sex': 'male'} and {'sex': 'female'}.")
    for name in (*a, *b):
        if name in by or name in (where or {}):
            raise InputError(f"ratio: {name} is what a side is chosen by, so it cannot also be in `by` or `where`.")
    for name in by:
        if name in _RESULTS:
            raise InputError(f"by: {name!r} is also the name of a column of results. Rename it with `columns`.")
    return [prediction.conditions(a), prediction.conditions(b)], prediction.conditions(where)


def _paired(grids: Sequence[Grid], keys: Sequence[str]) -> list[np.ndarray]:
    """The rows of each grid whose labels the other has too."""
    frames = []
    for grid in grids:
        shown = np.flatnonzero(grid.shown)
        columns = {f"key {i}": grid.codes[name][shown] for i, name in enumerate(keys)}
        frames.append(pd.DataFrame({"row": shown, "all": 0, **columns}))
    both = frames[0].merge(frames[1], on=list(frames[0].columns[1:]))
    if both.empty or both["row_x"].duplicated().any() or both["row_y"].duplicated().any():
        raise InputError("ratio: the rows of the two sides do not pair up. They need the same levels of `by`.")
    return [both["row_x"].to_numpy(), both["row_y"].to_numpy()]


def _difference(top: _Side, bottom: _Side, beta: np.ndarray) -> tuple[np.ndarray, Jacobian]:
    (above, rising), (below, falling) = top.at(beta, 1.0), bottom.at(beta, -1.0)
    with np.errstate(invalid="ignore"):
        return above - below, Jacobian((*rising.panels, *falling.panels), np.ones(len(above)), len(beta))


def _estimates(fit: Fitted, top: _Side, bottom: _Side, multiplier: float) -> dict[str, np.ndarray]:
    found, ranges = fit.estimate, column_ranges(fit.model.problem)
    log, gradient = _difference(top, bottom, found.beta)
    spread = np.sqrt(np.maximum(fit._errors("a ratio").variances(gradient), 0))
    by_prior = np.zeros(len(log), dtype=bool)
    if found.unobserved.basis.size:
        generic = _difference(top, bottom, found.generic_point)[1]
        by_prior = moves_along(generic.times, found.unobserved, ranges)
        undetermined = moves_along(generic.times, found.undetermined, ranges)
    else:
        undetermined = by_prior
    if found.limits is not None:
        signs = limit_signs(gradient.times, found.limits, ranges)
        log = np.select([signs == 0, signs > 0, signs < 0], [log, np.inf, -np.inf], np.nan) + 0 * np.arctan(log)
        for side in (top, bottom) if top.margin.link != "log" else ():
            # Near a probability of one the gradient dies away, and would pass for certainty.
            own = limit_signs(side.margin.gradient(found.beta).take(side.rows).times, found.limits, ranges)
            if not side.odds or side.margin.link == "cloglog":
                spread[own > 0], log[np.isnan(own)] = np.nan, np.nan
    log[undetermined] = np.nan
    spread[~np.isfinite(log)] = np.nan
    with np.errstate(all="ignore"):
        estimate, lower, upper = np.exp([log, log - multiplier * spread, log + multiplier * spread])
        p = 2 * lower_tail(-np.abs(log) / np.where(spread > 1e-12, spread, np.nan), found.dispersion_df)
    columns = {"estimate": estimate, "se": estimate * spread, "lower": lower, "upper": upper, "p": p}
    columns["estimable"] = ~np.isnan(log)
    if found.unobserved.basis.shape != found.undetermined.basis.shape:
        columns["by_prior"] = by_prior & ~np.isnan(log)
    return columns
