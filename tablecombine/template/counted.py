"""Turn people counted on one day of each period into the period's exposure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.core.bands import band_limits, is_band
from tablecombine.tables.core.table import Note, Table
from tablecombine.tables.core.working_table import group
from tablecombine.template.table_parts import some_rows

COUNTED = "counted"  # the code of the note on periods that got no exposure
_YEARS = (1500, 2500)


def as_exposure(table: Table, counted: str | None) -> Table:
    """The mean of each period's two ends, or the count in its middle, times its length."""
    if counted is None:
        return table
    key = f'counted = "{counted}"'
    if isinstance(table, ArrayTable):
        raise InputError(f"{table.origin}: an array must hold exposures, so {key} does not apply. Give it as a table.")
    levels = {name: column.levels for name, column in table.labels.items()}
    periods = _periods(levels)
    if counted == "middle" and not periods:
        if not (fixed := _periods(table.where | levels)):
            return table
        return replace(table, count=table.count * sum(np.ptp(band_limits(label)) for label in table.where[fixed[0]]))
    if len(periods) != 1:
        raise InputError(
            f"{table.origin}: {key} needs one dimension of periods, and the table has {listing(periods) or 'none'}. "
            'Declare it, as in year = "interval", and name its column with `columns` if that differs.'
        )
    name = periods[0]
    column = table.labels[name]
    limits = np.array([band_limits(label) for label in column.levels])
    lengths = limits[:, 1] - limits[:, 0]
    people = table.count if counted == "middle" else (table.count + _other_end(table, name, limits, counted)) / 2
    exposure = people * np.where(np.isfinite(lengths), lengths, np.nan)[column.codes]
    kept = np.flatnonzero(~np.isnan(exposure))
    if not len(kept):
        raise InputError(
            f"{table.origin}: with {key}, a period's exposure needs the count of the period "
            f"{'before' if counted == 'end' else 'after'} it too, and no {name} has both "
            f'({listing(column.levels, 4)}). Add it, or take each count for the exposure with counted = "middle".'
        )
    note = "the count in its middle" if counted == "middle" else "the mean of the counts at its two ends"
    note = f"Each {name}'s exposure is {note}, times its length."
    if lost := [column.levels[code] for code in np.unique(column.codes[np.isnan(exposure) & ~np.isnan(table.count)])]:
        note += f" Rows of {name} = {listing(lost, 4)} have a count at only one end, and so no exposure."
    return some_rows(replace(table, count=exposure, notes=(*table.notes, Note(note, COUNTED if lost else ""))), kept)


def _periods(levels: Mapping[str, tuple[str, ...]]) -> list[str]:
    """The dimensions whose labels are calendar years, or else bands under a name for time."""
    banded = {name: labels for name, labels in levels.items() if all(map(is_band, labels))}
    named = [name for name in banded if name.casefold() in ("year", "period", "time")]
    dated = [name for name in banded if all(_YEARS[0] < band_limits(label)[0] < _YEARS[1] for label in banded[name])]
    return named or dated


def _other_end(table: Table, name: str, limits: np.ndarray, counted: str) -> np.ndarray:
    """For each row, the count of the same people in the period after it, or before; NaN if there is none."""
    own, other = (0, 1) if counted == "start" else (1, 0)
    level_at = {day: level for level, day in enumerate(limits[:, own].tolist())}
    adjoining = np.array([level_at.get(day, -1) for day in limits[:, other].tolist()])
    codes = table.labels[name].codes
    people, number = group([column for key, column in table.labels.items() if key != name], len(codes))
    counts = np.full((number, len(limits) + 1), np.nan)
    counts[people, codes] = table.count
    return counts[people, adjoining[codes]]
