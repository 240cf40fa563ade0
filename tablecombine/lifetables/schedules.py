"""A fit's death rates or probabilities as arrays of groups × ages, and their ties to a provider's margin."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.engine.families.links import Link
from tablecombine.errors import InputError, listing, suggest
from tablecombine.inference import prediction
from tablecombine.inference.prediction import check_mask
from tablecombine.inference.providers import Predicted, Provider, Terms
from tablecombine.tables.core.bands import band_label, band_limits, canonical_bands, is_band
from tablecombine.template.declared import STUDY, as_labels
from tablecombine.template.layout import Layout
from tablecombine.template.template import Attribute, Template

AT_LIMIT = "Standard errors leave out its uncertainty. Limits allow for it where a table has a row with no deaths."
_OLDEST = 150  # bands that start above this are not ages in years
_AGE = re.compile(r"(?<![a-z])age(?!n)", re.IGNORECASE)
_DEATH = {"dead", "death", "deaths", "died", "deceased"}
_FEMALE = dict.fromkeys(("f", "female", "females", "women"), 1.0) | dict.fromkeys(("m", "male", "males", "men"), 0.0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """One study's values. Arrays are groups × ages."""

    groups: pd.DataFrame  # the `by` labels
    value: np.ndarray  # NaN where not estimable or masked
    ties: Terms  # the values' derivatives with respect to margins' rows; empty where a value is missing
    weight: np.ndarray  # the exposure or lives behind each value
    masked: np.ndarray
    by_prior: np.ndarray
    at_limit: np.ndarray

    def terms(self, slopes: np.ndarray, groups: np.ndarray) -> Terms:
        """Linear functions, each of one group's values, from functions × the first ages."""
        used = np.isfinite(slopes) & (slopes != 0)
        ages, first, end = self.value.shape[1], groups.min(initial=len(self.value)), groups.max(initial=-1) + 1
        columns = (((groups - first) * ages)[:, None] + np.arange(slopes.shape[1]))[used]
        entries = slopes[used], columns, np.append(0, np.cumsum(used.sum(axis=1)))
        matrix = sparse.csr_array(entries, shape=(len(slopes), max(end - first, 0) * ages))
        return [(part, _product(matrix, rows[first * ages : end * ages])) for part, rows in self.ties]

    def places_of(self, groups: pd.DataFrame) -> np.ndarray:
        """For groups that have these labels and perhaps others, the position of each one's group here."""
        if self.groups.columns.empty:
            return np.zeros(len(groups), dtype=np.intp)
        return pd.MultiIndex.from_frame(self.groups).get_indexer(pd.MultiIndex.from_frame(groups[list(self.groups)]))


@dataclass(frozen=True, eq=False)
class Schedules:
    """Every study's schedule, on one run of ages with no gap."""

    studies: dict[str, Schedule]
    age: str  # the name of the dimension or grouping
    by: list[str]  # as asked for, with `study` but without age
    ages: list[str]
    limits: np.ndarray  # ages × 2: [low, high)
    open_width: float  # what an open band's width counts as
    measure: str
    link: Link
    female: np.ndarray  # for each group 1 if female, 0 if male, and a half if both or unknown
    notes: list[str]

    @property
    def widths(self) -> np.ndarray:
        return self.limits[:, 1] - self.limits[:, 0]

    def stacked(self) -> Schedules:
        """With one schedule, in which the study is a label of the groups."""
        each = list(self.studies.values())
        size = each[0].value.size
        groups = pd.concat(
            [own.groups.assign(**{STUDY: name}) for name, own in self.studies.items()], ignore_index=True
        )
        ties = [
            (part, sparse.eye_array(len(each) * size, size, k=-i * size, format="csr") @ rows)
            for i, own in enumerate(each)
            for part, rows in own.ties
        ]
        fields = ("value", "weight", "masked", "by_prior", "at_limit")
        arrays = {name: np.concatenate([getattr(own, name) for own in each]) for name in fields}
        return replace(
            self, studies={"": Schedule(groups, ties=ties, **arrays)}, female=np.tile(self.female, len(each))
        )


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """SciPy's product clears an array as wide as `right`, which costs more than a few rows do."""
    least, end = right.indices.min(initial=right.shape[1]), right.indices.max(initial=-1) + 1
    found = left @ sparse.csr_array(
        (right.data, right.indices - least, right.indptr), (right.shape[0], max(end - least, 0))
    )
    return sparse.csr_array((found.data, found.indices + least, found.indptr), (left.shape[0], right.shape[1]))


def merged(where: Mapping[str, Any] | None, keywords: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The conditions given as a mapping and those given as keywords."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must map names to levels, as in {{'sex': 'male'}}, not {where!r}.")
    if twice := set(where or ()) & set(keywords):
        raise InputError(f"where: {listing(sorted(twice))} is given twice.")
    return prediction.conditions({**(where or {}), **keywords})


def schedules(
    provider: Provider,
    by: str | Sequence[str] | None,
    where: Mapping[str, tuple[str, ...]],
    age_dimension: str | None,
    death: Any,
    mask_below: float | None,
) -> Schedules:
    """From rates, probabilities, or the shares of fixed totals that are deaths."""
    layout, listed, notes = provider.layout, prediction.names(by), list[str]()
    for place, named in (("by", listed), ("where", where)):
        for name in named:
            layout.template.attribute(name, place)
    age = _age_attribute(layout.template, age_dimension, notes)
    listed = [name for name in listed if name != age.name]
    levels, limits = _ages(age, where)
    measure = "share" if layout.outcome and (layout.measure == "count" or death is not None) else layout.measure
    if measure == "count":
        raise InputError(
            "This fit is of bare counts, which have no death rate. Give exposures, trials or a population."
        )
    if death is not None and measure != "share":
        raise InputError("death names a level of an `outcome`, and no source has one.")
    check_mask(mask_below)
    if mask_below is not None and measure == "share":
        raise InputError("Shares have no expected counts to mask.")
    fatal = _fatal(layout, death, listed, where, notes) if measure == "share" else None
    where = {name: labels for name, labels in where.items() if fatal is None or name not in layout.outcome}
    parts = provider.margins([*listed, age.name], where, measure)
    notes += _about_populations(layout, [part.study for part in parts], [*listed, age.name, *where])
    made: dict[int, Schedule] = {}
    for part in parts:
        if id(part.margin) not in made:
            made[id(part.margin)] = _schedule(provider, part, listed, age, levels, fatal, mask_below)
    return Schedules(
        {part.study: made[id(part.margin)] for part in parts},
        age.name,
        listed,
        [age.levels[level] for level in levels],
        limits,
        getattr(layout.template.dimensions.get(age.name), "open_width", None) or 10.0,
        measure,
        parts[0].margin.link,
        _female(layout.template, made[id(parts[0].margin)].groups, where),
        notes,
    )


def _schedule(
    provider: Provider,
    part: Predicted,
    by: Sequence[str],
    age: Attribute,
    levels: np.ndarray,
    fatal: tuple[str, np.ndarray] | None,
    mask_below: float | None,
) -> Schedule:
    grid = part.margin.grid
    named = [name for name in by if name in grid.codes]
    key = np.zeros(len(part.value), dtype=np.intp)
    for name in named:
        key = key * (grid.codes[name].max() + 1) + grid.codes[name]
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    position = np.zeros(len(age.levels), dtype=np.intp)
    position[levels] = np.arange(len(levels))
    rows = np.arange(len(key)) if fatal is None else np.flatnonzero(fatal[1][grid.codes[fatal[0]]])
    place = (group * len(levels) + position[grid.codes[age.name]])[rows]
    shape, count = (len(first), len(levels)), len(first) * len(levels)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(place, values[rows], count)

    value = np.where(np.bincount(place, minlength=count) > 0, total(part.value), np.nan)
    weight = total(part.margin.weight)
    masked = (value * weight < (mask_below or 0)) & (weight > 0)
    value[masked] = np.nan
    if fatal is not None:
        value = np.minimum(value, 1)
    extreme = (value == 0) | ((value == 1) & (not part.margin.link.for_rates))
    at_limit = extreme & (total(part.at_limit) > 0)
    moving = ~np.isnan(value)[place]
    summed = sparse.csr_array((np.ones(moving.sum()), (place[moving], rows[moving])), shape=(count, len(key)))
    attributes = provider.layout.template.attributes
    labels = {name: pd.Index(attributes[name].levels).take(grid.codes[name][first]) for name in named}
    arrays = (array.reshape(shape) for array in (weight, masked, total(part.by_prior) > 0, at_limit))
    groups = pd.DataFrame(labels, index=pd.RangeIndex(len(first)))
    return Schedule(groups, value.reshape(shape), [(part, summed)], *arrays)


def _female(template: Template, groups: pd.DataFrame, where: Mapping[str, tuple[str, ...]]) -> np.ndarray:
    for name, sex in template.attributes.items():
        if name.casefold() in ("sex", "gender"):
            chosen = np.array(sex.levels)[sex.chosen(where.get(name, sex.levels), "where")]
            if name not in groups:
                return np.full(len(groups), _FEMALE.get(chosen[0].casefold(), 0.5) if len(chosen) == 1 else 0.5)
            return groups[name].map({label: _FEMALE.get(label.casefold(), 0.5) for label in chosen}).to_numpy(float)
    return np.full(len(groups), 0.5)


def _about_populations(layout: Layout, studies: Sequence[str], named: Sequence[str]) -> list[str]:
    """A rate for a group whose deaths are counted, but whose population is not, rests on an even split."""
    asked = {axis.dim for name in named for axis in layout.template.attributes[name].axes}
    guessed: set[str] = set()
    for source in layout.sources:
        if source.study in studies and (grids := layout.weights[source.study].grids):
            guessed |= {axis.dim for axis in source.rows.axes} - {axis.dim for grid in grids for axis in grid}
    return [
        f"No table gives the population by {name}, so it was split evenly. Rates by {name} are wrong unless it is even."
        for name in sorted(guessed & asked)
    ]


def _age_attribute(template: Template, stated: str | None, notes: list[str]) -> Attribute:
    if stated is not None:
        return template.attribute(stated, "age_dimension")
    names = [name for name in template.attributes if name.casefold() == "age"]
    if len(names) == 1:
        return template.attributes[names[0]]
    intervals = [name for name, own in template.dimensions.items() if own.limits is not None]
    names = [name for name in template.dimensions if _AGE.search(name)]
    names = names or [name for name in intervals if _limits(template.attributes[name])[:, 0].max() <= _OLDEST]
    if len(names) != 1:
        choice = suggest("", names) or ' The analysis needs one such as age = "interval" under [dimensions].'
        raise InputError(f"Say which dimension is age, with age_dimension (--age-dimension).{choice}")
    notes.append(f"Age is taken to be {names[0]!r}, in years.")
    return template.attributes[names[0]]


def _limits(age: Attribute) -> np.ndarray:
    if age.limits is not None:
        return age.limits
    for label in age.levels:
        if not is_band(label):
            raise InputError(f"{age.name} has the level {label!r}, which is not a band of ages such as 30-34 or 85+.")
    return np.array([band_limits(label) for label in canonical_bands(age.levels)])


def _ages(age: Attribute, where: Mapping[str, tuple[str, ...]]) -> tuple[np.ndarray, np.ndarray]:
    """The levels asked for, youngest first, and their limits."""
    limits = _limits(age)
    levels = np.flatnonzero(age.chosen(where[age.name], "where")) if age.name in where else np.arange(len(limits))
    levels = levels[np.argsort(limits[levels, 0], kind="stable")]
    limits = limits[levels]
    if limits[0, 0] < 0 or limits[-1, 0] > _OLDEST:
        odd = age.levels[levels[0 if limits[0, 0] < 0 else -1]]
        raise InputError(f"{age.name} has the level {odd!r}, which is not an age in years.")
    for i in np.flatnonzero(~np.isclose(limits[:-1, 1], limits[1:, 0])):
        pair = f"{age.levels[levels[i]]!r} and {age.levels[levels[i + 1]]!r}"
        if limits[i, 1] > limits[i + 1, 0]:
            raise InputError(f'The bands {pair} overlap. Declare {age.name} = "interval" under [dimensions].')
        raise InputError(
            f"{age.name} has a gap at {band_label(limits[i, 1], limits[i + 1, 0])}, between {pair}. Supply those ages, "
            f"or keep one run of them with where {age.name}={band_label(limits[0, 0], limits[i, 1])}."
        )
    return levels, limits


def _fatal(
    layout: Layout, death: Any, by: Sequence[str], where: Mapping[str, tuple[str, ...]], notes: list[str]
) -> tuple[str, np.ndarray]:
    """The outcome that tells the dead from the living, and a mask of its levels that are deaths."""
    outcomes = [layout.template.attributes[name] for name in layout.outcome]
    if death is None:
        pairs = [own for own in outcomes if len(own.levels) == 2]
        obvious = [(own, level) for own in pairs for level in own.levels if level.casefold() in _DEATH]
        if len(obvious) != 1:
            options = listing(level for own in outcomes for level in own.levels)
            raise InputError(f"Say which level of {listing(layout.outcome)} is death, with death (--death): {options}.")
        outcome, labels = obvious[0][0], tuple[str, ...]([obvious[0][1]])
        notes.append(f"Death is taken to be {outcome.name} = {labels[0]}.")
    else:
        labels = as_labels(death, "death")
        outcome = next((own for own in outcomes if len(own.members(labels[0]))), outcomes[0])
    fatal = outcome.chosen(labels, "death")
    if fatal.all():
        raise InputError(f"death: every level of {outcome.name} is listed, so nobody survives.")
    for own in outcomes:
        chosen = own.chosen(where[own.name], "where") if own.name in where else None
        if own.name in by or (chosen is not None and (own is not outcome or (chosen != fatal).any())):
            raise InputError(f"{own.name} is the outcome, so it cannot be in by or where. Use death (--death).")
    return outcome.name, fatal
