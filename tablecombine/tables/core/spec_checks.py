"""What each key of a table's description may hold. Python callers and analysis files get the same checks."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.foreign import is_frame

Test = Callable[[Any], bool]


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _flag(value: Any) -> bool:
    return isinstance(value, bool)


def _number(value: Any) -> bool:
    return isinstance(value, Real) and not _flag(value) and -1e300 < value < 1e300  # type: ignore[operator]


def _whole(value: Any) -> bool:
    return isinstance(value, Integral) and _number(value)


def _label(value: Any) -> bool:
    return _text(value) or _number(value) or _flag(value)


def _list(item: Test, least: int = 0) -> Test:
    return lambda v: isinstance(v, list | tuple | range | np.ndarray) and len(v) >= least and all(map(item, v))


def _table(item: Test, key: Test = _text) -> Test:
    return lambda v: isinstance(v, Mapping) and all(map(key, v)) and all(map(item, v.values()))


def _either(*tests: Test) -> Test:
    return lambda value: any(test(value) for test in tests)


def _one_of(*options: str) -> tuple[Test, str]:
    return (lambda value: _text(value) and value in options), " or ".join(f'"{option}"' for option in options)


def _side_by_side(value: Any) -> bool:
    return _table(_table(_text, _label))(value) and len(value) == 1 and all(value.values())


def _bounds(value: Any) -> bool:
    return _list(_whole)(value) and len(value) == 2 and bool(0 <= value[0] <= value[1])


_COLUMNS = (
    _either(_text, _side_by_side),
    'a column\'s header, or one dimension\'s side-by-side columns such as { sex = { male = "M", female = "F" } }',
)
_RANGE = re.compile(r" *\$?[A-Za-z]{1,3}\$?[1-9][0-9]{0,8} *: *\$?[A-Za-z]{1,3}\$?[1-9][0-9]{0,8} *")
_NAMES = (_either(_text, _list(_text)), "a name or a list of names")
_RULES: dict[str, tuple[Test, str]] = {
    "columns": (_table(_text), 'a table of dimension = header, such as { age = "Age group" }'),
    "where": (_table(_either(_label, _list(_label, 1))), 'a table of levels, such as { sex = "male" }'),
    "format": _one_of("plain", "wonder", "hmd", "eurostat", "pc-axis", "json-stat", "genesis"),
    "sheet": (_either(_text, _whole), "a sheet's name or number"),
    "range": (lambda v: _text(v) and bool(_RANGE.fullmatch(v)), 'two corners of a sheet, such as "A6:B93"'),
    "encoding": (_text, 'an encoding\'s name, such as "cp1252"'),
    "separator": (lambda v: _text(v) and len(v) == 1 and v.isascii() and v not in '"\r\n\0', "one character"),
    "decimal": _one_of(".", ","),
    "header": (lambda v: _whole(v) and v >= 1, "a row's number, from 1"),
    "across": _NAMES,
    "down": _NAMES,
    "recode": (_table(_table(_label, _label)), 'a table such as { sex = { M = "male", F = "female" } }'),
    "lower_bounds": (_table(_either(_flag, _number)), "a table such as { age = true } or { age = 90 }"),
    "marks": (
        _table(_either(_number, _one_of("missing", "suppressed")[0])),
        'a table that gives each mark a number, "missing" or "suppressed", such as { "-" = 0 }',
    ),
    "totals": (_table(_list(_label)), 'a table of lists, such as { region = ["Denmark"] }'),
    "check_totals": (_flag, "true or false"),
    "unknown": _one_of("omit", "redistribute", "keep"),
    "shared_exposure": (_list(_text), "a list of columns"),
    "count": _COLUMNS,
    "exposure": _COLUMNS,
    "trials": _COLUMNS,
    "rate": _COLUMNS,
    "name": (_text, "text"),
    "study": (_text, "text"),
    "outcome": _NAMES,
    "suppressed": (_bounds, "the least and the greatest count that it can stand for, such as [1, 9]"),
    "likelihood_weight": (lambda v: _number(v) and v >= 0, "a number that is not negative"),
    "dispersion": (_either(lambda v: _number(v) and v > 0, _one_of("estimate")[0]), 'a positive number or "estimate"'),
    "duplicates": (_list(_number, 1), "a list of numbers"),
    "missing_exposure": _one_of("refuse", "omit"),
    "groupings": (_list(_text), "a list of columns"),
    "family": (_text, 'a likelihood\'s name, such as "negative-binomial"'),
    "undercount": (_either(_flag, _list(_text)), "true or false, or with `stacked` a list of its margins"),
    "rounded": (lambda v: _whole(v) and v >= 1, "the whole number to whose multiples the counts were rounded"),
    "stacked": (
        lambda v: _list(_text)(v) and len(set(v)) == len(v) in (0, 2),
        'the column that names a dimension and the column of its levels, such as ["group", "subgroup"]',
    ),
    "counted": _one_of("start", "middle", "end"),
    "dimension": (lambda v: _text(v) and v != "", "the name of the dimension or grouping whose levels adjoin"),
}


def check_keys(spec: Any) -> None:
    """Refuse a description whose values have the wrong type."""
    shapes = hasattr(spec, "dimension") and (isinstance(spec.data, Mapping) or hasattr(spec.data, "__geo_interface__"))
    if not isinstance(spec.data, str | os.PathLike) and not is_frame(spec.data) and not shapes:
        raise InputError(f"A table must be a DataFrame or a file's path, not {type(spec.data).__name__}.")
    for entry in fields(spec):
        value = getattr(spec, entry.name)
        if entry.name in _RULES and not (value is None and entry.default is None):
            test, expected = _RULES[entry.name]
            if not test(value):
                raise InputError(f"`{entry.name}` must be {expected}, not {repr(value)[:80]}.")
    if getattr(spec, "exposure", None) and getattr(spec, "trials", None):
        raise InputError("A source has `exposure` or `trials`, not both.")
    undercount: Any = getattr(spec, "undercount", False)
    if not _flag(undercount) and len(undercount) and not len(spec.stacked):
        raise InputError("`undercount` lists margins only with `stacked`. For one table, write undercount = true.")


def names_in(value: Any) -> list[str]:
    """A key that takes one name or a list of them, as a list."""
    return [value] if isinstance(value, str) else list(value)
