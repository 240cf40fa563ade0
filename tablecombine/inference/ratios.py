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

from tablecombine.engine.families.links import CLOGLOG, LOGIT
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.errors import InputError, suggest
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import prediction
from tablecombine.inference.coefficients import Coefficients, provider_of
from tablecombine.inference.estimable import limit_signs
from tablecombine.inference.providers import Predicted, Provider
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

    part: Predicted
    rows: np.ndarray
    odds: bool

    def logs(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From all rows' values on the link scale: these rows' logs, and their slopes on that scale."""
        link, eta = self.part.margin.link, eta[self.rows]
        with np.errstate(all="ignore"):
            if link.for_rates or (link == LOGIT and self.odds):
                value, slope = eta, np.ones(len(eta))
            elif link == LOGIT:
                value, slope = -np.logaddexp(0, -eta), 1 / (1 + np.exp(eta))
            else:
                hazard = np.exp(eta)
                value = np.log(-np.expm1(-hazard)) + (hazard if self.odds else 0)
                slope = hazard / (-np.expm1(-hazard) if self.odds else np.expm1(hazard))
        return value, slope

    def chosen(self, slopes: np.ndarray) -> sparse.csr_array:
        """These rows × all rows, with one slope in each."""
        entries = np.where(np.isfinite(slopes), slopes, 0.0), self.rows, np.arange(len(self.rows) + 1)
        return sparse.csr_array(entries, shape=(len(self.rows), len(self.part.value)))

    def slopes(self) -> sparse.csr_array:
        """Of these rows' logs with respect to all rows' values."""
        with np.errstate(all="ignore"):
            return self.chosen(self.logs(self.part.eta)[1] / self.part.slope[self.rows])

    def gradient(self, beta: np.ndarray, sign: float) -> Jacobian:
        margin = self.part.margin
        assert isinstance(margin, Margin)
        return margin.gradient(beta).combine(self.chosen(sign * self.logs(margin.on_link_scale(beta))[1]))


def ratio(
    fit: Fitted | Provider,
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
    then `measure, estimate, se, lower, upper, p, estimable`. A ratio of 0 or infinity has a likelihood limit on its
    other side, and no `se` or `p`.
    """
    provider, listed = provider_of(fit), prediction.names(by)
    if provider.no_errors is not None:
        raise InputError(f"Cannot give a ratio. {provider.no_errors}")
    layout, multiplier = provider.layout, prediction.quantile(level, provider.df)
    kind, measure = _measure(layout, kind)
    sides, common = _conditions(a, b, where, listed)
    outcome = layout.outcome if measure == "share" else ()
    for name in outcome:
        if any(name in side for side in sides) and any(len(side.get(name, ())) != 1 for side in sides):
            raise InputError(f"ratio: give one level of the outcome {name} on both sides, or put it in `where`.")
    studies, inner, common = split_study(layout, listed, common)
    grids, own = [], []
    for side in sides:
        chosen, _, cells = split_study(layout, [], side)
        if STUDY in side and len(chosen) != 1:
            raise InputError("ratio: studies are never summed, so a side can name only one.")
        own.append(chosen[0] if STUDY in side else None)
        grids.append(Grid.of(layout, inner, common | cells, measure))
    keys = [name for name in dict.fromkeys([*inner, *outcome]) if name not in sides[0]]
    rows = _paired(grids, keys)
    labels = prediction.label_frame(provider, grids[0])[keys].iloc[rows[0]].reset_index(drop=True)
    frames, done = {}, {}
    for study in studies:
        pair = [mine or study for mine in own]
        if (kinds := tuple(map(provider.kind_of, pair))) not in done:
            parts = [provider.margin(name, grid, measure) for name, grid in zip(pair, grids, strict=True)]
            top, bottom = (_Side(part, kept, kind == "odds") for part, kept in zip(parts, rows, strict=True))
            done[kinds] = _estimates(provider, top, bottom, multiplier)
        frames[study] = labels.assign(measure=f"{kind} ratio", **done[kinds])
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
    prediction.refuse_clashes(by, _RESULTS)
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


def _estimates(provider: Provider, top: _Side, bottom: _Side, multiplier: float) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        log = top.logs(top.part.eta)[0] - bottom.logs(bottom.part.eta)[0]
    spread = provider.errors([(top.part, top.slopes()), (bottom.part, -bottom.slopes())])
    by_prior = top.part.by_prior[top.rows] | bottom.part.by_prior[bottom.rows]
    if isinstance(provider, Coefficients):
        log, own = _judged(provider, top, bottom, log, spread)
        by_prior = own if type(provider) is Coefficients else own | by_prior  # another prior may hold either side
    else:
        log[np.isnan(spread)] = np.nan
    spread[~np.isfinite(log)] = np.nan
    with np.errstate(all="ignore"):
        estimate, lower, upper = np.exp([log, log - multiplier * spread, log + multiplier * spread])
        p = 2 * lower_tail(-np.abs(log) / np.where(spread > 1e-12, spread, np.nan), provider.df)
    if isinstance(provider, Coefficients):
        lower, upper = _at_limits(provider, top, bottom, log, np.array([lower, upper]), multiplier)
    columns = {"estimate": estimate, "se": estimate * spread, "lower": lower, "upper": upper, "p": p}
    columns["estimable"] = ~np.isnan(log)
    return columns | ({"by_prior": by_prior & ~np.isnan(log)} if provider.penalised else {})


def _at_limits(
    provider: Coefficients, top: _Side, bottom: _Side, log: np.ndarray, limits: np.ndarray, multiplier: float
) -> np.ndarray:
    """The limits, with likelihood ones for the ratios in which one side has no events, or no survivors."""
    for side, other, power in ((top, bottom, 1), (bottom, top, -1)):
        value, divisor = side.part.value[side.rows], other.logs(other.part.eta)[0]
        alone = side.part.at_limit[side.rows] & ~other.part.at_limit[other.rows] & ~np.isnan(log)
        for extreme in (0, 1):
            if not len(rows := np.flatnonzero(alone & (value == extreme))):
                continue
            # At a probability of one, the odds are the inverse of what has vanished; the risk hardly depends on it.
            over = other.gradient(provider.found.beta, 1.0 - 2 * extreme).take(rows)
            terms = [(side.part, side.chosen(np.ones(len(value)))[rows])]
            reach = provider.reach(terms, multiplier, over=None if extreme and not side.odds else over)
            if reach is None:
                continue
            moved = reach[1 - extreme]
            moved = np.where((moved > 0) & np.isfinite(moved), moved, np.nan)
            with np.errstate(divide="ignore", invalid="ignore"):
                if not side.part.margin.link.for_rates:
                    moved = np.minimum(moved, 1)
                if side.odds:
                    moved = moved / (1 - moved)
                if not extreme:
                    ends = np.array([0 * moved, moved])
                elif side.odds:
                    ends = np.array([1 / moved, np.inf + moved])
                else:
                    wald = multiplier * provider.errors([(other.part, other.slopes()[rows])])
                    ends = np.exp([-prediction.widened(wald, -np.log1p(-moved)), wald + 0 * moved])
                limits[:, rows] = ((ends / np.exp(divisor[rows])) ** power)[::power]
    return limits


def _judged(
    provider: Coefficients, top: _Side, bottom: _Side, log: np.ndarray, spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log ratios that the tables determine, and which rest on a prior. Errors that mean nothing are removed."""

    def gradient(beta: np.ndarray) -> Jacobian:
        panels = (*top.gradient(beta, 1.0).panels, *bottom.gradient(beta, -1.0).panels)
        return Jacobian(panels, np.ones(len(log)), len(beta))

    found, ranges = provider.found, provider.model.problem.column_ranges
    by_prior, undetermined = provider.unseen(gradient, len(log))
    if found.limits is not None:
        signs = limit_signs(gradient(found.beta).times, found.limits, ranges)
        log = np.select([signs == 0, signs > 0, signs < 0], [log, np.inf, -np.inf], np.nan) + 0 * np.arctan(log)
        for side in (top, bottom) if not top.part.margin.link.for_rates else ():
            # Near a probability of one the gradient dies away, and would pass for certainty.
            own = limit_signs(provider.gradient(side.part.margin).take(side.rows).times, found.limits, ranges)
            if not side.odds or side.part.margin.link == CLOGLOG:
                spread[own > 0], log[np.isnan(own)] = np.nan, np.nan
    return np.where(undetermined, np.nan, log), by_prior
