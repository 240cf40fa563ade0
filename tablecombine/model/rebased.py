"""Covariates that are nearly aliased, replaced by columns that are not.

Year³ differs from a combination of 1, year and year² by one part in 10⁸, which the information squares. So such a
column is replaced by its residual on the columns before it, worked out once, cell by cell: β = Tγ. The ranks, the fit
and its covariance are found for γ, in which nothing cancels. T is triangular, so the same columns are aliased.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from tablecombine.design.blocks import Design
from tablecombine.engine.arrays.axes import Axes, grouping, on, refines, shape, size
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.engine.solve.boundary import Limits
from tablecombine.engine.solve.rank import NullSpace

# A residual's size over its column's: exactly aliased; too small for the information; small enough to replace too.
_ALIASED, _WEAK, _SLIGHT = 1e-11, 1e-3, 0.1
_MOST_WORK = 2e9


@dataclass(frozen=True, eq=False)
class Rebasing:
    design: Design  # XT
    transform: sparse.csr_array  # T

    @staticmethod
    def of(design: Design, covariates: set[str], usable: np.ndarray) -> Rebasing | None:
        """None unless it is needed. Only the usable columns take part."""
        order, weakest = len(usable), 1.0
        blocks, transform = list(design.blocks), sparse.eye_array(order, format="csr")
        for term, grid in zip(design.terms, design.term_axes, strict=True):
            span = design.spans[term.name]
            if not any(part.variable in covariates for part in term.parts) or not usable[span].any():
                continue
            within = np.repeat(
                [refines(grid, axes) for axes in design.term_axes], [len(t.columns) for t in design.terms]
            )
            before, own = np.flatnonzero((usable & within)[: span.start]), span.start + np.flatnonzero(usable[span])
            if not len(before) or size(grid) * (len(before) + len(own)) ** 2 > _MOST_WORK:
                continue
            matrix = reduce(add, (block.matrix[_first_cells(grid, block.axes)] for block in blocks))
            slopes, residuals, shares = _regressed(matrix[:, own].toarray(), matrix[:, before].toarray())
            if not (chosen := (shares > _ALIASED) & (shares < _SLIGHT)).any():
                continue
            weakest, identity = min(weakest, shares[chosen].min()), sparse.eye_array(order, format="csr")
            place = identity[own[chosen]]
            transform = transform @ (identity - identity[:, before] @ sparse.csr_array(slopes[:, chosen]) @ place)
            blocks = [Block(block.axes, block.matrix @ (identity - place.T @ place).tocsr()) for block in blocks]
            blocks.append(Block(grid, sparse.csr_array(residuals[:, chosen]) @ place))
        kept = tuple(block for block in blocks if block.matrix.nnz)
        return Rebasing(replace(design, blocks=kept), sparse.csr_array(transform)) if weakest < _WEAK else None

    @property
    def involved(self) -> np.ndarray:
        """The columns that are taken away from others."""
        return np.diff(self.transform.indptr) > 1

    def to_gamma(self, beta: np.ndarray) -> np.ndarray:
        from scipy.sparse.linalg import spsolve_triangular

        return np.asarray(spsolve_triangular(sparse.csr_matrix(self.transform), beta, lower=False, unit_diagonal=True))

    def space(self, space: NullSpace, scale: np.ndarray) -> NullSpace:
        """Directions in γ as directions in β, whose columns have this scale."""
        return self._space(space, scale)[0]

    def limits(self, limits: Limits, scale: np.ndarray) -> Limits:
        space, triangle = self._space(limits.space, scale)
        return replace(limits, space=space, falling=limits.falling @ np.linalg.inv(triangle))

    def _space(self, space: NullSpace, scale: np.ndarray) -> tuple[NullSpace, np.ndarray]:
        exact = np.where(np.abs(space.basis) > 1e-12, space.directions, 0.0)  # T would magnify the rounding error
        basis, triangle = np.linalg.qr(self.transform @ exact * scale[:, None])
        return replace(space, basis=basis, scale=scale), triangle


def _regressed(columns: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slopes, residuals, and each residual's size over its column's."""
    sizes, units = (np.maximum(np.linalg.norm(own, axis=0), 1e-300) for own in (columns, others))
    slopes = np.linalg.lstsq(others / units, columns / sizes, rcond=_ALIASED)[0]
    slopes = np.where(np.abs(slopes) > 1e-13, slopes, 0.0) * sizes / units[:, None]
    residuals = columns - others @ slopes
    return slopes, residuals, np.linalg.norm(residuals, axis=0) / sizes


def _first_cells(grid: Axes, other: Axes) -> np.ndarray:
    """For each cell of a grid, a cell of the other that overlaps it."""
    index = np.zeros(shape(grid), dtype=np.intp)
    for axis in other:
        index *= axis.size
        if (own := on(grid, axis.dim)) is not None:
            index += grouping(own, axis).reshape([-1 if each is own else 1 for each in grid])
    return index.ravel()
