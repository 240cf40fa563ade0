"""Which of a template's dimensions are age, sex, year, place and cause, so that the page can be laid out by them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from tablecombine.errors import InputError
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout

_AGE = re.compile(r"(?<![a-z])age(?!n)", re.IGNORECASE)
_SEX = re.compile(r"^(sex|gender)$", re.IGNORECASE)
_YEAR = re.compile(r"year|period", re.IGNORECASE)
_PLACE = re.compile(r"county|district|municip|borough|city|tract|area|place$|region|state$|province|country|geo", re.I)


class Roles(NamedTuple):
    age: str | None  # an interval dimension
    sex: str | None
    year: str | None
    place: str | None  # what results are ranked by, which need not be a place
    cause: str | None


def roles_of(layout: Layout, age: str | None = None, place: str | None = None) -> Roles:
    """Unless it is given, the place is what has neighbours, or is named like a place, or else has the most levels."""
    template = layout.template
    sizes = {name: len(d.levels) for name, d in template.dimensions.items() if name not in (STUDY, *layout.outcome)}
    free = sorted((name for name, size in sizes.items() if size > 1), key=lambda name: -sizes[name])
    intervals = [name for name in free if template.dimensions[name].limits is not None]
    age = age if age in intervals else _first(intervals, _AGE)
    sex, cause = _first(free, _SEX), _first(name for name in free if name in template.causes)
    year = _first((name for name in free if name != age and not _AGE.search(name)), _YEAR)
    if place is not None:
        attribute = template.attribute(place, "rank_by")
        if attribute.values is not None or place in (STUDY, age, *layout.outcome, *template.causes):
            raise InputError(f"rank_by: {place!r} does not divide the people into groups that can be ranked.")
        return Roles(age, None if sex == place else sex, None if year == place else year, place, cause)
    others = [n for n in free if n not in (sex, year, *intervals, *template.causes) and not _AGE.search(n)]
    mapped = [table.dimension for table in sorted(layout.inputs.neighbours, key=lambda table: table.shapes is None)]
    return Roles(age, sex, year, _first(mapped) or _first(others, _PLACE) or _first(others), cause)


def _first(names: Iterable[str], pattern: re.Pattern[str] | None = None) -> str | None:
    return next((name for name in names if pattern is None or pattern.search(name)), None)
