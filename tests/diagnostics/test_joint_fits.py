"""Checks and diagnostics of joint fits and auto(): each is right, or is refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tablecombine as tc

AGES = ["40-49", "50-59", "60-69", "70-79"]
LEVELS = {"town": list("abcde"), "sex": ["m", "f"], "age": "interval"}
CELLS = pd.MultiIndex.from_product([LEVELS["town"], LEVELS["sex"], AGES], names=list(LEVELS)).to_frame(index=False)
CELLS["years"] = np.random.default_rng(0).integers(20_000, 60_000, len(CELLS))
MEAN = CELLS["years"] * np.exp(-6 + 0.7 * (CELLS.index % 4) - 0.3 * (CELLS["sex"] == "f") + 0.1 * (CELLS.index // 8))
TESTS = ["shift", "shift_p", "chi2", "df", "p"]


def source(by, study="register", seed=1):
    cells = CELLS.assign(deaths=np.random.default_rng(seed).poisson(MEAN))
    table = cells.groupby(by.split(), as_index=False)["deaths"].sum()
    return tc.Source(table, "deaths", name=f"{study} by {by}", study=study)


def analysis(*sources, **options):
    sources = sources or (source("town age"), source("sex age"))
    return tc.Analysis(list(sources), LEVELS, populations=[tc.Population(CELLS, "years")], **options)


def test_check_lists_the_interactions_that_the_fit_does():
    check, fit = analysis().check("auto()"), analysis().fit("auto()")
    evidence = dict(check.interactions.itertuples(index=False))
    assert [evidence[term] for term in ("town:age", "sex:age", "town:sex")] == ["shown", "shown", "not shown"]
    pd.testing.assert_frame_equal(check.interactions, fit.interactions[["term", "evidence"]])
    assert "town:sex not shown" in " ".join(check.summary().split())
    assert len(check.to_dict()["interactions"]) == len(evidence) and analysis().check("sex").interactions.empty
    for by, verdict in (("town", "estimable"), (["sex", "age"], "estimable"), (["town", "sex"], "prior")):
        assert set(check.predictions(by)["verdict"]) == {verdict}
        assert set(fit.predict(by)["by_prior"]) == {verdict == "prior"}


def test_check_of_auto_needs_no_counts_and_refuses_what_the_fit_would():
    planned = tc.Source(CELLS[["town", "sex"]].drop_duplicates(), name="plan", study="register")
    check = analysis(source("sex age"), planned).check("auto()")
    assert check.interactions.set_index("term").loc[["town:sex", "town:age"], "evidence"].tolist() == [
        "shown",
        "not shown",
    ]
    assert set(check.predictions(["town", "sex"])["verdict"]) == {"estimable"}
    assert set(check.predictions(["town", "age"])["verdict"]) == {"prior"}
    with pytest.raises(tc.InputError, match="cannot take a dispersion"):
        analysis(dispersion="estimate").check("auto()")


def test_separate_studies_disagree_alike_by_either_likelihood():
    sources = source("town age"), source("sex age", "survey", 2)
    joint, composite = (
        analysis(*sources, shared_events=how).fit("town + sex + age").disagreement() for how in ("joint", "composite")
    )
    columns = ["deviance", "pearson", "pearson_df", *TESTS]
    assert_allclose(joint[columns], composite[columns], rtol=1e-4)
    assert joint["p"].notna().all()


def test_a_margin_of_a_whole_table_loses_only_what_it_shows():
    """The joint fit is that of the whole table, whose margin by sex is fitted exactly."""
    fit = analysis(source("town sex age"), source("sex"), shared_events="joint").fit("town + sex + age")
    assert_allclose(fit.disagreement()["pearson_df"], [40 - 9, 0], atol=1e-3)


def test_auto_has_no_tests_or_restarts():
    fit = analysis(source("town age"), source("sex age", "survey", 2)).fit("auto()")
    found = fit.disagreement()
    assert found[TESTS].isna().all(axis=None) and found["note"].str.contains("no test under auto").all()
    assert found["pearson_df"].sum() == pytest.approx(fit.pearson_df)
    with pytest.raises(tc.InputError, match="no restarts"):
        fit.maxima()


def test_the_mix_has_the_effects_of_auto():
    fit = analysis().fit("auto()")
    found = fit.mix().set_index(["source", "dimension", "level", "among"])["share"]
    deaths = fit.predict("sex", measure="count")["estimate"]
    assert found["register by town age", "sex", "m", "events"] == pytest.approx(deaths[0] / deaths.sum())


def test_a_stated_mix_is_the_fit_to_such_a_population():
    one = CELLS.groupby("age", as_index=False)["years"].sum().assign(deaths=[900, 1700, 3600, 7000])
    two = CELLS.assign(deaths=np.random.default_rng(3).poisson(MEAN)).query("town == 'a'").drop(columns="town")
    split = pd.concat(one.assign(sex=s, years=one["years"] * share) for s, share in (("m", 0.8), ("f", 0.2)))
    levels, formula = {"sex": ["m", "f"], "age": "interval"}, "sex + auto(age, study)"
    survey = tc.Source(two, "deaths", exposure="years", study="survey")
    assumed = tc.Analysis([tc.Source(one, "deaths", exposure="years", study="all"), survey], levels).fit(formula)
    given = tc.Analysis(
        [tc.Source(one.drop(columns="years"), "deaths", study="all"), survey],
        levels,
        populations=[tc.Population(split.drop(columns="deaths"), "years", study="all")],
    ).fit(formula)
    assert_allclose(assumed.mix({"sex": {"m": 0.8}})["stated_estimate"], given.params, atol=1e-4)


def test_leaving_a_source_out_refits_auto():
    sources = source("town age"), source("sex age"), source("town sex")
    found = analysis(*sources).fit("sex + auto(town, age)").leave_one_out()
    without = analysis(*sources[:2]).fit("sex + auto(town, age)").coefficients
    assert_allclose(
        found[found["without"] == sources[2].name][["estimate", "se"]], without[["estimate", "se"]], rtol=1e-4
    )
