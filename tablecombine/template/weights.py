"""The cells' weights w in each study: a population or the bands' widths, raked to the study's exposures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import Axes, Axis, cell_map, join, on, ordered, shape, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.listed import Listed, row_sums, scattered
from tablecombine.engine.arrays.product import Weights, margin
from tablecombine.engine.arrays.raking import rake, ratio
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.errors import InputError
from tablecombine.tables.core.table import Table
from tablecombine.template.declared import STUDY
from tablecombine.template.template import Template


@dataclass(frozen=True, eq=False)
class Totals:
    """Populations, exposures or trials, one for each of the rows."""

    rows: Rows
    values: np.ndarray
    table: Table
    order: np.ndarray | None  # the table's row for each, unless they are in the table's order

    def place(self, row: int) -> str:
        return self.table.place(row if self.order is None else int(self.order[row]))


@dataclass(frozen=True, eq=False)
class StudyWeights:
    factors: Weights  # their product is w
    widths: tuple[Factor, ...]  # the weights when nobody gives any: widths, and zero at structural zeros
    given: Factor | None  # one where some table gave the weight, else zero; None if no table gave any
    grids: tuple[Axes, ...]  # the grids of the tables that gave weights
    has_population: bool = False
    causes: tuple[Axis, ...] = ()  # the dimensions of which every level has the whole weight
    impossible: tuple[Factor, ...] = ()  # those of `factors` and `widths` that rule out some causes, not some people

    def people(self, rows: Rows, factors: Weights | None = None) -> np.ndarray:
        """Each row's sum of `factors`, or of w, in which people count once however many causes the row covers."""
        factors = self.factors if factors is None else factors
        if not self.causes:
            return row_sums(factors, rows)
        grid = tuple(axis for axis in rows.axes if not on(self.causes, axis.dim))
        sums = margin([factor for factor in factors if factor not in self.impossible], grid)
        if rows.starts is None:
            return rows.total(Factor(sums.expand(rows.axes), rows.axes)) / size(self.causes)
        member = sparse.eye_array(size(grid), format="csr")[cell_map(rows.axes, grid)]
        return np.asarray((rows.matrix @ member > 0) @ sums.values.ravel()) / size(self.causes)

    def for_each_cause(self, template: Template, impossible: Sequence[Factor]) -> StudyWeights:
        """From the weights of the people. `impossible` has zeros where they are not at risk of a cause."""
        causes = ordered(template.dimensions[name].axis for name in template.causes)
        extra = (*(Factor(np.ones(axis.size), (axis,)) for axis in causes), *impossible)
        if not extra:
            return self
        grids = tuple(join(grid, causes) for grid in self.grids[:1]) + self.grids[1:]
        people = (own.rows.spread(own.values) if isinstance(own, Listed) else own for own in self.factors)
        whole = replace(self, factors=(*people, *extra), widths=(*self.widths, *extra), grids=grids)
        return replace(whole, causes=causes, impossible=tuple(impossible))


def width_factors(template: Template) -> tuple[Factor, ...]:
    """One factor for each dimension that divides the people of a study."""
    dimensions = [d for name, d in template.dimensions.items() if name != STUDY and not d.divides_events]
    return tuple(Factor.of(d.widths, [d.axis]) for d in dimensions)


def from_populations(widths: tuple[Factor, ...], possible: Sequence[Factor], tables: Sequence[Totals]) -> StudyWeights:
    """Split each population row over its possible cells by width. Several tables may be parts, or margins."""
    base = (*widths, *possible)
    if not tables:
        return StudyWeights(base, base, None, ())
    tables = sorted(tables, key=lambda totals: -len(totals.values))
    first, grids = tables[0], tuple(totals.rows.axes for totals in tables)
    if len(tables) == 1 and not possible and first.rows.starts is None:
        factors: Weights = (first.rows.spread(first.values), *shares_of_width(widths, first.rows.axes))
        return StudyWeights(factors, base, _covered(tables), grids, True)
    _require_joint(tables)
    density, seen = Factor(np.zeros(())), Factor(np.zeros(()))
    for totals in tables:
        rows = totals.rows
        unseen = Factor(1 - seen.values, seen.axes)
        density += rows.spread(ratio(totals.values, rows.total(margin(base, rows.axes)))) * unseen
        seen += rows.spread(1.0) * unseen
    factors = (density, *base)
    if len(tables) > 1:
        factors = _raked(factors, tables[::-1], "populations", "Keep one of the tables, or give each its `study`.")
    return StudyWeights(factors, base, _covered(tables), grids, True)


def shares_of_width(widths: Sequence[Factor], grid: Axes) -> list[Factor]:
    """Each level's share of the width of its group on the grid, for the dimensions that the grid does not resolve."""
    shares = []
    for width in widths:
        coarse = tuple(axis for axis in grid if on(width.axes, axis.dim))
        if coarse != width.axes:
            shares.append(Factor(width.values / width.sum_to(coarse).broadcast(width.axes), width.axes))
    return shares


def with_exposures(start: StudyWeights, tables: Sequence[Totals]) -> StudyWeights:
    """Rake to the exposures or trials, so that a coarse table borrows its mix from a finer one."""
    if not tables:
        return start
    tables = sorted(tables, key=lambda totals: len(totals.values))
    has_zeros = start.has_population or any(not factor.values.all() for factor in start.widths)
    for totals in tables if has_zeros else ():
        empty = (totals.rows.total(margin(start.factors, totals.rows.axes)) <= 0) & (totals.values > 0)
        if empty.any():
            cause = "have no population" if start.has_population else "are all structural zeros"
            raise InputError(f"{totals.place(int(empty.argmax()))}: the row has exposure, but its cells {cause}.")
    if len(tables) == 1 and not has_zeros and scattered(rows := tables[0].rows, start.factors):
        listed = np.zeros(size(rows.axes), dtype=np.int8)
        listed[rows.cells] = 1
        given = Factor(listed.reshape(shape(rows.axes)), rows.axes)
        return StudyWeights((Listed(rows, tables[0].values),), start.widths, given, (rows.axes,))
    advice = (
        "Keep one table's exposures, or give a [[population]] in their place; or put them in separate studies. If one "
        'repeats its exposures for each cause, declare that dimension with divides = "events".'
    )
    factors = _raked(start.factors, tables, "exposures", advice)
    grids = (*start.grids, *(totals.rows.axes for totals in tables))
    if start.has_population:
        return StudyWeights(factors, start.widths, start.given, grids, True)
    given = _covered(tables)
    return StudyWeights((*factors, given) if given.axes else factors, start.widths, given, grids)


def _covered(tables: Sequence[Totals]) -> Factor:
    if any(totals.rows.complete for totals in tables):
        return Factor(np.ones(()))
    _require_joint(tables)
    missed = reduce(mul, (totals.rows.spread(0.0, elsewhere=1.0) for totals in tables))
    return Factor(1 - missed.values, missed.axes) if missed.values.any() else Factor(np.ones(()))


def _require_joint(tables: Sequence[Totals]) -> None:
    cells = size(join(*(totals.rows.axes for totals in tables)))
    memory.require(3.0 * cells, f"an array of {cells:,} weights", "Use coarser bands, or drop a dimension.")


def _raked(base: Weights, tables: Sequence[Totals], what: str, advice: str) -> Weights:
    factors = (*base, *rake(base, [(totals.rows, totals.values) for totals in tables]))
    if len(tables) == 1:
        return factors
    cells = [
        totals.rows.spread(ratio(np.full(len(totals.values), rounding_unit(totals.values)), totals.values))
        for totals in tables
    ]
    for i, totals in enumerate(tables):
        rows = totals.rows
        reached = rows.total(margin(factors, rows.axes))
        # Each row that overlaps this one may have been rounded, and passes on its share of that error.
        allowed = rounding_unit(totals.values) + 1e-4 * totals.values
        for j, rounding in enumerate(cells):
            allowed = allowed + (rows.total(margin([*factors, rounding], rows.axes)) if j != i else 0)
        excess = np.abs(reached - totals.values) / allowed
        if excess.max(initial=0.0) > 1:
            row = int(excess.argmax())
            stated, others = totals.values[row], [other.table.origin for other in tables if other is not totals]
            raise InputError(
                f"{totals.place(row)}: the {what} of one study disagree. This row has {stated:,.10g}, but the same "
                f"cells have {reached[row]:,.10g} in {', '.join(others)}: a difference of "
                f"{abs(reached[row] - stated):,.6g} ({abs(reached[row] - stated) / max(stated, reached[row]):.2%}). "
                + advice
            )
    return factors


def rounding_unit(values: np.ndarray) -> float:
    """The unit that the values seem to have been rounded to: at most a thousandth of a typical one, or 1."""
    sample = values[:: max(1, len(values) // 10_000)]
    typical = float(np.median(sample)) if len(sample) else 0.0
    for unit in (1000, 100, 10, 1, 0.1, 0.01, 1e-3, 1e-4):
        if unit <= max(1, typical / 1000) and np.allclose(sample / unit, np.round(sample / unit), rtol=0, atol=1e-6):
            return unit
    return 1e-6
