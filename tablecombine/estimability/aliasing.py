"""The null space as one combination for each column that fails, and which of them no table could remove.

A new table sees a null direction v just when its Jacobian times v is not zero. So whatever is asked about new tables
is asked of matrices with as many columns as the nullity, and never of the whole problem.

Tables on the grids of the design's blocks are the model's sufficient margins. Together they see every v that
changes η in some possible cell, so what they miss no table can see.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tablecombine.engine.arrays.axes import Axes
from tablecombine.engine.arrays.product import Weights
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.linalg.jacobian import Jacobian, jacobians
from tablecombine.engine.objective.cell_means import CellValues, Surface
from tablecombine.engine.solve.rank import NullSpace
from tablecombine.model.model import Model

SEEN = 1e-7  # a scaled unit direction that moves a table's log means by less than this is not seen by it
_ROUNDING = 1e-7  # share of a combination's largest scaled entry below which an entry is zero


@dataclass(frozen=True, eq=False)
class Combinations:
    """A basis of a null space in which each vector is 1 at its own column, and 0 at the others' columns."""

    columns: np.ndarray
    vectors: np.ndarray  # coefficients × columns, as changes in β

    @staticmethod
    def of(space: NullSpace, dropped: np.ndarray) -> Combinations:
        columns = np.flatnonzero(dropped)
        if not len(columns):
            return Combinations(columns, np.zeros((len(dropped), 0)))
        scaled = space.basis @ np.linalg.pinv(space.basis[columns])
        scaled[np.abs(scaled) < _ROUNDING * np.abs(scaled).max(axis=0)] = 0.0
        scaled[columns] = np.eye(len(columns))
        return Combinations(columns, scaled / space.scale[:, None] * space.scale[columns])

    def partners(self, chosen: np.ndarray) -> np.ndarray:
        """Whether each column takes part in the combination of some chosen column, other than as its own."""
        taking_part = np.count_nonzero(self.vectors[:, chosen[self.columns]], axis=1) > 0
        taking_part[self.columns] = False
        return taking_part


def triangle(parts: Iterable[np.ndarray], width: int) -> np.ndarray:
    """A matrix of at most `width` rows whose columns have the same lengths and angles as those of the stacked parts."""
    stacked = np.vstack([np.zeros((0, width)), *parts])
    return np.asarray(np.linalg.qr(stacked, mode="r")) if len(stacked) > width else stacked


def seen_by(jacobian: Jacobian, directions: np.ndarray) -> np.ndarray:
    """`triangle` of the Jacobian times the directions, a slab of rows at a time."""
    width = directions.shape[1]
    step = max(4 * width, 4_000_000 // width)
    slabs = (jacobian.take(slice(start, start + step)) for start in range(0, jacobian.shape[0], step))
    return triangle((triangle([slab.times(directions)], width) for slab in slabs), width)


def flat_cells(model: Model, study: str, weights: Weights) -> CellValues:
    """A study's cells with these weights, where all effects are zero."""
    return model.surface(study, model.layout.link, weights).at(np.zeros(model.problem.order))


def new_table(cells: CellValues, rows: Rows) -> tuple[np.ndarray, Jacobian]:
    """The means of a table's rows, and their derivatives."""
    (jacobian,) = jacobians(cells.slope, [rows], cells.surface.blocks)
    return rows.total(cells.value.margins([rows.axes])[0]), jacobian


def unseen_part(space: NullSpace, studies: Sequence[CellValues]) -> NullSpace:
    """The part of a null space that changes η in none of these studies' cells that have weight."""
    width = space.basis.shape[1]
    if not width:
        return space
    distinct: dict[Surface, CellValues] = {cells.surface: cells for cells in studies}
    parts = []
    for surface, cells in distinct.items():
        grids: dict[Axes, None] = dict.fromkeys(block.axes for block in surface.blocks)
        for grid in grids:
            mean, jacobian = new_table(cells, Rows(grid))
            parts.append(seen_by(jacobian.scaled((mean > 0) / np.where(mean > 0, mean, 1.0)), space.directions))
    _, values, right = np.linalg.svd(triangle(parts, width))
    return replace(space, basis=space.basis @ right[int((values > SEEN).sum()) :].T)


class Aliasing:
    """Of the columns that have no prior or penalty, since those are determined whatever the tables do."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.flat = model.unshrunk(model.ranks.flat)
        self.failing = self.flat.dependent()  # not estimable, or estimable only through curvature

    @cached_property
    def at_flat(self) -> Combinations:
        return Combinations.of(self.flat, self.failing)

    @cached_property
    def at_generic(self) -> Combinations:
        """For the columns that are not estimable."""
        return Combinations.of(self.model.undetermined, ~self.model.free)

    @cached_property
    def _in_formula(self) -> NullSpace:
        weights = self.model.layout.weights
        studies = [flat_cells(self.model, study, own.widths) for study, own in weights.items()]
        return unseen_part(self.flat, studies)

    @cached_property
    def hopeless(self) -> np.ndarray:
        """The columns that are combinations of earlier ones in every possible cell."""
        return self._in_formula.dependent() & self.failing

    @cached_property
    def in_formula(self) -> Combinations:
        """For the hopeless columns."""
        return Combinations.of(self._in_formula, self.hopeless)

    def combination(self, column: int) -> tuple[np.ndarray, str]:
        """The change in β that goes with raising a failing column by one, and where it leaves the tables unchanged."""
        own = self.in_formula if self.hopeless[column] else self.at_flat
        vector = own.vectors[:, np.searchsorted(own.columns, column)]
        if self.hopeless[column]:
            return vector, "any table"
        generic = self.model.ranks.generic
        scaled = vector * generic.scale / np.linalg.norm(vector * generic.scale)
        outside = np.linalg.norm(scaled - generic.basis @ (generic.basis.T @ scaled))
        return vector, "these tables" if outside < 1e-6 else "the flat point"
