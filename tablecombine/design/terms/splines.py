"""Regression splines and penalised splines over a set of scores."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from tablecombine.design.formula.reader import Reader
from tablecombine.design.formula.syntax import FormulaFactor
from tablecombine.design.formula.tokens import caret_error
from tablecombine.design.terms.base import CodedFactor, Coding, Curve, Kind, Variable, named
from tablecombine.design.terms.polynomials import orthonormal_polynomials, unit_range
from tablecombine.errors import InputError

MAX_BASIS = 500
DEFAULT_SMOOTH_SIZE = 24
_MARGIN = 0.001  # the knots reach this share of the range past each end, as mgcv's do
_UNSEEN = 1e-6  # a shape this small at the scores, for its roughness, gets no column
_TIED = 1e-6  # singular values this close, relatively, leave their vectors to rounding error


class Spline(Kind):
    """A natural cubic spline, with no penalty."""

    name, usage = "spline", "spline(age, 8)"
    uses_scores = holds_line = True

    def read(self, factor: FormulaFactor, arguments: Reader) -> list[FormulaFactor]:
        arguments.expect(",", f"',' and a number, as in {self.usage}")
        return [replace(factor, size=arguments.number("the number of columns", 1, MAX_BASIS))]

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        assert factor.size is not None
        curve = Curve(variable)
        columns = natural_spline(curve.scores, curve.require(factor.size, curve.distinct - 1, "the number of columns"))
        if coding.orthogonal:
            columns -= columns.mean(axis=0)
        return CodedFactor(curve.part(columns), named(factor.label, range(1, factor.size + 1)))

    def exact_columns(self, factor: FormulaFactor, scores: np.ndarray, coding: Coding) -> np.ndarray:
        assert factor.size is not None
        columns = truncated_powers(scores, factor.size)
        return columns - columns.sum(axis=0) / len(columns) if coding.orthogonal else columns


class Smooth(Kind):
    """A P-spline. smooth(a, b) is smooth(a) * smooth(b)."""

    name, usage = "smooth", "smooth(age), smooth(age, 30), smooth(age, year) or smooth(age, year, [20, 8])"
    uses_scores = holds_line = True

    def read(self, factor: FormulaFactor, arguments: Reader) -> list[FormulaFactor]:
        factors = [factor]
        if arguments.at(",") and arguments.following.kind == "name":
            arguments.take()
            factors.append(replace(factor, variable=arguments.variable("a variable")))
            if factors[1] == factor:
                raise arguments.error(arguments.last, f"the smooth has {factor.variable!r} twice.")
        if not arguments.accept(","):
            return factors
        start, what = arguments.next.span[0], "the number of B-splines"
        if arguments.at("["):
            sizes = arguments.numbers(what, 3, MAX_BASIS)
        else:
            sizes = [arguments.number(what, 3, MAX_BASIS)] * len(factors)
        if len(sizes) != len(factors):
            raise caret_error(arguments.text, arguments.since(start), f"give one size a variable, as in {self.usage}.")
        return [replace(one, size=size) for one, size in zip(factors, sizes, strict=True)]

    def code(self, factor: FormulaFactor, variable: Variable, coding: Coding) -> CodedFactor:
        """The curve is Ba, for B-splines on equally spaced knots, and its penalty is |Da|², with second differences."""
        curve = Curve(variable)
        size = factor.size or min(DEFAULT_SMOOTH_SIZE, curve.distinct)
        if curve.require(size, curve.distinct, "the number of B-splines") < 3:
            return penalised_curve(factor, curve, np.zeros((len(curve.scores), 0)))
        differences = np.diff(np.eye(size), 2, axis=0)
        bends = _equal_bsplines(unit_range(curve.scores), size) @ np.linalg.pinv(differences)
        return penalised_curve(factor, curve, bends)


def natural_spline(scores: np.ndarray, size: int) -> np.ndarray:
    """The columns of R's `splines::ns(scores, df = size)`, with knots at quantiles of the distinct scores."""
    from scipy.interpolate import BSpline

    x = unit_range(scores)
    breaks = np.quantile(np.unique(x), np.linspace(0, 1, size + 1))
    if np.diff(breaks).min() < 1e-10:
        raise InputError(f"the values are too close together for a spline of {size} columns.")
    splines = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(size + 3)[:, 1:], 3)
    end_curvatures = splines(breaks[[0, -1]], nu=2)
    straight_at_ends = np.linalg.qr(end_curvatures.T, mode="complete").Q[:, 2:]
    return splines(x) @ straight_at_ends


def truncated_powers(scores: np.ndarray, size: int) -> np.ndarray:
    """The natural cubic splines that are zero at the lowest score, with knots at quantiles of the distinct scores."""
    distinct, knots = sorted(set(scores)), []
    for k in range(size + 1):
        below, part = divmod(Fraction(k * (len(distinct) - 1), size), 1)
        knots.append(distinct[below] + part * (distinct[below + 1] - distinct[below]) if part else distinct[below])
    cubes = [np.array([max(x - knot, Fraction(0)) ** 3 / (knots[-1] - knot) for x in scores]) for knot in knots[:-1]]
    return np.column_stack([scores - knots[0], *(cube - cubes[-1] for cube in cubes[:-1])])


def penalised_curve(factor: FormulaFactor, curve: Curve, bends: np.ndarray) -> CodedFactor:
    """A free straight line plus `bends` times u, with the penalty |u|², and without the constant.

    With the line projected out of `bends`, its singular value decomposition UsV' gives orthonormal columns U whose
    coefficients have the penalty diag(1/s²): the Demmler-Reinsch basis, from the smoothest shape to the roughest.
    That penalty is scaled to rise to 1.
    """
    columns, penalty = orthonormal_polynomials(curve.scores, 1), np.zeros(1)
    if bends.size:
        scale = np.linalg.norm(bends, 2)
        bends = bends - bends.mean(axis=0)
        shapes, sizes, _ = np.linalg.svd(bends - columns @ (columns.T @ bends), full_matrices=False)
        if (seen := sizes > _UNSEEN * scale).any():
            shapes = _split_ties(shapes[:, seen], sizes[seen], unit_range(curve.scores))
            columns = np.hstack([columns, _fix_signs(shapes, curve.scores)])
            penalty = np.r_[0.0, (sizes[seen][-1] / sizes[seen]) ** 2]
    names = named(factor.label, ["linear", *range(2, len(penalty) + 1)])
    return CodedFactor(curve.part(columns), names, sparse.diags_array(penalty, format="csr"))


def _equal_bsplines(x: np.ndarray, size: int) -> np.ndarray:
    """B-splines on equally spaced knots over [-1, 1]: cubic, or quadratic if there are only three."""
    degree, reach = min(3, size - 1), 1 + 2 * _MARGIN
    past = (x[:, None] + reach) * ((size - degree) / (2 * reach)) - np.arange(-degree, size)  # each knot, in intervals
    splines = ((past >= 0) & (past < 1)).astype(float)
    for order in range(
        1, degree + 1
    ):  # by de Boor's recursion, since SciPy's splines take a fifth of a second to import
        past = past[:, :-1]
        splines = (past * splines[:, :-1] + (order + 1 - past) * splines[:, 1:]) / order
    return splines


def _split_ties(shapes: np.ndarray, sizes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Rotate equally rough shapes (such as one at each end) to lie apart along x, which makes them unique."""
    starts = np.flatnonzero(sizes[1:] < (1 - _TIED) * sizes[:-1]) + 1
    return np.hstack([tied @ np.linalg.eigh((tied.T * x) @ tied).eigenvectors for tied in np.hsplit(shapes, starts)])


def _fix_signs(columns: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Make each column's last sizeable entry positive, so that coefficients mean the same on every machine."""
    from_top = columns[np.argsort(scores)[::-1]]
    last = np.argmax(np.abs(from_top) > 0.01 * np.abs(from_top).max(axis=0), axis=0)
    return columns * np.sign(from_top[last, np.arange(columns.shape[1])])
