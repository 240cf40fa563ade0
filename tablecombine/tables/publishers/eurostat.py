"""Eurostat's TSV (a series a row, with flags beside the values) and SDMX-CSV (a value a row)."""

import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import bands
from tablecombine.tables.core.coded_column import Coded, Column, compact
from tablecombine.tables.core.numbers import is_number
from tablecombine.tables.core.raw import FileLayout, RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.table import Labels
from tablecombine.tables.core.words import clean
from tablecombine.tables.core.working_table import group
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.shape.reshape import long_table, melt
from tablecombine.tables.shape.where import wanted_labels

VALUE = "OBS_VALUE"
_KEYS = re.compile(r"\w+(,\w+)+\\\w+")
_COUNT_UNITS = {"NR", "PER", "NBR", "PERS"}
_AGGREGATE = re.compile(r"(EU|EA|EEA)(\d.*|_.*)?|EFTA|[A-Z]{2}_TOT")


def recognise(grid: Sheet) -> bool:
    headers = grid.header.filled()
    return bool(_KEYS.fullmatch(headers[0])) or {"TIME_PERIOD", VALUE, "geo"} <= set(headers)


def read(grid: Sheet, spec: TableSpec) -> RawTable:
    raw = long_table(grid, spec)
    if VALUE in raw.columns and "TIME_PERIOD" in raw.columns:
        raw, flags = _from_sdmx(raw)
    elif _KEYS.fullmatch(next(iter(raw.columns))):
        raw, flags = _from_tsv(raw)
    else:
        raise InputError(f"{raw.origin}: this is neither Eurostat's TSV nor its SDMX-CSV.")
    keys = [header for header in raw.columns if header != VALUE]
    time = next((header for header in keys if header in ("TIME_PERIOD", "time")), None)
    aliases = dict.fromkeys(("year", "time"), time) if time else {}
    aliases |= dict.fromkeys(("country", "region"), "geo") if "geo" in keys else {}
    layout = FileLayout(
        "eurostat",
        count=VALUE,
        rate=VALUE,
        aliases=aliases,
        shared=frozenset(keys) & {"icd10"},
        never_summed=frozenset(keys) - {"age", "sex", time},
        unnamed_values=True,
    )
    raw = replace(raw, layout=layout, decimal=".", notes=("Read as a Eurostat file.", *raw.notes))
    if flags:
        raw = raw.noting(
            f"Values with Eurostat's flags were used as they are: {listing(f'{k} ({n:,})' for k, n in flags.items())}."
        )
    if "sex" in keys:
        raw = replace(
            raw, columns=raw.columns | {"sex": raw.columns["sex"].mapped(lambda x: "Total" if x == "T" else x)}
        )
    if "geo" in keys and _chosen(raw, "geo") is None:
        raw = _smallest_areas(raw)
    if "age" in keys and "Y_OPEN" in raw.columns["age"].text().texts:
        raw = _open_ages(raw, keys)
    if "icd10" in keys and _chosen(raw, "icd10") is None:
        raw = raw.noting("Eurostat's causes of death are nested: choose ones that do not overlap with `where`.")
    units = set(_chosen(raw, "unit") or compact(raw.columns["unit"].text()).texts) if "unit" in keys else set()
    if units and not {unit.upper() for unit in units} & _COUNT_UNITS:
        raw = replace(raw, layout=replace(layout, no_counts=f"values in the unit {listing(sorted(units))}"))
    return raw


def _chosen(raw: RawTable, header: str) -> list[str] | None:
    value = raw.setting("where", header, header)
    return None if value is None else wanted_labels(value)


def _from_tsv(raw: RawTable) -> tuple[RawTable, Counter[str]]:
    first, *periods = raw.columns
    names, _, across = first.partition("\\")
    keys = names.split(",")
    codes, texts = compact(raw.columns[first].text())
    parts = [text.split(",") for text in texts]
    for i, own in enumerate(parts):
        if len(own) != len(keys) or not periods:
            raise InputError(f"{raw.place(int(np.argmax(codes == i)), first)}: {texts[i]!r} does not match the header.")
    stub = {key: Column.of(compact(Coded(codes, [clean(own[j]) for own in parts]))) for j, key in enumerate(keys)}
    raw = melt(replace(raw, columns=stub), [across], {(period,): {VALUE: raw.columns[period]} for period in periods})
    codes, texts = raw.columns[VALUE].text()
    flags: Counter[str] = Counter()
    values = []
    for text, number in zip(texts, np.bincount(codes, minlength=len(texts)).tolist(), strict=True):
        found = re.fullmatch(r"(:|[-+\d.]+(?:[eE][-+]?\d+)?) ?([a-z]*) ?(@[A-Z])?", text)
        value, flag = (found[1], found[2] + (found[3] or "")) if found else (text, "")
        values.append("confidential" if value == ":" and "c" in flag.lower() else value)
        flags.update({flag: number} if flag else {})
    return replace(raw, columns=raw.columns | {VALUE: Column.of(Coded(codes, values))}), flags


def _from_sdmx(raw: RawTable) -> tuple[RawTable, Counter[str]]:
    """Dimensions have lower-case headers. A download with labels writes `F:Females`."""
    keys = [header for header in raw.columns if re.fullmatch(r"[a-z][a-z0-9_]*|TIME_PERIOD", header)]
    columns = {key: raw.columns[key].mapped(lambda text: text.partition(":")[0]) for key in keys}
    codes, texts = raw.columns[VALUE].text()
    empty = np.array([text in ("", ":") for text in texts])[codes]
    flags: Counter[str] = Counter()
    for header in ("OBS_FLAG", "CONF_STATUS"):
        if header in raw.columns:
            own, marks = compact(raw.columns[header].mapped(lambda text: text.partition(":")[0]).text())
            flags.update({mark: n for mark, n in zip(marks, np.bincount(own).tolist(), strict=True) if mark})
            secret = np.array([len(mark) < 5 and "c" in mark.lower() for mark in marks])[own]
            codes = np.where(secret & empty, np.int32(len(texts)), codes)
    return replace(raw, columns=columns | {VALUE: Column.of(Coded(codes, [*texts, "confidential"]))}), flags


def _smallest_areas(raw: RawTable) -> RawTable:
    """Leave out areas that contain others in the file: the Union, and a country beside its regions."""
    codes, texts = compact(raw.columns["geo"].text())
    parents = {
        text[:end] for text in texts if re.fullmatch(r"[A-Z]{2}[A-Z0-9]{1,3}", text) for end in range(2, len(text))
    }
    large = [text in parents or _AGGREGATE.fullmatch(text) is not None for text in texts]
    if not any(large) or all(large):
        return raw
    names = listing(text for text, drop in zip(texts, large, strict=True) if drop)
    raw = raw.take(np.flatnonzero(~np.array(large)[codes]))
    return raw.noting(f"Left out {names}, which contain other areas. To use them, name them in `where`.")


def _open_ages(raw: RawTable, keys: list[str]) -> RawTable:
    """`Y_OPEN` starts after the last age that has a value for the same country, sex and year."""
    others = [compact(raw.columns[key].text()) for key in keys if key != "age"]
    groups, number = group([Labels(codes, tuple(texts), "") for codes, texts in others], len(raw.lines))
    codes, texts = compact(raw.columns["age"].text())
    cells, values = raw.columns[VALUE].text()
    given = np.array([is_number(text) or text == "confidential" for text in values])[cells]
    spans = np.array([bands.band_limits(text) if bands.is_band(text) else (-1, math.inf) for text in texts])
    closed = np.isfinite(spans[:, 1])[codes]
    start = np.zeros(number)
    np.maximum.at(start, groups[closed & given], spans[codes[closed & given], 1])
    is_open = codes == list(texts).index("Y_OPEN")
    if not start.any():
        raise InputError(f"{raw.origin}: Y_OPEN starts after the last age given, but the file gives no other age.")
    usable = is_open & given & (start[groups] > 0)
    starts, which = np.unique(start[groups[usable]], return_inverse=True)
    codes = codes.astype(np.int32)
    codes[usable] = len(texts) + which
    labels = [f"Y_GE{value:.0f}" for value in starts]
    present = np.zeros((number, len(starts) + 1), bool)  # an open band that the file also gives by name
    named = np.array([labels.index(text) if text in labels else -1 for text in [*texts, *[""] * len(labels)]])[codes]
    present[groups[usable], which] = True
    twice = (named >= 0) & present[groups, named]
    raw = replace(raw, columns=raw.columns | {"age": Column.of(Coded(codes, [*texts, *labels]))})
    raw = raw.take(np.flatnonzero((usable | ~is_open) & ~twice))
    return raw.noting(
        f"Y_OPEN was read as {listing(f'{value:.0f}+' for value in starts) or 'missing'}, after the last age given."
    )
