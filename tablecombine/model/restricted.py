"""A model whose coefficients obey Lβ = c.

Each constraint is solved for one column, its pivot, so that β = shift + Tγ. The restricted model has the columns XT
and the offset X·shift. Its pivot columns are zero, so every column keeps its position, name and penalty.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tablecombine.design.blocks import Design
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.errors import InputError
from tablecombine.model.model import Model

_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class Constraints:
    """Independent rows of Lβ = c. The pivot columns of `matrix` are the identity."""

    matrix: np.ndarray
    values: np.ndarray
    pivots: np.ndarray

    @staticmethod
    def of(model: Model, matrix: np.ndarray, values: np.ndarray) -> Constraints:
        """Drop rows that the others imply. Unpenalised columns are the pivots wherever they can be."""
        used = np.flatnonzero(matrix.any(axis=0))
        ranges = model.problem.column_ranges[used]
        lengths = np.linalg.norm(matrix[:, used] / ranges, axis=1)
        scaled, wanted = matrix[:, used] / ranges / lengths[:, None], values / lengths
        preferred = scaled * np.where(model.penalised[used], 1e-3, 1.0)
        span, triangle, order = linalg.qr(preferred, mode="economic", pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > 1e-12).sum())
        span, pivots = span[:, :rank], np.sort(order[:rank])
        if np.abs(wanted - span @ (span.T @ wanted)).max() > 1e-9 * max(np.abs(wanted).max(), 1e-3):
            raise InputError("The hypotheses contradict each other: no coefficients satisfy them all.")
        solved = np.linalg.solve(span.T @ scaled[:, pivots], span.T @ np.column_stack([scaled, wanted]))
        solved[:, :-1][np.abs(solved[:, :-1]) < _ROUNDING] = 0.0
        solved[:, pivots] = np.eye(rank)
        reduced = np.zeros((rank, matrix.shape[1]))
        reduced[:, used] = solved[:, :-1] * ranges / ranges[pivots, None]
        return Constraints(reduced, solved[:, -1] / ranges[pivots], used[pivots])

    @staticmethod
    def fixing(order: int, columns: np.ndarray, values: np.ndarray | float = 0.0) -> Constraints:
        """Hold these columns at these values."""
        matrix = np.zeros((len(columns), order))
        matrix[np.arange(len(columns)), columns] = 1.0
        return Constraints(matrix, np.zeros(len(columns)) + values, columns)

    @cached_property
    def is_pivot(self) -> np.ndarray:
        return np.isin(np.arange(self.matrix.shape[1]), self.pivots)

    @cached_property
    def tied(self) -> np.ndarray:
        """The pivots that move with other columns; the rest are constants."""
        return self.pivots[np.count_nonzero(self.matrix, axis=1) > 1]

    @cached_property
    def shift(self) -> np.ndarray:
        return np.bincount(self.pivots, self.values, self.matrix.shape[1])

    @cached_property
    def transform(self) -> sparse.csr_array:
        """T."""
        identity = sparse.eye_array(self.matrix.shape[1], format="csr")
        transform = sparse.csr_array(identity - identity[:, self.pivots] @ sparse.csr_array(self.matrix))
        transform.eliminate_zeros()
        return transform

    def apply(self, block: Block) -> Block:
        """XT, without the rounding error that would pass for a column where two of them cancel."""
        product = block.matrix @ self.transform
        real = abs(product) > _ROUNDING * (abs(block.matrix) @ abs(self.transform))
        matrix = sparse.csr_array(product.multiply(real))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return Block(block.axes, matrix)


@dataclass(frozen=True, eq=False, kw_only=True)
class Restricted(Model):
    """Its coefficients are γ."""

    base: Model
    constraints: Constraints
    _restricted: dict[Surface, Surface] = field(default_factory=dict, init=False, repr=False)

    rebased = None  # its columns come from the base's surfaces

    @staticmethod
    def of(base: Model, constraints: Constraints) -> Restricted:
        coupling, fixed = base.smoothing.pattern.coupling, constraints.is_pivot
        if coupling is not None and (tied := fixed & (abs(coupling) @ ~fixed > 0)).any():
            name = base.design.columns[int(tied.argmax())]
            raise InputError(f"A penalty ties {name} to its neighbours, so it cannot be fixed without them.")
        settings = (base.layout, base.formula, base.coding, base.dispersion, base.priors)
        return Restricted(*settings, plan=base.plan, base=base, constraints=constraints)

    @cached_property
    def design(self) -> Design:
        return replace(self.base.design, blocks=tuple(map(self.constraints.apply, self.base.design.blocks)))

    def surface(self, *args: Any, **options: Any) -> Surface:
        whole, constraints = self.base.surface(*args, **options), self.constraints
        if whole not in self._restricted:
            shifts = [block.effects(constraints.shift) for block in whole.blocks]
            offsets = (*whole.offsets, *(shift for shift in shifts if shift.values.any()))
            blocks = tuple(map(constraints.apply, whole.blocks))
            self._restricted[whole] = replace(whole, blocks=blocks, offsets=offsets)
        return self._restricted[whole]
