"""Rows that are taken out of a table, and the notes that say how many events go with them."""

from dataclasses import replace

import numpy as np

from tablecombine.tables.core.table import Labels, Note, Table
from tablecombine.tables.core.words import figure, plural
from tablecombine.tables.core.working_table import WorkingTable


def as_table(rows: WorkingTable) -> Table:
    labels = {name: Labels(axis.codes, axis.levels, axis.column) for name, axis in rows.axes.items()}
    return Table(
        rows.origin, labels, rows.lines, rows.count, rows.size, rows.bounds if rows.suppressed().any() else None
    )


def with_limits(rows: WorkingTable, low: np.ndarray, high: np.ndarray) -> WorkingTable:
    """The rows, with counts that lie within these limits."""
    bounded = (low < high) & np.isfinite(high)
    bounds = np.where(bounded[:, None], np.stack([low, high], axis=1), np.nan)
    return replace(rows, count=np.where(low == high, low, np.nan), bounds=bounds, pool=None, pool_counts=None)


def share_of(rows: WorkingTable, whole: float) -> tuple[float, str]:
    """How much these rows hold of a table that counts `whole` events: as a share, and in words."""
    part = float(rows.limits()[0].sum())
    share, least = part / (whole or 1), "at least " * bool(np.isnan(rows.count).any())
    return share, f"{least}{figure(round(part, 2))} of {figure(round(whole, 2))} counted ({100 * share:.3g}%)"


def omission(rows: WorkingTable, whole: float, what: str, code: str, advice: str = "") -> Note:
    """The note that these rows were left out of a table that counts `whole` events."""
    share, amount = share_of(rows, whole)
    return Note(f"Left out {plural(len(rows), 'row')} with {what}: {amount}.{advice}", code, share)


def without_exposure(rows: WorkingTable, key: str, whole: float, restored: int | None) -> list[Note]:
    """The notes for rows that have no exposure or trials. Those from line `restored` were hidden for being small."""
    advice = " To keep them, give a [[population]] that has their people." * (key == "exposure")
    notes = [omission(rows, whole, f"no {key}, such as {rows.describe(0)}", "no-exposure", advice)]
    if restored is not None and (hidden := np.flatnonzero(rows.lines >= restored)).size:
        text = (
            f"The export hides rows with few or no events, such as in "
            f"{rows.describe(int(hidden[0]))}, and their population with them, so rates come out too high. Export "
            "with Show Zero Values and Show Suppressed on, or give a [[population]]."
        )
        notes.append(Note(text, "hidden-rows"))
    return notes
