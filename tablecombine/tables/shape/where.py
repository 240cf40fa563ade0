"""The `where` key: the rows to keep, or the part of the template that a table covers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tablecombine.errors import InputError, suggest
from tablecombine.tables.core import bands
from tablecombine.tables.core.table import Field
from tablecombine.tables.core.words import as_text, fold, is_total
from tablecombine.tables.core.working_table import TOTAL, LabelColumn
from tablecombine.tables.shape.labels import real_levels, spelling


def wanted_labels(value: Any) -> list[str]:
    return [as_text(item) for item in (value if isinstance(value, list | tuple | range | np.ndarray) else [value])]


def covered(origin: str, name: str, wanted: Sequence[str], field: Field) -> tuple[str, ...]:
    """Canonical labels for a dimension that the table lacks."""
    declared = spelling(field)
    if field.interval:
        written = [label for label in wanted if declared(label) not in field.groups]
        try:
            canonical = dict(zip(written, bands.canonical_bands(written), strict=True))
        except InputError as error:
            raise InputError(f"{origin}: in `where`, for {name}: {error}") from None
        return tuple(dict.fromkeys(canonical.get(label) or declared(label) or label for label in wanted))
    for label in wanted:
        if not label or (field.levels is not None and declared(label) is None):
            options = [*(field.levels or ()), *field.groups]
            raise InputError(
                f"{origin}: `where` names {label!r}, which is not a level of {name}.{suggest(label, options)}"
            )
    return tuple(dict.fromkeys(declared(label) or label for label in wanted))


def matching(
    origin: str, name: str, axis: LabelColumn, wanted: Sequence[str], field: Field, totals: Sequence[str]
) -> set[str]:
    """The axis's labels that lie within those wanted. `totals` are the labels that the user declared to be totals."""
    declared = spelling(field)
    by_fold = {fold(level): level for level in axis.levels}
    levels = [level for level in real_levels(axis) if level not in field.groups]
    banded = axis.interval or (axis.summed and all(map(bands.is_band, levels)))
    keep: set[str] = set()
    members: set[str] = set()
    spans = []
    for label in wanted:
        own = label if label in axis.levels else by_fold.get(fold(label))
        known = declared(label)
        if own is None and TOTAL in axis.levels and (is_total(label) or fold(label) in map(fold, totals)):
            keep.add(TOTAL)
        elif known in field.groups:
            members.update(field.groups[known or ""])
            keep.add(known or "")
        elif banded and bands.is_band(label):
            spans.append(label)
        elif own is not None or known is not None:
            members.add(own or known or "")
        else:
            options = ["Total" if level == TOTAL else level for level in axis.levels]
            raise InputError(
                f"{origin}: `where` names {label!r}, which is not in column {axis.column!r}.{suggest(label, options)}"
            )
    if axis.interval:
        spans += [label for label in members if bands.is_band(label)]
    if spans:
        keep |= _within(origin, axis, levels, spans)
    keep |= members
    for label, parts in field.groups.items():
        inside = [part in keep for part in parts]
        if all(inside):
            keep.add(label)
        elif any(inside) and label in axis.levels and not set(parts) <= set(axis.levels):
            raise InputError(
                f"{origin}: `where` takes only part of {label!r}, which the table does not split by {name}."
            )
    return keep


def _within(origin: str, axis: LabelColumn, levels: list[str], wanted: list[str]) -> set[str]:
    own = dict(zip(levels, map(bands.band_limits, bands.canonical_bands(levels)), strict=True))
    merged: list[list[float]] = []
    for low, high in sorted(map(bands.band_limits, bands.canonical_bands(wanted))):
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    keep = {label for label, (low, high) in own.items() if any(a <= low and high <= b for a, b in merged)}
    starts, ends = ({own[label][side] for label in keep} for side in (0, 1))
    for a, b in merged:
        touched = [label for label, (low, high) in own.items() if low < b and a < high]
        if not touched:
            raise InputError(
                f"{origin}: `where` names {bands.band_label(a, b)!r}, which is not in column {axis.column!r}. "
                f"It runs from {min(own, key=own.__getitem__, default='nothing')} to "
                f"{max(own, key=own.__getitem__, default='nothing')}."
            )
        for label in touched:
            low, high = own[label]
            if (low < a and a not in starts) or (b < high and b not in ends):
                raise InputError(
                    f"{origin}: `where` names {bands.band_label(a, b)!r}, which cuts through the band {label!r} of "
                    f"column {axis.column!r}. Choose limits at which the table's bands start and end."
                )
    return keep
