"""Tests on negative binomial rows hold the largest model's shape, as statsmodels' GLM does when given it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import tablecombine as tc


def test_deviance_changes_agree_with_statsmodels():
    frame = pd.MultiIndex.from_product([list("abcd"), list("uvwxy"), list("pqr")], names=list("ghk")).to_frame(False)
    frame["y"] = np.random.default_rng(2).negative_binomial(5, 5 / (5 + np.repeat([30, 50, 80, 35], 15)))
    analysis = tc.Analysis([tc.Source(frame, "y", family="negative-binomial")], dict.fromkeys("ghk", "category"))
    fit = analysis.fit("g + k")
    family = sm.families.NegativeBinomial(alpha=1 / fit.sources["shape"].item())
    columns = sm.add_constant(pd.get_dummies(frame[["g", "k"]], drop_first=True, dtype=float))
    deviances = [sm.GLM(frame["y"], columns.iloc[:, :n], family).fit(tol=1e-12).deviance for n in (1, 4, 6)]
    changes = -np.diff(deviances)
    np.testing.assert_allclose(fit.anova()["chi2"][1:], changes, rtol=1e-6)
    assert fit.test("k", "lr").chi2 == pytest.approx(changes[1], rel=1e-6)
    assert tc.compare(analysis.fit("g"), fit)["chi2"][1] == pytest.approx(changes[1], rel=1e-6)
