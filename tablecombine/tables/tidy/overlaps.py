"""Labels that cover other labels of the same table: `15-64` beside its parts, a group beside its members, a subtotal.

Among rows that agree on the other labels, such a label must be exactly made up of finer ones, and equal their sum.
The finer rows are then kept, unless some are missing and the wide row is not. Anything else is refused.
"""

from collections import defaultdict
from itertools import pairwise

import numpy as np

from tablecombine.errors import InputError, listing
from tablecombine.tables.core.bands import band_limits
from tablecombine.tables.core.table import Field
from tablecombine.tables.core.words import figure, quoted, toml_key
from tablecombine.tables.core.working_table import TOTAL, LabelColumn, WorkingTable
from tablecombine.tables.shape.labels import real_levels
from tablecombine.tables.tidy.totals import UNCHECKED, Checking


def drop_overlaps(rows: WorkingTable, name: str, field: Field, check: Checking | None, lenient: bool) -> WorkingTable:
    """Leave one set of disjoint bands or groups in each slice. A `lenient` format may give only some of the parts."""
    axis = rows.axes[name]
    atoms = _atoms(rows, axis, field)
    if atoms is None:
        return rows
    low, high = rows.limits()
    slack = check.unit(rows.count) if check else 0.0
    keep = np.ones(len(rows), bool)
    for members in _alike_slices(rows, name, np.isinf(high)):
        kept, checks = _plan(rows, axis, members[0], atoms, np.isinf(high[members[0]]), lenient)
        keep[members] = kept
        if check is None:
            continue
        for position, inside in checks:
            wide, parts = members[:, position], members[:, inside]
            least, most = low[parts].sum(axis=1), high[parts].sum(axis=1)
            tolerance = check.tolerance(slack, len(inside), least)
            if (bad := (high[wide] < least - tolerance) | (low[wide] > most + tolerance)).any():
                i = int(np.argmax(bad))
                raise InputError(
                    f"{_overlap(rows, axis, wide[i], parts[i, 0])} As the total of its parts it would be "
                    f"{figure(least[i])}, not {figure(low[wide[i]])}. {UNCHECKED}"
                )
    return _dropping(rows, axis, keep, "other rows cover the same levels")


def refuse_mixed_bands(rows: WorkingTable, name: str, field: Field, summed: str) -> None:
    """After a sum over a column whose levels were banded differently, the rows are not sums of anything."""
    axis = rows.axes[name]
    if not (atoms := _atoms(rows, axis, field)):
        return
    for members in _alike_slices(rows, name, np.zeros(len(rows), bool)):
        own = [atoms[code] for code in axis.codes[members[0]]]
        if sum(map(len, own)) > len(frozenset().union(*own)):
            raise InputError(
                f"{rows.origin}: the levels of column {summed!r} have different bands or groups of {axis.column!r}, so "
                "they cannot be added up. Declare it as a dimension, or choose one level with `where`."
            )


def drop_subtotals(rows: WorkingTable, name: str, declared: bool, check: Checking | None) -> WorkingTable:
    """Leave out labels such as `Total north`, each of which must equal a run of rows beside it."""
    axis = rows.axes[name]
    if not axis.subtotals & set(axis.levels) or not real_levels(axis):
        return rows
    marked, total = axis.has(axis.subtotals), axis.has([TOTAL])
    low, high = rows.limits()
    slack = check.unit(rows.count) if check else 0.0
    failed: dict[str, int] = {}
    for members in _slices(rows, name) if check else ():
        parts = members[~marked[members] & ~total[members]]
        for row in members[marked[members]] if len(parts) else ():
            assert check is not None
            runs = (parts[parts < row][::-1], parts[parts > row], parts)
            tolerance = check.tolerance(slack, len(parts), low[row])
            if not any(
                ((low[run].cumsum() <= high[row] + tolerance) & (high[run].cumsum() >= low[row] - tolerance)).any()
                for run in runs
            ):
                failed.setdefault(axis.label(row), int(row))
    for label, row in failed.items():
        key = toml_key(name)
        level = "" if declared else f" If it is an ordinary level, set totals = {{ {key} = [] }}."
        raise InputError(
            f"{rows.place(row)}, column {axis.column!r}: {label!r} looks like a subtotal, but no run of rows beside it "
            f"adds up to {figure(low[row])}.{level} To leave it out unchecked, set "
            f"totals = {{ {key} = [{quoted(label)}] }} and check_totals = false."
        )
    return _dropping(rows, axis, ~marked, "they are subtotals")


def _dropping(rows: WorkingTable, axis: LabelColumn, keep: np.ndarray, why: str) -> WorkingTable:
    if keep.all():
        return rows
    labels = listing(axis.take(np.flatnonzero(~keep)).levels, 4)
    rows.notes.append(f"Left out {int((~keep).sum()):,} of the rows with {axis.column} = {labels}: {why}.")
    return rows.take(np.flatnonzero(keep))


def _slices(rows: WorkingTable, name: str) -> list[np.ndarray]:
    groups, _ = rows.group(name)
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)


def _alike_slices(rows: WorkingTable, name: str, missing: np.ndarray) -> list[np.ndarray]:
    """The slices' rows, as one matrix for each pattern of labels and missing counts."""
    pattern = rows.axes[name].codes.astype(np.int32) * 2 + missing
    alike: defaultdict[bytes, list[np.ndarray]] = defaultdict(list)
    for members in _slices(rows, name):
        alike[pattern[members].tobytes()].append(members)
    return [np.array(slices) for slices in alike.values()]


def _atoms(rows: WorkingTable, axis: LabelColumn, field: Field) -> list[frozenset[object]] | None:
    """The indivisible pieces that each label covers, or None if no two labels share one."""
    if not (axis.interval or field.groups):
        return None
    members = {label: field.groups.get(label, (label,)) for label in real_levels(axis)}
    pieces: dict[str, list[object]]
    if axis.interval:
        spans = {label: [band_limits(part) for part in parts] for label, parts in members.items()}
        ordered = sorted(span for own in spans.values() for span in own)
        if all(a[1] <= b[0] for a, b in pairwise(ordered)):
            return None
        edge = {value: i for i, value in enumerate(sorted({end for span in ordered for end in span}))}
        if sum(edge[high] - edge[low] for low, high in ordered) > 5_000_000:
            raise InputError(f"{rows.origin}: column {axis.column!r} has thousands of bands that overlap.")
        pieces = {label: [i for a, b in own for i in range(edge[a], edge[b])] for label, own in spans.items()}
    else:
        pieces = {label: list(parts) for label, parts in members.items()}
        if sum(map(len, pieces.values())) == len({piece for own in pieces.values() for piece in own}):
            return None
    return [frozenset(pieces.get(label, ())) for label in axis.levels]


def _plan(
    rows: WorkingTable,
    axis: LabelColumn,
    members: np.ndarray,
    atoms: list[frozenset[object]],
    missing: np.ndarray,
    lenient: bool,
) -> tuple[np.ndarray, list[tuple[int, list[int]]]]:
    """Which of a slice's rows to keep, and which should equal the sum of which others."""
    own = [atoms[code] for code in axis.codes[members]]
    holder: dict[object, int] = {}
    keep = np.ones(len(members), bool)
    checks = []
    for i in sorted(range(len(own)), key=lambda i: len(own[i])):
        met = sorted({holder[atom] for atom in own[i] if atom in holder and keep[holder[atom]]})
        inside = all(own[j] <= own[i] for j in met)
        tiled = inside and sum(len(own[j]) for j in met) == len(own[i])
        if met and not tiled and not lenient:
            raise InputError(_overlap(rows, axis, members[i], members[met[0]]))
        if met and tiled and not missing[i] and not missing[met].any():
            checks.append((i, met))
            keep[i] = False
        elif met and (missing[i] or any(not missing[j] and not own[j] <= own[i] for j in met)):
            keep[i] = False
        else:
            keep[met] = False
            holder.update(dict.fromkeys(own[i], i))
    return keep, checks


def _overlap(rows: WorkingTable, axis: LabelColumn, one: int, other: int) -> str:
    return (
        f"{rows.place(one)}, column {axis.column!r}: {axis.label(one)!r} overlaps {axis.label(other)!r} in row "
        f"{rows.lines[other]}, so some events would be counted twice. Remove one, or choose with `where`."
    )
