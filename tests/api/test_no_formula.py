"""Tables given with no formula and no dimensions."""

import json
from pathlib import Path

import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.cli.main import main

FILES = {
    "ages.csv": "Alter,Gestorbene\n0-64,301\n65+,702\n",
    "sexes.csv": "sex,deaths\nM,551\nF,452\n",
    "people.csv": "age,sex,population\n0-64,M,40100\n0-64,F,39200\n65+,M,8100\n65+,F,10300\n",
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


def cells(fit):
    return fit.predict(["age", "sex"])["estimate"].tolist()


def test_the_command_and_the_library_fit_what_init_writes(capsys):
    assert main(["init", *FILES]) == 0
    analysis = tc.read_analysis("analysis.toml")
    assert analysis.formula == "auto()"
    expected = cells(analysis.fit())
    capsys.readouterr()
    assert main(["fit", *FILES, "-o", "fit.h5"]) == 0
    assert "Check `study` of sexes.csv" in capsys.readouterr().err
    assert cells(tc.load("fit.h5")) == pytest.approx(expected)
    ages, sexes, people = map(pd.read_csv, FILES)
    with pytest.warns(UserWarning, match="their totals agree"):
        fit = tc.Analysis([tc.Source(ages), tc.Source(sexes)], populations=[tc.Population(people)]).fit()
    assert cells(fit) == pytest.approx(expected)


def test_separate_studies_are_never_assumed(capsys):
    Path("sexes.csv").write_text("sex,deaths\nM,51\nF,42\n")
    assert main(["fit", *FILES]) == 2
    assert "--separate-studies" in capsys.readouterr().err
    assert main(["fit", *FILES, "--separate-studies"]) == 0


def test_flags_and_keys_stand(capsys):
    Path("a.csv").write_text("sex,deaths,cases,population,t\nM,5,300,90000,1000\nF,4,300,80000,1000\n")
    assert main(["fit", "a.csv", "--formula", "cases ~ auto()", "--exposure", "t", "--json", "-o", "fit.h5"]) == 0
    assert json.loads(capsys.readouterr().out)["n_cells"] == 2
    for fit in (tc.load("fit.h5"), tc.Analysis([tc.Source("a.csv", "cases", exposure="t")]).fit()):
        assert fit.predict("sex")["estimate"].tolist() == pytest.approx([0.3, 0.3], rel=0.01)
    assert main(["fit", "a.csv", "--exposure", "years"]) == 2
    assert "no column 'years'" in capsys.readouterr().err


def test_declared_dimensions_are_the_only_ones():
    analysis = tc.Analysis([tc.Source("people.csv", "population")], {"sex": "category"})
    assert analysis.fit().to_dict()["n_cells"] == 2
