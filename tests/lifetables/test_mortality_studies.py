"""Populations, structural zeros, standard tables and links against R, and the forms that predictions take."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.cli.main import main

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "mortality.json").read_text())
DATA = pd.read_csv(REFERENCE / "mortality.csv")
A, B = (DATA[DATA.study == study] for study in "ab")
DIMENSIONS = {"sex": ["male", "female"], "age": "interval"}


def deaths(rows=A, **keys):
    sizes = [keys[key] for key in ("exposure", "trials") if key in keys]
    return tc.Source(rows[["sex", "age", "deaths", *sizes]], "deaths", **keys)


def population(rows, by=("sex", "age"), **keys):
    return tc.Population(rows.groupby(list(by), as_index=False)["years"].sum(), "years", **keys)


def fitted(sources, formula="sex + age", **settings):
    return tc.Analysis(sources, DIMENSIONS, **settings).fit(formula)


def assert_as_in_r(fit, name):
    np.testing.assert_allclose(fit.coefficients.estimate, R[name]["estimate"], atol=1e-7)
    np.testing.assert_allclose(fit.coefficients.se, R[name]["se"], rtol=1e-5)
    if "deviance" in R[name]:
        assert fit.deviance == pytest.approx(R[name]["deviance"])


@pytest.mark.parametrize(
    "populations",
    [[population(A, study="a"), population(B, study="b")], [population(DATA, ["study", "sex", "age"])]],
    ids=["key", "column"],
)
def test_a_population_for_each_study(populations):
    fit = fitted([deaths(A, study="a"), deaths(B, study="b")], "study + sex + age", populations=populations)
    assert_as_in_r(fit, "by_study")
    counts = fit.predict(measure="count")
    assert dict(zip(counts.study, counts.estimate, strict=True)) == pytest.approx(
        {"a": A.deaths.sum(), "b": B.deaths.sum()}
    )


def test_a_study_without_a_population_is_refused():
    with pytest.raises(tc.InputError, match="bare counts"):
        fitted([deaths(A, study="a"), deaths(B, study="b")], populations=[population(A, study="a")])


def test_a_population_in_coarser_bands_is_split_by_width():
    banded = A.assign(age=np.where(A.age < 65, "60-64", "65-69"))
    assert_as_in_r(fitted([deaths()], populations=[population(banded)]), "coarse")


def test_population_tables_as_parts():
    parts = [population(A[A.sex == sex], ["age"], where={"sex": sex}) for sex in DIMENSIONS["sex"]]
    assert_as_in_r(fitted([deaths()], populations=parts), "parts")


def test_population_tables_as_margins():
    assert_as_in_r(fitted([deaths()], populations=[population(A, ["sex"]), population(A, ["age"])]), "margins")


def test_population_tables_that_disagree_are_refused():
    with pytest.raises(tc.InputError, match="populations"):
        fitted([deaths()], populations=[population(A, ["sex"]), population(B, ["age"])])


def test_a_population_that_misses_cells_with_deaths_is_refused():
    with pytest.raises(tc.InputError, match="population"):
        fitted([deaths()], populations=[population(A[A.age < 69])])


IMPOSSIBLE = (A.sex == "male") & (A.age >= 67)
ZEROS = [{"sex": "male", "age": "67-69"}]


@pytest.mark.parametrize("rows", [A[~IMPOSSIBLE], A.assign(deaths=A.deaths * ~IMPOSSIBLE)], ids=["absent", "zero"])
def test_structural_zeros(rows):
    fit = fitted([deaths(rows)], structural_zeros=ZEROS)
    assert_as_in_r(fit, "zeros")
    assert fit.df_resid == 17 - 11
    assert fit.predict(where=ZEROS[0]).estimate.tolist() == [0]


def test_structural_zeros_inside_margins_give_the_fit_of_the_whole_table():
    margins = [A[~IMPOSSIBLE].groupby(name, as_index=False)["deaths"].sum() for name in ("sex", "age")]
    fit = fitted([tc.Source(rows, "deaths", study="a") for rows in margins], structural_zeros=ZEROS)
    np.testing.assert_allclose(fit.coefficients.estimate, R["zeros"]["estimate"], atol=1e-7)
    np.testing.assert_allclose(fit.coefficients.se, R["zeros"]["se"], rtol=1e-5)


def test_events_in_a_structural_zero_are_refused():
    with pytest.raises(tc.InputError, match="structural"):
        fitted([deaths()], structural_zeros=ZEROS)


STANDARD = tc.Standard(A[["age", "standard"]].drop_duplicates(), "standard")


def test_a_standard_table_gives_actual_over_expected():
    fit = fitted([deaths(exposure="years")], "sex", standard=STANDARD)
    assert_as_in_r(fit, "standard")
    men = A[A.sex == "male"]
    ratio = men.deaths.sum() / (men.years * men.standard).sum()
    np.testing.assert_allclose(fit.predict("age", {"sex": "male"}).estimate, ratio * men.standard)
    np.testing.assert_allclose(fit.life_table(sex="male").mx, ratio * men.standard)


def test_a_standard_table_splits_deaths_that_have_no_age():
    by_sex = tc.Source(A.groupby("sex", as_index=False)["deaths"].sum(), "deaths")
    fit = fitted([by_sex], "sex", standard=STANDARD, populations=[population(A)])
    np.testing.assert_allclose(fit.coefficients.estimate, R["standard"]["estimate"], atol=1e-7)


def test_a_standard_table_of_probabilities():
    assert_as_in_r(fitted([deaths(trials="years")], "sex", standard=STANDARD), "standard_trials")


def test_complementary_log_log():
    fit = fitted([deaths(trials="years")], link="cloglog")
    assert_as_in_r(fit, "cloglog")
    hazard, q = (fit.predict("sex,age", measure=measure) for measure in ("rate", "probability"))
    for column in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(q[column], 1 - np.exp(-hazard[column]))
    np.testing.assert_allclose(fit.life_table("sex").mx, hazard.estimate)


def test_trials_join_rates_only_through_the_complementary_log_log():
    sources = [deaths(A, trials="years", study="a"), deaths(B, exposure="years", study="b")]
    assert_as_in_r(fitted(sources, link="cloglog"), "joined")
    with pytest.raises(tc.InputError, match="cloglog"):
        fitted(sources)


@pytest.fixture(scope="module")
def fit():
    return fitted([deaths(exposure="years")], "sex * age")


def test_predict_array(fit):
    array = fit.predict_array(["age", "sex"])
    assert array.estimate.dims == ("age", "sex")
    assert array.sex.values.tolist() == DIMENSIONS["sex"]
    np.testing.assert_allclose(array.estimate.T, (A.deaths / A.years).to_numpy().reshape(2, 10))
    assert fit.predict_array().estimate.item() == pytest.approx(A.deaths.sum() / A.years.sum())


def read_hdf5(path):
    with h5py.File(path) as file:
        return pd.DataFrame({name: (own.asstr() if own.dtype == object else own)[:] for name, own in file.items()})


@pytest.mark.parametrize(("ending", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet), ("h5", read_hdf5)])
def test_masked_predictions_are_written(fit, tmp_path, ending, read):
    fit.save(tmp_path / "fit.h5")
    output = tmp_path / f"rates.{ending}"
    assert (
        main(["predict", str(tmp_path / "fit.h5"), "--by", "sex,age", "--mask-below", "200.5", "-o", str(output)]) == 0
    )
    written, small = read(output), (A.deaths < 200.5).to_numpy()
    assert small.any() and not small.all()
    assert written.sex.tolist() == A.sex.tolist()
    assert written.masked.tolist() == small.tolist()
    assert written.loc[small, ["estimate", "se", "lower", "upper"]].isna().all(axis=None)
    np.testing.assert_allclose(written.estimate[~small], (A.deaths / A.years)[~small])
    np.testing.assert_allclose(written.se[~small], (A.deaths**0.5 / A.years)[~small], rtol=1e-6)
