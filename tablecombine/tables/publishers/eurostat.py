"""Eurostat's TSV (a series a row, with flags beside the values) and SDMX-CSV (a value a row)."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core import bands
from tablecombine.tables.core.coded_column import Coded, Column, compact, joined
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.numbers import is_number, read_number
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.table import Labels, Note
from tablecombine.tables.core.words import clean, fold, is_total
from tablecombine.tables.core.working_table import group, sums
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.publishers import causes, eurostat_areas
from tablecombine.tables.shape.reshape import long_table, melt
from tablecombine.tables.shape.where import wanted_labels

VALUE = "OBS_VALUE"
_KEYS = re.compile(r"\w+(,\w+)+\\\w+")
_CODE_AND_LABEL = re.compile(r"([A-Z0-9][A-Z0-9_+-]*|[a-z]{1,4}):.*")
_COUNT_UNITS = {"nr", "per", "nbr", "pers", "number", "person", "persons", "anzahl", "nombre", "personne"}
_OPEN_AGE = re.compile(r"open-ended age.*|offene alters.*|classe d.âge ouverte")
_SECRET = re.compile(r"(?=.{1,4}$).*c.*|.*(confidenti[ae]l|vertraulich).*")  # a flag
_ALL_CAUSES = re.compile(r"A-R_V-Y|.*\(A00-Y89\).*")
_POPULATION = re.compile(r"pjan|_d2jan|proj_\d+r?[np]p?\d?\b|_pop")  # in the code of a data set
_OTHER_CAUSES, _FEW_OTHERS = "Other", 0.001  # the share of a total that its causes may lack
_OLD_HEADERS = {"TIME": "TIME_PERIOD", "Value": VALUE, "Flag and Footnotes": "OBS_FLAG"}


def recognise(grid: Sheet) -> bool:
    headers = grid.header.filled()
    names = {header.partition(":")[0] for header in headers}
    long = {"TIME_PERIOD", VALUE, "geo"} <= names or {*_OLD_HEADERS, "GEO"} <= names
    return long or bool(_KEYS.fullmatch(headers[0]))


def read(grid: Sheet, spec: TableSpec) -> RawTable:
    raw = long_table(grid, spec)
    old = {*_OLD_HEADERS, "GEO"} <= set(raw.columns)
    named = {_OLD_HEADERS.get(h, h.lower()) if old else h.partition(":")[0]: own for h, own in raw.columns.items()}
    dataset = [named[header].text().texts[0] for header in ("DATAFLOW", "STRUCTURE_ID") if header in named]
    if VALUE in named and "TIME_PERIOD" in named:
        raw, flags = _from_sdmx(replace(raw, columns=named))
    elif _KEYS.fullmatch(next(iter(raw.columns))):
        raw, flags = _from_tsv(raw)
    else:
        raise InputError(f"{raw.origin}: this is neither Eurostat's TSV nor its SDMX-CSV.")
    keys = [header for header in raw.columns if header != VALUE]
    time = next((header for header in keys if header in ("TIME_PERIOD", "time")), None)
    aliases = dict.fromkeys(("year", "time"), time) if time else {}
    aliases |= dict.fromkeys(("country", "region"), "geo") if "geo" in keys else {}
    aliases |= {"cause": "icd10"} if "icd10" in keys else {}
    people = _POPULATION.search((dataset[0] if dataset else Path(raw.origin).name).lower())
    layout = FileLayout(
        "eurostat",
        count=VALUE,
        rate=VALUE,
        aliases=aliases,
        shared=frozenset(keys) & {"icd10"},
        never_summed=frozenset(keys) - {"age", "sex", time},
        unnamed_values=True,
        people=people is not None,
        counted="start" if people and people[0] != "_pop" else None,
    )
    decimal = None if raw.separator == ";" else "."  # semicolons are a spreadsheet's, which may have changed the mark
    raw = replace(raw, layout=layout, decimal=decimal, notes=("Read as a Eurostat file.", *raw.notes))
    if flags:
        raw = raw.noting(
            f"Values with Eurostat's flags were used as they are: {listing(f'{k} ({n:,})' for k, n in flags.items())}."
        )
    if "sex" in keys:
        raw = _relabelled(raw, "sex", lambda text: "Total" if text == "T" else text)
    units = set(_chosen(raw, "unit") or compact(raw.columns["unit"].text()).texts) if "unit" in keys else set()
    if units and not set(map(fold, units)) & _COUNT_UNITS:
        raw = replace(raw, layout=replace(layout, no_counts=f"values in the unit {listing(sorted(units))}"))
    if "geo" in keys:
        raw = _smallest_areas(raw, keys)
    if "icd10" in keys:
        raw = _widest_causes(raw, keys)
    if "age" in keys:
        raw = _relabelled(raw, "age", lambda text: "Y_OPEN" if _OPEN_AGE.fullmatch(fold(text)) else text)
        if "Y_OPEN" in compact(raw.columns["age"].text()).texts:
            raw = _open_ages(raw, keys)
    return raw


def _relabelled(raw: RawTable, header: str, change: Callable[[str], str]) -> RawTable:
    return replace(raw, columns=raw.columns | {header: raw.columns[header].mapped(change)})


def _without(raw: RawTable, header: str, labels: list[str], why: str) -> RawTable:
    if not labels:
        return raw
    raw = raw.take(np.flatnonzero(~raw.columns[header].text().each(set(labels).__contains__)))
    return raw.noting(f"Left out {listing(labels)}, which {why}. To use them, name them in `where`.")


def _overlap(text: str) -> Note:
    return Note(f"{text}, so sums over them may count events twice.", "overlapping-levels")


def _chosen(raw: RawTable, header: str) -> list[str] | None:
    value = raw.setting("where", header, header)
    return None if value is None else wanted_labels(value)


def _from_tsv(raw: RawTable) -> tuple[RawTable, Counter[str]]:
    first, *periods = raw.columns
    names, _, across = first.partition("\\")
    keys = names.lower().split(",")
    across = across if across.upper() == "TIME_PERIOD" else across.lower()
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
    return raw.with_column(VALUE, Coded(codes, values)), flags


def _code(text: str) -> str:
    found = _CODE_AND_LABEL.fullmatch(text)
    return found[1] if found else text


def _from_sdmx(raw: RawTable) -> tuple[RawTable, Counter[str]]:
    """Dimensions have lower-case headers. A cell is a code, a label, or both, as in `F: Females`."""
    keys = [header for header in raw.columns if re.fullmatch(r"[a-z][a-z0-9_]*|TIME_PERIOD", header)]
    columns = {key: raw.columns[key].mapped(_code) for key in keys}
    values = raw.columns[VALUE].text()
    secret = np.zeros(len(raw.lines), bool)
    flags: Counter[str] = Counter()
    for header in ("OBS_FLAG", "CONF_STATUS"):
        if header in raw.columns:
            marks = compact(raw.columns[header].mapped(_code).text())
            flags.update({x: n for x, n in zip(marks.texts, np.bincount(marks.codes).tolist(), strict=True) if x})
            secret |= marks.each(lambda mark: _SECRET.fullmatch(fold(mark)))
    values = values.marking(secret & values.each(lambda text: text in ("", ":")), "confidential")
    return replace(raw, columns=columns).with_column(VALUE, values), flags


def _groups(raw: RawTable, keys: list[str], apart: str) -> tuple[np.ndarray, int]:
    others = [compact(raw.columns[key].text()) for key in keys if key != apart]
    return group([Labels(codes, tuple(texts), "") for codes, texts in others], len(raw.lines))


def _smallest_areas(raw: RawTable, keys: list[str]) -> RawTable:
    """Leave out areas that overlap smaller ones in the file: the Union, and a country beside its regions."""
    if (chosen := _chosen(raw, "geo")) is not None:
        wide = eurostat_areas.containing(chosen)
        return raw.noting(_overlap(f"Of the areas that `where` names, others overlap {listing(wide)}")) if wide else raw
    codes, texts = compact(raw.columns["geo"].text())
    cells = raw.columns[VALUE].text()
    given = np.bincount(codes, cells.each(lambda text: text not in ("", ":")), len(texts)) > 0
    filled = [text for text, has in zip(texts, given, strict=True) if has]
    wide = eurostat_areas.containing(filled)
    if regions := [text for text in filled if eurostat_areas.code_of(text) is None]:
        groups, number = _groups(raw, keys, "geo")
        numbers = cells.each(lambda text: read_number(text, "."), float)
        values = np.full((len(texts), min(number, 500)), np.nan)
        sample = groups < values.shape[1]
        values[codes[sample], groups[sample]] = numbers[sample]
        parents = eurostat_areas.sums_of_next(filled, values[given])
        wide = list(dict.fromkeys(wide + parents))
        if len(filled) - len(wide) > 1:
            raw = raw.noting(
                Note(
                    f"Names such as {regions[0]!r} do not show which areas contain others, so only those that equal "
                    "the sum of the next were left out. Download it with codes, or choose the areas with `where`.",
                    "overlapping-levels",
                )
            )
    if filled and len(filled) < len(texts):  # an empty area neither displaces another, nor stays to overlap one
        wide += [x for x in texts if x not in filled and eurostat_areas.containing([x, *set(filled) - set(wide)])]
    return _without(raw, "geo", wide, "overlap other areas")


def _widest_causes(raw: RawTable, keys: list[str]) -> RawTable:
    """Keep the chapters and not their parts, since only the chapters make up all deaths."""
    chosen = _chosen(raw, "icd10")
    labels = chosen or list(compact(raw.columns["icd10"].text()).texts)
    totals = sorted((x for x in labels if is_total(x) or _ALL_CAUSES.fullmatch(x)), key=lambda x: not is_total(x))
    parts = [label for label in labels if label not in totals]
    pairs = causes.overlapping(parts) if len(parts) > 1 else []
    if pairs is None:
        coded = [label for label in parts if causes.overlapping([label]) is not None]
        pairs = causes.overlapping(coded) or []
        if chosen is None:
            name = next(label for label in parts if label not in coded)
            raw = raw.noting(_overlap(f"Eurostat's causes are nested, and names such as {name!r} do not show how"))
    if chosen is not None:
        pairs += [(total, label) for total in totals for label in labels if label != total and not is_total(total)]
        return raw.noting(_overlap(f"`where` names {pairs[0][0]} and its part {pairs[0][1]}")) if pairs else raw
    raw = _without(raw, "icd10", list(dict.fromkeys(narrow for _, narrow in pairs)), "are parts of other causes")
    raw = _without(raw, "icd10", totals[1:], "repeat the total of all causes")
    if totals and parts:
        raw = _relabelled(raw, "icd10", lambda text: "Total" if text == totals[0] else text)
        raw = raw if raw.layout.no_counts else _with_other_causes(raw, keys)
    return replace(raw, layout=replace(raw.layout, never_summed=raw.layout.never_summed - {"icd10"})) if totals else raw


def _with_other_causes(raw: RawTable, keys: list[str]) -> RawTable:
    """Where only some causes were downloaded beside the total, one more holds the rest, so that rates add up."""
    groups, number = _groups(raw, keys, "icd10")
    labels, cells, mark = raw.columns["icd10"].text(), raw.columns[VALUE].text(), raw.decimal or ","
    total, counts = labels.each(lambda text: text == "Total"), cells.each(lambda text: read_number(text, mark), float)
    rest = counts[total] - sums(groups[~total], counts[~total], number)[groups[total]]
    if np.nansum(rest) <= _FEW_OTHERS * counts[total][~np.isnan(rest)].sum():
        return raw
    values = [":" if np.isnan(x) else f"{max(x, 0):.12g}".replace(".", mark) for x in rest]
    raw = raw.take(np.append(np.arange(len(total)), np.flatnonzero(total)))
    raw = raw.with_column("icd10", joined(labels, Coded(np.zeros(len(rest), np.int8), [_OTHER_CAUSES])))
    raw = raw.with_column(VALUE, joined(cells, Coded(np.arange(len(rest)), values)))
    return raw.noting(f"The causes do not make up their total, so the rest is the cause {_OTHER_CAUSES!r}.")


def _open_ages(raw: RawTable, keys: list[str]) -> RawTable:
    """`Y_OPEN` starts after the last age that has a value for the same country, sex and year."""
    groups, number = _groups(raw, keys, "age")
    codes, texts = compact(raw.columns["age"].text())
    given = raw.columns[VALUE].text().each(lambda text: is_number(text) or text == "confidential")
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
    labels = [f"Y_GE{age:.0f}" for age in starts]
    present = np.zeros((number, len(starts) + 1), bool)  # an open band that the file also gives by name
    opening = [starts.tolist().index(low) if high == math.inf and low in starts else -1 for low, high in spans]
    named = np.array([*opening, *[-1] * len(labels)])[codes]
    present[groups[usable], which] = True
    twice = (named >= 0) & present[groups, named]
    raw = raw.with_column("age", Coded(codes, [*texts, *labels]))
    raw = raw.take(np.flatnonzero((usable | ~is_open) & ~twice))
    return raw.noting(
        f"Y_OPEN was read as {listing(f'{age:.0f}+' for age in starts) or 'missing'}, after the last age given."
    )
