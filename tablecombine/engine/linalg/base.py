"""What the rest of the engine asks of a solver.

An `Information` is a symmetric matrix that is built up in pieces. Its `Factorisation` solves with it, and gives its
`Inverse`. A solver is one file with these three, and `choose` says which one suits a model.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tablecombine.engine.linalg.covariance import Covariance, units

ADVICE = "Drop an interaction, or replace a factor of many levels by a grouping, poly() or spline()."
SINGULAR = 1e-13  # a squared pivot below this share of its diagonal entry is rounding error


class Shift(NamedTuple):
    """A sparse symmetric matrix that is added to another: a penalty, or damping."""

    diagonal: np.ndarray | float
    coupling: sparse.csr_array | None = None  # the entries off the diagonal

    @staticmethod
    def of(shift: Shift | np.ndarray | float) -> Shift:
        return shift if isinstance(shift, Shift) else Shift(shift)

    def plus(self, diagonal: np.ndarray | float) -> Shift:
        return Shift(self.diagonal + diagonal, self.coupling)

    def matrix(self, order: int) -> sparse.csr_array:
        diagonal = sparse.diags_array(self.diagonal + np.zeros(order), format="csr")
        return diagonal if self.coupling is None else sparse.csr_array(diagonal + self.coupling)


class Form(NamedTuple):
    """A solver by its name, and the columns that it eliminates before the border. The dense one has none."""

    solver: str = "dense"
    local: np.ndarray | None = None


class Information(ABC):
    order: int
    widest: float = 1_000  # columns beyond which a dense block of it costs more than the solver's own products

    @abstractmethod
    def empty(self) -> Information:
        """A matrix of zeros, of the same form."""

    @abstractmethod
    def add_block(self, rows: np.ndarray, columns: np.ndarray, block: Any, mirrored: bool) -> None:
        """Add a dense or sparse block at these ascending positions, and also its transpose if `mirrored`."""

    @abstractmethod
    def add_rows(self, rows: np.ndarray, sign: float) -> None:
        """Add ± rows' · rows."""

    def add_gram(self, chunks: Iterable[tuple[np.ndarray, float]], columns: np.ndarray) -> None:
        """`add_rows` for each chunk, whose rows hold only these ascending columns."""
        for rows, sign in chunks:
            whole = np.zeros((len(rows), self.order))
            whole[:, span(columns)] = rows
            self.add_rows(whole, sign)

    def add_crossed(self, left: np.ndarray, right: np.ndarray) -> None:
        """Add left' · right and its transpose."""
        balance = np.sqrt((np.linalg.norm(right, axis=1) + 1e-150) / (np.linalg.norm(left, axis=1) + 1e-150))[:, None]
        for sign in (1.0, -1.0):
            self.add_rows((left * balance + sign * right / balance) / np.sqrt(2), sign)

    @abstractmethod
    def diagonal(self) -> np.ndarray: ...

    @abstractmethod
    def block(self, columns: np.ndarray) -> np.ndarray:
        """The dense square at these distinct positions."""

    def dense(self) -> np.ndarray:
        return self.block(np.arange(self.order))

    @abstractmethod
    def times(self, vectors: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def factor(self, free: np.ndarray, shift: Shift | np.ndarray | float = 0.0) -> Factorisation | None:
        """Factor the free rows and columns of the sum with `shift`. None if that is not positive definite."""


class Factorisation(ABC):
    """Of a positive definite matrix, over its free columns. Held columns get zeros."""

    free: np.ndarray

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """For one right-hand side, or one a column."""

    @abstractmethod
    def log_determinant(self) -> float:
        """NaN from a solver that iterates."""

    @abstractmethod
    def covariance(self) -> Inverse: ...

    def sketch(self) -> Inverse:
        """The inverse, or a cheaper estimate of it that is good for traces."""
        return self.covariance()

    def inverse(self) -> np.ndarray:
        return self.covariance().block(np.arange(len(self.free)))


class Inverse(Covariance):
    """A covariance that can be multiplied by matrices of its own solver's form."""

    @abstractmethod
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The entry at each pair of positions."""

    @abstractmethod
    def diagonal_times(self, other: Information) -> np.ndarray:
        """The diagonal of V · other."""

    @abstractmethod
    def around(self, middle: Information, shift: Shift) -> Inverse:
        """The sandwich V · (middle + shift) · V."""

    def columns(self, order: int, columns: np.ndarray) -> np.ndarray:
        """Its whole columns at these positions."""
        return self.times(units(order, columns))

    def trace(self, other: Information) -> float:
        """Of V · other."""
        return float(self.diagonal_times(other).sum())

    def diagonal_with(self, shift: Shift) -> np.ndarray:
        """The diagonal of V · shift."""
        values = self.diagonal() * shift.diagonal
        if shift.coupling is not None:
            pairs = shift.coupling.tocoo()
            values += np.bincount(pairs.row, pairs.data * self.entries(pairs.row, pairs.col), len(values))
        return values


def damped(information: Information, free: np.ndarray, shift: Shift | np.ndarray) -> Factorisation:
    """Factor a matrix that is positive but may be singular, with the least damping that works."""
    shift, diagonal = Shift.of(shift), np.abs(information.diagonal())
    diagonal = np.maximum(diagonal, 1e-14 * diagonal.max(initial=0.0) + 1e-300)
    if shift.coupling is not None:
        diagonal = diagonal + 0.1 * shift.diagonal
    for damping in (0.0, 1e-11, 1e-8, 1e-5, 1e-2, 1e2):
        if (solver := information.factor(free, shift.plus(damping * diagonal))) is not None:
            return solver
    steepest = information.empty().factor(free, 1.0)
    assert steepest is not None
    return steepest


def span(columns: np.ndarray) -> slice | np.ndarray:
    """Ascending positions, as a slice if they are consecutive."""
    if len(columns) and columns[-1] - columns[0] == len(columns) - 1:
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return columns


def crossing(rows: slice | np.ndarray, columns: slice | np.ndarray) -> tuple[Any, ...]:
    """The index of a matrix's block at these rows and columns."""
    return (rows, columns) if isinstance(rows, slice) or isinstance(columns, slice) else np.ix_(rows, columns)
