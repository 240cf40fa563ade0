"""The commands `rates` and `lapses`, on users' files."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from tablecombine.bundled import datasets_folder
from tablecombine.cli.main import main

RATES = "rates cancer.csv --row age --column city --count cases --exposure inhabitants"
LAPSES = "lapses synthetic.csv --factors age,duration,type"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cancer.csv").write_text((datasets_folder() / "andersen" / "lung-cancer.csv").read_text())
    Path("synthetic.csv").write_text((datasets_folder() / "renshaw-haberman" / "synthetic-lapses.csv").read_text())


def test_rates(capsys):
    assert main(f"{RATES} --merge rest Horsens Kolding --against-others Fredericia --json -o cells.csv".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert [row["city"] for row in found["column_effects"]] == ["Fredericia", "rest", "Vejle"]
    assert found["tests"][0]["test"] == "merged" and found["against_others"][0]["p_greater"] < 0.05
    assert pd.read_csv("cells.csv")["expected"].sum() == approx(224)
    assert main(f"{RATES} --expected --column-effects 2 1 1 1".split()) == 0
    assert "city effects in the given proportions" in capsys.readouterr().out


def test_lapses_sums_over_other_columns_and_draws(capsys):
    assert main(f"{LAPSES} --errors normal --plot-lattice l.svg --plot-residuals r.svg -o r.csv --json".split()) == 0
    out, err = capsys.readouterr()
    assert [row["df"] for row in json.loads(out)["lattice"]] == [2, 2, 4, 4, 8, 8] and "office" in err
    assert "duration:type" in Path("l.svg").read_text() and "Standardised residual" in Path("r.svg").read_text()
    assert pd.read_csv("r.csv")["lapses"].sum() == pd.read_csv("synthetic.csv")["lapses"].sum()


def test_lapses_of_one_office(capsys):
    assert main(f"{LAPSES} --where office=7 --dispersion 1.5 --against age+type".split()) == 0
    assert "42 cells fitted, 3 empty" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{RATES} -o cancer.csv", "would be overwritten"),
        (f"{RATES} --merge Horsens Kolding", "two or more levels"),
        (f"{RATES} --where sex=male", "no column 'sex'"),
        (f"{RATES} --row-effects 1 2", "each of the 6 levels"),
        (f"{LAPSES} --plot-lattice l.gif", "must end in"),
        (f"{LAPSES} --dispersion big", "positive number"),
        (f"{LAPSES} --trials lives", "lives"),
        ("lapses none.csv --factors a", "none.csv"),
    ],
)
def test_bad_input_gives_status_2(command, message, capsys):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert message in err and not out
