"""Whether the counts that a table shows bear out what its suppressed cells are said to stand for."""

import numpy as np

from tablecombine.tables.core.table import Note
from tablecombine.tables.core.words import figure, plural
from tablecombine.tables.core.working_table import WorkingTable

_EVIDENCE = 12  # counts just above a gap. Were the gap as likely, it would be empty once in 2**12 tables


def contradiction(rows: WorkingTable, declared: bool) -> Note | None:
    """A warning if counts within the bounds are shown, or if the smallest counts above them never are.

    A zero beside `<5` is usual, so it counts only against bounds that the user `declared`.
    """
    if rows.bounds is None or not (hidden := rows.suppressed()).any():
        return None
    (low, least), most = rows.bounds[hidden].min(axis=0), rows.bounds[hidden, 1].max()
    said = f"Suppressed counts were taken to be from {figure(low)} to {figure(least)}"
    inside = (rows.count >= max(low, not declared)) & (rows.count <= least)
    if inside.any():
        row = int(inside.argmax())
        return Note(
            f"{said}, but the table shows {plural(int(inside.sum()), 'count')} in that range, such as "
            f"{figure(rows.count[row])} in row {rows.lines[row]}. If it suppresses by another rule, correct "
            '`suppressed`, or set marks to "missing".',
            "suppression-bounds",
        )
    shown = rows.count[rows.count > most]
    if not len(shown) or (smallest := shown.min()) <= most + 1 or (shown % 1).any():
        return None
    rounded = np.gcd.reduce(shown[shown < 1e15].astype(np.int64)) > 1
    if rounded or np.count_nonzero(shown < 2 * smallest - most - 1) < _EVIDENCE or smallest > 3 * (most + 1):
        return None
    return Note(
        f"{said}, but the table shows none from {figure(most + 1)} to {figure(smallest - 1)} either, and many just "
        f"above. If those are suppressed too, set suppressed = [{figure(low)}, {figure(smallest - 1)}].",
        "suppression-bounds",
    )
