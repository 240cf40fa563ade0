"""Bands as people write them, turned into `30`, `30-34` and `85+`.

A label is first read alone. Whether its upper end is inclusive is then settled by the table: where every band ends
at the number where the next begins (`40 to 55`, `55 to 60`), upper ends are exclusive.
Hours, days, weeks and months are turned into years.
"""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from tablecombine.errors import InputError
from tablecombine.tables.core.words import unaccented, without_footnote


class _Written(NamedTuple):
    low: float
    high: float  # exclusive
    end: float | None = None  # the upper end as written, if it could be meant either way
    above: bool = False  # `over 75`: the lower end could be meant either way
    exclusive: bool = False  # `end` is exclusive unless the table shows otherwise, as after the Dutch `tot`
    coded: bool = False  # `A00-A04` or `6-11 months`, which may be no ages at all


_N = r"(\d{1,10}(?:\.\d{1,17})?)"
_SIGNS = str.maketrans({**dict.fromkeys("‐‑‒–—―−~", "-"), "≥": ">=", "≤": "<=", "_": " ", "∞": "inf"})
_YEARS = r"years?|yrs?|y|ans?|annees?|anos?|ann[io]|jahre?|jahren|ja(?:ar|ren)|ars?|aar"
_SHORT = {  # units in a year
    r"hours?|hrs?|stunden?|heures?|horas?|or[ae]|uur|uren|timm?(?:e|er|ar)": 365 * 24,
    r"days?|tage?|tagen|jours?|dias?|giorn[oi]|dag(?:e|en|er|ar)?|d[oøy]gn": 365,
    r"weeks?|wks?|wochen?|semaines?|semanas?|settiman[ae]|weken|veck(?:a|or)|u[gk]er?": 365 / 7,
    r"months?|mos?|mths?|monat(?:e|en)?|mois|mes(?:es|e|i)?|maand(?:en)?|man[ae]d(?:er)?|mnd|mdr": 12,
}
_ANY_UNIT = "|".join([_YEARS, *_SHORT])
_WITH_UNIT = re.compile(rf"{_N}(?: ?\+? ?(?:[a-z]{{1,3}} (?:mas|mais) )?({_ANY_UNIT})(?![a-z])\.?)?")
_FILLER = re.compile(
    rf"-? ?(?:ja|jae)(?:hrige?[nr]?|rigen?)\b|-?(?:aringar|arige|aringer)\b"
    rf"|(?<![a-z])(?:of age|old|de edad|de idade|revolus?|ages?|aged|from|between|{_ANY_UNIT})(?![a-z])\.?"
    r"|^(?:de|da|dai|dos|von|van|fra|fran|entre|tra|zwischen|tussen|alter)(?= ?\d)"
)
_WORDS = (
    (re.compile(r"(?<=\d)_(?=\d)"), "-"),
    (re.compile(rf"\bone\b|\b(?:un[oa]?|uma?|ein(?:e[mr]?)?|een|en|ett?)[ '](?=(?:{_ANY_UNIT})\b)"), "1 "),
    (re.compile(r"^infants?$"), "<1"),
    (re.compile(r"(?<=\d) y (?=\d)"), "-"),
    (re.compile(rf"^[-–](?=\d+ (?:{_YEARS})$)"), "<="),  # -19 år
)
_CODED = re.compile(r"a(\d\d)(?:(-|\.\.)a?(\d\d)|(\+))")  # the Robert Koch Institute's A00-A04
_AND = r"(?:and|or|&|et|ou|und|u\.?|oder|[eo]|en|of|og|och|eller|el\.)"
_TO = r"(?:--?|\.\.|to|through|thru|and|-? ?bis|a|aos?|ai|ate|hasta|e |et|und|en|till?|tot en met|t/m)"
_UNDER = (
    r"(?:<|under|below|less than|younger than|unter|junger als|moins de|moins d'?|men(?:os|or|ores)(?: de)?|meno di"
    r"|(?:jonger|minder) dan|onder|(?:yngre|mindre)(?: end| enn)?)"
)
_BRACKETS = re.compile(rf"([\[(\]]) ?(-?){_N} ?[,;-] ?(?:(-?){_N}|\+?inf) ?([\])\[])")
_SINGLE = re.compile(rf"(-?){_N}")
_RANGE = re.compile(rf"{_N} ?(?:{_TO}|(tot)) ?{_N}")
_RANGE_BELOW = re.compile(rf"{_N} ?(?:{_TO}|tot|but)? ?{_UNDER} ?{_N}")
_BELOW = re.compile(rf"(?:(?:bis )?{_UNDER}|before|lt|tot) ?{_N}")
_UP_TO = re.compile(
    rf"(?:<=|=<|le|up to|bis(?: zu)?|jusqu'a|hasta|ate|fino a|t/m|tot en met|(?:upp|op|opp) till?) ?{_N}"
    rf"|{_N} (?:{_AND} )?(?:under|less|younger|below|earlier|junger|weniger|moins|menos|meno|jonger|yngre|derunder)"
)
_OPEN = re.compile(
    rf"(?:>=|=>|ge|ab|\+|vanaf|a partir de) ?{_N}"
    rf"|{_N} ?(?:-|{_AND}? ?(?:\+|plus|mas|mais)|{_AND} ?(?:over|older|above|more|up|upwards?|later|greater|higher"
    r"|mehr|ae?lter|daruber|piu|oltre|ouder|meer|d[ae]rover|[aeæ]ldre|mere?|uppat|opp?over))"
)
_ABOVE = re.compile(
    rf"(?:>|over|above|more than|older than|gt|uber|(?:alter|mehr) als|(?:plus|mas|mais|mayor|mayores) de|piu di|oltre"
    rf"|(?:ouder|meer) dan|[aeæ]ldre(?: end| enn)?) ?{_N}"
)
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


def are_evident(labels: Sequence[str]) -> bool:
    """Whether these are bands whatever their column is called. `A00-A09` may be a cause, and `1-5 days` a stay."""
    read = [_read(label) for label in labels]
    return all(read) and any(band is not None and not band.coded for band in read)


def in_short_units(label: str) -> bool:
    return any(_per_year(unit) != 1 for _, unit in _WITH_UNIT.findall(unaccented(label)))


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
    bands = _joined(bands) if any(band.coded for band in bands) else bands
    touching = _ends_touch(bands)
    starts = {band.low for band in bands}
    inclusive = any(band.exclusive and band.high in starts and band.end not in starts for band in bands)
    ends = {band.high for band in bands}
    result = []
    for low, high, end, above, exclusive, _ in bands:
        if end is not None and (touching or (exclusive and not inclusive)):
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


def _joined(bands: list[_Written]) -> list[_Written]:
    """Bands in several units, made to meet: beside `0-27 days`, `1-11 months` starts at 28 days."""
    edges = {edge for band in bands for edge in (band.low, band.high, band.end) if edge is not None and edge < 2}
    months = {edge for edge in edges if edge % 1 and abs(12 * edge - round(12 * edge)) < 1e-4}
    moved = {
        month: min(near, key=lambda edge: abs(edge - month))
        for month in months
        if (near := [edge for edge in {e for b in bands for e in b[:2]} - months if abs(edge - month) < 2.5 / 365])
    }
    starts = {moved.get(band.low, band.low) for band in bands}
    result = []
    for band in bands:
        low, high, end = (moved.get(edge, edge) for edge in (band.low, band.high, band.end or 0.0))
        if band.coded and band.exclusive and end:  # `28 days to 1 year`
            high, end = high if high in starts and end not in starts else end, 0.0
        result.append(band._replace(low=low, high=high, end=end or None, exclusive=band.exclusive and not band.coded))
    return result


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


@lru_cache(maxsize=4096)
def _read(label: str) -> _Written | None:
    if len(label) > 80:
        return None
    if label.isascii() and label.isdigit() and len(label) < 10:
        return _Written(float(label), float(label) + 1)
    text = without_footnote(unaccented(label))
    for pattern, plain in _WORDS:
        text = pattern.sub(plain, text)
    if coded := _CODED.fullmatch(text):
        text = "".join(filter(None, coded.groups()))
    text = text.translate(_SIGNS)
    band = _match(" ".join(_FILLER.sub(" ", text).split()).lstrip("'"), _scales(text))
    band = band._replace(coded=True) if band and coded else band
    if band is None or band.high - band.low < 1e-5 or abs(band.low) >= 1e9 or 1e9 < band.high < math.inf:
        return None
    return band


def _per_year(unit: str) -> float:
    return next((count for pattern, count in _SHORT.items() if re.fullmatch(pattern, unit)), 1) if unit else 1


def _scales(text: str) -> tuple[float, float]:
    """The units in a year of a label's first and last numbers. In `1-11 months` the first has the last's unit."""
    units = [unit for _, unit in _WITH_UNIT.findall(text)] or [""]
    short = re.findall(rf"(?<![a-z])(?:{'|'.join(_SHORT)})(?![a-z])", text)
    if len(units) > 2 or len(short) != sum(_per_year(unit) != 1 for unit in units):
        return 0, 0  # `month 3` is a date
    return _per_year(units[0] or units[-1]), _per_year(units[-1])


def _in_years(value: float, scale: float) -> float:
    """52 weeks and 366 days are a year too."""
    whole = {365: (366,), 365 / 7: (52, 53)}.get(scale, ())
    return 1.0 if value in whole else round(value / scale, 6)


def _match(text: str, scales: tuple[float, float]) -> _Written | None:
    first, last = scales
    if first == last == 1:
        return _in_one_unit(text)
    if not first:
        return None
    if first == last:
        band = _in_one_unit(text)
    elif found := _RANGE.fullmatch(text):
        end = float(found[3])
        band = _Written(float(found[1]), _after(found[3]), end, exclusive=end == 1 or bool(found[2]))
    else:
        band = _in_one_unit(text) if _RANGE_BELOW.fullmatch(text) else None
    if band is None:
        return None
    upper = None if band.end is None else _in_years(band.end, last)
    low, high = _in_years(band.low, first), _in_years(band.high, last)
    return _Written(low, high, upper if upper and upper > low else None, False, band.exclusive, True)


def _in_one_unit(text: str) -> _Written | None:
    if found := _SINGLE.fullmatch(text):
        return _Written(float(text), float(text) + 1) if float(text).is_integer() else None
    if found := _RANGE.fullmatch(text):
        first, dutch, last = found.groups()
        if len(first) == 4 and len(last) == 2 and (first + last).isdigit():  # 1968-71
            last = str(int(first) + (int(last) - int(first)) % 100)
            if int(last) - int(first) > 50:
                return None
        if float(last) < float(first):
            return None
        end = float(last) if float(last) > float(first) else None
        return _Written(float(first), _after(last), end, exclusive=bool(dutch and end))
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
