"""JSON-stat 1 and 2: a cube's values in one list, or by position if few, with the last dimension changing fastest."""

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core import limits
from tablecombine.tables.core.coded_column import Coded, Column, cell_text, compact
from tablecombine.tables.core.raw import consecutive
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.words import is_total, quoted
from tablecombine.tables.files.find_table import Row, Sheet
from tablecombine.tables.publishers.cube import Cube, Variable, assemble, cell_count, one_measure, positions
from tablecombine.tables.publishers.pc_axis import MARKS

_MEASURES = ("contentscode", "statistic", "tiedot")  # PxWeb's and PxStat's, which do not always have the role


def read(origin: str, data: bytes, spec: TableSpec) -> Sheet:
    if len(data) > limits.JSON_BYTES:
        raise InputError(f"{origin}: a JSON file may have {limits.JSON_BYTES >> 20} MB, the limit, and this has more.")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin}: this is not one whole JSON document, so it is not JSON-stat ({error}).") from None
    try:
        return _read(origin, _dataset(origin, document, spec), spec)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{origin}: this JSON-stat does not follow the standard: {cause}.") from None


def _dataset(origin: str, document: Any, spec: TableSpec) -> dict[str, Any]:
    """The document, or the one data set in a bundle or collection, or the one that `sheet` names."""

    def is_dataset(item: Any) -> bool:
        return isinstance(item, dict) and isinstance(item.get("dimension"), dict) and "value" in item

    members = document if isinstance(document, dict) else {}
    if is_dataset(document):
        members = {"dataset": document}
    elif members.get("class") == "collection":
        members = {item.get("label", str(i)): item for i, item in enumerate(document["link"]["item"], 1)}
    found = {name: item for name, item in members.items() if is_dataset(item)}
    if not found:
        raise InputError(
            f"{origin}: this JSON holds no JSON-stat data set, with `dimension` and `value`. No other kind of JSON can "
            "be read. Download the table as JSON-stat or CSV."
        )
    if spec.sheet is None and len(found) > 1:
        raise InputError(
            f"{origin}: it holds several data sets ({listing(found)}). Choose one, as in sheet = {quoted(min(found))}."
        )
    chosen = [item for i, (name, item) in enumerate(found.items(), 1) if spec.sheet in (None, name, i)]
    if not chosen:
        raise InputError(f"{origin}: there is no data set {spec.sheet!r}.{suggest(str(spec.sheet), found)}")
    return chosen[0]


def _read(origin: str, dataset: dict[str, Any], spec: TableSpec) -> Sheet:
    frame = dataset if "id" in dataset and "size" in dataset else dataset["dimension"]  # version 1 has them inside
    ids, sizes, roles = frame["id"], [int(size) for size in frame["size"]], frame.get("role") or {}
    if len(ids) != len(sizes) or min(sizes, default=0) < 0:
        raise ValueError("`id` and `size` do not match")
    count = cell_count(origin, sizes)
    values = _cells(dataset["value"], count, "value")
    status = dataset.get("status") or [None]
    status = [status] if isinstance(status, str) else status
    if isinstance(status, list) and len(status) == 1:
        flags = Coded(np.zeros(count, np.int8), [cell_text(status[0])])
    else:
        flags = _cells(status, count, "status")
    metrics = [own for own in ids if own in (roles.get("metric") or ()) or own.lower() in _MEASURES]
    metrics.sort(key=lambda own: -sizes[ids.index(own)])
    if sum(sizes[ids.index(own)] > 1 for own in metrics) > 1:
        raise InputError(f"{origin}: it has several dimensions of measures ({listing(metrics)}). Download one of them.")
    variables = [
        _variable(own, dataset["dimension"][own], sizes, axis, own in metrics[:1], own in (roles.get("time") or ()))
        for axis, own in enumerate(ids)
    ]
    lines = consecutive(1, count)
    if {"geo", "time"} <= set(ids) and re.search("estat|eurostat", str(dataset.get("source")), re.IGNORECASE):
        headers = ["TIME_PERIOD" if own == "time" else own for own in ids] + ["OBS_VALUE", "OBS_FLAG"]
        columns = [*(Coded(variable.rows, variable.codes) for variable in variables), values, flags]
        return Sheet(origin, Row(0, headers), list(map(Column.of, columns)), lines, typed=True)  # as its SDMX-CSV is
    title = str(dataset.get("label") or "")
    if not metrics:
        variables.append(one_measure(count, re.split(r",| by | efter | etter ", title)[0], ""))
    empty = values.each(lambda text: not text)
    used = Counter(dict(zip(flags.texts, np.bincount(flags.codes[~empty]).tolist(), strict=False)))
    shown = listing(f"{flag} ({n:,})" for flag, n in used.items() if flag and n)
    notes = [f"Values with a status were used as they are: {shown}."] if shown else []
    # A null takes its status as a mark. One that is a number must not be read as a count.
    reasons = [f"status {flag}" if re.search(r"\d", flag) else flag for flag in flags.texts]
    marks = {flag: "suppressed" if flag.lower() in ("c", "x") else "missing" for flag in reasons if flag} | MARKS
    codes = np.where(empty, flags.codes.astype(np.int32) + len(values.texts), values.codes)
    values = Coded(codes, [*values.texts, *reasons])
    period = " ".join(str((dataset["dimension"][own].get("extension") or {}).get("refperiod", "")) for own in metrics)
    return assemble(Cube(origin, "json-stat", title, variables, values, lines, marks, notes, period=period), spec)


def _cells(given: Any, count: int, key: str) -> Coded:
    """A list with an entry for each cell, or an object that has some of them by position."""
    if not isinstance(given, list | dict) or (isinstance(given, list) and len(given) != count):
        raise ValueError(f"its dimensions make {count:,} cells, but `{key}` is no list of that length")
    seen: dict[Any, int] = {None: 0}
    entries = given.values() if isinstance(given, dict) else given
    codes = np.fromiter((seen.setdefault(entry, len(seen)) for entry in entries), np.int32, len(given))
    if isinstance(given, dict):
        places = np.fromiter(map(int, given), np.int64, len(given))
        if len(places) and not 0 <= places.min() <= places.max() < count:
            raise ValueError(f"its dimensions make {count:,} cells, but `{key}` has a position outside them")
        sparse, codes = codes, np.zeros(count, np.int32)
        codes[places] = sparse
    return compact(Coded(codes, [cell_text(entry) for entry in seen]))


def _variable(key: str, dimension: dict[str, Any], sizes: list[int], axis: int, metric: bool, time: bool) -> Variable:
    category = dimension["category"]
    names, index = category.get("label") or {}, category.get("index")
    if index is None and len(names) > 1:
        raise ValueError(f"dimension {key!r} has no `index`, so its levels have no order")
    if isinstance(index, dict) and sorted(map(int, index.values())) != list(range(len(index))):
        raise ValueError(f"the `index` of dimension {key!r} skips or repeats a position")
    codes = (
        sorted(index, key=lambda code: int(index[code])) if isinstance(index, dict) else list(map(str, index or names))
    )
    if len(codes) != sizes[axis]:
        raise ValueError(f"dimension {key!r} has {len(codes):,} levels, but `size` says {sizes[axis]:,}")
    labels = [str(names.get(code, code)) for code in codes]
    position = {code: i for i, code in enumerate(codes)}
    children = {
        position[parent]: own
        for parent, parts in (category.get("child") or {}).items()
        if parent in position and (own := [position[part] for part in parts if part in position])
    }
    total = position.get((dimension.get("extension") or {}).get("eliminationValueCode", ""))
    if total is None:
        total = next((i for i, code in enumerate(codes) if is_total(code) or code in ("TOT", "_T", "SSS")), None)
    units = [(category.get("unit") or {}).get(code) or {} for code in codes] if metric else None
    return Variable(
        str(dimension.get("label") or key),
        positions(sizes, axis),
        labels,
        codes,
        [key, *["year"] * (time and all(re.fullmatch(r"\d{4}", label) for label in labels))],
        total,
        children,
        None if units is None else list(map(_unit, units)),
    )


def _unit(unit: dict[str, Any]) -> str:
    name = str(unit.get("label") or unit.get("base") or unit.get("symbol") or "")
    if unit.get("multiplier") not in (None, 0, 3):
        raise ValueError(f"a unit has the multiplier {unit['multiplier']}, and only 0 and 3 can be read")
    return f"thousands of {unit.get('base') or name}" if unit.get("multiplier") == 3 else name
