"""Directly age-standardised rates."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.errors import InputError, listing
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import provider_of
from tablecombine.inference.prediction import NUMBERS, across_studies, check_mask, quantile, refuse_clashes, wald_limits
from tablecombine.inference.providers import Provider
from tablecombine.lifetables.schedules import AT_LIMIT, Schedule, Schedules, merged, schedules
from tablecombine.lifetables.spread import Spread
from tablecombine.lifetables.standards import standard_weights
from tablecombine.tables.core.bands import band_label


def standardised_rate(
    fit: Fitted | Provider,
    standard: str | os.PathLike[str] | Mapping[Any, float] | pd.Series | pd.DataFrame,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    level: float = 0.95,
    death: str | Sequence[str] | None = None,
    age_dimension: str | None = None,
    mask_below: float | None = None,
    **conditions: Any,
) -> pd.DataFrame:
    """Each group's rates or probabilities, averaged over age with a standard's weights. Columns are as in `predict`.

    `standard` is "esp2013", "us2000" or "who2000", a mapping from bands to weights, or a frame or file with the
    columns `age` and `weight`. The other arguments are those of `life_table`.
    """
    provider = provider_of(fit)
    multiplier = quantile(level, provider.df)
    limits, weights = standard_weights(standard)
    check_mask(mask_below)
    # Masking is judged on the standard's bands, below; a threshold of zero only asks whether it is possible.
    given = schedules(provider, by, merged(where, conditions), age_dimension, death, None if mask_below is None else 0)
    refuse_clashes(given.by, (*NUMBERS, "measure", "estimable", "by_prior", "masked"))
    notes = list(given.notes)
    member, shares = _aligned(given, limits, weights, notes)
    made = {
        schedule: _frame(provider, given, schedule, member, shares, multiplier, mask_below)
        for schedule in dict.fromkeys(given.studies.values())
    }
    frame = across_studies({study: made[schedule] for study, schedule in given.studies.items()}, given.by)
    if not frame["estimable"].all():
        notes.append("Some rows are empty, because the tables do not determine mortality at every age.")
    if mask_below is None and any((~schedule.at_limit @ member == 0).any() for schedule in made):
        notes.append(f"Mortality is estimated as zero at some ages. {AT_LIMIT}")
    left_out = [(own.weight <= 0) & ((own.weight @ member) @ member.T > 0) for own in made]
    if (ages := np.concatenate(left_out).any(axis=0)).any():
        listed = listing(np.array(given.ages)[ages], most=4)
        notes.append(f"Where age {listed} has no exposure, the standard's band takes the rate of its other ages.")
    if provider.no_errors is not None:
        notes.append(f"There are no intervals. {provider.no_errors}")
    frame.attrs["notes"] = notes
    return frame


def _aligned(
    given: Schedules, limits: np.ndarray, weights: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The finest bands that the fit and the standard can both make: ages × bands of 0 or 1, and the bands' shares."""
    ours, theirs = np.unique(given.limits), np.unique(limits)
    low, high = max(ours[0], theirs[0]), min(ours[-1], theirs[-1])
    if low >= high:
        spans = (band_label(ends[0], ends[-1]) for ends in (theirs, ours))
        raise InputError("standard: its ages, {}, are all outside the fit's, {}.".format(*spans))
    cuts = np.intersect1d(ours, theirs)
    for end in (low, high):
        if end not in cuts:
            whose, own = ("standard's", limits) if end in ours else ("fit's", given.limits)
            band = band_label(*own[(own[:, 0] < end) & (own[:, 1] > end)][0])
            raise InputError(
                f"standard: the ages to be averaged, {band_label(low, high)}, cut the {whose} band {band}. Choose "
                "ages with `where`, or give weights for the fit's own bands."
            )

    def members(bands: np.ndarray) -> np.ndarray:
        return (bands[:, :1] >= cuts[:-1]) & (bands[:, 1:] <= cuts[1:])

    member, shares = members(given.limits), weights @ members(limits)
    if not shares.sum() > 0:
        raise InputError(f"standard: every weight for the ages {band_label(low, high)} is zero.")
    if (low, high) != (ours[0], ours[-1]) or (low, high) != (theirs[0], theirs[-1]):
        notes.append(f"Only ages {band_label(low, high)} are in both the standard and the fit, so only they count.")
    if (joined := members(limits).sum(axis=0) > 1).any():
        bands = listing(map(band_label, cuts[:-1][joined], cuts[1:][joined]), most=4)
        notes.append(f"The standard's bands are joined to match the fit's: {bands}.")
    return member[:, shares > 0].astype(float), shares[shares > 0] / shares.sum()


def _frame(
    provider: Provider,
    given: Schedules,
    schedule: Schedule,
    member: np.ndarray,
    shares: np.ndarray,
    multiplier: float,
    mask_below: float | None,
) -> pd.DataFrame:
    """Within a standard's band, ages mix by the group's own exposure, or by width where it has none."""
    exposed = schedule.weight @ member > 0
    widths = np.where(np.isfinite(given.widths), given.widths, given.open_width)
    mix = np.where(exposed @ member.T > 0, schedule.weight, widths)
    parts = mix * ((shares / (mix @ member)) @ member.T)
    value = np.where(parts > 0, schedule.value, 0.0)
    shape = len(parts), 1, parts.shape[1]
    spread = Spread.of(provider, multiplier, shape, lambda groups: [(schedule, groups, parts[groups, None])])[0]
    estimate = (parts * value).sum(axis=1)
    se = np.where(np.isnan(estimate), np.nan, spread.se)
    frame = schedule.groups.assign(measure="rate" if given.link.for_rates else "probability", estimate=estimate, se=se)
    limits = wald_limits(given.link, estimate, given.link.of(estimate), multiplier * se)
    lower, upper = spread.widen(estimate, *limits, given.link.most)
    frame["lower"], frame["upper"] = np.maximum(lower, 0), upper
    frame["estimable"] = ~np.isnan(estimate)
    if provider.penalised:
        frame["by_prior"] = (schedule.by_prior & (parts > 0)).any(axis=1)
    if mask_below is not None:
        frame["masked"] = (((value * schedule.weight) @ member < mask_below) & exposed).any(axis=1)
        frame.loc[frame["masked"], list(NUMBERS)] = np.nan
    return frame
