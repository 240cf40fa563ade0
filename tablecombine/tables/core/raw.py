"""A table as it was read: named columns, not yet matched to an analysis."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tablecombine.errors import InputError, suggest
from tablecombine.tables.core import bands, limits
from tablecombine.tables.core.coded_column import Coded, Column, compact
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.numbers import is_missing, is_number
from tablecombine.tables.core.spec import Columns, Population, Source, Standard, TableSpec
from tablecombine.tables.core.words import (
    as_text,
    fold,
    fold_header,
    is_subtotal,
    is_total,
    is_unknown,
    usual_name,
    without_footnote,
)


class Lines:
    """Consecutive row numbers that index like an array and take no memory."""

    def __init__(self, first: int, count: int) -> None:
        self.first, self.count = first, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.first, self.first + self.count))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.arange(self.first, self.first + self.count, dtype=dtype or np.int32)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer):
            return range(self.first, self.first + self.count)[index]
        return np.asarray(self)[index]


def consecutive(first: int, count: int) -> Any:
    return np.arange(first, first + count) if count < 100_000 else Lines(first, count)


@dataclass(frozen=True, eq=False)
class RawTable:
    origin: str
    spec: TableSpec
    columns: dict[str, Column]
    lines: np.ndarray
    notes: tuple[str, ...] = ()
    separator: str = ""  # of a text file
    decimal: str | None = None  # the decimal mark, if the format fixes it
    typed: bool = False  # a frame or Parquet file, in which an empty label is never a merged cell
    layout: FileLayout = FileLayout()
    across: tuple[str, ...] = ()  # the columns made from a wide table's header
    repeated: frozenset[str] = frozenset()  # headers that more than one column has

    def provides(self, name: str) -> bool:
        """Whether the table is classified by this dimension."""
        return name == self.side_by_side() or self.header_of(name) is not None

    def names(self) -> list[str]:
        """The names that could be dimensions."""
        taken = {self.find(header) for header in self.spec.columns.values()}
        side = self.side_by_side()
        free = [header for header in self.label_headers() if header not in taken | self.layout.codes]
        return list(dict.fromkeys([*self.spec.columns, *([side] if side else []), *self.layout.aliases, *free]))

    def looks_like_bands(self, name: str) -> bool | None:
        """True for bands with a range or an open band among them, None for plain numbers, otherwise False."""
        labels = [label for label in self.real_labels(name) if label.isdigit() or not is_unknown(label, True)]
        if labels and all(map(is_number, labels)):
            return None
        recovered = bands.recover_dates(labels)
        labels = [recovered.get(label, label) for label in labels]
        if not labels or not all(map(bands.is_band, labels)):
            return False
        if usual_name(name) != "age" and not bands.are_evident(labels):
            return False
        return any(high - low != 1 for low, high in map(bands.band_limits, labels)) or self.layout.format != "plain"

    def real_labels(self, name: str) -> list[str]:
        """A dimension's recoded labels, without totals, unknown levels and blanks."""
        header = self.header_of(name)
        if name == self.side_by_side():
            texts = [as_text(level) for level in next(iter(self.value_columns().values()))[name]]  # type: ignore[index]
        else:
            texts = list(self.labels_in(header).texts) if header else []
        recode = {fold(as_text(old)): as_text(new) for old, new in self.setting("recode", name, header, {}).items()}
        totals = {fold(as_text(label)) for label in self.setting("totals", name, header, ())}
        labels = dict.fromkeys(recode.get(fold(text), text) for text in texts if fold(text) not in totals)
        return [x for x in labels if x and (x.isdigit() or not (is_total(x) or is_subtotal(x) or is_unknown(x)))]

    def labels_in(self, header: str) -> Coded:
        """A column that is to be a dimension."""
        coded = compact(self.columns[header].text())
        if len(coded.texts) > limits.LEVELS:
            raise InputError(
                f"{self.origin}, column {header!r}: more than {limits.LEVELS:,} different labels, the limit."
            )
        return coded

    def setting(self, key: str, name: str, header: str | None, default: Any = None) -> Any:
        """A column's entry in a key such as `recode`, under its dimension's name or its header."""
        for entry, value in getattr(self.spec, key).items():
            if entry == name or (header is not None and self.header_of(entry) == header):
                return value
        own = self.layout.totals.get(header or "", ()) if key == "totals" else ()
        return own if not all(map(is_total, own)) else default

    def find(self, header: str) -> str | None:
        """The column with this header, give or take letter case and spacing."""
        if self.repeated and fold_header(header) in map(fold_header, self.repeated):
            raise InputError(
                f"{self.origin}: more than one column is headed {header!r}. Rename them, or if there are two header "
                'rows, name what the upper one holds, as in across = "sex".'
            )
        if header in self.columns:
            return header
        close = [own for own in self.columns if fold_header(own) == fold_header(header)]
        close = close or [own for own in self.columns if fold_header(without_footnote(own)) == fold_header(header)]
        if len(close) > 1:
            raise InputError(f"{self.origin}: {header!r} could be column {close[0]!r} or {close[1]!r}.")
        return close[0] if close else None

    def require(self, names: Iterable[str]) -> None:
        """Refuse a table that is not classified by each of these."""
        for name in names:
            if not self.provides(name):
                raise InputError(f"{self.origin}: there is no column {name!r}.{suggest(name, self.names())}")

    def need(self, header: str, key: str) -> str:
        found = self.find(header)
        if found is None:
            wide = sum(map(bands.is_band, self.columns)) > 1 or bool(self.repeated)
            wide = wide or (not self.typed and sum(map(self.holds_numbers, list(self.columns)[:9])) > 2)
            hint = ' If the table is wide, name what its header holds: across = "year".' if wide else ""
            raise InputError(
                f"{self.origin}: there is no column {header!r}, which `{key}` names."
                f"{suggest(header, self.columns)}{hint}"
            )
        return found

    def header_of(self, name: str) -> str | None:
        """The column that holds a dimension's labels."""
        if name in self.spec.columns:
            return self.need(self.spec.columns[name], "columns")
        found = self.find(name) or self.layout.aliases.get(fold_header(name))
        return found if found in self.label_headers() else None

    def label_headers(self) -> list[str]:
        values = self.value_headers()
        return [header for header in self.columns if header not in values and header not in self.layout.measures]

    def value_columns(self) -> dict[str, Columns]:
        """The columns of numbers, by key: first the count or rate, then any exposure or trials."""
        spec, layout = self.spec, self.layout
        keys: dict[str, Columns | None] = {}
        if isinstance(spec, Source):
            exposure = layout.exposure if spec.exposure is None and not (spec.trials or spec.outcome) else spec.exposure
            keys = {"count": spec.count or layout.count, "exposure": exposure, "trials": spec.trials}
        elif isinstance(spec, Population):
            keys = {"count": spec.count or layout.population or layout.count}
        elif isinstance(spec, Standard):
            keys = {"rate": spec.rate or layout.rate}
        main = next(iter(keys), "")
        if layout.unnamed_values and isinstance(wanted := keys.get(main), str) and self.find(wanted) is None:
            keys[main] = layout.count or layout.rate
        return {key: columns for key, columns in keys.items() if columns}

    def value_headers(self) -> set[str]:
        headers: list[str] = []
        for columns in self.value_columns().values():
            headers += [columns] if isinstance(columns, str) else next(iter(columns.values())).values()
        return {found for header in headers if (found := self.find(header))}

    def side_by_side(self) -> str | None:
        """The dimension whose levels are side-by-side columns."""
        first = next(iter(self.value_columns().values()), "")
        return None if isinstance(first, str) else next(iter(first))

    def take(self, rows: np.ndarray) -> RawTable:
        columns = {header: column.take(rows) for header, column in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def with_column(self, header: str, coded: Coded) -> RawTable:
        return replace(self, columns=self.columns | {header: Column.of(coded)})

    def noting(self, *notes: str) -> RawTable:
        return replace(self, notes=self.notes + notes)

    def place(self, row: int, header: str) -> str:
        """The start of a message about one cell."""
        if self.across and header not in self.label_headers():
            cells = [self.columns[name].text() for name in self.across]
            above = [texts[codes[row]] for codes, texts in cells]
            header = " / ".join(above if self.layout.unnamed_values else [*above, header])
        return f"{self.origin}, row {int(self.lines[row])}, column {header!r}"

    def holds_numbers(self, header: str) -> bool:
        column = self.columns[header]
        if column.numbers() is not None:
            return True
        texts = [text for text in compact(column.text()).texts if not is_missing(text)]
        return bool(texts) and all(map(is_number, texts))
