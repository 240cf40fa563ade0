"""rw2() and spatial() against mgcv's Markov random fields, from reference/neighbours.R."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from uncertainty_reference import assert_curve

import tablecombine as tc
from tablecombine.design.terms.spatial import spatial_precision

R = json.loads((Path(__file__).parents[1] / "reference" / "neighbours.json").read_text())
MAP, PAIRS = pd.DataFrame(R["map"]), pd.DataFrame(R["pairs"])
TABLES = {"map": MAP, "mainland": MAP[MAP["component"] == "mainland"], "single": pd.DataFrame(R["single"])}


def analysis(table, pairs=PAIRS):
    source = tc.Source(table.drop(columns="component", errors="ignore"), "deaths", exposure="years")
    if "district" not in table:
        return tc.Analysis([source], {"age": "interval"})
    return tc.Analysis(
        [source],
        {"district": "category", "age": "interval"},
        lookups=[tc.Lookup(table[["district", "component"]].drop_duplicates())],
        neighbours=[] if pairs is None else [tc.Neighbours(pairs, dimension="district")],
    )


@pytest.mark.parametrize("name", R["cases"])
def test_fits_are_those_of_mgcv(name):
    case = R["cases"][name]
    fit = analysis(TABLES[case["table"]]).fit(case["formula"])
    assert_curve(fit, TABLES[case["table"]], case, 1e-3)
    assert fit.estimate.edf.sum() == pytest.approx(case["edf"], abs=2e-3)
    if name == "shrunken components":
        assert fit.smooths["sd"].item() == pytest.approx(case["lambda"][0] ** -0.5, rel=1e-3)
        assert "prior-only" not in [warning.code for warning in fit.warnings]


def test_a_district_without_counts_is_the_mean_of_its_neighbours():
    table = TABLES["mainland"].astype({"deaths": float})
    table.loc[table["district"] == "d13", "deaths"] = np.nan
    found = analysis(table).fit("age + spatial(district)").predict("district", where={"age": "50-64"})
    found = found.set_index("district")
    around = found.loc[["d08", "d12", "d14", "d18"]]
    assert np.log(found.loc["d13", "estimate"]) == pytest.approx(np.log(around["estimate"]).mean(), abs=1e-6)
    assert found.index[found["by_prior"]].tolist() == ["d13"]


def test_the_penalty_of_a_large_map_is_sparse_and_the_intrinsic_one():
    path = sparse.diags_array([np.ones(19), np.ones(19)], offsets=[-1, 1])
    graph = sparse.csr_array(sparse.kronsum(path, path))
    penalty = spatial_precision(graph, np.arange(400))
    assert penalty.nnz < 7_000
    centring = np.eye(400) - 1 / 400
    covariance = centring @ np.linalg.inv(penalty.toarray()) @ centring
    intrinsic = np.linalg.pinv(np.diag(graph.sum(axis=1)) - graph.toarray(), hermitian=True)
    np.testing.assert_allclose(covariance / covariance.trace(), intrinsic / intrinsic.trace(), atol=1e-10)
    assert np.exp(np.log(covariance.diagonal()).mean()) == pytest.approx(1, abs=0.05)


def test_a_saved_fit_keeps_its_neighbours(tmp_path):
    fit = analysis(MAP).fit("rw2(age) + spatial(district)")
    fit.save(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(tc.load(tmp_path / "fit.h5").predict("district"), fit.predict("district"))


@pytest.mark.parametrize(
    ("formula", "pairs", "message"),
    [("spatial(district)", None, "no neighbours are given for 'district'"), ("rw2(district)", PAIRS, "district")],
)
def test_what_a_term_lacks_is_named(formula, pairs, message):
    with pytest.raises(tc.InputError, match=message):
        analysis(MAP, pairs).fit(formula)
