import io
import json

import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.cli.diagnose import stated_from
from tablecombine.cli.main import main


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    fit, path = tc.example("fellingham-tolley").fit(), tmp_path_factory.mktemp("diagnose") / "fit.h5"
    fit.save(path)
    return fit, str(path)


def test_by_default_it_shows_the_sources_and_the_mix(paper, capsys):
    assert main(["diagnose", paper[1]]) == 0
    out = capsys.readouterr().out
    assert "Each source against the others" in out and "church: Its level cannot be checked" in out
    assert "The mix of levels" in out and "Maxima" not in out


def test_json_is_strict_and_equals_the_library(paper, capsys):
    fit, path = paper
    flags = ["--sources", "--leave-one-out", "--mix", "alcohol=yes:0.6", "--maxima", "--restarts", "2", "--residuals"]
    assert main(["diagnose", path, *flags, "--json"]) == 0
    record = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert list(record) == ["sources", "leave_one_out", "mix", "stated_mix", "maxima", "residuals"]
    assert [row["chi2"] for row in record["sources"]] == pytest.approx(list(fit.disagreement()["chi2"]))
    assert record["sources"][1]["shift"] is None and record["maxima"][0]["starts"] == 2
    assert record["stated_mix"]["shares"] == {"alcohol": {"yes": 0.6}} and len(record["residuals"]) == 210


def test_text_says_why_there_is_no_number(paper, capsys):
    assert main(["diagnose", paper[1], "--leave-one-out", "--mix", "alcohol=yes:0.6"]) == 0
    out = capsys.readouterr().out
    assert "Without church" in out and "not estimable" in out and "under the mix" in out and "nan" not in out


def test_residuals_are_csv(paper, capsys):
    assert main(["diagnose", paper[1], "--residuals"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert (found["pearson"] ** 2).sum() == pytest.approx(paper[0].pearson)


def test_rival_maxima_are_shown_side_by_side(tmp_path, capsys):
    """The second count is cosh(slope) times the first."""
    population = pd.DataFrame({"g": list("aaabbb"), "k": list("uvwuvw"), "n": [0, 2, 0, 1, 0, 1]})
    analysis = tc.Analysis(
        [tc.Source(pd.DataFrame({"g": ["a", "b"], "y": [100, 150]}), "y")],
        {"g": "category", "k": list("uvw")},
        lookups=[tc.Lookup(pd.DataFrame({"k": list("uvw"), "x": [-1.0, 0, 1]}))],
        populations=[tc.Population(population, "n")],
    )
    analysis.fit("x").save(tmp_path / "fit.h5")
    assert main(["diagnose", str(tmp_path / "fit.h5"), "--maxima", "--restarts", "8"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert "1 (the fit)" in lines[1] and sorted(lines[-1].split()) == ["-0.96242", "0.96242", "x"]


def test_shares_are_parsed():
    found = stated_from(["smoking=never:0.4,former:.2,sex=male:0.5", "age=85+:0.1"])
    assert found == {"smoking": {"never": 0.4, "former": 0.2}, "sex": {"male": 0.5}, "age": {"85+": 0.1}}


@pytest.mark.parametrize(
    "flags",
    [
        ["--mix", "alcohol"],
        ["--mix", "yes:0.6"],
        ["--mix", "alcohol=yes:60%"],
        ["--mix", "alcohol=yes:0.6,yes:0.2"],
        ["--mix", "alcohl=yes:0.6"],
        ["--mix", "status=dead:0.1"],
        ["--maxima", "--restarts", "0"],
        ["--sources", "--residuals"],
        ["--mask-below", "10"],
    ],
)
def test_bad_input_prints_no_results(paper, flags, capsys):
    assert main(["diagnose", paper[1], *flags]) == 2
    out, err = capsys.readouterr()
    assert not out and err and "Traceback" not in err
