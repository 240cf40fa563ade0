"""How text is compared, and the words that tables use for totals and unknown levels."""

import json
import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

from tablecombine.tables.core import vocabulary

_PLAINER: dict[int, int | None] = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_PLAINER |= {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # full-width letters and digits
_REMAINDER = re.compile(r"all (other|remaining)\b.*")
_NO_BAND = re.compile(r"ns|n/?a|n\.a\.|not available|\?+")
_FOOTNOTE = re.compile(r"(?<=\S) ?(?:[*†‡]{1,3}|[¹²³⁴⁵⁶⁷⁸⁹]\)?)$|(?<=\S) (?:\([1-9a-e]\)|\[[1-9a-e]\])$")


def clean(text: str) -> str:
    """Text with composed accents, single spaces, and nothing invisible or at the ends."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_PLAINER))
    return " ".join(text.split())


@lru_cache(maxsize=65536)
def fold(text: str) -> str:
    """The form in which labels are compared: letter case and spacing do not count."""
    return clean(text).casefold()


def unaccented(text: str) -> str:
    """`fold` without accents."""
    text = fold(text)
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


def fold_header(text: str) -> str:
    """The form in which headers are compared: `Age group` is `age_group`."""
    folded = fold(text)
    return re.sub(r"[ _]+", " ", folded) if "_" in folded else folded


def as_text(value: Any) -> str:
    """A cell or a key's value as a label: 2001.0 is `2001`, and nothing is empty text."""
    if isinstance(value, str):
        return clean(value)
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    return clean(str(value)).removesuffix(" 00:00:00")


@lru_cache(maxsize=65536)
def is_total(label: str) -> bool:
    folded = unaccented(label).strip(" :*()")
    return _says(vocabulary.TOTAL, folded) or (" " in folded and _says(vocabulary.TOTAL_PHRASES, folded))


@lru_cache(maxsize=65536)
def is_subtotal(label: str) -> bool:
    """Whether a label such as `Total Jutland` may name a sum of some of the other rows."""
    folded = fold(label)
    return _says(vocabulary.SUBTOTAL, folded) and not _REMAINDER.fullmatch(folded)


@lru_cache(maxsize=65536)
def is_unknown(label: str, among_bands: bool = False) -> bool:
    """`NA` and `NS` are places, except among bands."""
    folded = unaccented(label).strip("()")
    said = _says(vocabulary.UNKNOWN, folded) or (" " in folded and _says(vocabulary.UNKNOWN_PHRASES, folded))
    return bool(said or (among_bands and _NO_BAND.fullmatch(folded)))


def is_measure(header: str) -> bool:
    """Whether a header names an amount, which never classifies rows."""
    return _says(vocabulary.AMOUNT, fold_header(unaccented(header)))


def measure_of(header: str) -> str | None:
    """The key that a column with this header would be given to: count, exposure or trials; or `other`, as a rate is."""
    return _which(vocabulary.MEASURES, fold_header(unaccented(header)))


def usual_name(header: str) -> str | None:
    """`age`, `sex`, `year`, `state` or `county`, if the header means one of them in a language that is known."""
    return _which(vocabulary.DIMENSIONS, re.sub(r" ?\(.*\)$", "", fold_header(unaccented(header))))


def sex_of(label: str) -> str | None:
    """`male` or `female`. A lone `M` is male, though beside `H` (hombres) it would not be."""
    return _which(vocabulary.SEXES, unaccented(label))


@cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern)


def _says(pattern: str, text: str) -> bool:
    return _compiled(pattern).fullmatch(text) is not None


def _which(patterns: dict[str, str], text: str) -> str | None:
    return next((name for name, pattern in patterns.items() if _says(pattern, text)), None)


def without_footnote(text: str) -> str:
    """Text less a final mark such as `*`, `¹` or `(1)`."""
    return _FOOTNOTE.sub("", text)


def quoted(text: str) -> str:
    """Text as a TOML string."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else quoted(text)


def figure(value: float) -> str:
    """A number for a message."""
    return f"{value:,.12g}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
