"""Human Mortality Database files: a title, then Year, Age and a column for each sex."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.layout import FileLayout
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.table import Schema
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
    cohort = "cohort" in title.lower()
    if cohort:
        raw = raw.noting("Year is the year of birth.")
    if kind == "population" and not getattr(spec, "counted", None):
        raw = raw.noting('These are populations on 1 January. For person-years, set counted = "start".')
    raw = _one_territory(raw)
    place = re.match(rf"(.+?), +({'|'.join(_KINDS)})", title, re.IGNORECASE)
    layout = FileLayout(
        "hmd",
        no_counts=kind if " " in kind else None,
        people=kind in ("exposure", "population"),
        counted="start" if kind == "population" else None,
        subject=f"{place[1]}, {kind}" if place else None,
        place=place[1] if place else None,
        cohort=cohort if title else None,
    )
    if table:
        layout = replace(layout, rate="mx", no_counts="a life table", measures=frozenset(_LIFE_TABLE))
        return replace(raw, layout=layout)
    if value_names(spec) & {"female", "male", "total"}:
        return replace(raw, layout=replace(layout, measures=frozenset(_SEXES)))
    value = "rate" if layout.no_counts else kind
    stub = replace(raw, columns={header: column for header, column in raw.columns.items() if header not in _SEXES})
    raw = melt(stub, ["Sex"], {(sex,): {value: raw.columns[sex]} for sex in _SEXES})
    return replace(raw, layout=replace(layout, count=value, rate=value, unnamed_values=True))


def check_together(
    sources: Sequence[RawTable], populations: Sequence[RawTable], standard: Sequence[RawTable], schema: Schema
) -> None:
    """Refuse files whose titles show that they cannot be the events and the exposure of one rate."""

    def years(raw: RawTable) -> list[str]:
        return [name for name in schema if raw.header_of(name) == "Year"]

    dated = [raw for raw in (*sources, *populations, *standard) if raw.layout.cohort is not None]
    for source in sources:
        study = getattr(source.spec, "study", None)
        own = [raw for raw in populations if getattr(raw.spec, "study", None) in (None, study)]
        if source.layout.format != "hmd":
            continue
        if source.layout.people and any(not raw.layout.people for raw in own):
            raise InputError(
                f"{source.origin}: the file holds a population or exposures, but is given as a source of events, with "
                f"{own[0].origin} as its population. Were the two swapped?"
            )
        for raw in own:
            if raw.layout.format == "hmd" and (raw.layout.subject or "").endswith("deaths"):
                raise InputError(
                    f"{raw.origin}: the file holds deaths, but is given as the population of {source.origin}. "
                    "Give the Exposures file."
                )
        for raw in dated:
            if source.layout.cohort == (not raw.layout.cohort) and years(raw) == years(source):
                cohort, period = (raw, source) if raw.layout.cohort else (source, raw)
                raise InputError(
                    f"{cohort.origin}: its years are years of birth (cohort), but those of {period.origin} are "
                    "calendar years (period). Give period files throughout, or cohort files throughout."
                )
        places = [raw.layout.place for raw in own]
        if source.layout.place and places and all(places) and source.layout.place not in places:
            raise InputError(
                f"{source.origin}: the file is of {source.layout.place}, but {own[0].origin} is of {places[0]}. "
                "Give the Exposures file of the same population."
            )


def _one_territory(raw: RawTable) -> RawTable:
    """`1925-` is the population just before a change of territory, and `1925+` the one that 1925's events belong to."""
    written = raw.columns["Year"].text()
    if not any(text.endswith(("-", "+")) for text in written.texts):
        return raw
    years = ", ".join(text[:-1] for text in written.texts if text.endswith("+"))
    raw = replace(raw, columns=raw.columns | {"Year": raw.columns["Year"].mapped(lambda text: text.rstrip("+"))})
    raw = raw.take(np.flatnonzero(written.each(lambda text: not text.endswith("-"))))
    note = f"The territory changed in {years}: kept the population after the change, not the one before."
    if getattr(raw.spec, "counted", None) == "start":
        note += (
            " So the exposure of the year before is a mean over two territories. The Exposures file has the right one."
        )
    return raw.noting(note)
