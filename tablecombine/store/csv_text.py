"""A frame as CSV text, made by array operations, because formatting a million rows one by one takes many seconds.

Every field is laid out at a fixed width in words of four bytes, padded with a byte that UTF-8 never uses. The padding
is deleted from many lines at once.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]*[-+]?[\d.]*$)")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_PAD = b"\xff"
_TENS = np.array([float(10**power) for power in range(120)])
_WORDS_AT_ONCE = 400_000

_Words = list[np.ndarray]  # each has one word for each row


def as_plain_text(label: object) -> object:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def csv_pieces(frame: pd.DataFrame) -> Iterator[bytes]:
    """Whole lines. Booleans are `true` or `false`, numbers have twelve digits, and a missing one is empty."""
    yield (",".join(map(_field, frame.columns)) + "\n").encode()
    columns = [_layout(column) for _, column in frame.items()]
    comma, end = _words([",", "\n"])[0]
    start, step = 0, 100
    while columns and start < len(frame):
        words = [word for own in columns for word in (*own(slice(start, start + step)), comma)]
        lines = np.array(np.broadcast_arrays(*words[:-1], end)).T.tobytes().translate(None, _PAD)
        yield lines if len(columns) > 1 else _quote_empty_lines(lines)
        start, step = start + step, max(1, _WORDS_AT_ONCE // len(words))


def _quote_empty_lines(lines: bytes) -> bytes:
    """Or a reader would skip them. Those inside a quoted label stay."""
    return re.sub(rb'("[^"]*")|^\n', lambda found: found[1] or b'""\n', lines, flags=re.MULTILINE)


def _layout(column: pd.Series) -> Callable[[slice], _Words]:
    if column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        return lambda rows: _numbers(values[rows])
    codes, labels = pd.factorize(column)
    spell = (lambda flag: str(flag).lower()) if column.dtype.kind == "b" else _field
    table = _words([*map(spell, labels), ""])
    return lambda rows: list(table[:, codes[rows]])


def _field(label: object) -> str:
    text = str(as_plain_text(label))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _words(texts: Sequence[str]) -> np.ndarray:
    """Words × texts."""
    encoded = [text.encode() for text in texts]
    width = max(1, -(-max(map(len, encoded)) // 4))
    padded = b"".join(own.ljust(4 * width, _PAD) for own in encoded)
    return np.frombuffer(padded, np.uint32).reshape(len(texts), width).T.copy()


@cache
def _tables() -> tuple[np.ndarray, ...]:
    """Four digits in full, then without leading zeros; the same without trailing ones; the marks; the exponents."""
    digits = np.arange(10_000)[:, None] // [1000, 100, 10, 1] % 10
    kept = digits.cumsum(axis=1) > 0, digits[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    groups = [np.vstack([digits + 48, np.where(own, digits + 48, _PAD[0])]).astype(np.uint8, order="C") for own in kept]
    marks, exponents = _words(["", "-", "0", "-0", "."]), _words(["", *(f"e-{i:02}" for i in range(1, 100))])
    return *(own.view(np.uint32).ravel() for own in groups), marks[0], exponents[0]


def _numbers(values: np.ndarray) -> _Words:
    """As "%.12g" gives them, but that a near tie in the last digit may go the other way."""
    leading, trailing, marks, exponents = _tables()
    size = np.abs(values)
    usual = (size > 1e-99) & (size < 1e11)
    power = np.floor(np.log10(np.where(usual, size, 1.0)) + 2e-13).astype(np.intp)
    digits = np.rint(np.where(usual, size, 0.0) * _TENS[11 - power])
    small, shown = power < -4, usual | (size == 0)
    places = np.where(small, 11, 11 - power)
    whole = np.floor(digits / _TENS[places])
    fraction = (digits - whole * _TENS[places]).astype(np.int64) * _TENS[16 - places].astype(np.int64)
    words: list[np.ndarray] = []
    rest = whole.astype(np.int64)
    while rest.any():
        higher = rest // 10_000
        words.insert(0, leading[rest - 10_000 * (higher - (higher == 0))])
        rest = higher
    words.insert(0, marks[shown * (np.signbit(values) + 2 * (whole == 0))])
    words.append(marks[4 * (fraction > 0)])
    for unit in (10**12, 10**8, 10**4, 1):
        group = fraction // unit
        fraction = fraction - group * unit
        words.append(trailing[group + 10_000 * (fraction == 0)])
    if small.any():
        words.append(exponents[-power * small])
    if (rare := ~shown & ~np.isnan(values)).any():
        words += list(_words(["", *(f"{value:.12g}" for value in values[rare])])[:, rare * rare.cumsum()])
    return words
