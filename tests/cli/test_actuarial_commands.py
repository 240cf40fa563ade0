"""The commands `heterogeneity`, `duplicates` and `cohorts`, on users' files."""

import json
import math
from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from tablecombine.bundled import datasets_folder
from tablecombine.cli.main import main

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "groups.csv": (REFERENCE / "solomon.csv").read_text(),
        "banded.csv": (datasets_folder() / "beard-perks" / "policies.csv").read_text(),
        "held.csv": "policies,lives\n1,140\n2,40\n3,20\nTotal,200\n",
        "book.csv": "life,sum,q\na,100,0.1\nb,100,0.5\nc,300,0.2\nTotal,500,\n",
        "steps.csv": "group,duration,force\nnew,0,0.3\nnew,1-4,0.1\nold,0+,0.05\n",
        "gap.csv": "group,duration,force\nnew,0,0.3\nnew,2-4,0.1\n",
        "bad.csv": "policies,lives\n1,140\n2,-4\n",
    }
    for name, text in texts.items():
        Path(name).write_text(text)


@pytest.fixture
def run(capsys):
    def both_forms(line):
        assert main(line.split()) == 0
        assert capsys.readouterr().out.strip()
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return both_forms


def test_heterogeneity_matches_r(run):
    expected = json.loads((REFERENCE / "solomon.json").read_text())
    found = run("heterogeneity groups.csv --by class,period --degree 1 --split 52 --rates")
    assert found["k"] == approx(expected["squares"][0] / expected["df"][0])
    assert found["across_ages"]["p"] == approx(expected["ranges"][1])
    assert found["across"]["class"]["bartlett"] == approx(expected["classes"][0])
    assert [row["sum_of_squares"] for row in found["uniformity"]["levels"]["tests"]] == approx(expected["two_way"])
    assert len(found["rates"]) == 141
    part = run("heterogeneity groups.csv --where class=A --where period=late --degree 1")
    assert part["k"] * part["df"] == approx(expected["group_squares"][6])
    assert run("heterogeneity groups.csv --by class --ages 47 52 --degree 1")["df"] == 16


def test_heterogeneity_reads_bands_and_leaves_out_an_open_one(run):
    table = pd.read_csv(datasets_folder() / "solomon" / "table7.csv")
    table["age"] = [f"{age}-{age + 4}" for age in range(30, 80, 5)]
    table.loc[10] = ["80+", 1000, 500]
    table.to_csv("bands.csv", index=False)
    found = run("heterogeneity bands.csv")
    assert found["k"] == approx(19.568 / 8, abs=1e-4)
    assert "80+" in found["warnings"][0]


def test_duplicates_from_a_table_and_from_shares(run):
    found = run("duplicates held.csv --q 0.1 -o claims.csv")
    assert [row["variance"] for row in found["variances"][:2]] == approx([44.08, 43.2])
    written = pd.read_csv("claims.csv")
    assert written["probability"][0] == approx(0.9**200, rel=1e-5)
    assert written["claims"][written["cumulative"] >= 0.995].min() == found["distribution"]["quantiles"][-1]["claims"]
    found = run("duplicates --shares 0.7 0.2 0.1 --q 0.1 --policies 200 --scheme c")
    assert found["cumulants"] == approx([20, 30.800204, 51.252245, 77.262978])
    assert run("duplicates held.csv")["variance_factor"] == approx(2.4 / 1.4)


def test_duplicates_other_modes(run):
    assert run("duplicates held.csv --claims")["variance"] == 480
    assert run("duplicates book.csv --sums-assured --size sum --each-row --q q")["variance"] == approx(17800)
    assert sum(row["actual"] for row in run("duplicates banded.csv --pareto")["test"]["table"]) == 2000
    assert run("duplicates held.csv --pareto")["test"]["table"][0]["actual"] == 140


def test_cohorts_from_laws_and_from_a_table(run):
    found = run("cohorts --share a=0.9 --share b=0.1 --force a=linear:0,0.02 --force b=0 --plot peak.svg")
    assert found["peak"] == 12
    assert "<svg" in Path("peak.svg").read_text()
    last = run("cohorts steps.csv --share new=1 --share old=3")["durations"][-1]
    assert (last["duration"], last["survival"]) == approx((5, (math.exp(-0.7) + 3 * math.exp(-0.25)) / 4))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("heterogeneity groups.csv --by clas", "Did you mean 'class'"),
        ("heterogeneity groups.csv --count death", "Did you mean 'deaths'"),
        ("heterogeneity groups.csv --ages 46 47", "groups.csv: A polynomial"),
        ("duplicates bad.csv", "bad.csv, row 3, column 'lives'"),
        ("duplicates banded.csv --q 0.1", "is a band"),
        ("duplicates held.csv --q 0.1 -o held.csv", "input table"),
        ("duplicates held.csv --lives 9", "--q"),
        ("duplicates held.csv --pareto --q 0.1", "does not apply"),
        ("cohorts gap.csv --share new=1", "gap.csv, row 3: 'new' has no force from duration 1"),
        ("cohorts steps.csv --share new=1 --share old=1 --until 9", "end at duration 5"),
        ("cohorts --share a=1 --force a=0,1", "not a force"),
    ],
)
def test_bad_input_gets_one_message(line, message, capsys):
    assert main(line.split()) == 2
    output = capsys.readouterr()
    assert message in output.err and not output.out
