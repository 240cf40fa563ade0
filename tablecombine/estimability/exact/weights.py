"""The cells' weights and standard rates modulo a prime, rebuilt from the tables' own numbers.

Splitting by width and raking use only the four operations, so they can be done in the field. Raking that stops
changing after a few sweeps, as it does for nested or decomposable tables, has then reached its limit exactly. Raking
to a cycle of margins has an irrational limit, and is stopped at a sweep that has the same zeros and product form.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tablecombine.engine.arrays.axes import ordered
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.links import CLOGLOG
from tablecombine.errors import InputError
from tablecombine.estimability.exact.design import rationals, reduced
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.core.table import Table
from tablecombine.template.array_weights import array_totals
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.placing import place
from tablecombine.template.studies import table_of_study
from tablecombine.template.weights import width_factors

PRIME = 2_147_483_579  # twice a prime plus one, and below 2³¹ so that products fit in 64 bits
_SWEEPS = 8


def power(base: np.ndarray | int, exponent: np.ndarray | int) -> np.ndarray:
    """Elementwise, by repeated squaring."""
    square, left = (np.array(each, dtype=np.int64) for each in np.broadcast_arrays(base, exponent))
    result = np.ones_like(square)
    while left.any():
        result = np.where(left & 1, result * square % PRIME, result)
        square, left = square * square % PRIME, left >> 1
    return result


def divided(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero where the bottom is."""
    return top * power(bottom, PRIME - 2) % PRIME


def residues(values: np.ndarray) -> np.ndarray:
    distinct, codes = np.unique(values, return_inverse=True)
    return reduced(rationals(distinct), PRIME)[codes]


def row_sums(row_of: np.ndarray, values: np.ndarray, rows: int) -> np.ndarray:
    """The sum of the cells' values in each row. A cell whose row is -1 is in none."""
    sums = np.zeros((rows + 1, *values.shape[1:]), dtype=np.int64)
    np.add.at(sums, row_of, values)
    return sums[:-1] % PRIME


class _Totals(NamedTuple):
    row_of: np.ndarray  # for each cell
    values: np.ndarray

    def multipliers(self, weights: np.ndarray, elsewhere: int) -> np.ndarray:
        """For each cell, what brings its row to its total."""
        ratios = divided(self.values, row_sums(self.row_of, weights, len(self.values)))
        return np.append(ratios, elsewhere)[self.row_of]


class ExactStudy:
    """Arrays have one entry for each of the study's `cells` of the template."""

    def __init__(self, layout: Layout, study: str) -> None:
        self._layout, self._study, template = layout, study, layout.template
        level = template.cells_of(ordered([template.dimensions[STUDY].axis]))
        self.cells = np.flatnonzero(level == layout.studies.index(study))
        self.settled = True  # whether raking reached its limit
        self.weights = self._weights()

    def row_of(self, rows: Rows) -> np.ndarray:
        """Each cell's row, or -1."""
        on_grid = rows.spread(np.arange(len(rows)), elsewhere=-1).values.ravel().astype(np.intp)
        return on_grid[self._layout.template.cells_of(rows.axes)[self.cells]]

    def _totals(self, table: Table, values: np.ndarray, ignore_outside: bool) -> _Totals:
        if isinstance(table, ArrayTable):
            totals = array_totals(self._layout.template, width_factors(self._layout.template), table)
            return _Totals(self.row_of(totals.rows), residues(totals.values))
        placed = place(self._layout.template, table.labels, table.where, table.origin, table.lines, ignore_outside)
        values = values[placed.order]
        known = np.flatnonzero(~np.isnan(values))
        return _Totals(self.row_of(placed.rows.take(known)), residues(values[known]))

    def _widths(self) -> np.ndarray:
        template, widths = self._layout.template, np.ones(len(self.cells), dtype=np.int64)
        for factor in self._layout.weights[self._study].widths:
            widths = widths * residues(factor.values.ravel())[template.cells_of(factor.axes)[self.cells]] % PRIME
        return widths

    def _weights(self) -> np.ndarray:
        layout, study, weights = self._layout, self._study, self._widths()
        own = [table_of_study(p.table, study) for p in layout.inputs.populations if p.study in (None, study)]
        populations = [self._totals(table, table.count, True) for table in own if table is not None]
        populations.sort(key=lambda totals: -len(totals.values))
        if populations:
            density = np.zeros_like(weights)
            for totals in reversed(populations):
                density = np.where(totals.row_of >= 0, totals.multipliers(weights, 0), density)
            weights = self._raked(weights * density % PRIME, populations[::-1])
        tables = [source.input.table for source in layout.sources if source.study == study]
        exposures = [self._totals(table, table.size, False) for table in tables if table.size is not None]
        if exposures and not populations:
            weights = weights * np.any([totals.row_of >= 0 for totals in exposures], axis=0)
        return self._raked(weights, sorted(exposures, key=lambda totals: len(totals.values)))

    def _raked(self, weights: np.ndarray, tables: Sequence[_Totals]) -> np.ndarray:
        for _ in range(_SWEEPS):
            before = weights
            for totals in tables:
                weights = weights * totals.multipliers(weights, 1) % PRIME
            if np.array_equal(before, weights):
                return weights
        self.settled = False
        return weights

    def standard(self) -> np.ndarray:
        """exp(η) at the flat point: the standard's rates or odds, or ones."""
        layout = self._layout
        table = layout.inputs.standard and table_of_study(layout.inputs.standard, self._study)
        if table is None:
            return np.ones(len(self.cells), dtype=np.int64)
        if layout.trials_link == CLOGLOG:
            raise InputError(
                f"{table.origin}: exact arithmetic cannot take a standard table with the cloglog link, as the link's "
                "values are then irrational. Check without the standard, or without --exact."
            )
        totals = self._totals(table, table.count, True)
        values = totals.values[totals.row_of]
        return divided(values, (1 - values) % PRIME) if layout.measure == "probability" else values
