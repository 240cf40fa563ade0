"""What the design layer takes (variables) and gives (terms). It knows levels, never cells."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import sparse

from tablecombine.design.formula.reader import Reader
from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.errors import InputError

MAX_CURVE_ENTRIES = 50_000_000  # levels × columns of one curve, which is dense


@dataclass(frozen=True, eq=False)
class Variable:
    """A name that a formula may use. A covariate's levels are its distinct values."""

    name: str
    levels: tuple[str, ...]
    scores: np.ndarray | None = None  # one number a level: band midpoints or a covariate's values
    covariate: bool = False  # bare, it is one column of its scores; any other variable is one effect a level
    contrasts: Mapping[str, np.ndarray] = field(default_factory=dict)  # named contrasts, one number a level
    neighbours: sparse.csr_array | None = None  # symmetric, 0 or 1, levels × levels
    listed: bool = True  # whether the user chose the order of the levels, rather than the order of some file's rows

    @property
    def by_label(self) -> np.ndarray:
        """The levels' positions, in the order of their labels: whole numbers by size, then text."""
        keys = [(len(x) if x.isdecimal() else np.inf, x.casefold(), x) for x in self.levels]
        return np.array(sorted(range(len(keys)), key=keys.__getitem__))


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
    shrinks: bool = False  # whether it pulls every column to zero, so that 1/√λ is the effects' standard deviation


@dataclass(frozen=True, eq=False)
class Term:
    """The row-wise Kronecker product of its parts, the first part's columns moving fastest, as in R.

    The intercept has no parts and one column.
    """

    name: str
    parts: tuple[Part, ...]
    columns: tuple[str, ...]
    penalties: tuple[Penalty, ...] = ()


@dataclass(frozen=True)
class Coding:
    """How one term wants a factor coded."""

    orthogonal: bool = False
    every_level: bool = False  # a category keeps its reference level
    by_label: bool = False  # a category's levels count as in the order of their labels


@dataclass(frozen=True, eq=False)
class CodedFactor:
    """A part, its columns' names, and its penalty over those columns if it has one."""

    part: Part
    names: tuple[str, ...]
    penalty: sparse.csr_array | None = None


class Kind:
    """A kind of factor. To add one, write a subclass and list it in `kinds.py`."""

    name: ClassVar[str]
    usage: ClassVar[str] = ""  # for messages; empty if it is not written as a function
    uses_scores: ClassVar[bool] = False
    holds_line: ClassVar[bool] = False  # whether its columns span the straight line
    shrinks: ClassVar[bool] = False  # whether its penalty has full rank, and is scaled to unit variance
    exact_multiples: ClassVar[bool] = False  # whether each exact column is a multiple of the floating-point one

    def read(self, factor: FormulaFactor, arguments: Reader) -> list[FormulaFactor]:
        """Read what follows the variable, up to the ')'. Several factors are crossed, as by `*`."""
        return [factor]

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        """Its columns over the variable's levels, and their penalty."""
        raise NotImplementedError

    def exact_columns(self, factor: FormulaFactor, scores: np.ndarray, coding: Coding) -> np.ndarray | None:
        """For a function of scores, given as Fractions: rational columns with the same span, if there are any."""
        return None


def named(stem: str, suffixes: Iterable[object]) -> tuple[str, ...]:
    return tuple(f"{stem}[{suffix}]" for suffix in suffixes)


def scores_of(variable: Variable) -> np.ndarray:
    if variable.scores is None:
        raise InputError(
            f"the levels of {variable.name!r} are categories, with no numbers to fit a curve over. "
            f'If they are numbers or bands, declare {variable.name} = "interval" under [dimensions].'
        )
    scores = np.asarray(variable.scores, dtype=float)
    if not (finite := np.isfinite(scores)).all():
        raise InputError(f"level {variable.levels[np.argmin(finite)]!r} of {variable.name!r} is not a finite number.")
    return scores


class Curve:
    """A variable's scores, checked for a curve over them."""

    def __init__(self, variable: Variable) -> None:
        self.name, self.scores = variable.name, scores_of(variable)
        self.distinct = len(np.unique(self.scores))
        if self.distinct < 2:
            raise InputError(f"{self.name!r} has only one value, so no curve can be fitted over it.")

    def require(self, size: int, most: int, what: str) -> int:
        if size > most:
            raise InputError(f"{self.name!r} has {self.distinct:,} distinct values, so {what} can be at most {most:,}.")
        if size * len(self.scores) > MAX_CURVE_ENTRIES:
            raise InputError(
                f"{size} columns over the {len(self.scores):,} levels of {self.name!r} pass the limit of "
                f"{MAX_CURVE_ENTRIES:,} numbers. Round its values, or use fewer columns."
            )
        return size

    def part(self, columns: np.ndarray) -> Part:
        return Part(self.name, sparse.csr_array(columns), uses_scores=True)
