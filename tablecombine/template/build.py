"""Build the template from the tables: the levels of each dimension, and the lookups' groupings and covariates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import ordered, partition
from tablecombine.errors import InputError, listing
from tablecombine.tables.core.bands import band_label, band_limits
from tablecombine.tables.core.neighbour_table import NeighbourTable
from tablecombine.tables.core.table import LookupTable, Table
from tablecombine.template.declared import EVENTS, STUDY, Declared
from tablecombine.template.inputs import Inputs
from tablecombine.template.placing import describe_cell, place
from tablecombine.template.template import Attribute, Dimension, Template

_MOST_STEPS = 100_000


def build_template(inputs: Inputs, studies: Sequence[str]) -> Template:
    """`study` comes first unless it was listed."""
    declared = inputs.dimensions if STUDY in inputs.dimensions else {STUDY: Declared(), **inputs.dimensions}
    tables = [*(source.table for source in inputs.sources), *(population.table for population in inputs.populations)]
    dimensions = {
        name: replace(
            Dimension(name, how.levels or tuple(studies)) if name == STUDY else _dimension(name, how, tables, inputs),
            listed=how.levels is not None,
            divides_events=how.divides == EVENTS,
        )
        for name, how in declared.items()
    }
    attributes = {name: dimension.attribute(inputs.groups.get(name, {})) for name, dimension in dimensions.items()}
    template = Template(dimensions, attributes)
    for lookup in inputs.lookups:
        attributes.update(_looked_up(lookup, template, inputs))
    for title, section in (("groups", inputs.groups), ("contrasts", inputs.contrasts)):
        for name in section:
            template.attribute(name, f"[{title}.{name}]")
    for name, groups in inputs.groups.items():
        for label, members in groups.items():
            if label in attributes[name].levels and members != (label,):
                raise InputError(f"[groups.{name}]: {label!r} is already a level of {name}. Rename the group.")
            attributes[name].chosen(members, f"[groups.{name}] {label}")
    for table in inputs.neighbours:
        template.neighbours[table.dimension] = _adjacency(table, attributes[table.dimension])
    return template


def _adjacency(table: NeighbourTable, attribute: Attribute) -> sparse.csr_array:
    """Places that are not in the template are left out. A level that the table does not name is an island."""
    position = {level: i for i, level in enumerate(attribute.levels)}
    found = np.array([position.get(level, -1) for level in table.levels], dtype=np.intp)
    if not (found >= 0).any():
        raise InputError(
            f"{table.origin}: none of its places ({listing(table.levels, 3)}) is a level of {attribute.name} "
            f"({listing(attribute.levels, 3)})."
        )
    one, other = found[table.pairs.reshape(-1, 2)].T
    kept = (one >= 0) & (other >= 0) & (one != other)
    graph = sparse.csr_array((np.ones(kept.sum()), (one[kept], other[kept])), shape=(len(position),) * 2)
    return sparse.csr_array(graph + graph.T > 0, dtype=float)


def _labels(name: str, tables: Iterable[Table | LookupTable], inputs: Inputs) -> list[str]:
    """The labels that the tables use for a dimension, with groups replaced by their members."""
    groups = inputs.groups.get(name, {})
    found: list[str] = []
    for table in tables:
        found += table.labels[name].levels if name in table.labels else getattr(table, "where", {}).get(name, ())
    return list(dict.fromkeys(member for label in found for member in groups.get(label, (label,))))


def _dimension(name: str, how: Declared, tables: list[Table], inputs: Inputs) -> Dimension:
    if how.levels is not None:
        return Dimension(name, how.levels)
    labels = _labels(name, tables, inputs)
    for lookup in inputs.lookups:
        # A table by state sums over all of the state's counties, even those that no table lists.
        for grouping, column in lookup.groupings.items():
            used = set(_labels(grouping, tables, inputs))
            if used and name in lookup.labels:
                key, rows = lookup.labels[name], np.array([level in used for level in column.levels])[column.codes]
                labels += [key.levels[code] for code in np.unique(key.codes[rows])]
    extra: list[Table | LookupTable] = [*inputs.lookups, *([inputs.standard] if inputs.standard else [])]
    labels = list(dict.fromkeys(labels or _labels(name, extra, inputs)))
    if not labels:
        raise InputError(f"[dimensions] {name}: no row of any table has a level of it. List the dimension's levels.")
    if not how.interval:
        return Dimension(name, tuple(labels))
    return _intervals(name, how, labels, _labels(name, extra, inputs))


def _intervals(name: str, how: Declared, labels: list[str], also_cut: list[str]) -> Dimension:
    """The common refinement of the bands, over the range that they cover."""
    bands = np.array([band_limits(label) for label in labels])
    cuts = np.unique([*bands.ravel(), *(end for label in also_cut for end in band_limits(label))])
    if how.open_from is not None:
        cuts = np.union1d(cuts, [how.open_from])
    if how.step is not None:
        first, last = bands.min() / how.step, cuts[np.isfinite(cuts)].max() / how.step
        if last - first > _MOST_STEPS:
            raise InputError(f"[dimensions] {name}: step = {how.step} makes more than {_MOST_STEPS:,} levels.")
        cuts = np.union1d(cuts, (np.arange(np.ceil(first), last) * how.step).round(9))
    starts, ends = np.sort(bands[:, 0]), np.sort(bands[:, 1])
    covered = np.searchsorted(starts, cuts[:-1], side="right") > np.searchsorted(ends, cuts[:-1], side="right")
    limits = np.column_stack([cuts[:-1], cuts[1:]])[covered]
    levels = tuple(band_label(low, high) for low, high in limits.tolist())
    if np.isfinite(limits[-1, 1]):
        return Dimension(name, levels, limits)
    before = float(limits[-2, 1] - limits[-2, 0]) if len(limits) > 1 else 0.0
    return Dimension(name, levels, limits, how.open_width or max(10.0, before), how.open_width is None)


def _looked_up(lookup: LookupTable, template: Template, inputs: Inputs) -> dict[str, Attribute]:
    placed = place(template, lookup.labels, {}, lookup.origin, lookup.lines, ignore_outside=True)
    grid = placed.rows.axes
    row_of = placed.rows.spread(placed.order, elsewhere=-1).values.ravel().astype(np.intp)
    if (row_of < 0).any():
        cell = describe_cell(template, grid, int(row_of.argmin()))
        raise InputError(f"{lookup.origin}: there is no row for {cell}. A lookup must cover every level of its key.")
    attributes = {}
    for name in (*lookup.groupings, *lookup.covariates):
        if name in template.attributes:
            raise InputError(f"{lookup.origin}: column {name!r} is already a dimension or another lookup's column.")
        values = None
        if name in lookup.groupings:
            used, codes = np.unique(lookup.groupings[name].codes[row_of], return_inverse=True)
            levels = tuple(lookup.groupings[name].levels[code] for code in used)
        else:
            values, codes = np.unique(lookup.covariates[name][row_of], return_inverse=True)
            levels = tuple(f"{value:.15g}" for value in values)
        axes = grid
        if len(grid) == 1:
            by_level = codes[grid[0].codes]
            axis = partition(grid[0].dim, by_level)
            axes, codes = ordered([axis]), by_level[axis.first]
        attributes[name] = Attribute(name, levels, axes, codes, values, inputs.groups.get(name, {}))
    return attributes
