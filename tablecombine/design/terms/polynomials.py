"""Orthonormal polynomials over a set of scores.

Orthogonalising the powers 1, x, x², ... loses all accuracy near degree 20, as they are nearly parallel.
Here each new column is x times the last orthonormal one, orthogonalised twice against all before it
(Arnoldi's process), so no power is ever formed.
"""

from __future__ import annotations

import numpy as np

from tablecombine.errors import InputError

_BREAKDOWN = 1e-10  # a new column this short is mostly rounding error


def orthonormal_polynomials(scores: np.ndarray, degree: int) -> np.ndarray:
    """Scores × degrees 1 to `degree`: unweighted, of unit length, with positive leading coefficients."""
    x = unit_range(scores)
    rows = np.empty((degree + 1, len(x)))
    rows[0] = len(x) ** -0.5
    for d in range(1, degree + 1):
        row = x * rows[d - 1]
        for _ in range(2):
            row -= (rows[:d] @ row) @ rows[:d]
        length = np.linalg.norm(row)
        if length < _BREAKDOWN:
            raise InputError(f"the values are too close together for a polynomial of degree {d}.")
        rows[d] = row / length
    return rows[1:].T


def unit_range(scores: np.ndarray) -> np.ndarray:
    """The scores moved and stretched onto [-1, 1]."""
    x = np.asarray(scores, dtype=float)
    low, high = x.min() / 2, x.max() / 2
    return (x - (low + high)) / ((high - low) or 1.0)
