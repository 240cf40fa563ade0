"""Human Mortality Database files: a title, then Year, Age and a column for each sex."""

import re
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.raw import FileLayout, RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.files.find_table import Sheet, value_names
from tablecombine.tables.shape.reshape import long_table, melt

_SEXES = ("Female", "Male", "Total")
_LIFE_TABLE = ("mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex")
_KINDS = {  # a phrase in the title, and what the numbers are
    "death rates": "death rates",
    "life table": "a life table",
    "life expectanc": "life expectancies",
    "exposure": "exposure",
    "population size": "population",
    "births": "births",
    "deaths": "deaths",
}


def recognise(grid: Sheet) -> bool:
    headers = grid.header.filled()
    shape = headers[0] == "Year" and (tuple(headers[-3:]) == _SEXES or tuple(headers[2:]) == _LIFE_TABLE)
    return shape and any(re.search("Last modified|Methods Protocol|MPv\\d", row.text()) for row in grid.above)


def read(grid: Sheet, spec: TableSpec) -> RawTable:
    raw = replace(long_table(replace(grid, above=[]), spec), decimal=".")
    title = " ".join(row.text() for row in grid.above).partition("Last modified")[0].strip(" ,")
    table = "mx" in raw.columns
    if "Year" not in raw.columns or not (table or all(sex in raw.columns for sex in _SEXES)):
        raise InputError(
            f"{raw.origin}: this is not a Human Mortality Database file, with Year, Female, Male and Total."
        )
    kind = next((kind for phrase, kind in _KINDS.items() if phrase in title.lower()), "count")
    raw = raw.noting(f"Read as a Human Mortality Database file: {title or 'no title'}.")
    if "cohort" in title.lower():
        raw = raw.noting("Year is the year of birth.")
    if kind == "population":
        raw = raw.noting("These are populations on 1 January. For person-years, use the Exposures file.")
    raw = _one_territory(raw)
    no_counts = kind if " " in kind else None
    if table:
        return replace(
            raw, layout=FileLayout("hmd", rate="mx", no_counts="a life table", measures=frozenset(_LIFE_TABLE))
        )
    if value_names(spec) & {"female", "male", "total"}:
        return replace(raw, layout=FileLayout("hmd", no_counts=no_counts, measures=frozenset(_SEXES)))
    value = "rate" if no_counts else kind
    stub = replace(raw, columns={header: column for header, column in raw.columns.items() if header not in _SEXES})
    raw = melt(stub, ["Sex"], {(sex,): {value: raw.columns[sex]} for sex in _SEXES})
    return replace(raw, layout=FileLayout("hmd", count=value, rate=value, no_counts=no_counts, unnamed_values=True))


def _one_territory(raw: RawTable) -> RawTable:
    """`1925-` is the population just before a change of territory, and `1925+` the one that 1925's events belong to."""
    codes, texts = raw.columns["Year"].text()
    before = [text.endswith("-") for text in texts]
    if not any(text.endswith(("-", "+")) for text in texts):
        return raw
    years = ", ".join(text[:-1] for text in texts if text.endswith("+"))
    raw = replace(raw, columns=raw.columns | {"Year": raw.columns["Year"].mapped(lambda text: text.rstrip("+"))})
    raw = raw.take(np.flatnonzero(~np.array(before)[codes]))
    return raw.noting(f"The territory changed in {years}: kept the population after the change, not the one before.")
