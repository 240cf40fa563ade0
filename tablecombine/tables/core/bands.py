"""Bands as people write them, turned into `30`, `30-34` and `85+`.

A label is first read alone. Whether its upper end is inclusive is then settled by the table: where every band ends
at the number where the next begins (`40 to 55`, `55 to 60`), upper ends are exclusive.
"""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from tablecombine.errors import InputError
from tablecombine.tables.core.words import unaccented, without_footnote


class _Written(NamedTuple):
    low: float
    high: float  # exclusive
    end: float | None = None  # the upper end as written, if it could be meant either way
    above: bool = False  # `over 75`: the lower end could be meant either way


_N = r"(\d{1,10}(?:\.\d{1,17})?)"
_SIGNS = str.maketrans({**dict.fromkeys("‐‑‒–—―−~", "-"), "≥": ">=", "≤": "<=", "_": " ", "∞": "inf"})
_UNITS = re.compile(
    r"(?<![a-z])(years? of age|years? old|years?|yrs?|y|ages?|aged|from|between|ans?|anos?|anni|jahr|jahren?|jaar|ar)"
    r"(?![a-z])\.?"
)
_WORDS = ((re.compile(r"(?<=\d)_(?=\d)"), "-"), (re.compile(r"\bone\b"), "1"), (re.compile(r"^infants?$"), "<1"))
_BRACKETS = re.compile(rf"([\[(\]]) ?(-?){_N} ?[,;-] ?(?:(-?){_N}|\+?inf) ?([\])\[])")
_SINGLE = re.compile(rf"(-?){_N}")
_RANGE = re.compile(rf"{_N} ?(?:--?|to|through|thru|and|bis|a|til|tot|\.\.) ?{_N}")
_RANGE_BELOW = re.compile(rf"{_N} ?(?:-|to|and|bis|but)? ?(?:<|under|less than|unter) ?{_N}")
_BELOW = re.compile(rf"(?:<|under|below|less than|younger than|before|lt|unter|moins de|menos de) ?{_N}")
_UP_TO = re.compile(rf"(?:<=|=<|le|up to) ?{_N}|{_N} (?:and|or|&) (?:under|less|younger|below|earlier)")
_OPEN = re.compile(
    rf"(?:>=|=>|ge|ab|\+) ?{_N}"
    rf"|{_N} ?(?:\+|-|plus|(?:and|or|&) ?(?:over|older|above|more|up|upwards?|later|greater|higher)"
    r"|(?:et|ou) plus|und (?:mehr|alter)|[oe]? ?mas|og derover)"
)
_ABOVE = re.compile(rf"(?:>|over|above|more than|older than|gt) ?{_N}")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NUMBER = {name: i + 1 for i, name in enumerate(_MONTHS)} | {"mai": 5, "maj": 5, "mei": 5, "okt": 10, "dez": 12}


def band_label(low: float, high: float) -> str:
    """The label of [low, high)."""
    if high == math.inf and low >= 0:
        return f"{_digits(low)}+"
    if low >= 0 and float(low).is_integer() and float(high).is_integer():
        return _digits(low) if high == low + 1 else f"{_digits(low)}-{_digits(high - 1)}"
    return f"[{_digits(low)},{_digits(high)})"


def band_limits(label: str) -> tuple[float, float]:
    """The interval [low, high) of one label, read by itself."""
    band = _read(str(label))
    if band is None:
        raise InputError(not_a_band(str(label)))
    return band.low, band.high


def is_band(label: str) -> bool:
    return _read(label) is not None


def not_a_band(label: str) -> str:
    return f"{label[:80]!r} is not a band. Write bands like 30, 30-34, [30,35), <1 or 85+."


def canonical_bands(labels: Sequence[str]) -> list[str]:
    """One table's labels, in the same order, in the canonical spelling."""
    bands = []
    for label in labels:
        band = _read(label)
        if band is None:
            raise InputError(not_a_band(label))
        bands.append(band)
    touching = _ends_touch(bands)
    ends = {band.high for band in bands}
    result = []
    for low, high, end, above in bands:
        if touching and end is not None:
            high = end
        if above and (touching or (low - 1 in ends and low not in ends)):
            low -= 1
        result.append(band_label(low, high))
    return result


def from_lower_bounds(labels: Sequence[str], end: float) -> list[str]:
    """Bands that each run to the next label's lower bound; the last runs to `end`."""
    lows = [float(label) if _SINGLE.fullmatch(label) else band_limits(label)[0] for label in labels]
    edges = sorted(set(lows))
    if end <= edges[-1]:
        raise InputError(f"the last band starts at {_digits(edges[-1])}, so it cannot end at {_digits(end)}.")
    following = dict(pairwise([*edges, end]))
    return [band_label(low, following[low]) for low in lows]


def recover_dates(labels: Sequence[str]) -> dict[str, str]:
    """Bands that a spreadsheet turned into dates (`1-Apr`, `Oct-14`), where the other bands leave that very gap."""
    dates = {label: found for label in labels if not is_band(label) and (found := _date_readings(label))}
    known = [band for label in labels if (band := _read(label))]
    if not dates or not known or len(dates) > 12:
        return {}
    taken = [(band.low, band.high) for band in known]
    recovered: dict[str, str] = {}
    for _ in dates:
        for label, readings in dates.items():
            fits = [reading for reading in readings if _fills_gap(*reading, taken)]
            if label not in recovered and len(fits) == 1:
                recovered[label] = f"{fits[0][0]}-{fits[0][1]}"
                taken.append((fits[0][0], fits[0][1] + 1))
    return recovered


def looks_like_date(label: str) -> bool:
    return bool(_date_readings(label))


def _fills_gap(first: int, last: int, taken: list[tuple[float, float]]) -> bool:
    clear = all(high <= first + 1 or low >= last for low, high in taken)
    return clear and any(low in (last, last + 1) for low, _ in taken)


def _date_readings(label: str) -> set[tuple[int, int]]:
    """The bands that could have been typed to give this date."""
    parts = re.split(r"[-/. ]+", unaccented(label[:40]).strip("."))
    named = [part[:3] in _MONTH_NUMBER for part in parts]
    digits = [part.isascii() and part.isdigit() for part in parts]
    if not all(a or b for a, b in zip(named, digits, strict=True)) or len(parts) not in (2 if any(named) else 3, 3):
        return set()
    numbers = [_MONTH_NUMBER[part[:3]] if name else int(part) for part, name in zip(parts, named, strict=True)]
    if len(numbers) == 2:
        pairs = [(numbers[0] % 100, numbers[1] % 100)]
    else:
        year, a, b = numbers if numbers[0] > 31 else numbers[::-1]
        pairs = [(a, b), *([(max(a, b), year % 100)] if min(a, b) == 1 else [])]
    return {(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1] and 1 <= min(pair) <= 12}


def _ends_touch(bands: list[_Written]) -> bool:
    """Whether each range that is followed by a band ends at a number where one begins."""
    starts = {band.low for band in bands}
    last = max(starts, default=0.0)
    ends = [band.end for band in bands if band.end is not None and band.end <= last]
    above = {band.low - 1 for band in bands if band.above}
    return any(end in starts for end in ends) and all(end in starts or end in above for end in ends)


def _digits(value: float) -> str:
    return "inf" if value == math.inf else f"{round(value, 6) + 0.0:.6f}".rstrip("0").rstrip(".")


def _after(text: str) -> float:
    """The next number at the precision written: 34 gives 35, and 24.9 gives 25."""
    value = float(text)
    return value + 1 if value.is_integer() else round(value + 10.0 ** -len(text.partition(".")[2]), 10)


def _read(label: str) -> _Written | None:
    if len(label) > 80:
        return None
    if label.isascii() and label.isdigit() and len(label) < 10:
        return _Written(float(label), float(label) + 1)
    text = without_footnote(unaccented(label))
    for pattern, plain in _WORDS:
        text = pattern.sub(plain, text)
    text = " ".join(_UNITS.sub(" ", text.translate(_SIGNS)).split()).lstrip("'")
    band = _match(text)
    if band is None or band.high - band.low < 1e-5 or abs(band.low) >= 1e9 or 1e9 < band.high < math.inf:
        return None
    return band


def _match(text: str) -> _Written | None:
    if found := _SINGLE.fullmatch(text):
        return _Written(float(text), float(text) + 1) if float(text).is_integer() else None
    if found := _RANGE.fullmatch(text):
        first, last = found.groups()
        if len(first) == 4 and len(last) == 2 and (first + last).isdigit():  # 1968-71
            last = str(int(first) + (int(last) - int(first)) % 100)
            if int(last) - int(first) > 50:
                return None
        if float(last) < float(first):
            return None
        return _Written(float(first), _after(last), float(last) if float(last) > float(first) else None)
    if found := _RANGE_BELOW.fullmatch(text):
        return _Written(float(found[1]), float(found[2]))
    if found := _BELOW.fullmatch(text):
        return _Written(0.0, float(found[1]))
    if found := _UP_TO.fullmatch(text):
        last = found[1] or found[2]
        return _Written(0.0, _after(last), float(last) or None)
    if found := _OPEN.fullmatch(text):
        return _Written(float(found[1] or found[2]), math.inf)
    if found := _ABOVE.fullmatch(text):
        return _Written(_after(found[1]), math.inf, above=float(found[1]).is_integer())
    if found := _BRACKETS.fullmatch(text):
        low, high = float(found[2] + found[3]), float(found[4] + found[5]) if found[5] else math.inf
        whole = low.is_integer() and (high.is_integer() or high == math.inf)
        return _Written(low + (whole and found[1] != "["), high + (whole and found[6] == "]"))
    return None
