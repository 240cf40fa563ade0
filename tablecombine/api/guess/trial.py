"""Read a table on trial, and guess the keys that its numbers call for: rounding, totals and undercounts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tablecombine.api.analysis_file import ROLES
from tablecombine.api.guess.columns import Survey
from tablecombine.errors import InputError
from tablecombine.tables.core.table import Field, Schema, Table
from tablecombine.tables.read import shape_table, split_stacked, tidy
from tablecombine.tables.tidy.totals import NOTHING_LEFT, UNCHECKED
from tablecombine.template.totals import TOLERATED

_MULTIPLES = (1000, 100, 10, 5)
_MANY = 10  # different counts, all multiples of one number, that show rounding by themselves
_FEW = 3  # and that show it where totals miss their parts


def read_on_trial(table: Survey, kinds: Mapping[str, str]) -> list[Table]:
    """The table's margins, or none if it cannot be read. Sets the keys that it takes to read it."""
    schema = {name: Field(interval=kind == "interval") for name, kind in kinds.items()}
    try:
        margins, missed = _read(table, schema), False
    except InputError as error:
        if UNCHECKED not in str(error):
            return []
        margins, missed = _try(table, schema, check_totals=False), True
    multiple = _multiple(list(margins.values()), _FEW if missed else _MANY) if table.role == "source" else None
    if multiple and (not missed or _try(table, schema, rounded=multiple)):
        table.guess("rounded", multiple, f"every count is a multiple of {multiple}")
    elif missed and _try(table, schema, TOLERATED):
        table.guess("check_totals", False, f"some totals miss their parts, by under {TOLERATED:.1%}")
    if any(getattr(note, "code", "") == NOTHING_LEFT for own in margins.values() for note in own.notes):
        _find_zeros(table, schema)
    if len(margins) > 1:
        limits = {name: total_limits(own) for name, own in margins.items()}
        whole = max(least for least, _ in limits.values())
        slack = {name: (multiple or 0) * len(own.count) for name, own in margins.items()}
        if short := [name for name, (_, most) in limits.items() if most + slack[name] < (1 - TOLERATED) * whole]:
            table.guess("undercount", short, "these margins add up to less than the others")
    return list(margins.values())


def total_limits(table: Table, levels: Mapping[str, set[str]] | None = None) -> tuple[float, float]:
    """The least and the most events that a table counts, within these levels of some of its dimensions."""
    chosen = np.ones(len(table.count), bool)
    for name, wanted in (levels or {}).items():
        column = table.labels[name]
        chosen &= np.array([level in wanted for level in column.levels])[column.codes]
    least = most = float(np.nansum(table.count[chosen]))
    if table.bounds is not None:
        low, high = np.nansum(table.bounds[chosen], axis=0)
        least, most = least + low, most + high
    return least, most + (0.0 if table.unknown is None else total_limits(table.unknown, levels)[1])


def _read(table: Survey, schema: Schema, leeway: float = 0.0, **keys: Any) -> dict[str, Table]:
    spec = ROLES[table.role](table.data, **table.settings(list(schema)) | keys)
    same = table.raw.layout.format == "plain" or not spec.where
    raw = replace(table.raw, spec=spec) if same else shape_table(table.grid, spec)
    return {name: tidy(margin, schema, leeway=leeway) for name, margin in split_stacked(raw).items()}


def _try(table: Survey, schema: Schema, leeway: float = 0.0, **keys: Any) -> dict[str, Table]:
    try:
        return _read(table, schema, leeway, **keys)
    except InputError:
        return {}


def _find_zeros(table: Survey, schema: Schema) -> None:
    """An office's mark for no value may stand for none at all. A spreadsheet's total just skips what is missing."""
    texts = {text for header in table.raw.value_headers() for text in table.raw.columns[header].text().texts}
    marks = {mark: 0 for mark, meaning in table.raw.layout.marks.items() if meaning == "missing" and mark in texts}
    if marks and _try(table, schema, marks=marks | table.keys.get("marks", {})):
        table.guess("marks", marks, "the totals leave nothing for these cells")


def _multiple(margins: list[Table], least: int) -> int | None:
    counts = np.concatenate([own.count for own in margins] or [np.zeros(0)])
    counts = counts[counts > 0]
    if len(np.unique(counts[:10_000])) < least:
        return None
    return next((multiple for multiple in _MULTIPLES if not (counts % multiple).any()), None)
