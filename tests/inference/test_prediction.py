import numpy as np
import pandas as pd
import pytest
from random_analyses import random_analysis
from scipy import sparse

import tablecombine as tc
from tablecombine.engine.families.links import LOG, LOGIT


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("seed", range(12))
def test_any_margin_against_explicit_cells(seed):
    kind = ("counts", "population", "trials", "totals")[seed % 4]
    analysis = random_analysis(seed, kind, same_events=True)
    fit, matrices = analysis.fit("a + b", coding="treatment"), analysis.matrices("a + b", coding="treatment")
    cells, X = matrices.cells, matrices.X
    beta, covariance = fit.estimate.beta, fit.covariance().fillna(0).to_numpy()
    link = LOGIT if kind == "trials" else LOG
    value, slope = (matrices.weights * link.inverse(X @ beta, k) for k in (0, 1))
    table = fit.predict("a", {"c": ["c0", "c2"]})
    for row in table[table["estimable"]].itertuples():
        chosen = cells["c"].isin(["c0", "c2"]).to_numpy()
        own = chosen & (cells["a"] == row.a).to_numpy()
        top, gradient = value[own].sum(), (sparse.diags_array(slope) @ X)[own].sum(axis=0)
        bottom = {"counts": 1.0, "totals": value[chosen].sum()}.get(kind, matrices.weights[own].sum())
        if kind == "totals":
            gradient = gradient - top / bottom * (sparse.diags_array(slope) @ X)[chosen].sum(axis=0)
        if bottom:
            assert row.estimate == pytest.approx(top / bottom)
            assert row.se == pytest.approx(np.sqrt(gradient @ covariance @ gradient) / bottom, abs=1e-12)
    assert len(table) == cells["a"].nunique()


def two_studies():
    table = pd.DataFrame({"age": ["40-49", "50-59"], "deaths": [10, 30], "years": [1000, 1000]})
    other = table.assign(deaths=[25, 40], years=[3000, 1000])
    return tc.Analysis([tc.Source(t, "deaths", exposure="years", study=s) for t, s in ((table, "x"), (other, "y"))])


def test_studies_get_a_column_only_when_they_differ():
    fit = two_studies().fit("age")
    assert "study" not in fit.predict("age")
    assert fit.predict()["study"].tolist() == ["x", "y"]
    assert fit.predict("age,study").columns[:2].tolist() == ["age", "study"]
    assert fit.predict(where={"study": "x"})["estimate"].item() == pytest.approx((35 / 4000 + 70 / 2000) / 2)


def test_what_the_tables_do_not_link_gets_no_number():
    table = pd.DataFrame({"a": ["x", "y"], "b": ["u", "v"], "n": [5, 9], "years": [10, 10]})
    fit = tc.Analysis([tc.Source(table, "n", exposure="years")]).fit("a + b")
    predicted = fit.predict("a,b")
    assert predicted["estimable"].tolist() == [True, False, False, True]
    assert predicted.loc[[1, 2], ["estimate", "se", "lower", "upper"]].isna().all(axis=None)
    assert fit.coefficients["status"].tolist() == ["estimable", "estimable", "not estimable"]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"by": "aeg"}, "Did you mean 'age'"),
        ({"where": {"age": "45-49"}}, "cuts the band"),
        ({"where": {"age": "90+"}}, "not a level"),
        ({"level": 95}, "between 0 and 1"),
        ({"measure": "share"}, "does not predict"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(tc.InputError, match=words):
        two_studies().fit("age").predict(**options)


def test_a_template_of_a_million_million_cells_is_never_built():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.integers(10, size=(20_000, 12)).astype(str), columns=list("abcdefghijkl"))
    pairs = list(zip(people.columns[:-1], people.columns[1:], strict=True))
    sources = [tc.Source(people.value_counts(list(pair)).reset_index(), "count", study="all") for pair in pairs]
    fit = tc.Analysis(sources).fit(" + ".join(people.columns))
    counts = [people[name].value_counts() for name in "al"]
    predicted = fit.predict("a,l")
    assert fit.n_cells == 10**12
    wanted = counts[0][predicted["a"]].to_numpy() * counts[1][predicted["l"]].to_numpy() / len(people)
    np.testing.assert_allclose(predicted["estimate"], wanted, rtol=1e-7)
