"""A lookup's key, groupings and covariates."""

import re

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.coded_column import compact
from tablecombine.tables.core.numbers import is_missing, is_number
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.table import Field, Labels, LookupTable, Schema
from tablecombine.tables.core.words import plural
from tablecombine.tables.core.working_table import TOTAL
from tablecombine.tables.shape.labels import read_axis
from tablecombine.tables.shape.values import read_values
from tablecombine.tables.tidy.select_rows import blanks_as_totals, labelled, refuse_repeats


def tidy_lookup(raw: RawTable, schema: Schema) -> LookupTable:
    """Columns in the schema form the key. Each other is a covariate if it holds numbers, or else a grouping."""
    notes = list(raw.notes)
    raw, axes, _ = labelled(raw, schema, notes)
    if not axes:
        raise InputError(
            f"{raw.origin}: a lookup needs a column that is a dimension ({listing(schema) or 'none is declared'}), "
            f"but its columns are {listing(raw.columns)}. Match them with `columns`."
        )
    axes = blanks_as_totals(raw, axes)
    spare = np.any([axis.has([TOTAL, *axis.unknown]) for axis in axes.values()], axis=0)
    if spare.all():
        raise InputError(f"{raw.origin}: every row is a total or an unknown level.")
    if spare.any():
        notes.append(f"Left out {plural(int(spare.sum()), 'row')} for totals or unknown levels.")
        rows = np.flatnonzero(~spare)
        raw, axes = raw.take(rows), {name: axis.take(rows) for name, axis in axes.items()}
    refuse_repeats(raw, axes)
    renamed = {raw.header_of(name): name for name in raw.spec.columns}
    forced = {raw.header_of(name) or raw.need(name, "groupings") for name in getattr(raw.spec, "groupings", ())}
    groupings, covariates = {}, {}
    for header in raw.columns:
        name = renamed.get(header, header)
        if any(axis.column == header for axis in axes.values()):
            continue
        if header not in forced and _is_covariate(raw, header):
            covariates[name] = read_values(raw, header, "covariate", notes)[0]
            continue
        axis = read_axis(raw, name, header, Field(levels=tuple(raw.columns[header].text().texts)), notes)
        if "" in axis.levels:
            row = int(np.argmax(axis.has([""])))
            if header in forced:
                raise InputError(f"{raw.place(row, header)}: the label is empty.")
            notes.append(f"Column {header!r} was left out, because it is empty in row {raw.lines[row]}.")
        else:
            groupings[name] = Labels(axis.codes, axis.levels, header)
    key = {name: Labels(axis.codes, axis.levels, axis.column) for name, axis in axes.items()}
    return LookupTable(raw.origin, key, raw.lines, groupings, covariates, tuple(notes))


def _is_covariate(raw: RawTable, header: str) -> bool:
    """Numbers, unless leading zeros show them to be codes. A few stray words among numbers are faults, not levels."""
    column = raw.columns[header]
    if column.numbers() is not None:
        return True
    texts = [text for text in compact(column.text()).texts if not is_missing(text)]
    numeric = sum(map(is_number, texts))
    return numeric > 0.8 * len(texts) and not any(re.fullmatch(r"0\d+", text) for text in texts)
