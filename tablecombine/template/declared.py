"""What the user declared about dimensions, groups and contrasts, checked."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from tablecombine.errors import InputError, suggest

STUDY = "study"
_KEYS = ("type", "levels", "divides", "open_width", "step", "open_from")
EVENTS, PEOPLE = "events", "people"


@dataclass(frozen=True)
class Declared:
    """One dimension, before any table is read."""

    interval: bool = False
    levels: tuple[str, ...] | None = None
    open_width: float | None = None
    step: float | None = None  # cut the bands at multiples of this
    open_from: float | None = None  # carry the levels on into an open band, up to here
    divides: str | None = None  # EVENTS if its levels share one population, PEOPLE if not; None if nobody said


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def as_labels(value: Any, place: str) -> tuple[str, ...]:
    """One label or a list of them, as text."""
    values = [value] if isinstance(value, str | Real) or not hasattr(value, "__iter__") else list(value)
    if isinstance(value, Mapping) or not values or not all(isinstance(item, str | Real) for item in values):
        raise InputError(f"{place} must be a label or a list of labels, not {value!r}.")
    labels = tuple(str(int(item)) if isinstance(item, float) and item.is_integer() else str(item) for item in values)
    repeated = [label for label, times in Counter(labels).items() if times > 1]
    if repeated:
        raise InputError(f"{place} lists {repeated[0]!r} twice.")
    return labels


def declare(name: str, value: Any) -> Declared:
    """From a value of `[dimensions]`."""
    place = f"[dimensions] {name}"
    if not isinstance(value, str | Mapping):
        return Declared(levels=as_labels(value, place))
    settings: dict[str, Any] = {"type": value} if isinstance(value, str) else dict(value)
    for key in settings:
        if key not in _KEYS:
            raise InputError(f"{place}: unknown key {key!r}.{suggest(key, _KEYS)}")
    divides, levels = settings.pop("divides", None), settings.pop("levels", None)
    if divides not in (None, EVENTS, PEOPLE):
        raise InputError(f'{place}: divides must be "{EVENTS}" or "{PEOPLE}", not {divides!r}.')
    if divides is not None and name == STUDY:
        raise InputError(f"{place}: studies are separate bodies of events, so `divides` does not apply.")
    kind = settings.pop("type", "category" if (divides or levels is not None) and not settings else "interval")
    if levels is not None and kind == "interval":
        raise InputError(f"{place}: `levels` is for categories. An interval's levels come from the tables' bands.")
    if kind not in ("category", "interval"):
        raise InputError(f"{place}: {kind!r} is not a type of dimension.{suggest(kind, ['category', 'interval'])}")
    if kind == "interval" and name == STUDY:
        raise InputError(f"{place} cannot be an interval.")
    for key, number in settings.items():
        if kind == "category":
            raise InputError(f"{place}: {key} is for interval dimensions.")
        if not is_number(number) or number <= 0:
            raise InputError(f"{place}: {key} must be a positive number, not {number!r}.")
    listed = None if levels is None else as_labels(levels, f"{place}: levels")
    return Declared(kind == "interval", listed, divides=divides, **settings)


def checked_groups(groups: Mapping[str, Any]) -> dict[str, dict[str, tuple[str, ...]]]:
    """From `[groups]`."""
    return {
        name: {str(label): as_labels(members, f"[groups.{name}] {label}") for label, members in table.items()}
        for name, table in _tables(groups, "groups").items()
    }


def checked_contrasts(contrasts: Mapping[str, Any]) -> dict[str, dict[str, tuple[float, ...]]]:
    """From `[contrasts]`."""
    for name, table in _tables(contrasts, "contrasts").items():
        for label, row in table.items():
            if isinstance(row, str) or not hasattr(row, "__iter__") or not all(map(is_number, row)):
                raise InputError(f"[contrasts.{name}] {label} must be a list of numbers, one a level.")
    return {name: {label: tuple(map(float, row)) for label, row in table.items()} for name, table in contrasts.items()}


def _tables(section: Mapping[str, Any], title: str) -> Mapping[str, Mapping[str, Any]]:
    for name, table in section.items():
        if not isinstance(table, Mapping):
            raise InputError(f"[{title}] {name} must be a table, written [{title}.{name}].")
    return section
