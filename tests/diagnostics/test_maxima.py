"""Rival maxima, against a likelihood that is written out and searched on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tablecombine as tc
from tablecombine.errors import InputError


def hidden_slope(counts, exposures):
    """Totals over x = -1, 0, 1, with different exposures. Only the bend of exp() shows the slope on x."""
    cells = pd.DataFrame([(g, k) for g in "abc"[: len(counts)] for k in "uvw"], columns=["g", "k"])
    return tc.Analysis(
        [tc.Source(pd.DataFrame({"g": cells["g"].unique(), "y": counts}), "y")],
        {"g": "category", "k": list("uvw")},
        lookups=[tc.Lookup(pd.DataFrame({"k": list("uvw"), "x": [-1.0, 0, 1]}))],
        populations=[tc.Population(cells.assign(n=np.ravel(exposures)), "n")],
        formula="x",
    )


def by_grid(counts, exposures):
    """Each local maximum's log-likelihood and slope, the highest first."""

    def profile(slope):
        mean = np.array(exposures) @ np.exp(slope * np.array([-1, 0, 1]))
        return stats.poisson.logpmf(counts, mean * sum(counts) / mean.sum()).sum()

    grid = np.linspace(-5, 5, 101)
    values = np.array([profile(slope) for slope in grid])
    peaks = grid[1:-1][(values[1:-1] > values[:-2]) & (values[1:-1] > values[2:])]
    slopes = [optimize.brent(lambda b: -profile(b), brack=(b - 0.1, b, b + 0.1), tol=1e-10) for b in peaks]
    return np.array(sorted(((profile(slope), slope) for slope in slopes), reverse=True))


def rival_warning(fit):
    return next((warning.message for warning in fit.warnings if warning.code == "rival-maxima"), "")


def test_two_maxima_of_the_same_height():
    tables = [150, 100], [[500, 0, 500], [0, 1000, 0]]
    fit = hidden_slope(*tables).fit()
    assert list(fit.coefficients["status"]) == ["estimable", "curvature"] and "just as high" in rival_warning(fit)
    found = fit.maxima().query("name == 'x'")
    assert_allclose(sorted(found["estimate"]), np.arccosh(1.5) * np.array([-1, 1]), rtol=1e-6)
    assert list(found["reported"]) == [True, False] and list(found["behind"]) == [0, 0] and found["starts"].sum() == 20


UNEQUAL = [150, 100, 135], [[500, 0, 500], [0, 1000, 0], [280, 400, 320]]


def test_the_fit_is_at_the_higher_of_two():
    fit, expected = hidden_slope(*UNEQUAL).fit(restarts=8), by_grid(*UNEQUAL)
    found = fit.maxima().query("name == 'x'")
    assert_allclose(found[["log_likelihood", "estimate"]], expected, rtol=1e-6)
    assert list(found["reported"]) == [True, False]
    assert f"{expected[0, 0] - expected[1, 0]:.3g} lower" in rival_warning(fit)
    pd.testing.assert_frame_equal(fit.maxima(5, seed=3), fit.maxima(5, seed=3))


def test_a_fit_at_the_lower_one_is_shown_to_be():
    counts, exposures = UNEQUAL
    mirrored = hidden_slope(counts, np.array(exposures)[:, ::-1]).fit()
    found = hidden_slope(*UNEQUAL).fit(start=mirrored, restarts=0).maxima().query("name == 'x'")
    assert list(found["reported"]) == [False, True]
    assert_allclose(found["behind"].iloc[1], -np.diff(by_grid(*UNEQUAL)[:, 0])[0], atol=1e-6)


def test_a_glm_has_one_maximum_even_at_infinity():
    table = pd.DataFrame({"g": list("aabbcc"), "s": list("mfmfmf"), "y": [5, 9, 0, 0, 12, 14]})
    found = tc.Analysis([tc.Source(table, "y")]).fit("g + s").maxima(6)
    assert set(found["maximum"]) == {1} and set(found["starts"]) == {6}
    assert_allclose(found["estimate"], np.log([14 * 17 / 40, np.nan, 26 / 14, 23 / 17]))


@pytest.mark.parametrize("options", [{"restarts": 0}, {"restarts": 2.5}, {"seed": -1}])
def test_bad_options(options):
    with pytest.raises(InputError, match="whole number"):
        hidden_slope(*UNEQUAL).fit(restarts=0).maxima(**options)
