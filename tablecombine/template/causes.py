"""Dimensions that divide the events and not the people, such as causes of death.

Every level of such a dimension has the whole population. So the weights are worked out without it, from tables whose
repeated populations are taken once, and each level is then given all of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tablecombine.engine.arrays.factor import Factor
from tablecombine.errors import InputError
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.core.table import Table
from tablecombine.tables.core.words import figure, sex_of, usual_name
from tablecombine.tables.core.working_table import first_rows, group
from tablecombine.template.declared import STUDY
from tablecombine.template.inputs import Inputs
from tablecombine.template.placing import place, place_table
from tablecombine.template.table_parts import some_rows
from tablecombine.template.template import Template


def _dimensions(template: Template, name: str, origin: str) -> set[str]:
    """Those that a dimension or grouping labels."""
    own = {axis.dim for axis in template.attribute(name, origin).axes}
    return {name} if name in template.dimensions else own


def names_causes(template: Template, name: str, origin: str) -> bool:
    """Whether this is a dimension that divides the events, or a grouping of one."""
    return not _dimensions(template, name, origin).isdisjoint(template.causes)


def without_causes(template: Template, table: Table, key: str) -> list[Table]:
    """A table's populations (`key` is "count") or exposures ("size"), each once, in tables that have no cause."""
    causes = [name for name in (*table.labels, *table.where) if names_causes(template, name, table.origin)]
    if not causes:
        return [table]
    for name in causes:
        if not _dimensions(template, name, table.origin) <= set(template.causes):
            raise InputError(
                f"{table.origin}: {name} groups both events and people, so whose population each row has is unclear. "
                "Give a [[population]] that does not use it."
            )
    table = replace(table, where={name: labels for name, labels in table.where.items() if name not in causes})
    listed = [name for name in causes if name in table.labels]
    if isinstance(table, ArrayTable):
        for name in listed:
            table = table.at(name, table.labels[name].levels[0])
        return [table]
    if not listed:
        return [table]
    once = some_rows(table, _largest(table, getattr(table, key), listed), without=listed)
    try:
        place_table(template, once, ignore_outside=True)
    except InputError:  # the causes have different bands or groups, and so give margins of one population
        codes, number = group([table.labels[name] for name in listed], len(table.lines))
        return [some_rows(table, np.flatnonzero(codes == code), without=listed) for code in range(number)]
    return [once]


def _largest(table: Table, values: np.ndarray, causes: list[str]) -> np.ndarray:
    """Of each set of rows that differ only in cause, the one with the largest population. They should be equal."""
    groups, number = group([column for name, column in table.labels.items() if name not in causes], len(values))
    known, most = np.nan_to_num(values), np.zeros(number)
    np.maximum.at(most, groups, known)
    top = np.flatnonzero(known == most[groups])
    top = top[first_rows(groups[top], number)]
    # Nobody is at risk of some causes. And a publisher's rows, once summed, may lack those that had no events.
    short = (known > 0) & (known < most[groups] * (1 - 1e-4))
    if short.any() and not set(causes) <= set(table.divides_events):
        row = int(short.argmax())
        raise InputError(
            f"{table.place(row)}: the levels of {causes[0]} share one population, but this row has "
            f"{figure(known[row])} and row {int(table.lines[top[groups[row]]])} has {figure(most[groups[row]])}. "
            'If each level has people of its own, declare divides = "people". If only some are at risk of it, add '
            "the dimension that tells them apart, with a [[structural_zero]]."
        )
    return top


def not_at_risk(template: Template, table: Table, key: str) -> list[Factor]:
    """Zeros where a table gives one cause no population and others some, as for men and ovarian cancer."""
    causes = [name for name in table.labels if names_causes(template, name, table.origin)]
    values = getattr(table, key)
    if not causes or isinstance(table, ArrayTable) or values is None or not (values == 0).any():
        return []
    groups, number = group([column for name, column in table.labels.items() if name not in causes], len(values))
    spared = np.flatnonzero((values == 0) & (np.bincount(groups, values > 0, number) > 0)[groups])
    if not len(spared):
        return []
    return [place_table(template, some_rows(table, spared), True).as_given.spread(0.0, elsewhere=1.0)]


def repeated_populations(inputs: Inputs, template: Template) -> Iterator[tuple[list[Table], str]]:
    """A table, or one for each level, whose populations repeat exactly over a category; and the category's name.

    Sex is exempt, and so is a category of which somebody said what it divides.
    """
    sized = [(source.table, source.table.size) for source in inputs.sources if source.table.size is not None]
    sized += [(p.table, p.table.count) for p in inputs.populations if not isinstance(p.table, ArrayTable)]
    by_level: dict[str, list[tuple[Table, np.ndarray]]] = {}
    for table, values in sized:
        for name, levels in _levels(table).items():
            dims = _dimensions(template, name, table.origin)
            if len(dims) != 1 or STUDY in dims:
                continue
            (dim,) = dims
            if inputs.dimensions[dim].interval or inputs.dimensions[dim].divides:
                continue
            own = [other for other in table.labels if _dimensions(template, other, table.origin) == dims]
            if name in table.where or len(levels) == 1:
                by_level.setdefault(name, []).append((table, values))
            elif repeats_over(table, values, own) and not _is_sex(dim, levels):
                yield [table], dim
    for name, parts in by_level.items():
        for one, other in itertools.pairwise(parts):
            levels = (*_levels(one[0])[name], *_levels(other[0])[name])
            if len(set(levels)) == len(levels) and _alike(template, name, one, other) and not _is_sex(name, levels):
                yield [one[0], other[0]], _dimensions(template, name, one[0].origin).pop()
                break


def _levels(table: Table) -> dict[str, tuple[str, ...]]:
    return table.where | {name: column.levels for name, column in table.labels.items()}


def _is_sex(name: str, levels: tuple[str, ...]) -> bool:
    return usual_name(name) == "sex" or all(map(sex_of, levels))


def _alike(template: Template, name: str, *parts: tuple[Table, np.ndarray]) -> bool:
    """Whether two tables give the same people to the cells that both cover, once a dimension is set aside."""
    people = []
    for table, values in parts:
        labels = {key: column for key, column in table.labels.items() if key != name}
        where = {key: chosen for key, chosen in table.where.items() if key != name}
        placed = place(template, labels, where, table.origin, table.lines, ignore_outside=True)
        people.append(placed.rows.spread(values[placed.order]))
    one, other = people
    if one.axes != other.axes:
        return False
    both = (one.values > 0) & (other.values > 0)
    return bool(both.any() and (one.values[both] == other.values[both]).all())


def repeats_over(table: Table, values: np.ndarray, names: list[str]) -> bool:
    """Whether rows that differ only in these columns have the same population."""
    others = [column for name, column in table.labels.items() if name not in names]
    first = 0 if values[0] > 0 else int((values > 0).argmax())
    beside: np.ndarray | slice = slice(None)  # one set of rows settles nearly every case
    for column in sorted(others, key=lambda column: -len(column.levels)):
        same = np.flatnonzero(column.codes[beside] == column.codes[first])
        beside = same if isinstance(beside, slice) else beside[same]
    if ((values[beside] != values[first]) & (values[beside] > 0)).any():
        return False
    rows = values > 0
    groups, number = group(others, len(values))
    groups, values, one = groups[rows], values[rows], np.zeros(number)
    one[groups] = values
    return bool((one[groups] == values).all() and np.bincount(groups).max(initial=0) > 1)
