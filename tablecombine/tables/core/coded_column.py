"""A column as distinct texts and narrow codes, so that work is done once a label and not once a row."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tablecombine.tables.core.words import as_text, clean

CHUNK = 1 << 17  # rows handled at once, which keeps temporary arrays in the cache


class Coded(NamedTuple):
    """Row i holds `texts[codes[i]]`. Texts may repeat or be unused; an empty cell is empty text."""

    codes: np.ndarray
    texts: Sequence[str]

    def each(self, read: Callable[[str], Any], kind: type = bool) -> np.ndarray:
        """What `read` makes of each row. It is called once a text."""
        return np.array([read(text) for text in self.texts], kind)[self.codes]

    def marking(self, rows: np.ndarray, text: str) -> Coded:
        """The column with this text in the rows of a mask."""
        return Coded(np.where(rows, np.int32(len(self.texts)), self.codes), [*self.texts, text])


@dataclass(frozen=True)
class Column:
    """A column that is loaded when asked for: as text, or as numbers if it is stored as numbers."""

    text: Callable[[], Coded]
    numbers: Callable[[], np.ndarray | None] = lambda: None

    @staticmethod
    def of(coded: Coded) -> Column:
        return Column(lambda: coded)

    def take(self, rows: np.ndarray) -> Column:
        def text() -> Coded:
            codes, texts = self.text()
            return Coded(codes[rows], texts)

        return Column(text, lambda: None if (values := self.numbers()) is None else values[rows])

    def mapped(self, change: Callable[[str], str]) -> Column:
        def text() -> Coded:
            codes, texts = self.text()
            return Coded(codes, [change(entry) for entry in texts])

        return Column(text)


class Number(str):
    """The text of a cell that was stored as a number, so that its point is a decimal point."""


def code_type(count: int) -> type[np.signedinteger[Any]]:
    return np.int8 if count <= 127 else np.int16 if count <= 32_767 else np.int32


def cell_text(value: Any) -> str:
    number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return Number(as_text(value)) if number else as_text(value)


def encode(cells: Iterable[str]) -> Coded:
    cells = list(cells)
    seen = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    texts = [text if isinstance(text, Number) else clean(text) for text in seen]
    return Coded(np.fromiter(map(seen.__getitem__, cells), code_type(len(seen)), len(cells)), texts)


def look_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """`table[codes]`, without widening all the codes at once."""
    result = np.empty(len(codes), table.dtype)
    for start in range(0, len(codes), CHUNK):
        table.take(codes[start : start + CHUNK], out=result[start : start + CHUNK], mode="wrap")
    return result


def first_seen(codes: np.ndarray, count: int) -> list[int]:
    """The codes in use, in order of first appearance."""
    unseen = np.ones(count, bool)
    order: list[int] = []
    start, step = 0, 2048
    while start < len(codes) and len(order) < count:
        part = codes[start : start + step]
        start, step = start + step, min(2 * step, CHUNK)
        changes = part[1:] != part[:-1]
        if 8 * np.count_nonzero(changes) < len(part):
            part = np.append(part[:1], part[1:][changes])
        fresh = list(dict.fromkeys(part[unseen.take(part)].tolist()))
        unseen[fresh] = False
        order += fresh
    return order


def compact(coded: Coded) -> Coded:
    """The same column with distinct texts, all in use, in order of first appearance."""
    codes, texts = coded
    position: dict[str, int] = {}
    used = first_seen(codes, len(texts))
    new = [position.setdefault(texts[code], len(position)) for code in used]
    kind = code_type(len(position))
    if new == used:
        return Coded(codes.astype(kind, copy=False), list(position))
    table = np.zeros(len(texts), kind)
    table[used] = new
    return Coded(look_up(table, codes), list(position))


def joined(first: Coded, second: Coded) -> Coded:
    """The rows of one column and then those of another, compact."""
    codes = np.concatenate([first.codes, second.codes.astype(np.intp) + len(first.texts)])
    return compact(Coded(codes, [*first.texts, *second.texts]))


def interleaved(parts: Sequence[Coded]) -> Coded:
    """The first row of every part, then the second of each, and so on."""
    starts = np.cumsum([0, *(len(part.texts) for part in parts[:-1])], dtype=np.int32)
    codes = np.stack([part.codes for part in parts], axis=1) + starts
    return Coded(codes.ravel(), [text for part in parts for text in part.texts])


def from_integers(values: np.ndarray) -> Coded | None:
    """Codes by subtraction, if the integers span a short range."""
    if not len(values):
        return None
    low, high = int(values.min()), int(values.max())
    if high - low > min(100_000, 200 + len(values)):
        return None
    codes = np.empty(len(values), code_type(high - low + 1))
    np.subtract(values, values.dtype.type(low), out=codes, casting="unsafe", dtype=np.result_type(values, np.int32))
    return Coded(codes, [Number(value) for value in range(low, high + 1)])


def from_series(series: Any) -> Column:
    """A pandas column."""
    import pandas as pd

    def text() -> Coded:
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu"
        if plain and (coded := from_integers(series.to_numpy())):
            return coded
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, values = series.array.codes, series.array.categories
        else:
            try:
                codes, values = pd.factorize(series)
            except TypeError:
                codes, values = pd.factorize(series.map(str))
        texts = [cell_text(value) for value in values.tolist()]
        if len(codes) and codes.min() < 0:
            codes, texts = np.where(codes < 0, np.int32(len(texts)), codes), [*texts, ""]
        return Coded(codes.astype(code_type(len(texts))), texts)

    def numbers() -> np.ndarray | None:
        return series.to_numpy(np.float64, copy=True, na_value=np.nan) if series.dtype.kind in "iuf" else None

    return Column(text, numbers)


def from_arrow(chunks: Callable[[], Iterable[Any]], kind: Any, count: int) -> Column:
    """A column of this Arrow type and length, whose pieces `chunks` gives in turn."""
    import pyarrow as pa

    def text() -> Coded:
        position: dict[str, int] = {}
        parts, previous, table = [], None, np.zeros(0, np.int8)
        for chunk in chunks():
            coded = from_integers(chunk.to_numpy()) if pa.types.is_integer(kind) and not chunk.null_count else None
            if coded is None:
                chunk = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
                indices = chunk.indices
                if chunk.null_count:
                    indices = indices.cast(pa.int32()).fill_null(len(chunk.dictionary))
                elif previous is not None and chunk.dictionary.equals(previous):
                    parts.append(_recoded(table, indices.to_numpy()))
                    continue
                previous = None if chunk.null_count else chunk.dictionary
                textual = pa.types.is_string(chunk.dictionary.type) and not chunk.dictionary.null_count
                texts = list(map(clean if textual else cell_text, chunk.dictionary.to_pylist()))
                coded = Coded(indices.to_numpy(), texts + [""] * bool(chunk.null_count))
            else:
                previous = None
            new = [position.setdefault(entry, len(position)) for entry in coded.texts]
            table = np.array(new, code_type(len(position)))
            parts.append(_recoded(table, coded.codes))
        return Coded(np.concatenate(parts), list(position))

    def numbers() -> np.ndarray | None:
        if not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
            return None
        values, start = np.empty(count), 0
        for chunk in chunks():
            values[start : start + len(chunk)] = chunk.to_numpy(zero_copy_only=False)
            start += len(chunk)
        return values

    return Column(text, numbers)


def _recoded(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    return codes.astype(table.dtype) if np.array_equal(table, np.arange(len(table))) else look_up(table, codes)
