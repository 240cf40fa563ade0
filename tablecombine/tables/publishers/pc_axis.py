"""PC-Axis (.px) files: `KEYWORD[language]("variable")=values;` entries, and then `DATA=` and the cells.

The cells run through the STUB variables and then the HEADING ones, the last fastest. With KEYS, each record starts with
its STUB levels, and records of zeros are left out.
"""

import re
from collections.abc import Sequence

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core import limits
from tablecombine.tables.core.coded_column import Coded
from tablecombine.tables.core.raw import consecutive
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.words import clean
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.publishers.cube import Cube, Variable, assemble, cell_count, one_measure, positions

MARKS: dict[str, float | str] = {"-": 0, **{"." * n: "missing" for n in range(1, 8)}}
_ENTRY = re.compile(rb'[\s;]*+([A-Za-z][\w-]*+)\s*+(?:\[([\w-]++)\])?\s*+(?:\(((?:"[^"]*+"|[^")])*+)\))?\s*+=')
_VALUE = re.compile(rb'(?:"[^"]*+"|[^";]++)*+;')
_SPACES = bytes.maketrans(b",;\t\n", b"    ")

Entries = dict[tuple[str, ...], str]  # by keyword, language and the names in brackets


def read(origin: str, data: bytes, spec: TableSpec) -> Sheet:
    entries, body = _entries(origin, data)

    def said(keyword: str, *names: str, language: str = "") -> list[str]:
        return _items(entries.get((keyword, language, *names), ""))

    stub = said("STUB")
    names = [*stub, *said("HEADING")]
    levels = [said("VALUES", name) or _periods(entries.get(("TIMEVAL", "", name), "")) for name in names]
    for name, own in zip(names, levels, strict=True):
        if not own or len(said("CODES", name)) not in (0, len(own)):
            raise InputError(f"{origin}: the variable {name!r} has no VALUES, or they are not as many as its CODES.")
    sizes = [len(own) for own in levels]
    count = cell_count(origin, sizes)
    if any(said("KEYS", name) for name in stub):
        keys = [said("CODES", x) if said("KEYS", x) == ["CODES"] else levels[i] for i, x in enumerate(stub)]
        values = _keyed(origin, body, keys, count)
    else:
        values = _cells(origin, body, count)
    translated = [said("STUB", language=x) + said("HEADING", language=x) for x in said("LANGUAGES")]
    unit, variables = "".join(said("UNITS")), []
    for axis, (name, labels) in enumerate(zip(names, levels, strict=True)):
        codes = said("CODES", name)
        position = {text: i for own in (codes, labels) for i, text in enumerate(own)}
        children: dict[int, list[int]] = {}
        for parent, part in re.findall(r'"([^"]*)"\s*:\s*"([^"]*)"', entries.get(("HIERARCHIES", "", name), "")):
            if clean(parent) in position and clean(part) in position:
                children.setdefault(position[clean(parent)], []).append(position[clean(part)])
        also = [own[axis] for own in translated if len(own) == len(names)] + said("VARIABLECODE", name)
        yearly = ("TIMEVAL", "", name) in entries and all(re.fullmatch(r"\d{4}", label) for label in labels)
        units = ["".join(said("UNITS", x)) or unit for x in labels] if said("CONTVARIABLE") == [name] else None
        total = position.get("".join(said("ELIMINATION", name)))
        rows = positions(sizes, axis)
        variables.append(Variable(name, rows, labels, codes, also + ["year"] * yearly, total, children, units))
    if all(variable.units is None for variable in variables):
        variables.append(one_measure(count, "".join(said("CONTENTS")), unit))
    title = "".join(said("TITLE") or said("DESCRIPTION") or said("CONTENTS"))
    period = " ".join(value for key, value in entries.items() if key[:2] == ("REFPERIOD", ""))
    lines = consecutive(1, count)
    return assemble(Cube(origin, "pc-axis", title, variables, values, lines, MARKS, period=period), spec)


def _entries(origin: str, data: bytes) -> tuple[Entries, bytes]:
    """The keywords, and what follows `DATA=`."""
    entries: Entries = {}
    at = 0
    while key := _ENTRY.match(data, at):
        keyword = key[1].decode().upper()
        if keyword == "DATA":
            body = data[key.end() :]
            if not body.rstrip(b" \t").endswith((b";", b"\n")):
                raise InputError(f"{origin}: its DATA stop with no semicolon, so the file may be incomplete.")
            return entries, body
        if (value := _VALUE.match(data, key.end(), limits.METADATA_BYTES)) is None:
            break
        own = (keyword, (key[2] or b"").decode(), *_items((key[3] or b"").decode()))
        entries[own], at = value[0][:-1].decode(), value.end()
    line = data.count(b"\n", 0, at) + 2
    raise InputError(
        f"{origin}, row {line}: this PC-Axis file breaks off before its DATA. A quote may be open, or the keywords "
        f"may take more than {limits.METADATA_BYTES >> 20} MB, the limit."
    )


def _items(value: str) -> list[str]:
    """A list of texts. Quoted pieces with no comma between them are one text, broken over lines."""
    if '"' not in value:
        return [clean(value)] if value.strip() else []
    return [clean("".join(own.split('"')[1::2])) for own in re.findall(r'(?:"[^"]*+"\s*+)++', value)]


def _periods(value: str) -> list[str]:
    """The periods of a TIMEVAL: listed, or a run of years such as TLIST(A1, "1994"-"1996")."""
    if run := re.search(r'TLIST\(A1?,\s*"(\d{4})"?-"?(\d{4})"', value):
        first, last = int(run[1]), int(run[2])
        return [str(year) for year in range(first, last + (1 if last >= first else -1), 1 if last >= first else -1)]
    return _items(value.partition(")")[2].lstrip(", \n"))


def _cells(origin: str, body: bytes, count: int) -> Coded:
    import pyarrow as pa
    import pyarrow.compute as pc

    text = body.replace(b'""', b'" "').translate(_SPACES).strip()
    if len(text) > 64 * count + 1_000_000:
        raise InputError(f"{origin}: its variables make {count:,} cells, but its DATA hold far more.")
    cells = pc.ascii_split_whitespace(pa.array([text], pa.large_string())).flatten()
    if (found := len(cells) if text else 0) != count:
        raise InputError(
            f"{origin}: its variables make {count:,} cells, but its DATA hold {found:,}. The file may be incomplete, "
            "or its numbers may have commas or spaces in them."
        )
    coded = cells.dictionary_encode()
    return Coded(coded.indices.to_numpy(), [cell.strip('"') for cell in coded.dictionary.to_pylist()])


def _keyed(origin: str, body: bytes, keys: Sequence[Sequence[str]], count: int) -> Coded:
    position = [{key: i for i, key in enumerate(own)} for own in keys]
    codes = np.zeros(count, np.int32).reshape(*map(len, keys), -1)
    width, seen = codes.shape[-1], {"0": 0}
    records: set[tuple[int, ...]] = set()
    tokens = (found[1] or found[2] or "" for found in re.finditer(r'"([^"]*)"|([^\s,;"]+)', body.decode()))
    for first in tokens:
        record = [first, *(token for _, token in zip(range(len(keys) + width - 1), tokens, strict=False))]
        index = tuple(own.get(clean(key), -1) for own, key in zip(position, record, strict=False))
        if len(record) < len(keys) + width or -1 in index or index in records:
            raise InputError(
                f"{origin}: record {len(records) + 1:,} of its DATA, at {first[:40]!r}, is cut short, repeats another, "
                "or does not start with the levels that KEYS names."
            )
        records.add(index)
        codes[index] = [seen.setdefault(cell, len(seen)) for cell in record[len(keys) :]]
    return Coded(codes.ravel(), list(seen))
