"""The models of lapses against R's glm and lm, on synthetic tables."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import tablecombine as tc
from tablecombine import actuarial
from tablecombine.bundled import datasets_folder

R = json.loads((Path(__file__).parents[1] / "reference" / "lapses.json").read_text())
FOLDER = datasets_folder() / "renshaw-haberman"
OFFICES, ONE = (pd.read_csv(FOLDER / f"synthetic-{name}.csv") for name in ("lapses", "one-office"))
SMALL = pd.DataFrame({"a": list("xxxyyy"), "b": list("pqrpqr"), "lapses": [3, 8, 5, 9, 4, 7], "policies": 50})


def model(data, **options):
    options.setdefault("factors", list(data.columns[:-2]))
    return actuarial.lapse_model(data, "lapses", trials="policies", **options)


CASES = {
    "binomial": (OFFICES, {}),
    "quasi": (ONE, {"dispersion": "estimate"}),
    "aliased": (ONE, {"formula": "age + duration * type"}),
    "normal": (OFFICES, {"errors": "normal", "formula": "age + office + duration * type"}),
    "omit": (ONE, {"errors": "normal", "formula": "lapses ~ age + duration * type"}),
    "half": (ONE, {"errors": "normal", "no_lapses": "half"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fit_and_its_lattice_match_r(name):
    found, r = model(CASES[name][0], **CASES[name][1]), R[name]
    for column in ("estimate", "se"):
        assert found.coefficients[column].to_numpy() == approx(np.array(r[column], float), abs=1e-6, nan_ok=True)
    assert list(found.coefficients["p"].dropna()) == approx(r["p"], abs=1e-5)
    assert (found.deviance, found.df, found.dispersion) == approx((r["deviance"], r["df"], r["dispersion"]), rel=1e-6)
    assert list(found.residuals["residual"][:60]) == approx(r["residuals"], abs=1e-5)
    table = found.lattice().table
    ours = {frozenset(term.split(":")): list(rest) for term, *rest in table[["term", "df", *table.columns[-2:]]].values}
    assert ours == {frozenset(term.split(":")): approx(values, rel=1e-5) for term, values in r["branches"].items()}


def test_independence_of_a_factor_is_appendix_b():
    def part(names):
        sums = ONE.groupby(names)[["lapses", "policies"]].sum()
        w, n = sums["lapses"][sums["lapses"] > 0], sums["policies"][sums["lapses"] > 0]
        return (w * np.log(w / n) + (n - w) * np.log(1 - w / n)).sum()

    branch = model(ONE, formula="age * type").lattice("age").table.iloc[0]
    assert (branch["chi2"], branch["df"]) == approx((2 * (part(["age", "type"]) - part(["age"])), 30))


@pytest.mark.parametrize(
    ("options", "cells", "words"),
    [({}, 312, "keeps them"), ({"errors": "normal"}, 306, "left out"), (CASES["half"][1], 312, "One half")],
)
def test_cells_without_lapses_are_reported(options, cells, words):
    found = model(ONE, **options)
    assert len(found.residuals) == cells and list(found.without_lapses["trials"]) == [12] * 6
    assert any(words in warning and "age=20-24, duration=5" in warning for warning in found.warnings)


def test_a_level_without_lapses():
    data = SMALL.assign(lapses=[0, 8, 5, 0, 4, 7])
    binomial, rest = model(data), model(data[data["b"] != "p"])
    assert binomial.deviance == approx(rest.deviance, abs=1e-6) and binomial.outliers().empty
    assert binomial.coefficients["estimate"][1] == approx(rest.coefficients["estimate"][1], abs=1e-6)
    assert list(model(data, errors="normal").coefficients["name"]) == ["(Intercept)", "a[y]", "b[r]"]


@pytest.mark.parametrize("options", [{"errors": "normal"}, {"dispersion": "estimate"}])
def test_a_saturated_neighbour_gets_no_f_test(options):
    table = model(SMALL, **options).lattice().table
    assert list(table["term"]) == ["a", "b", "a:b"] and list(table["p"].isna()) == [False, False, True]


def test_an_outlier_is_named_in_the_table_and_the_drawing():
    from matplotlib.figure import Figure

    data = OFFICES.rename(columns={"type": "$policy type$"})
    data.loc[100, "lapses"] *= 4
    found = model(data, errors="normal", formula="age + office + duration * `$policy type$`")
    assert list(found.outliers(4).iloc[:, :4].values[0]) == list(data.iloc[100, :4].astype(str))
    found.plot_residuals(figure := Figure(), beyond=4)
    assert f"1. age {data['age'][100]}, duration {data['duration'][100]}" in figure.axes[5].texts[0].get_text()
    assert [len(axes.collections[0].get_offsets()) for axes in figure.axes[:5]] == [312] * 5


def test_the_synthetic_tables_have_the_design_of_their_script(tmp_path):
    """NumPy may change its streams of random numbers, so only the labels must be the same."""
    runpy.run_path(str(FOLDER / "generate.py"))["write"](tmp_path)
    for name, data in (("lapses", OFFICES), ("one-office", ONE)):
        assert pd.read_csv(tmp_path / f"synthetic-{name}.csv").iloc[:, :-2].equals(data.iloc[:, :-2])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "norml"}, "Did you mean 'normal'"),
        ({"no_lapses": "half"}, "for the normal model"),
        ({"errors": "normal", "dispersion": 2}, "for the binomial model"),
        ({"dispersion": -1}, "positive"),
        ({"formula": "a + c"}, "not one of the factors"),
        ({"formula": "random(a)"}, "only factors and interactions"),
        ({"formula": "0 + a"}, "intercept"),
        ({"formula": "deaths ~ a"}, "response"),
        ({"factors": ""}, "at least one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(tc.InputError, match=message):
        model(SMALL, **options)


def test_bad_tables_and_hypotheses():
    with pytest.raises(tc.InputError, match="8 events in only 7 trials"):
        model(SMALL.assign(policies=7))
    with pytest.raises(tc.InputError, match="cannot be tested against"):
        model(SMALL, formula="a").lattice("b")
