"""Contrasts among one variable's levels."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from tablecombine.design.terms.base import Variable
from tablecombine.design.terms.polynomials import orthonormal_polynomials
from tablecombine.engine.solve.rank import independent
from tablecombine.errors import InputError, suggest

MAX_ORTHOGONAL_LEVELS = 5_000  # orthogonal contrasts are dense: their size is the square of this
_TOLERANCE = 1e-9


def named_contrast(variable: Variable, name: str) -> np.ndarray:
    """One of the variable's named contrasts, checked."""
    if name not in variable.contrasts:
        hint = suggest(name, variable.contrasts) or f" Define it under [contrasts.{variable.name}]."
        raise InputError(f"{variable.name!r} has no contrast {name!r}.{hint}")
    subject = f"contrast {name!r} of {variable.name!r}"
    try:
        values = np.asarray(variable.contrasts[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a list of numbers.") from None
    if values.shape != (len(variable.levels),):
        raise InputError(
            f"{subject} has {values.size:,} numbers for {len(variable.levels):,} levels. Give one a level."
        )
    if not np.isfinite(values).all() or not values.any():
        raise InputError(f"{subject} must be finite numbers, not all zero.")
    return values


def named_basis(variable: Variable) -> np.ndarray | None:
    """The named contrasts as rows, if there are levels - 1 of them, orthogonal and summing to zero."""
    count = len(variable.levels)
    if len(variable.contrasts) != count - 1:
        return None
    rows = np.array([np.ones(count), *(named_contrast(variable, name) for name in variable.contrasts)])
    directions = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[1:] if np.abs(directions @ directions.T - np.eye(count)).max() < _TOLERANCE else None


def orthogonal_contrasts(variable: Variable, order: np.ndarray) -> tuple[sparse.csr_array, tuple[str, ...]]:
    """Levels × (levels - 1) orthogonal columns that sum to zero, and their names.

    They are the named contrasts if those form such a set, and otherwise Helmert's over the levels in this order.
    """
    if (basis := named_basis(variable)) is not None:
        return sparse.csr_array(basis.T), tuple(variable.contrasts)
    rows, names = _helmert(replace(variable, levels=tuple(variable.levels[i] for i in order)))
    return sparse.csr_array(rows.T)[np.argsort(order)], names


def full_contrasts(variable: Variable) -> tuple[np.ndarray, tuple[str, ...]]:
    """One Kronecker factor of X⁻¹ and its rows' names: the sum, then levels - 1 contrasts.

    The contrasts are the named ones, completed to a basis; without any, they are orthonormal polynomials
    if the levels have distinct scores, and otherwise Helmert's.
    """
    _check_size(variable)
    count = len(variable.levels)
    if variable.scores is not None and len(np.unique(variable.scores)) == count:
        rows = orthonormal_polynomials(variable.scores, count - 1).T
        names = tuple(f"degree {degree}" for degree in range(1, count))
    else:
        rows, names = _helmert(variable)
    if variable.contrasts:
        rows, names = _completed(variable, rows)
    return np.vstack([np.ones(count), rows]), ("sum", *names)


def _helmert(variable: Variable) -> tuple[np.ndarray, tuple[str, ...]]:
    """R's contr.helmert as rows: each level against the mean of those before it."""
    _check_size(variable)
    levels = variable.levels
    later = np.arange(1, len(levels))
    rows = 0.0 - np.tri(len(later), len(levels))
    rows[later - 1, later] = later
    return rows, tuple(f"{levels[i]} vs {levels[0] if i == 1 else 'earlier'}" for i in later)


def _completed(variable: Variable, spares: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """The named contrasts as given, then unit rows orthogonal to all before them, made from the spare rows.

    A named contrast that the sum and the earlier ones already span is left out.
    """
    given = {name: named_contrast(variable, name) for name in variable.contrasts}
    columns = np.array([np.ones(len(variable.levels)), *given.values(), *spares]).T
    columns /= np.linalg.norm(columns, axis=0)
    kept = independent(columns, 1e-6)
    names = list(compress(given, kept[1:]))
    basis, triangle = np.linalg.qr(columns[:, kept])
    others = (basis * np.sign(triangle.diagonal())).T[1 + len(names) :]
    rows = np.vstack([*(given[name] for name in names), others])
    return rows, (*names, *(f"other {number + 1}" for number in range(len(others))))


def _check_size(variable: Variable) -> None:
    if len(variable.levels) > MAX_ORTHOGONAL_LEVELS:
        raise InputError(
            f"{variable.name!r} has {len(variable.levels):,} levels, and the limit for orthogonal contrasts is "
            f"{MAX_ORTHOGONAL_LEVELS:,}. Use treatment coding or random({variable.name})."
        )
