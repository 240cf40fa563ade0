"""A many-level factor eliminated as a block, against the same fit with dense matrices."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.engine.linalg import bordered, gram, jacobian
from tablecombine.engine.linalg import jacobian_blocks as panels
from tablecombine.engine.solve import rank


def counties(shared, count=90):
    rng = np.random.default_rng(5)
    ages = [f"{age}-{age + 9}" for age in range(40, 80, 10)]
    cells = pd.DataFrame(
        itertools.product(range(count), ages, "mf", range(3)), columns=["county", "age", "sex", "year"]
    )
    cells["state"], cells["lives"] = "s" + (cells["county"] ** 2 % 7).astype(str), rng.gamma(9, 500, len(cells))
    rates = np.exp(-5 + 0.4 * cells["age"].factorize()[0] + rng.normal(0, 0.3, count)[cells["county"]])
    events, sources = rng.poisson(cells["lives"] * rates), []
    for name, by in {"nation": ["age", "sex", "year"], "states": ["state", "age"], "local": ["county", "sex"]}.items():
        table = cells.assign(y=events if shared else rng.poisson(cells["lives"] * rates)).groupby(by)["y"].sum()
        sources.append(tc.Source(table.reset_index(), "y", name=name, study="all" if shared else name))
    return tc.Analysis(
        sources,
        {"county": "category", "age": "interval", "sex": "category", "year": "interval"},
        lookups=[tc.Lookup(cells[["county", "state"]].drop_duplicates())],
        populations=[tc.Population(cells.drop(columns="state"), "lives")],
    )


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(
    "formula", ["age*sex + county + state:poly(year, 1) + state", "age + county*sex", "age + random(county)"]
)
def test_same_fit_as_dense(formula, shared, monkeypatch, tmp_path):
    dense = counties(shared).fit(formula)
    for module, name, value in (
        *((panels, "_MANY", 50), (bordered, "_PACKED", 8), (rank, "_DIRECT_WORK", 0)),
        *((gram, "WIDE", 10), (jacobian, "WIDE", 10), (jacobian, "_ALWAYS_DENSE", 0)),
    ):
        monkeypatch.setattr(module, name, value)
    counties(shared).fit(formula).save(tmp_path / "fit.h5")
    fit = tc.load(tmp_path / "fit.h5")
    covariance = fit.estimate.covariance
    assert isinstance(covariance, bordered.Structured)
    pd.testing.assert_frame_equal(fit.coefficients, dense.coefficients, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(fit.covariance(), dense.covariance(), atol=1e-7)
    pd.testing.assert_frame_equal(fit.predict("county,age"), dense.predict("county,age"), rtol=1e-5)
    assert fit.aic == pytest.approx(dense.aic)
    root = covariance.root_times(np.eye(fit.n_parameters))
    np.testing.assert_allclose(root @ root.T, dense.estimate.covariance.matrix, atol=1e-7)
