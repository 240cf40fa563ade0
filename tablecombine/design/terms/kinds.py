"""The columns of one factor of a formula, over its variable's levels."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.terms.base import Part, Variable
from tablecombine.design.terms.contrasts import named_contrast, orthogonal_contrasts
from tablecombine.design.terms.polynomials import orthonormal_polynomials
from tablecombine.design.terms.splines import DEFAULT_SMOOTH_SIZE, natural_spline, penalised_spline
from tablecombine.errors import InputError

MAX_CURVE_ENTRIES = 50_000_000  # levels × columns of one curve, which is dense


@dataclass(frozen=True, eq=False)
class CodedFactor:
    """A part, its columns' names, and the diagonal of its penalty if it has one."""

    part: Part
    names: tuple[str, ...]
    penalty: np.ndarray | None = None


def is_categorical(factor: FormulaFactor, variable: Variable) -> bool:
    """Whether R would call it a factor. Every other kind is numeric: its columns are the same in every term."""
    return factor.kind == "name" and not variable.covariate


def code_factor(factor: FormulaFactor, variable: Variable, orthogonal: bool, every_level: bool) -> CodedFactor:
    """Code one factor. `every_level` asks for indicators of a categorical factor, in place of contrasts."""
    if factor.uses_scores:
        return _curve(factor, variable, orthogonal)
    name, count = factor.variable, len(variable.levels)
    if factor.kind == "random":
        indicators = Part(name, sparse.eye_array(count, format="csr"))
        return CodedFactor(indicators, _named(factor.label, variable.levels), np.ones(count))
    if factor.kind == "contrast":
        column = named_contrast(variable, factor.contrast)[:, None]
        return CodedFactor(Part(name, sparse.csr_array(column)), _named(name, [factor.contrast]))
    if variable.covariate:
        return CodedFactor(Part(name, sparse.csr_array(_scores(variable)[:, None]), uses_scores=True), (name,))
    if orthogonal:
        matrix, names = orthogonal_contrasts(variable)
        return CodedFactor(Part(name, matrix), _named(name, names))
    first = 0 if every_level else 1
    matrix = sparse.eye_array(count, format="csr")[:, first:]
    return CodedFactor(Part(name, matrix), _named(name, variable.levels[first:]))


def _curve(factor: FormulaFactor, variable: Variable, orthogonal: bool) -> CodedFactor:
    scores = _scores(variable)
    distinct = len(np.unique(scores))
    if distinct < 2:
        raise InputError(f"{variable.name!r} has only one value, so no curve can be fitted over it.")

    def require(size: int, most: int, what: str) -> int:
        if size > most:
            raise InputError(f"{variable.name!r} has {distinct:,} distinct values, so {what} can be at most {most:,}.")
        if size * len(scores) > MAX_CURVE_ENTRIES:
            raise InputError(
                f"{size} columns over the {len(scores):,} levels of {variable.name!r} pass the limit of "
                f"{MAX_CURVE_ENTRIES:,} numbers. Round its values, or use fewer columns."
            )
        return size

    penalty = None
    names: Iterable[object]
    if factor.kind == "poly":
        degree = require(factor.degrees[-1], distinct - 1, "the degree")
        matrix = orthonormal_polynomials(scores, degree)[:, np.subtract(factor.degrees, 1)]
        names = factor.degrees
    elif factor.kind == "spline":
        assert factor.size is not None
        matrix = natural_spline(scores, require(factor.size, distinct - 1, "the number of columns"))
        if orthogonal:
            matrix -= matrix.mean(axis=0)
        names = range(1, factor.size + 1)
    else:
        size = require(factor.size or min(DEFAULT_SMOOTH_SIZE, distinct), distinct, "the number of B-splines")
        matrix, penalty = penalised_spline(scores, size)
        names = ["linear", *range(2, len(penalty) + 1)]
    part = Part(factor.variable, sparse.csr_array(matrix), uses_scores=True)
    return CodedFactor(part, _named(factor.label, names), penalty)


def _scores(variable: Variable) -> np.ndarray:
    if variable.scores is None:
        raise InputError(
            f"the levels of {variable.name!r} are categories, with no numbers to fit a curve over. "
            f'If they are numbers or bands, declare {variable.name} = "interval" under [dimensions].'
        )
    scores = np.asarray(variable.scores, dtype=float)
    if not (finite := np.isfinite(scores)).all():
        raise InputError(f"level {variable.levels[np.argmin(finite)]!r} of {variable.name!r} is not a finite number.")
    return scores


def _named(stem: str, suffixes: Iterable[object]) -> tuple[str, ...]:
    return tuple(f"{stem}[{suffix}]" for suffix in suffixes)
