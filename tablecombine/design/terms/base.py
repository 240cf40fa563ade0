"""What the design layer takes (variables) and gives (terms). It knows levels, never cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Variable:
    """A name that a formula may use. A covariate's levels are its distinct values."""

    name: str
    levels: tuple[str, ...]
    scores: np.ndarray | None = None  # one number a level: band midpoints or a covariate's values
    covariate: bool = False  # bare, it is one column of its scores; any other variable is one effect a level
    contrasts: Mapping[str, np.ndarray] = field(default_factory=dict)  # named contrasts, one number a level


@dataclass(frozen=True, eq=False)
class Part:
    """One factor of a term, coded."""

    variable: str
    matrix: sparse.csr_array  # levels × columns
    uses_scores: bool = False


@dataclass(frozen=True, eq=False)
class Penalty:
    """The log-likelihood loses λ β'Sβ / 2 over one term's columns, with λ estimated."""

    name: str
    matrix: sparse.csr_array  # S: the term's columns × the term's columns


@dataclass(frozen=True, eq=False)
class Term:
    """The row-wise Kronecker product of its parts, the first part's columns moving fastest, as in R.

    The intercept has no parts and one column.
    """

    name: str
    parts: tuple[Part, ...]
    columns: tuple[str, ...]
    penalties: tuple[Penalty, ...] = ()
