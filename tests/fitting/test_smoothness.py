"""Splines, smooths and shrunken factors, against mgcv and a plain composite link model in R."""

import numpy as np
import pandas as pd
import pytest
from uncertainty_reference import AGES, COUNTIES, SURFACE, R, assert_curve, on_link_scale

import tablecombine as tc

BY_AGE = {"sex": ["m", "f"], "age": "interval"}
POPULATION = [tc.Population(AGES[["sex", "age", "size"]], count="size")]


def by_age(count="deaths", kind="exposure", copies=1, **options):
    table = AGES[["sex", "age", count, "size"]]
    sources = [tc.Source(table, count, name=f"copy {i}", study="all", **{kind: "size"}) for i in range(copies)]
    return tc.Analysis(sources, BY_AGE, **options)


def banded(copies=1):
    """Each sex in its own bands."""
    table = AGES.groupby(["sex", "band"], sort=False, as_index=False)["deaths"].sum().rename(columns={"band": "age"})
    sources = [
        tc.Source(part, "deaths", name=f"{sex}{i}", study="all")
        for sex, part in table.groupby("sex", sort=False)
        for i in range(copies)
    ]
    return tc.Analysis(sources, BY_AGE, populations=POPULATION)


def assert_smooth(fit, table, wanted, tolerance=1e-4):
    assert_curve(fit, table, wanted, tolerance)
    assert fit.effective_parameters == pytest.approx(wanted["edf"], rel=tolerance)


def test_a_regression_spline_by_group_is_r_s_natural_spline():
    assert_smooth(by_age().fit("sex * spline(age, 5)"), AGES, R["spline"], 1e-6)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("plain", "sex + smooth(age)", {}),
        ("sparse", "sex + smooth(age)", {"count": "sparse"}),
        ("straight", "sex + smooth(age)", {"count": "straight"}),
        ("trials", "sex + smooth(age)", {"kind": "trials"}),
        ("plain", "sex + smooth(age)", {"coding": "orthogonal"}),
        ("by_sex", "sex + sex:smooth(age)", {}),
        ("difference", "sex * smooth(age)", {}),
    ],
)
def test_against_mgcv_s_p_splines(name, formula, options):
    assert_smooth(by_age(**options).fit(formula), AGES, R["smooths"][name])


def test_with_an_estimated_dispersion():
    """mgcv chooses λ with the REML estimate of the dispersion, and we with Pearson's, so the curves differ a little."""
    fit, wanted = by_age("noisy").fit("sex + smooth(age)", dispersion="estimate"), R["smooths"]["noisy"]
    assert_smooth(fit, AGES, wanted, 0.02)
    assert fit.dispersion == pytest.approx(wanted["dispersion"], rel=1e-3)


def test_close_to_mgcv_s_default_basis():
    assert_smooth(by_age().fit("sex + smooth(age)"), AGES, R["smooths"]["thin_plate"], 0.05)


def test_a_surface(both_paths):
    source = tc.Source(SURFACE, "deaths", exposure="size")
    fit = tc.Analysis([source], {"age": "interval", "year": "interval"}).fit("smooth(age, year, [8, 6])")
    assert_smooth(fit, SURFACE, R["surfaces"]["same_basis"])
    terms = fit.smooths.drop_duplicates("term")
    assert list(terms["columns"]) == [7, 5, 35] and len(fit.smooths) == 4
    assert 1 + terms["edf"].sum() == pytest.approx(R["surfaces"]["same_basis"]["edf"], rel=1e-4)
    eta, se = on_link_scale(fit, SURFACE)
    assert np.abs((eta - R["surfaces"]["te"]["eta"]) / se).max() < 1


def test_a_shrunken_factor_against_mgcv(both_paths):
    fit = tc.Analysis([tc.Source(COUNTIES, "deaths", exposure="size")]).fit("sex + random(county)")
    assert_smooth(fit, COUNTIES, R["random"])
    assert fit.smooths["sd"][0] == pytest.approx(R["random"]["sd"], rel=1e-4)
    assert not fit.warnings


def test_a_county_without_a_table_gets_the_mean_and_is_labelled():
    source = tc.Source(COUNTIES[COUNTIES["county"] != "c07"], "deaths", exposure="size")
    population = tc.Population(COUNTIES.drop(columns="deaths"), count="size")
    fit = tc.Analysis([source], populations=[population]).fit("sex + random(county)")
    effect = fit.coefficients.set_index("name").loc["random(county)[c07]"]
    assert (effect["estimate"], effect["se"], effect["status"]) == (0, pytest.approx(fit.smooths["sd"][0]), "prior")
    assert list(fit.predict("county").query("by_prior")["county"]) == ["c07"]
    assert "random(county)[c07]" in dict(fit.warnings)["prior-only"]


def test_ungrouping_is_the_penalised_composite_link_model(both_paths):
    fit = banded().fit("sex + smooth(age)")
    assert_smooth(fit, AGES, R["ungrouped"])
    assert fit.predict(["sex", "age"])["by_prior"].all()


@pytest.mark.parametrize(("name", "formula"), [("plain", "sex + smooth(age)"), ("difference", "sex * smooth(age)")])
def test_a_table_listed_twice_is_smoothed_as_one(name, formula):
    assert_curve(by_age(copies=2).fit(formula), AGES, R["smooths"][name])


def test_ungrouping_with_an_estimated_dispersion_and_more_columns_than_rows():
    fit = banded().fit("sex * smooth(age)", dispersion="estimate")
    assert fit.pearson_df > 3 and fit.dispersion == pytest.approx(fit.pearson / fit.pearson_df, rel=1e-5)
    given = banded().fit("sex * smooth(age)", dispersion=fit.dispersion)
    np.testing.assert_allclose(on_link_scale(fit, AGES), on_link_scale(given, AGES), rtol=1e-4)


def test_a_saved_smooth_fit_is_the_same(tmp_path):
    fit = banded(copies=2).fit("sex + smooth(age)")
    fit.save(tmp_path / "fit.h5")
    loaded = tc.load(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(loaded.smooths, fit.smooths)
    pd.testing.assert_frame_equal(loaded.predict("age"), fit.predict("age"))


def test_a_curve_that_the_tables_do_not_see_is_refused():
    source = tc.Source(AGES.groupby("sex", as_index=False)["deaths"].sum(), "deaths")
    with pytest.raises(tc.InputError, match=r"say nothing about how much smooth\(age\) varies"):
        tc.Analysis([source], BY_AGE, populations=POPULATION).fit("sex + smooth(age)")
