"""The figures that a page opens with: life expectancy and rates, overall and by place."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.display.text import fixed
from tablecombine.engine.arrays.axes import Axes
from tablecombine.errors import InputError, listing
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import provider_of
from tablecombine.inference.prediction import predictions
from tablecombine.inference.providers import Provider
from tablecombine.lifetables.life_tables import life_table
from tablecombine.lifetables.standardised import standardised_rate
from tablecombine.report.published import Published, Where
from tablecombine.report.roles import Roles
from tablecombine.tables.core.bands import band_label, band_limits
from tablecombine.template.declared import STUDY

_OLDEST = 97  # the mean age at death, in the open band, beyond which the events cannot be all deaths
NUMBERS = ["estimate", "lower", "upper"]
ALONE = ["alone", "alone_lower", "alone_upper"]
_STANDARDS = {"esp2013": "the European standard of 2013", "us2000": "the US standard of 2000"}
_STANDARDS["who2000"] = "the WHO standard of 2000"


@dataclass(frozen=True, eq=False)
class Measure:
    name: str
    unit: str
    meaning: str
    overall: pd.Series  # NUMBERS
    by: Callable[[list[str]], pd.DataFrame]  # the names' columns and NUMBERS
    alone: Callable[[Published], np.ndarray] | None = None
    adds_up: bool = False  # whether the groups' figures, with their populations, give the overall one

    @cached_property
    def decimals(self) -> int:
        return int(np.clip(2 - math.floor(math.log10(max(self.overall["estimate"], 1e-9))), 0, 6))

    def span(self, lower: float, upper: float, places: int | None = None) -> str:
        places = self.decimals if places is None else places
        return "" if math.isnan(lower + upper) else f"{fixed(lower, places)} to {fixed(upper, places)}"

    def places(self, numbers: pd.Series) -> int:
        """One more decimal where the limits would look equal."""
        return self.decimals + int(round(numbers["lower"], self.decimals) == round(numbers["upper"], self.decimals))

    def phrase(self, numbers: pd.Series, unit: bool = False, places: int | None = None) -> str:
        """Such as `78.4 years (78.1 to 78.7)`."""
        places = self.places(numbers) if places is None else places
        span = self.span(numbers["lower"], numbers["upper"], places)
        words = [fixed(numbers["estimate"], places), self.unit * unit, span and f"({span})"]
        return " ".join(filter(None, words))


def scale_of(value: float, measure: str) -> tuple[float, str]:
    """What to multiply a typical rate or probability by, and the unit that it then has."""
    per = 1 if measure == "count" else 1_000 if value >= 0.02 else 100_000
    return per, f"per {per:,}" * (per > 1)


class Answer:
    """For the cells in `where`, in one study. `life` has the other options of `life_table`."""

    def __init__(
        self, fit: Fitted, roles: Roles, below: float, where: Where, life: Mapping[str, Any], standard: Any
    ) -> None:
        self.fit, self.layout, self.roles, self.below = fit, fit.model.layout, roles, below
        self._life, self._standard = life, standard
        # Places need all their years, to be precise. Without places, a reader wants the last year.
        years = self.layout.template.attributes[roles.year] if roles.year else None
        ends = years is not None and years.limits is not None and not roles.place and roles.year not in where
        self.latest = {years.name: years.levels[-1:]} if years and ends else {}
        self.local = Published.finest(self.layout, roles.place, roles.age, where, below) if roles.place else None
        largest = max(self.layout.sources, key=lambda source: np.nansum(source.likelihood.count)).study
        self.study = where[STUDY][0] if STUDY in where else self.local.source.study if self.local else largest
        if self.local and self.local.source.study != self.study:
            self.local = None
        self.asked = {**{name: tuple(labels) for name, labels in where.items()}, STUDY: (self.study,)}
        self._rankings: dict[Measure, pd.DataFrame] = {}
        self._events: dict[tuple[str, ...], pd.DataFrame] = {}

    def where(self, by: Sequence[str] = ()) -> dict[str, tuple[str, ...]]:
        return self.asked | {name: labels for name, labels in self.latest.items() if name not in by}

    @cached_property
    def period(self) -> str:
        """The years that the figures are for, such as `2010 to 2019`, if there are years."""
        if not self.roles.year:
            return ""
        years = self.layout.template.attributes[self.roles.year]
        used = np.flatnonzero(years.chosen(self.where().get(years.name, years.levels), "where"))
        if len(used) < 3 or years.limits is None or (np.diff(used) > 1).any():
            return listing([years.levels[i] for i in used], most=4)
        return f"{years.levels[used[0]]} to {years.levels[used[-1]]}"

    def predicted(self, by: Sequence[str], errors: bool = True) -> pd.DataFrame:
        return predictions(self.fit if errors else self.without_errors, by, self.where(by))

    def events(self, by: list[str]) -> pd.DataFrame:
        """Each group's expected count, as its `estimate`."""
        if tuple(by) not in self._events:
            self._events[tuple(by)] = predictions(self.without_errors, by, self.where(by), measure="count")[
                [*by, "estimate"]
            ]
        return self._events[tuple(by)]

    def masked(self, frame: pd.DataFrame, by: list[str], adds_up: bool = False) -> pd.DataFrame:
        """With the column `masked`, and without the numbers of groups that expect too few events in all.

        If the figure `adds_up` to one that is shown, the next smallest groups go too, until their sum is large enough.
        """
        small = np.zeros(len(frame), dtype=bool)
        if self.below:
            known = self.events(by)
            events = (frame[by].merge(known, how="left") if by else known)["estimate"].to_numpy()
            small |= events < self.below
            if adds_up and events[small].sum() > 0:
                order = events.argsort()
                small[order[: np.searchsorted(np.nancumsum(events[order]), self.below) + 1]] = True
        return frame.assign(**{name: frame[name].mask(small) for name in NUMBERS}, masked=small)

    def _has(self, axes: Axes, names: Sequence[str]) -> bool:
        """Whether a grid tells apart some levels of each name."""
        dims = {axis.dim for axis in axes if axis.size > 1}
        return all(dims & {axis.dim for axis in self.layout.template.attributes[name].axes} for name in names)

    def tabulated(self, *names: str) -> bool:
        """Whether some table gives events by all of these together."""
        return any(self._has(source.rows.axes, names) for source in self.layout.sources)

    def populated(self, *names: str) -> bool:
        """Likewise, of the people."""
        return any(self._has(grid, names) for grid in self.layout.weights[self.study].grids)

    def interact(self, *names: str) -> bool:
        """Whether the model lets the effect of each depend on the others."""
        model = self.fit.model
        return model.formula.auto is not None or any(self._has(axes, names) for axes in model.design.term_axes)

    @cached_property
    def without_errors(self) -> Provider:
        """For figures that are shown with no range: in a large fit, errors take most of the time."""
        provider = copy.copy(provider_of(self.fit))
        provider.no_errors, provider.penalised = "They were not asked for.", False
        return provider

    @cached_property
    def whole_life(self) -> pd.DataFrame | None:
        """The life table of everybody, with no limits, if there can be one."""
        try:
            return life_table(self.without_errors, None, self.where(), **self._life)
        except InputError:
            return None

    @property
    def too_few_deaths(self) -> bool:
        """Whether the oldest would live so long that the events cannot be deaths from all causes."""
        if self.whole_life is None or "to_age" in self.whole_life:
            return False
        last = self.whole_life.iloc[-1]
        return bool(last["ex"] > max(_OLDEST - band_limits(last["age"])[0], 5))

    @cached_property
    def measures(self) -> list[Measure]:
        """Those that the fit can give, the most telling first."""
        if self.layout.measure == "share" or self.layout.outcome or not self.fit.converged:
            return []
        found = [self._expectancy(), self._standardised() or self._crude()]
        known = [measure for measure in found if measure and measure.overall["estimate"] > 0]
        return [m for m in known if not self.masked(m.overall.to_frame().T, [])["masked"].any()]

    def _expectancy(self) -> Measure | None:
        if (whole := self.whole_life) is None or "to_age" in whole or self.too_few_deaths or not self.roles.age:
            return None
        age, limits = band_limits(whole["age"].iloc[0])[0], self.layout.template.attributes[self.roles.age].limits
        names = dict(zip(("ex", "ex_lower", "ex_upper"), NUMBERS, strict=True))

        def by(groups: list[str]) -> pd.DataFrame:
            return life_table(self.fit, groups, self.where(groups), at=age, **self._life).rename(columns=names)

        def alone(table: Published) -> np.ndarray:
            assert limits is not None
            return table.life_expectancy(limits)

        name = f"Life expectancy at {f'age {age:g}' if age else 'birth'}"
        meaning = "Life expectancy is how many more years people would live, on average, at these death rates. "
        meaning += "It takes the events to be deaths from all causes."
        overall = by([])[NUMBERS].iloc[0]
        return Measure(name, "years", meaning, overall, by, alone if self.layout.measure == "rate" else None)

    def _standardised(self) -> Measure | None:
        if not self.roles.age or self.layout.measure == "count":
            return None
        american = any(source.input.table.publisher == "wonder" for source in self.layout.sources)
        standard = ("us2000" if american else "esp2013") if self._standard is None else self._standard

        def by(groups: list[str]) -> pd.DataFrame:
            return standardised_rate(self.fit, standard, groups, self.where(groups), age_dimension=self.roles.age)

        try:
            overall = by([])
        except InputError:
            if self._standard is not None:
                raise
            return None
        limits = self.layout.template.attributes[self.roles.age].limits
        assert limits is not None
        whose = _STANDARDS.get(standard.lower(), standard) if isinstance(standard, str) else "the standard given"
        meaning = f"A standardised {self.layout.measure} is the one that a group would have with the ages of {whose}, "
        meaning += "so that older and younger groups can be compared."
        if np.isfinite(limits).all() or limits.min() > 0:
            meaning += f" It covers only ages {band_label(limits.min(), limits.max())}."
        name = f"Standardised {self.layout.measure}"
        return self._scaled(name, meaning, overall, by, lambda table: table.rate(limits, standard))

    def _crude(self) -> Measure | None:
        measure = self.layout.measure
        meaning = "The counts are those that the model expects."
        if measure != "count":
            meaning = f"Each {measure} is crude: it does not allow for what else differs between groups."
        try:
            crude = self._scaled(measure.capitalize(), meaning, self.predicted([]), self.predicted, Published.rate)
        except InputError:
            return None
        return replace(crude, adds_up=True)

    def _scaled(
        self,
        name: str,
        meaning: str,
        overall: pd.DataFrame,
        by: Callable[[list[str]], pd.DataFrame],
        alone: Callable[[Published], np.ndarray],
    ) -> Measure:
        per, unit = scale_of(overall["estimate"].iloc[0], self.layout.measure)

        def scaled(groups: list[str]) -> pd.DataFrame:
            frame = by(groups)
            return frame.assign(**frame[NUMBERS] * per)

        own = (lambda table: alone(table) * per) if self.layout.measure == "rate" else None
        return Measure(name, unit, meaning, overall[NUMBERS].iloc[0] * per, scaled, own)

    def ranking(self, measure: Measure) -> pd.DataFrame:
        """NUMBERS, `masked` and ALONE, indexed by place, the highest first."""
        if measure not in self._rankings:
            place = self.roles.place
            assert place is not None
            frame = self.masked(measure.by([place]), [place], measure.adds_up).set_index(place)[[*NUMBERS, "masked"]]
            levels = self.layout.template.attributes[place].levels
            alone = measure.alone(self.local).T if measure.alone and self.local else np.nan
            frame = frame.join(pd.DataFrame(alone, index=levels, columns=ALONE))
            frame.loc[frame["masked"], ALONE] = np.nan
            self._rankings[measure] = frame.sort_values("estimate", ascending=False, kind="stable")
        return self._rankings[measure]

    @cached_property
    def ranked(self) -> list[Measure]:
        """The measures that have a number for two places or more."""
        return [m for m in self.measures if self.roles.place and self.ranking(m)["estimate"].count() > 1]

    @cached_property
    def trend(self) -> pd.DataFrame | None:
        """The first measure by year, and by sex if there is one."""
        by = [name for name in (self.roles.year, self.roles.sex) if name]
        if not self.measures or not by:
            return None
        frame = self.masked(self.measures[0].by(by), by, self.measures[0].adds_up)
        return frame if frame["estimate"].count() > 1 else None
