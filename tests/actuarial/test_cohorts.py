"""Mixed cohorts, against Renshaw and Haberman's Figures 11 and 12 and closed forms."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx
from scipy import optimize, stats

from tablecombine.actuarial import mixed_cohort
from tablecombine.errors import InputError


def test_figure_11_falls_from_082_to_030():
    cohort = mixed_cohort({"high": 0.10, "low": 0.01}, {"high": 0.8, "low": 0.2}, range(31))
    share = 1 / (1 + 0.25 * np.exp(0.09 * np.arange(31)))
    assert cohort.mix["high"].to_numpy() == approx(share)
    assert cohort.table["force"].to_numpy() == approx(0.01 + 0.09 * share)
    assert cohort.table["force"][0] == approx(0.082)
    assert cohort.table["force"][30] == approx(0.030, abs=0.001)
    assert cohort.peak is None


def test_figure_12_peaks_at_about_12_years():
    forces = {"rising": lambda t: 0.02 * t, "immune": 0}
    cohort = mixed_cohort(forces, {"rising": 0.9, "immune": 0.1}, np.linspace(0, 30, 601))
    exact = optimize.brentq(lambda t: 0.02 * t**2 - 1 - 9 * math.exp(-0.01 * t**2), 1, 30)
    assert cohort.peak == approx(exact, abs=0.025)
    assert round(cohort.peak) == 12
    axes = Figure().subplots()
    cohort.plot(axes)
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["whole cohort", "rising", "immune"]


def test_many_subgroups_give_the_gamma_frailty_formula():
    from scipy.special import roots_genlaguerre

    frailties, weights = roots_genlaguerre(40, 1)  # a gamma distribution of shape 2
    times = np.arange(0, 21.0)
    cohort = mixed_cohort(dict(enumerate(0.05 * frailties)), dict(enumerate(weights)), times)
    assert cohort.table["force"].to_numpy() == approx(0.1 / (1 + 0.05 * times))
    assert cohort.table["survival"].to_numpy() == approx((1 + 0.05 * times) ** -2)


def test_steps_and_functions_match_scipys_distributions():
    times, weibull = np.array([0.5, 1, 3.3, 9]), stats.weibull_min(0.5, scale=20)
    forces = {
        "steps": {1: 0.1, 0: 0.3},
        "same": lambda t: 0.3 if t < 1 else 0.1,
        "early": lambda t: 0.5 / (20 * t) ** 0.5,
    }
    cohort = mixed_cohort(forces, {"steps": 100, "same": 100, "early": 200}, times)
    stepped = np.exp(-np.array([0.15, 0.3, 0.53, 1.1]))
    alive = stepped + weibull.sf(times)
    assert cohort.table["survival"].to_numpy() == approx(alive / 2)
    assert cohort.table["force"].to_numpy() == approx((stepped * [0.3, 0.1, 0.1, 0.1] + weibull.pdf(times)) / alive)


def test_the_mix_outlasts_underflow_and_an_empty_subgroup_stays_empty():
    cohort = mixed_cohort({"a": 2, "b": 1, "c": 0}, {"a": 0.5, "b": 0.5, "c": 0}, [5000])
    assert list(cohort.mix.iloc[0]) == [0, 1, 0]
    assert list(cohort.table.iloc[0]) == [1, 0]


@pytest.mark.parametrize(
    ("forces", "shares", "times", "message"),
    [
        ({"a": 0.1}, {"b": 1}, [1], "a force and a share"),
        ({"a": -0.1}, {"a": 1}, [1], "force of 'a'"),
        ({"a": 0.1, "b": 0}, {"a": 0.5, "b": 0.2}, [1], "add up to 0.7"),
        ({"a": {1: 0.1}}, {"a": 1}, [1], "start at duration 0"),
        ({"a": lambda t: 1 - t}, {"a": 1}, [2], "at duration 2"),
        ({"a": lambda t: 1 / t}, {"a": 1}, [2], "cannot be integrated"),
        ({"a": 0.1}, {"a": 1}, [-1], "A duration"),
        ({"a": 0.1}, {"a": 1}, [], "at least one"),
    ],
)
def test_bad_input_is_refused(forces, shares, times, message):
    with pytest.raises(InputError, match=message):
        mixed_cohort(forces, shares, times)
