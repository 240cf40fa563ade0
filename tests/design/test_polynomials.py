"""Orthonormal polynomials against exact rational arithmetic."""

import numpy as np
import pytest
import sympy

from tablecombine.design.terms.polynomials import orthonormal_polynomials
from tablecombine.errors import InputError

SPACINGS = {
    "uneven": np.cumsum(np.random.default_rng(0).integers(1, 6, 111)) / 2,
    "infant weeks, years, then bands": np.r_[np.arange(16) / 64, np.arange(1, 91), 95, 100, 105, 110, 125],
    "quadratic": np.arange(111) ** 2 / 128,
}


def exact(scores, degree):
    """The monic three-term recurrence over the rationals, normalised at 30 digits."""
    x = np.array([sympy.QQ(*float(score).as_integer_ratio()) for score in scores])
    before, current, last_norm = x * 0, x * 0 + 1, 1
    columns = []
    for _ in range(degree + 1):
        norm = current @ current
        length = sympy.sqrt(sympy.Float(sympy.QQ.to_sympy(norm), 30))
        columns.append(
            [float(sympy.Float(int(value.numerator), 30) / int(value.denominator) / length) for value in current]
        )
        following = (x - (x * current) @ current / norm) * current - before * (norm / last_norm)
        before, current, last_norm = current, following, norm
    return np.array(columns[1:]).T


@pytest.mark.parametrize("spacing", SPACINGS)
def test_degree_30_on_111_unequal_ages(spacing):
    scores = SPACINGS[spacing]
    assert len(scores) == 111
    assert np.abs(orthonormal_polynomials(scores, 30) - exact(scores, 30)).max() < 1e-13


def test_order_origin_and_unit_do_not_matter():
    scores = SPACINGS["uneven"]
    order = np.random.default_rng(1).permutation(111)
    moved = orthonormal_polynomials(1e9 + 1024 * scores[order], 12)
    np.testing.assert_allclose(moved, orthonormal_polynomials(scores, 12)[order], atol=1e-13)


def test_scores_that_differ_only_by_rounding_are_refused():
    with pytest.raises(InputError, match="too close together"):
        orthonormal_polynomials(np.array([0.0, 0.3, 0.1 + 0.2]), 2)
