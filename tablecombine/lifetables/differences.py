"""Gaps in life expectancy between groups, whole or split over ages and causes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.errors import InputError, suggest
from tablecombine.lifetables import arriaga
from tablecombine.lifetables.causes import HOW_TO_DECLARE, is_cause
from tablecombine.lifetables.schedules import Schedule
from tablecombine.lifetables.spread import Slopes, Spread
from tablecombine.lifetables.tables import Tables, joined
from tablecombine.template.declared import as_labels

COLUMNS = ("reference", "age", "ex", "ex_reference", "difference", "contribution", "se", "lower", "upper", "p")


def frames(
    tables: Tables, labels: list[str], reference: Any, start: int, parts: Sequence[str], multiplier: float
) -> dict[str, pd.DataFrame]:
    """Each study's gaps at the band `start`, split over `parts`. The last of the labels is the one compared."""
    named = [name for name in parts if name not in ("age", tables.given.age)]
    for name in named:
        if not is_cause(tables.provider.layout.template, name, "decompose"):
            raise InputError(f"decompose: a gap splits over age and causes, and {name} is neither. {HOW_TO_DECLARE}")
    if named and tables.request.deleted and not tables.rules.link.for_rates:
        raise InputError("without: a fit of probabilities cannot both delete causes and split a gap over the others.")
    causes = tables.schedules([*tables.request.by, *named], tables.request.left).studies if named else tables.studies
    made = {}
    for study, schedule in tables.studies.items():
        if schedule not in made:
            pairs = _Pairs.of(tables, schedule, labels, reference, start, multiplier)
            made[schedule] = pairs.split(causes[study], named, len(named) < len(parts)) if parts else pairs.whole()
    return {study: made[schedule] for study, schedule in tables.studies.items()}


@dataclass(frozen=True, eq=False)
class _Pairs:
    tables: Tables
    schedule: Schedule
    labels: pd.DataFrame
    sides: tuple[np.ndarray, np.ndarray]  # each pair's group, and its reference
    start: int
    multiplier: float

    @staticmethod
    def of(
        tables: Tables, schedule: Schedule, labels: list[str], reference: Any, start: int, multiplier: float
    ) -> _Pairs:
        groups, (*within, between) = schedule.groups, labels
        levels = list(dict.fromkeys(groups[between]))
        base = levels[0] if reference is None else ", ".join(as_labels(reference, "reference"))
        if base not in levels:
            raise InputError(
                f"reference: {base!r} is not among the levels of {between} asked for.{suggest(base, levels)}"
            )
        key = groups.groupby(within).ngroup().to_numpy() if within else np.zeros(len(groups), dtype=np.intp)
        is_base, base_of = (groups[between] == base).to_numpy(), np.full(len(groups), -1)
        base_of[key[is_base]] = np.flatnonzero(is_base)
        rows = np.flatnonzero(~is_base & (base_of[key] >= 0))
        if not len(rows):
            raise InputError(
                f"No other level of {between} shares a group with {base!r}, so there is nothing to compare."
            )
        frame = groups[labels].iloc[rows].reset_index(drop=True).assign(reference=base)
        return _Pairs(tables, schedule, frame, (rows, base_of[key[rows]]), start, multiplier)

    def whole(self) -> pd.DataFrame:
        tables, survival = self.tables, self.tables.survival[self.schedule]

        def slopes(pairs: np.ndarray) -> Slopes:
            return [
                (self.schedule, side[pairs], sign * survival.take(side[pairs]).expectancy_slopes(self.start)[:, None])
                for side, sign in zip(self.sides, (1, -1), strict=True)
            ]

        spread = Spread.of(tables.provider, self.multiplier, (len(self.labels), 1, 2 * len(tables.ages)), slopes)
        ex, base = (survival.expectancy[side, self.start] for side in self.sides)
        frame = self.labels.assign(age=tables.ages[self.start], ex=ex, ex_reference=base, difference=ex - base)
        return frame.assign(**self._tested((ex - base)[:, None], spread), **self._flags())

    def split(self, causes: Schedule, named: list[str], by_age: bool) -> pd.DataFrame:
        """With no causes named, `causes` is the schedule of them all."""
        tables, survival, ages = self.tables, self.tables.survival[self.schedule], len(self.tables.ages)
        # Each group's causes are consecutive and alike, because they are the last of the labels.
        count = len(causes.value) // len(self.schedule.value)
        own = [side[:, None] * count + np.arange(count) for side in self.sides]
        values = np.array([causes.value[groups, :ages] for groups in own])  # 2 × pairs × causes × ages
        bands = np.eye(ages)[self.start :] if by_age else (np.arange(ages) >= self.start)[None] * 1.0  # parts × ages

        def slopes(pairs: np.ndarray) -> Slopes:
            both = survival.take(self.sides[0][pairs]), survival.take(self.sides[1][pairs])
            weights, moves = arriaga.weights(*both, self.start), arriaga.weight_slopes(*both, self.start)
            found = []
            for i, side in enumerate(self.sides):
                by_band = np.einsum("spca,spaj->pacj", np.nan_to_num(values[:, pairs]), moves[i])
                of_whole = bands @ by_band.reshape(len(pairs), ages, -1)
                of_cause = np.repeat(np.nan_to_num(weights[i])[:, None] * bands, count, axis=1)
                found.append((self.schedule, side[pairs], of_whole.reshape(of_cause.shape)))
                found.append((causes, np.tile(own[i][pairs], len(bands)), of_cause))
            return found

        shape = len(self.labels), len(bands) * count, 4 * ages * (ages // len(bands))
        spread = Spread.of(tables.provider, self.multiplier, shape, slopes)
        weights = arriaga.weights(survival.take(self.sides[0]), survival.take(self.sides[1]), self.start)
        years = np.einsum("spca,spa->pac", values, weights)[:, self.start :]
        years = (years if by_age else years.sum(axis=1)).reshape(shape[:2])
        pair, band, cause = np.indices((len(self.labels), len(bands), count)).reshape(3, -1)
        frame = self.labels.take(pair).reset_index(drop=True)
        if by_age:
            frame["age"] = np.array(tables.ages, dtype=object)[self.start + band]
        frame[named] = causes.groups[named].to_numpy()[cause]
        flags = {name: flag[pair] for name, flag in self._flags().items()}
        of_causes = tables.cause_flags(causes, np.array([self.start]))
        for groups in own:
            flags = joined(flags, {name: flag[groups[pair, cause], 0] for name, flag in of_causes.items()})
        given = ~np.isnan(years.ravel())
        flags["estimable"] |= given
        if "masked" in flags:
            flags["masked"] &= ~given
        return frame.assign(contribution=years.ravel(), **self._tested(years, spread), **flags)

    def _flags(self) -> dict[str, np.ndarray]:
        flags = self.tables.flags(self.schedule, np.array([self.start]))
        return joined(*({name: own[side, 0] for name, own in flags.items()} for side in self.sides))

    def _tested(self, years: np.ndarray, spread: Spread) -> dict[str, np.ndarray]:
        from scipy.special import stdtr

        # Where the model makes the two equal, there is nothing to test.
        se = np.where(np.isnan(years) | (spread.se < 1e-8), np.nan, spread.se)
        lower, upper = spread.widen(years, years - self.multiplier * se, years + self.multiplier * se)
        with np.errstate(divide="ignore", invalid="ignore"):  # the test agrees with the limit on the side of zero
            z = self.multiplier * np.abs(years) / np.where(years > 0, years - lower, upper - years)
        p = np.where(np.isnan(se), np.nan, 2 * stdtr(self.tables.provider.df, -z))
        lower, upper = (np.where(upper - lower < 1e-8, np.nan, end) for end in (lower, upper))
        return {"se": se.ravel(), "lower": lower.ravel(), "upper": upper.ravel(), "p": p.ravel()}
