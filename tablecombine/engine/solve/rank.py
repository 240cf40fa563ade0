"""Which columns the tables determine.

The null space of the Jacobian is found first, and the columns to drop are read from it afterwards. That keeps the
one delicate decision, the rank, on singular values, which a column-by-column test would not.

Columns are divided by the size that they would have if every cell were observed, so no verdict depends on their
scale; and the rows are derivatives of logarithms, so none depends on the counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from tablecombine import progress
from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import cell_map, join, size
from tablecombine.engine.linalg.base import Information, damped
from tablecombine.engine.linalg.choose import new_matrix
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.engine.objective.problem import Point, Problem
from tablecombine.engine.solve.start import normal_equations, offer_factor

TOLERANCE = 1e-10  # a singular value of the scaled Jacobian below this is zero
_ENTRY = 1e-6  # an entry of a unit null vector below this is rounding error
_SHIFT = 1e-11  # added to the scaled J'J so that it can be factored
_DIRECT_WORK = 4e8  # rows · columns² up to which the Jacobian is factored whole
_PROBES = 6  # random vectors of a subspace, whose image is under 1/100 of its norm with a chance of 10⁻¹²
_TOO_ALIASED = "Drop the terms that no table is classified by, or that repeat other terms."


@dataclass(frozen=True, eq=False)
class NullSpace:
    """An orthonormal basis in scaled coordinates, and the singular values on each side of the cut."""

    basis: np.ndarray  # columns × nullity
    scale: np.ndarray  # a direction in β is a basis vector divided by this
    smallest_kept: float
    largest_dropped: float

    @property
    def directions(self) -> np.ndarray:
        """The basis as changes in β."""
        return self.basis / self.scale[:, None]

    def involved(self) -> np.ndarray:
        """Whether each column takes part in some null vector."""
        return np.linalg.norm(self.basis, axis=1) > _ENTRY

    def fixing(self, held: np.ndarray) -> NullSpace:
        """The part of the space that leaves the held columns alone."""
        if not held.any() or not self.basis.size:
            return self
        space = self._annulling(self.basis[held])
        space.basis[held] = 0.0
        return space

    def unshrunk(self, penalty: Penalty, held: np.ndarray | bool = False) -> NullSpace:
        """The part of the space that costs no penalty, and leaves the held columns alone."""
        if penalty.null is None or not self.basis.size:
            return self.fixing(penalty.columns | held)
        from scipy.sparse.linalg import splu

        loose, null = np.diff(penalty.null.indptr) > 0, sparse.csr_array(penalty.null * self.scale[:, None])
        space = self.fixing(penalty.columns & ~loose | held)
        if not space.basis.size:
            return space
        within = null @ splu(sparse.csc_array(null.T @ null)).solve(null.T @ space.basis)
        return space._annulling((space.basis - within)[loose])

    def _annulling(self, images: np.ndarray) -> NullSpace:
        """The combinations of the basis that a linear map, which gave these images of it, takes to zero."""
        _, values, right = np.linalg.svd(np.linalg.qr(images, mode="r"))
        return replace(self, basis=self.basis @ right[int((values > _ENTRY).sum()) :].T)

    def dependent(self, order: np.ndarray | None = None) -> np.ndarray:
        """Whether each column is a combination of those before it, taking the columns in this order."""
        order = np.arange(len(self.basis)) if order is None else order
        last_first, dropped = order[self.involved()[order]][::-1], np.zeros(len(self.basis), dtype=bool)
        dropped[last_first] = independent(self.basis[last_first].T, _ENTRY)
        return dropped


@dataclass(frozen=True, eq=False)
class Ranks:
    """The two passes. `generic` is the null space at `point`, and it decides what can be predicted."""

    flat: NullSpace
    generic: NullSpace
    point: np.ndarray
    flat_kept: np.ndarray
    kept: np.ndarray


def independent(matrix: np.ndarray, least: float) -> np.ndarray:
    """Whether each column has a part, longer than `least`, outside the span of those before it."""
    found, count = np.zeros((min(matrix.shape), len(matrix))), 0
    verdicts = np.zeros(matrix.shape[1], dtype=bool)
    for i in np.flatnonzero(np.linalg.norm(matrix, axis=0) > least):
        column = matrix[:, i]
        for _ in range(2):
            column = column - (found[:count] @ column) @ found[:count]
        if (length := np.linalg.norm(column)) > least:
            found[count], verdicts[i] = column / length, True
            count += 1
            if count == len(found):
                break
    return verdicts


def column_scale(flat: Point) -> np.ndarray:
    """The root of each column's sum over rows of its mean square within the row."""
    weights = [table.scale / mean for table, mean in zip(flat.problem.tables, flat.means, strict=True)]
    squares = flat.pull_back(weights, power=2)
    unseen = squares <= 0
    if unseen.any():
        squares[unseen] = flat.problem.column_ranges[unseen] ** 2
    return np.sqrt(squares)


def generic_point(problem: Problem, seed: int) -> np.ndarray:
    """Seeded coefficients under which η varies by a few units over the template."""
    entries = max(sum(b.matrix.nnz / b.matrix.shape[0] for b in surface.blocks) for surface in problem.by_surface)
    draws = np.random.default_rng(seed).standard_normal(problem.order)
    return 2 * draws / problem.column_ranges / np.sqrt(max(entries, 2.0))


def ranks(flat: Point, jacobians: Sequence[Jacobian], order: np.ndarray | None = None, seed: int = 0) -> Ranks:
    """Judge the columns in this order, at the flat point (whose log Jacobians are given) and at generic ones."""
    progress.report("finding aliased columns")
    problem = flat.problem
    order = np.arange(problem.order) if order is None else order
    rows = sum(len(table.rows) for table in problem.tables)
    scale = column_scale(flat)
    guide = None if _direct(rows, problem.order) else _Shifted(*normal_equations(problem, flat, jacobians)[::2], scale)
    first = null_space(jacobians, scale, guide=guide)
    flat_kept = ~first.dependent(order)
    if guide is not None:
        offer_factor(flat, guide.solver, first.directions, flat_kept)
    if flat_kept.all() or _in_design(problem, first):
        return Ranks(first, first, flat.beta, flat_kept, flat_kept)
    candidates: list[tuple[NullSpace, np.ndarray]] = []
    for attempt in range(1 if problem.expensive else 2):
        point = generic_point(problem, seed + attempt)
        there = problem.at(point).log_jacobians()
        if not candidates and _restricted(there, scale, first.basis)[0].max() < TOLERANCE:
            return Ranks(first, first, point, flat_kept, flat_kept)
        candidates.append((null_space(there, scale), point))
    second, point = min(candidates, key=lambda found: (found[0].basis.shape[1], -found[0].smallest_kept))
    kept = ~second.dependent(np.concatenate([order[flat_kept[order]], order[~flat_kept[order]]]))
    return Ranks(first, second, point, flat_kept & kept, kept)


def _in_design(problem: Problem, space: NullSpace) -> bool:
    """Whether the null vectors leave every cell's η unchanged, and so are null at every point."""
    directions = space.directions / np.abs(space.directions * problem.column_ranges[:, None]).max(axis=0)
    for surface in problem.by_surface:
        effects = [(block.axes, block.matrix @ directions) for block in surface.blocks]
        effects = [(axes, values) for axes, values in effects if np.abs(values).max() > 1e-11]
        grid = join(*(axes for axes, _ in effects))
        if size(grid) * directions.shape[1] > 5e6:
            return False
        if np.abs(sum(values[cell_map(grid, axes)] for axes, values in effects)).max() > 1e-10:
            return False
    return True


def null_space(
    jacobians: Sequence[Jacobian],
    scale: np.ndarray,
    tolerance: float = TOLERANCE,
    guide: _Shifted | None = None,
) -> NullSpace:
    """The null space of the stacked Jacobians.

    `guide` is a weighted J'J that is wanted anyway. It only says where to look.
    """
    columns = len(scale)
    if guide is None and _direct(sum(jacobian.shape[0] for jacobian in jacobians), columns):
        values, basis = _singular([jacobian.dense() / scale for jacobian in jacobians], columns)
    else:
        found = None if guide is None else _smallest_singular(jacobians, scale, guide, exact=False)
        if found is None:
            gram = new_matrix(columns, jacobians[0].form)
            for jacobian in jacobians:
                jacobian.add_gram(gram)
            found = _smallest_singular(jacobians, scale, _Shifted(gram, 1.0, scale), exact=True)
        assert found is not None
        values, basis = found
    null = values < tolerance
    smallest_kept, largest_dropped = values[~null].min(initial=np.inf), values[null].max(initial=0.0)
    return NullSpace(basis[:, null], scale, float(smallest_kept), float(largest_dropped))


def _direct(rows: int, columns: int) -> bool:
    return max(rows, columns) * columns**2 <= _DIRECT_WORK


def _singular(parts: list[np.ndarray], columns: int) -> tuple[np.ndarray, np.ndarray]:
    """All singular values and right singular vectors of the stacked parts, through their QR factor."""
    if not columns:
        return np.zeros(0), np.zeros((0, 0))
    triangle = np.linalg.qr(np.vstack([*parts, np.zeros((1, columns))]), mode="r")
    _, values, right = np.linalg.svd(triangle)
    return np.pad(values, (0, columns - len(values))), right.T


def _restricted(jacobians: Sequence[Jacobian], scale: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and vectors of the scaled Jacobian on a subspace, from the Jacobian itself, not its square."""
    directions, width = basis / scale[:, None], basis.shape[1]
    parts: list[Any] = []
    for jacobian in jacobians:
        for start in range(0, jacobian.shape[0], step := max(4 * width, 4_000_000 // width)):
            parts.append(np.linalg.qr(jacobian.take(slice(start, start + step)).times(directions), mode="r"))
    values, right = _singular(parts, width)
    return values, basis @ right


class _Shifted:
    """The factor of a weighted J'J, shifted just enough to have one. `weight` is the mean of the rows' weights."""

    def __init__(self, gram: Information, weight: float, scale: np.ndarray) -> None:
        self.weight = weight
        self.solver = damped(gram, np.ones(len(scale), dtype=bool), _SHIFT * weight * scale**2)


def _smallest_singular(
    jacobians: Sequence[Jacobian], scale: np.ndarray, gram: _Shifted, exact: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The smallest singular values of a large Jacobian: all that are near zero, and at least one that is not.

    Inverse iteration on J'J finds the subspace, which is widened until it holds clearly non-null directions. If
    `gram` is not exactly J'J, gives None unless each direction is clearly null or clearly not.
    """
    columns, solver, weight = len(scale), gram.solver, gram.weight

    def inverse_times(vectors: np.ndarray) -> np.ndarray:
        return weight * scale[:, None] * solver.solve(scale[:, None] * vectors)

    random = np.random.default_rng(0)
    width = min(columns, 6)
    while True:
        memory.require(6.0 * columns * width, f"a null space of over {width // 4:,} directions", _TOO_ALIASED)
        basis = random.standard_normal((columns, width))
        for _ in range(3):
            basis = linalg.qr(inverse_times(basis), mode="economic")[0]
        # The singular values of the inverse keep the large ones apart from the rounding error of the null ones.
        _, inverse_squares, turn = np.linalg.svd(np.linalg.qr(inverse_times(basis), mode="r"))
        basis, clear = basis @ turn.T, inverse_squares < 1e-3 / _SHIFT
        if width == columns or clear.sum() >= 2:
            break
        width = min(columns, 4 * width)
    if not exact:
        values = inverse_squares**-0.5
        if (unclear := int((~clear).sum())) > _PROBES:
            probes = basis[:, ~clear] @ random.standard_normal((unclear, _PROBES))
            values[~clear] = _restricted(jacobians, scale, probes)[0].max()
        if unclear and (unclear <= _PROBES or values[~clear].max() >= TOLERANCE / 100):
            values[~clear], basis[:, ~clear] = _restricted(jacobians, scale, basis[:, ~clear])
        return (values, basis) if (values[~clear] < TOLERANCE / 10).all() else None
    values, basis = _restricted(jacobians, scale, basis)
    doubtful = (values > 1e-13) & (values < 1e-7)
    if doubtful.any() and width < columns:
        # Rounding in J'J leaves a little of the other directions in each vector. J itself measures and removes it.
        for i in np.flatnonzero(doubtful):
            direction = (basis[:, i] / scale)[:, None]
            residual = sum(jacobian.transposed_times(jacobian.times(direction)[:, 0]) for jacobian in jacobians)
            correction = scale * solver.solve(np.asarray(residual))
            basis[:, i] -= correction - basis @ (basis.T @ correction)
        values, basis = _restricted(jacobians, scale, linalg.qr(basis, mode="economic")[0])
    return values, basis
