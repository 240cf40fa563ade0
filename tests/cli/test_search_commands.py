"""`test`, `anova` and `select`, on Andersen's table and on saved fits of it."""

import json

import pytest

import tablecombine as tc
from tablecombine.api.examples import write_example
from tablecombine.cli.main import main


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    write_example("andersen", folder)
    for name, formula in (("both", "age + city"), ("age", "age"), ("city", "city")):
        tc.example("andersen").fit(formula).save(folder / f"{name}.h5")
    tc.example("solomon").fit().save(folder / "other.h5")
    return folder


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(*words, status=0):
        assert main(words) == status
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in words else out

    return run


def test_every_route_gives_andersens_test_of_the_cities(run):
    test = run("test", "both.h5", "city", "--method", "lr", "--json")
    assert (test["df"], test["chi2"]) == (3, pytest.approx(4.9, abs=0.05))
    for words in (["analysis.toml"], ["both.h5", "--kind", "drop"], ["both.h5", "age.h5"]):
        row = run("anova", *words, "--json")["rows"][-1]
        assert (row["df"], row["deviance"], row["p"]) == pytest.approx((3, test["chi2"], test["p"]))
        assert f"{test['p']:.4f}" in run("anova", *words)
    assert f"χ² = {test['chi2']:.3f} on 3 df" in run("test", "both.h5", "city", "--method", "lr")
    held = run("test", "both.h5", "city", "--constrain", "--json")
    assert held["deviance"] == pytest.approx(tc.load("age.h5").deviance)
    assert "Subject to  city = 0" in run("test", "both.h5", "city", "--constrain")


def test_f_tests_from_tables(run):
    words = "anova", "lung-cancer.csv", "--formula", "cases ~ age + city", "--exposure", "inhabitants"
    row = run(*words, "--dispersion", "estimate", "--json")["rows"][-1]
    assert (row["f"], row["df_denominator"]) == pytest.approx(
        (row["deviance"] / 3 / (tc.load("both.h5").pearson / 15), 15)
    )
    assert row["aic"] is None and "estimated on 15 df" in run(*words, "--dispersion", "estimate")


def test_a_ratio_is_an_exponentiated_contrast(run):
    words = "test", "both.h5", "--ratio", "city=Horsens", "city=Fredericia", "--by", "age", "--level", "0.9"
    (contrast,) = run("test", "both.h5", "city[Horsens]", "--contrast", "--exp", "--level", "0.9", "--json")[
        "contrasts"
    ]
    ratios = run(*words, "--json")["ratios"]
    assert [row["upper"] for row in ratios] == pytest.approx([contrast["upper"]] * 6)
    assert run(*words).count(f"{contrast['estimate']:.5g}") == 6


def test_select_saves_its_choice(run):
    found = run("select", "analysis.toml", "--scope", "age*city", "-o", "chosen.h5", "--json")
    assert found["formula"] == tc.load("chosen.h5").formula == "age"
    assert [row["reason"] for row in found["skipped"]] == ["no gain", "marginality"]
    assert "Chosen  age + city" in run("select", "analysis.toml", "--criterion", "p", "--alpha", "0.25")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("anova age.h5 city.h5", "not nested"),
        ("anova both.h5 other.h5", "different data"),
        ("anova both.h5 analysis.toml", "not both"),
        ("anova both.h5 --formula age", "does not apply"),
        ("anova both.h5 age.h5 --kind drop", "does not apply"),
        ("anova absent.h5", "absent.h5"),
        ("test both.h5", "Give terms"),
        ("test both.h5 ctiy", "Did you mean 'city'"),
        ("test both.h5 city --exp", "does not apply"),
        ("test both.h5 --ratio Horsens Vejle", "name=level"),
        ("select analysis.toml --alpha 0.1", "only to --criterion p"),
        ("select analysis.toml --scope age --formula age", "not both"),
        ("select analysis.toml -o lung-cancer.csv", "overwritten"),
    ],
)
def test_bad_input(run, words, message):
    assert message in run(*words.split(), status=2)
