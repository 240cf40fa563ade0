"""`Fit.test`: Wald, score and likelihood-ratio tests of terms and of linear hypotheses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tablecombine import progress
from tablecombine.engine.solve.rank import NullSpace, generic_point, null_space
from tablecombine.errors import InputError, listing, suggest
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference import joint
from tablecombine.inference.coefficients import with_limits
from tablecombine.inference.estimable import moves_along
from tablecombine.inference.nested_tests import FRAGILE, HypothesisTest, Summit, added_df, compared, referred
from tablecombine.model.hypothesis_parser import Hypothesis, combinations, parts, term_named
from tablecombine.model.marginality import is_marginal
from tablecombine.model.model import BOUNDARY, CURVATURE
from tablecombine.model.restricted import Constraints

METHODS = ("wald", "score", "lr")


def require_choice(name: str, value: object, options: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} cannot be {value!r}.{suggest(str(value), options)}")


def test(fit: Fitted, hypothesis: Hypothesis, method: str = "wald") -> HypothesisTest:
    """See `Fit.test`."""
    require_choice("method", method, METHODS)
    fit.require_covariance("a test")
    model = fit.model
    matrix, values, _ = stated(fit, hypothesis)
    constraints = Constraints.of(model, matrix, values)
    if method != "wald":
        joint.require_ratio(model, "a score or likelihood-ratio test", method)
    _check_penalties(fit, constraints, method)
    restricted, asked = joint.held(model, constraints), len(constraints.pivots)
    if method == "wald":
        result = _wald(fit, constraints)
    elif model.joint:
        with progress.shown():
            result = joint.compared(joint.refitted(restricted), fit)
    else:
        with progress.shown():
            large = Summit.of(fit)
            small = large.smaller(restricted)
            assert small is not None
            result = compared(small, large, method)
    determined = asked if result.df == asked else added_df(restricted, model)
    if determined <= 0:
        result = HypothesisTest("", method, 0, notes=("the tables do not determine this, so it cannot be tested",))
    elif determined < asked:
        result = result.noting(f"the tables determine only {determined} of its {asked} degrees of freedom")
    if method == "wald" and result.df < determined:
        result = result.noting(
            f"a Wald test misses {determined - result.df} df that no linear combination of the coefficients "
            'stands for: use method="lr"'
        )
    terms = [term_named(model.design, part) for part in parts(hypothesis)]
    return replace(result.noting(*_within_interactions(fit, terms)), hypothesis="; ".join(labelled(fit, hypothesis)))


def stated(fit: Fitted, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """L, c and the rows' labels."""
    try:
        return combinations(fit.model.design, hypothesis)
    except InputError as error:
        if fit.model.formula.auto is None:
            raise
        hint = "The effects of auto() are not coefficients. To compare levels, take a ratio of predictions."
        raise InputError(f"{error}\n{hint}") from None


def labelled(fit: Fitted, hypothesis: Hypothesis) -> list[str]:
    """Each part of a hypothesis as an equation."""
    design, labels = fit.model.design, []
    for part in parts(hypothesis):
        term = term_named(design, part)
        equation = isinstance(part, str) and "=" in part and not term
        labels += [row + " = 0" * (not equation) for row in ([term] if term else combinations(design, part)[2])]
    return labels


def _check_penalties(fit: Fitted, constraints: Constraints, method: str) -> None:
    model = fit.model
    touched = model.penalised & constraints.matrix.any(axis=0)
    simple = not (touched & ~constraints.is_pivot).any() and not touched[constraints.tied].any() and not model.joint
    if touched.any() and not (simple and method == "score"):
        way = 'Use method="score", which tests the columns without their penalty, or use' if simple else "Use"
        raise InputError(
            f"A penalty or prior shrinks {listing(np.array(model.design.columns)[touched], 3)}, so this test would not "
            f"have its usual distribution. {way} `contrast` for an interval that includes the penalty."
        )


def _within_interactions(fit: Fitted, names: Sequence[str | None]) -> list[str]:
    terms = fit.model.formula.terms
    tested = [term for term in terms if term.label in names]
    holding = [t.label for t in terms if t not in tested and any(is_marginal(inner, t) for inner in tested)]
    return [f"the model also has {listing(holding, 3)}, so what is tested depends on the coding"] if holding else []


def infinite(found: Estimate, matrix: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Whether each row's combination of the coefficients has no finite estimate."""
    if found.limits is None:
        return np.asarray(matrix[:, found.status == BOUNDARY].any(axis=1))
    return moves_along(matrix.__matmul__, found.limits.space, ranges)


def _wald(fit: Fitted, constraints: Constraints) -> HypothesisTest:
    found, ranges = with_limits(fit), fit.model.problem.column_ranges
    matrix, values = _determined_part(fit, constraints, ranges)
    if not len(matrix):
        return HypothesisTest("", "wald", 0)
    if infinite(found, matrix, ranges).any():
        ways = '"lr"' if fit.model.joint else '"lr" or "score"'
        note = f"an estimate is infinite, so there is no Wald test: use method={ways}"
        return HypothesisTest("", "wald", len(matrix), notes=(note,))
    variance = matrix @ fit.require_covariance("a test").times(matrix.T)
    scale = np.sqrt(np.maximum(variance.diagonal(), 1e-300))
    spread, axes = np.linalg.eigh(variance / scale / scale[:, None])
    if spread[0] < 1e-14:
        note = 'its covariance is singular, so there is no Wald test: use method="lr"'
        return HypothesisTest("", "wald", len(matrix), notes=(note,))
    distance = ((matrix @ found.beta - values) / scale) @ axes
    result = referred("wald", distance**2 @ (1 / spread), len(matrix), found.dispersion_df)
    return result.noting(FRAGILE) if CURVATURE in found.status[matrix.any(axis=0)] else result


def _determined_part(fit: Fitted, constraints: Constraints, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of the rows that no undetermined direction moves.

    Where rows are sums of cells those directions turn as β moves, so what passes at one point is tried at another.
    """
    model, space = fit.model, fit.estimate.undetermined
    lengths = np.linalg.norm(constraints.matrix / ranges, axis=1)
    matrix, values = constraints.matrix / lengths[:, None], constraints.values / lengths
    for seed in range(10, 10 + len(matrix) + 1):
        kept = _unmoved(matrix, space, ranges)
        if len(kept) == len(matrix):
            break
        matrix, values = kept @ matrix, kept @ values
        if not len(matrix) or all(table.resolved for table in model.problem.tables):
            break
        elsewhere = model.problem.at(generic_point(model.problem, seed))
        space = model.unshrunk(null_space(elsewhere.log_jacobians(), space.scale))
    matrix[np.abs(matrix / ranges) < 1e-10] = 0.0
    return matrix, values


def _unmoved(matrix: np.ndarray, space: NullSpace, ranges: np.ndarray) -> np.ndarray:
    if not space.basis.size:
        return np.eye(len(matrix))
    basis = np.linalg.qr(space.directions * ranges[:, None])[0]
    left, sizes, _ = np.linalg.svd(matrix / ranges @ basis)
    return left[:, int((sizes > 1e-7).sum()) :].T
