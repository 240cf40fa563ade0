"""The life tables behind a request: their schedules and rules, and what is to be said of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.inference.providers import Provider
from tablecombine.lifetables.causes import Request, deleted_probabilities
from tablecombine.lifetables.schedules import AT_LIMIT, Schedule, Schedules, schedules
from tablecombine.lifetables.survival import Rules, Survival
from tablecombine.tables.core.table import SOME_CAUSES
from tablecombine.template.declared import is_number

METHODS = ("constant", "uniform")
PROBABILITIES = ("annual", "band")
INFANT_RULE = "andreev-kingkade"
FLAGS = ("to_age", "estimable", "by_prior", "masked")


@dataclass(frozen=True)
class Options:
    """The arguments of `life_table` that say how a table is made."""

    method: str
    probabilities: str | None
    death: str | Sequence[str] | None
    infant_ax: float | str | None
    age_dimension: str | None
    mask_below: float | None
    across_studies: bool = False  # whether all studies' groups make one schedule


class Tables:
    """Each study's tables of all the causes that are not deleted, over the first `len(rules.widths)` ages."""

    def __init__(self, provider: Provider, request: Request, options: Options) -> None:
        self.provider, self.request, self.options = provider, request, options
        given = self.schedules(request.by, request.left)
        self.undeleted = self.schedules(request.by, {}) if request.deleted else None
        self.given, self.notes = given, list(given.notes)
        self.rules = _rules(given, options.method, options.probabilities, options.infant_ax, self.notes)
        self.ages = given.ages[: len(self.rules.widths)]
        self.end = float(given.limits[len(self.ages) - 1, 1])
        self.studies = dict(given.studies)
        if self.undeleted is not None and not given.link.for_rates:
            if request.causes:
                raise InputError("without: a fit of probabilities cannot both delete causes and give a table by cause.")
            wholes = {own: self.undeleted.studies[study] for study, own in given.studies.items()}
            made = {own: deleted_probabilities(whole, own) for own, whole in wholes.items()}
            self.studies = {study: made[own] for study, own in given.studies.items()}
        self.survival = {own: self.survival_of(own) for own in dict.fromkeys(self.studies.values())}
        if np.isfinite(self.end):
            self.notes.append(
                f"The table stops at age {self.end:g}, with no open band, so ex is a temporary life expectancy: "
                f"the years lived before age {self.end:g}."
            )
        self.notes += _about_causes(self) + _about_values(self, options.mask_below)
        if provider.no_errors is not None:
            self.notes.append(f"There are no intervals. {provider.no_errors}")

    def schedules(self, by: Sequence[str], causes: Mapping[str, tuple[str, ...]]) -> Schedules:
        """For the same people, of these causes."""
        request, options = self.request, self.options
        where = {**request.where, **causes}
        given = schedules(self.provider, by, where, options.age_dimension, options.death, options.mask_below)
        if causes and given.measure == "share":
            raise InputError("Shares of fixed totals have no tables by cause. Make the causes levels of the outcome.")
        return given.stacked() if options.across_studies else given

    def survival_of(self, schedule: Schedule) -> Survival:
        return Survival(self.rules, schedule.value[:, : len(self.ages)])

    def position(self, age: float | None) -> int:
        """Of the band that starts at this age."""
        starts = self.given.limits[: len(self.ages), 0].tolist()
        if age is not None and (not is_number(age) or age not in starts):
            raise InputError(f"at: no band starts at age {age!r}. Choose from {listing(f'{x:g}' for x in starts)}.")
        return 0 if age is None else starts.index(age)

    def positions(self, ages: Any) -> np.ndarray:
        """Of the bands that start at these ages, or of all."""
        if ages is None:
            return np.arange(len(self.ages))
        listed = [ages] if np.ndim(ages) == 0 else list(ages)
        if not listed:
            raise InputError("at: give at least one age.")
        return np.unique([self.position(age) for age in listed])

    def onward(self, marked: np.ndarray, shown: np.ndarray) -> np.ndarray:
        """Groups × the ages shown: whether that band or a later one is marked."""
        if not marked.any():
            return np.zeros((len(marked), len(shown)), dtype=bool)
        return np.logical_or.accumulate(marked[:, : len(self.ages)][:, ::-1], axis=1)[:, ::-1][:, shown]

    def flags(self, schedule: Schedule, shown: np.ndarray) -> dict[str, np.ndarray]:
        """Groups × the ages shown: what is to be said of each ex, which rests on its own band and all later ones."""
        survival = self.survival[schedule]
        unknown = self.onward(np.isnan(survival.years) & ~schedule.masked[:, : len(self.ages)], shown)
        flags = {"to_age": np.full(unknown.shape, self.end)} if np.isfinite(self.end) else {}
        flags["estimable"] = ~(unknown & np.isnan(survival.expectancy[:, shown]))
        flags |= {"by_prior": self.onward(schedule.by_prior, shown)} if self.provider.penalised else {}
        return flags | ({} if self.options.mask_below is None else {"masked": self.onward(schedule.masked, shown)})

    def cause_flags(self, schedule: Schedule, shown: np.ndarray) -> dict[str, np.ndarray]:
        """The same of what rests on a cause's values."""
        flags = {"estimable": ~self.onward(np.isnan(schedule.value) & ~schedule.masked, shown)}
        return flags | {name: self.onward(getattr(schedule, name), shown) for name in ("by_prior", "masked")}


def joined(flags: Mapping[str, np.ndarray], others: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The flags of what rests on two things."""
    return {
        name: (np.minimum if name == "estimable" else np.maximum)(own, others.get(name, own))
        for name, own in flags.items()
    }


def _rules(given: Schedules, method: str, probabilities: str | None, infant_ax: Any, notes: list[str]) -> Rules:
    if method not in METHODS:
        raise InputError(f"method: {method!r} is not a method.{suggest(method, METHODS)}")
    if probabilities not in (None, *PROBABILITIES):
        raise InputError(
            f"probabilities: {probabilities!r} is not a period.{suggest(str(probabilities), PROBABILITIES)}"
        )
    if infant_ax not in (None, INFANT_RULE) and not (is_number(infant_ax) and 0 < infant_ax < 1):
        raise InputError(f"infant_ax must be {INFANT_RULE!r}, a number between 0 and 1, or none, not {infant_ax!r}.")
    widths = given.widths
    if given.link.for_rates and probabilities is not None:
        raise InputError("probabilities does not apply: this fit gives rates, which are taken to be per person-year.")
    if not given.link.for_rates and probabilities is None:
        other = ~np.isclose(widths, 1) & (np.isfinite(widths) | (len(widths) == 1))
        if other.any():
            raise InputError(
                f"The band {given.ages[other.argmax()]} is not one year wide. Say what the probabilities are, with "
                'probabilities (--probabilities): "annual" if each life was followed for one year, or "band" if '
                "through the whole band."
            )
        notes.append("Ages are single years, so the probabilities are taken to be annual.")
    if probabilities == "band" and np.isinf(widths[-1]):
        if len(widths) == 1:
            raise InputError(f"A probability of dying in the whole of {given.ages[0]} gives no life expectancy.")
        notes.append(f"{given.ages[-1]} is left out: a probability for a whole open band does not say when lives end.")
        widths = widths[:-1]
    infant = infant_ax if given.limits[0].tolist() == [0, 1] else None
    if infant == INFANT_RULE:
        notes.append("ax at age 0 is by the Andreev-Kingkade rule.")
    if given.limits[0, 0] == 0 and 1 < widths[0] < np.inf:
        notes.append(f"Age 0 is not apart from the rest of {given.ages[0]}, so infant deaths are placed too late.")
    return Rules(widths, given.link, probabilities != "band", method == "uniform", infant, given.female)


def _about_causes(tables: Tables) -> list[str]:
    template, notes = tables.provider.layout.template, []
    if template.causes:
        summed = " and ".join(f"{len(template.dimensions[name].levels):,} levels of {name}" for name in template.causes)
        notes.append(f"Mortality is the sum over the {summed}. If they are not all the deaths, ex is too high.")
    for source in tables.provider.layout.inputs.sources:
        if any(getattr(note, "code", "") == SOME_CAUSES for note in source.table.notes):
            notes.append(f"{source.table.origin} is limited to some causes, so ex is as if nobody died of any other.")
    for name, labels in tables.request.deleted.items():
        notes.append(
            f"Deaths with {name} = {listing(labels)} are deleted. The other causes are taken to act as before."
        )
    return notes


def _about_values(tables: Tables, mask_below: float | None) -> list[str]:
    """Masked values are already missing, so that no note can give one away."""
    value = np.concatenate([own.value for own in tables.survival.values()])
    masked = np.concatenate([own.masked[:, : len(tables.ages)] for own in tables.survival])
    q = np.concatenate([own.q for own in tables.survival.values()])
    closed, rates = np.isfinite(tables.rules.widths), tables.rules.link.for_rates
    unknown, zero, certain = np.isnan(value) & ~masked, value == 0, ((q == 1) & closed) | ((value == 1) & (not rates))
    at_limit = np.concatenate([own.at_limit[:, : len(tables.ages)] for own in tables.survival])
    zero &= at_limit | ~closed
    findings = {
        "The tables do not determine mortality at {}: later lx, and ex up to there, are empty.": unknown,
        f"Mortality is estimated as zero at {{}}. {AT_LIMIT}": zero & closed,
        "Mortality is estimated as zero at {}, so life expectancy has no finite estimate.": zero & ~closed,
        "Everybody dies at {}. Intervals may leave out the uncertainty of that.": certain,
        f"Under {mask_below or 0:g} deaths are expected at {{}}: later lx, and ex up to there, are masked too.": masked,
    }
    notes = []
    for text, found in findings.items():
        if found.any():
            ages = listing(np.array(tables.ages)[found.any(axis=0)], most=4)
            some = f" in {found.any(axis=1).sum():,} of {len(found):,} tables" if len(found) > 1 else ""
            notes.append(text.format(f"age {ages}{some}"))
    return notes
