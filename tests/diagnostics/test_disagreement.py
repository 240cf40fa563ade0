"""Each source against the others. R's values are Rao's tests between glm fits of the stacked tables."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tablecombine as tc

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "diagnostics.json").read_text())
R = REFERENCE["sources"]
ONE, TWO = (pd.DataFrame(rows)[[*"gskny"]] for rows in (REFERENCE["boundary"]["cells"], R["two"]))
LEVELS = {"g": list("abcd"), "s": ["m", "f"], "k": list("uvw")}
TESTS = ["shift", "shift_p", "chi2", "df", "p"]


def source(table, name, study=None, **options):
    return tc.Source(table, "y", name=name, study=study or name, **(options or {"exposure": "n"}))


def margin(table, by):
    return table.groupby(list(by), as_index=False)[["y", "n"]].sum()


def two_studies(one=ONE, two=TWO, formula="s + k", **options):
    return tc.Analysis([source(one, "one"), source(two, "two")], LEVELS, **options).fit(formula)


def test_against_r(both_paths):
    found = two_studies().disagreement()
    shift, own = R["shift_test"], R["own_test"]
    expected = [shift["Pr(>Chi)"], own["Rao"], own["Df"], own["Pr(>Chi)"]]
    assert_allclose(found[TESTS], [[-R["shift"], *expected], [R["shift"], *expected]], rtol=1e-5)
    assert_allclose(found[["pearson", "pearson_df"]].sum(), [R["pearson"], R["df"]], rtol=1e-8)


def test_a_large_model_leaves_its_longest_terms_out_of_the_test(monkeypatch):
    from tablecombine.diagnostics import disagreement

    whole = two_studies().disagreement()
    monkeypatch.setattr(disagreement, "_MOST_WHOLE", 0)
    monkeypatch.setattr(disagreement, "_MOST_TESTED", 2)
    found = two_studies().disagreement()
    assert_allclose(found[["shift", "shift_p"]], whole[["shift", "shift_p"]], rtol=1e-8)
    assert found["df"].tolist() == [2, 2] and found["note"].str.contains("leaves out k").all()
    # Rao's statistic for a level and a sex effect of the second study's own.
    both = pd.concat([ONE, TWO], ignore_index=True)
    mean = both.merge(two_studies().predict(["s", "k"]))["estimate"].to_numpy() * both["n"].to_numpy()
    common = np.column_stack([np.ones(len(both)), both["s"] == "f", both["k"] == "v", both["k"] == "w"])
    columns = np.hstack([common, common[:, :2] * (both.index >= len(ONE))[:, None]])
    score = columns.T @ (both["y"] - mean)
    assert_allclose(found["chi2"], score @ np.linalg.solve(columns.T * mean @ columns, score), rtol=1e-6)


def test_each_source_has_its_rows_less_their_leverage():
    import statsmodels.formula.api as smf
    from statsmodels.api import families

    both = pd.concat([ONE, TWO], ignore_index=True)
    theirs = smf.glm("y ~ s + k", both, exposure=both["n"], family=families.Poisson()).fit(tol=1e-12)
    parts = pd.DataFrame({"pearson": theirs.resid_pearson**2, "pearson_df": 1 - theirs.get_hat_matrix_diag()})
    expected = parts.groupby(both.index >= len(ONE)).sum()
    assert_allclose(two_studies().disagreement()[list(parts)], expected, rtol=1e-6)


def test_tables_of_the_same_events_are_tested_as_one():
    """A table listed twice has twice the weight in the fit, so the other study is listed twice too."""
    tables = {"one": ONE, "two": TWO}
    sources = [source(table, f"{name}{i}", name) for name, table in tables.items() for i in range(2)]
    found = tc.Analysis(sources, LEVELS).fit("s + k").disagreement()
    assert_allclose(found[TESTS].iloc[[0, 2]], two_studies().disagreement()[TESTS], rtol=1e-6)
    assert found["note"].str.contains("tested as one").all()


def test_fixed_totals_equal_trials():
    def fixed(table, name):
        counts = {"status": {"alive": "alive", "dead": "y"}}
        return tc.Source(table.eval("alive = n - y").drop(columns="n"), counts, outcome="status", name=name, study=name)

    levels = LEVELS | {"status": ["alive", "dead"]}
    trials = tc.Analysis([source(ONE, "one", trials="n"), source(TWO, "two", trials="n")], LEVELS).fit("g + s + k")
    for coding in ("treatment", "orthogonal"):
        totals = tc.Analysis([fixed(ONE, "one"), fixed(TWO, "two")], levels, coding=coding).fit("status * (g + s + k)")
        assert_allclose(totals.disagreement()[TESTS], trials.disagreement()[TESTS], rtol=1e-6)


def test_an_estimated_dispersion_gives_an_f_test():
    from scipy import stats

    chi2, df = R["own_test"]["Rao"], R["own_test"]["Df"]
    expected = stats.f.sf(chi2 / df / ((R["pearson"] - chi2) / (R["df"] - df)), df, R["df"] - df)
    assert_allclose(two_studies(dispersion="estimate").disagreement()["p"], expected, rtol=1e-5)


def test_a_boundary_leaves_the_test_of_the_rest():
    empty = two_studies(*(t.assign(y=t["y"] * (t["g"] != "c")) for t in (ONE, TWO)), "g + s")
    rest = two_studies(*(t[t["g"] != "c"] for t in (ONE, TWO)), "g + s")
    columns = [*TESTS, "pearson", "pearson_df"]
    assert_allclose(empty.disagreement()[columns], rest.disagreement()[columns], rtol=1e-6)


def test_a_source_with_no_events_has_no_finite_shift():
    found = two_studies(two=TWO.assign(y=0)).disagreement()
    assert found["shift"].isna().all() and (found["shift_p"] < 1e-10).all()
    assert found["note"].str.contains("infinite").all()


@pytest.mark.parametrize(
    ("sources", "formula", "words"),
    [
        ([source(ONE, "one")], "s", "no other source"),
        ([source(margin(ONE, "s"), "s", "all"), source(margin(ONE, "k"), "k", "all")], "s + k", "no check"),
        ([source(ONE, "one"), source(TWO, "two")], "study * s", "No overlap"),
    ],
)
def test_no_number_where_there_is_no_test(sources, formula, words):
    found = tc.Analysis(sources, LEVELS).fit(formula).disagreement()
    assert found[TESTS].isna().all(axis=None) and found["note"].str.contains(words).all()


def test_a_study_effect_absorbs_the_level_only():
    found = two_studies(formula="study + s + k").disagreement()
    assert found["shift"].isna().all() and list(found["df"]) == [2, 2]


def test_leaving_one_out_is_the_fit_of_the_rest():
    fit = two_studies()
    found = dict(list(fit.leave_one_out().groupby("without")))
    for key in ("estimate", "se"):
        assert_allclose(found["two"][key], list(R["alone"][key].values()), rtol=1e-6)
    assert_allclose(found["two"]["change"], found["two"]["estimate"].to_numpy() - fit.coefficients["estimate"])
    assert list(found["one"]["status"]) == ["estimable"] * 3 + ["not estimable"]


def test_a_column_that_would_absorb_another_gets_no_number():
    """Without the first source nobody is at the reference level, so the intercept would change its meaning."""
    found = two_studies(two=TWO[TWO["s"] == "f"]).leave_one_out().query("without == 'one'").set_index("name")
    assert list(found["estimate"].dropna().index) == ["k[v]"]


def test_the_church_data_alone_drive_the_alcohol_effect():
    found = tc.example("fellingham-tolley").fit().leave_one_out()
    alcohol = found["term"].str.contains("alcohol")
    without = found["without"] == "church"
    assert set(found.loc[without & alcohol, "status"]) == {"not estimable"}
    assert (found.loc[without & ~alcohol, "change"].abs() < 0.3 * found.loc[without & ~alcohol, "se"]).all()
    assert np.isfinite(found.loc[(found["without"] == "national") & alcohol, "estimate"]).all()


def test_a_hidden_boundary_in_a_refit_is_noted():
    """Without the table of women, the total is less than the count of men alone."""
    counts = {"men": (30, {"s": "m"}), "women": (5, {"s": "f"}), "both": (28, {})}
    tables = [source(pd.DataFrame({"k": ["u"], "y": [y]}), name, where=where) for name, (y, where) in counts.items()]
    found = tc.Analysis(tables, {"s": ["m", "f"], "k": ["u"]}).fit("s").leave_one_out().query("name == 's[f]'")
    assert list(found["status"]) == ["estimable", "boundary", "estimable"]
    assert list(found["note"].str.contains("too small")) == [False, True, False]


def test_raw_powers_of_a_year_give_what_orthogonal_ones_do():
    years, random = np.arange(2000, 2016), np.random.default_rng(0)
    tables = [
        pd.DataFrame({"year": years, "y": random.poisson(500 + 50 * np.sin(years / 3)), "n": n}) for n in (20, 21)
    ]
    powers = tc.Lookup(pd.DataFrame({"year": years, "a": years * 1.0, "b": years**2.0, "c": years**3.0}))
    analysis = tc.Analysis([source(tables[0], "one"), source(tables[1], "two")], {"year": "interval"}, lookups=[powers])
    raw, orthogonal = analysis.fit("a + b + c"), analysis.fit("poly(year, 3)")
    assert_allclose(raw.disagreement()[TESTS], orthogonal.disagreement()[TESTS], rtol=1e-4)
    ends = raw.maxima(3)
    assert set(ends["starts"]) == {3}
    assert_allclose(ends["estimate"], raw.params, rtol=1e-6)
    raw, orthogonal = analysis.check("a + b + c"), analysis.check("poly(year, 2) + poly(year, [3])")
    assert_allclose(
        [raw.shares.iloc[-1], raw.losses.iloc[-1]], [orthogonal.shares.iloc[-1], orthogonal.losses.iloc[-1]], atol=1e-5
    )
    assert_allclose(raw.losses, 0.5, atol=0.02)


def test_an_undercount_that_is_left_alone_says_where_its_level_comes_from():
    whole = pd.DataFrame({"sex": ["m", "f"], "y": [400, 100], "n": 1e4})
    sources = [
        tc.Source(whole, "y", exposure="n", name="whole", study="s"),
        tc.Source(whole.assign(y=[190, 60]), "y", exposure="n", name="part", study="s", undercount=True),
    ]
    notes = tc.Analysis(sources).fit("sex").leave_one_out().groupby("without")["note"].first()
    assert "level is not checked: part" in notes["whole"] and not notes["part"]
