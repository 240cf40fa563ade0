import io
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.io import mmread

import tablecombine as tc
from tablecombine.cli.main import COMMANDS, main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0):
        assert main(words) == status
        return capsys.readouterr()

    return call


@pytest.fixture
def paper(run):
    run("example", "fellingham-tolley", "study")
    return "study/analysis.toml"


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0 and command in capsys.readouterr().out


def test_a_saved_fit_outlives_its_files(run, paper, tmp_path):
    printed = run("fit", paper, "-o", "fit.h5")
    assert "1,442.778 on 94 df" in printed.out and "lack-of-fit" in printed.err and len(printed.out.splitlines()) < 30
    for path in (tmp_path / "study").iterdir():
        path.unlink()
    table = pd.read_csv(io.StringIO(run("predict", "fit.h5", "--by", "age", "--where", "sex=male,alcohol=no").out))
    assert table.columns.tolist() == ["age", "status", "measure", "estimate", "se", "lower", "upper", "estimable"]
    np.testing.assert_allclose(table.groupby("age")["estimate"].sum(), 1)


def test_json_is_strict(run, paper):
    formula = "0 + status + status:(study + alcohol) + sex"
    record = json.loads(run("fit", paper, "--json", "--formula", formula).out, parse_constant=pytest.fail)
    missing = [row for row in record["coefficients"] if row["estimate"] is None]
    assert missing and {row["status"] for row in missing} == {"not estimable"}
    assert record["n_cells"] == 1056 and "not-estimable" in [warning["code"] for warning in record["warnings"]]


def test_no_convergence_exits_3_with_a_cause_and_no_numbers(run, paper, tmp_path):
    printed = run("fit", paper, "--max-iterations", "1", "--json", "-o", "fit.h5", status=3)
    assert "did not converge" in printed.err and "iterations" in printed.err and not (tmp_path / "fit.h5").exists()
    assert {row["estimate"] for row in json.loads(printed.out)["coefficients"]} == {None}
    with pytest.raises(tc.ConvergenceError):
        tc.example().fit(max_iterations=1).predict("age")


def test_tables_without_an_analysis_file(run, tmp_path):
    (tmp_path / "a.csv").write_text("sex,age,deaths,years\nm,0-4,8,100\nm,5-9,4,100\nf,0-4,6,100\nf,5-9,2,100\n")
    pd.DataFrame({"sex": ["m", "f"], "deaths": [12, 8]}).to_parquet(tmp_path / "b.parquet")
    words = ("a.csv", "b.parquet", "--formula", "deaths ~ sex + age", "--exposure", "years", "--json")
    assert "--same-events" in run("fit", *words, status=2).err
    assert "bare counts" in run("fit", *words, "--separate-studies", status=2).err
    female = json.loads(run("fit", *words, "--same-events").out)["coefficients"][1]
    assert (female["estimate"], female["se"]) == pytest.approx((np.log(8 / 12), np.sqrt(1 / 8 + 1 / 12)))


def test_matrices_are_read_back_by_scipy(run, paper):
    run("matrices", paper, "-o", "out")
    W, Z, X, inverse = (mmread(f"out/{name}.mtx") for name in ("W", "Z", "X", "X_inverse"))
    assert (W.shape, Z.shape, X.shape) == ((210, 1056), (105, 210), (1056, 11))
    np.testing.assert_allclose((inverse @ X).toarray(), np.eye(11), atol=1e-12)
    assert [len(pd.read_csv(f"out/{name}.csv")) for name in ("rows", "totals", "cells", "columns")] == [
        210,
        105,
        1056,
        11,
    ]


def test_nothing_of_the_users_is_overwritten(run, paper, tmp_path):
    assert "is an input" in run("fit", paper, "-o", "study/church.csv", status=2).err
    (tmp_path / paper).write_text("# mine")
    assert "nothing was written" in run("example", "fellingham-tolley", "study", status=2).err
    assert (tmp_path / paper).read_text() == "# mine"


def test_a_file_of_neighbours_is_not_overwritten(run, tmp_path):
    (tmp_path / "a.csv").write_text("town,n\na,3\nb,4\n")
    (tmp_path / "pairs.csv").write_text("one,other\na,b\n")
    (tmp_path / "a.toml").write_text(
        'source = [{ file = "a.csv", count = "n" }]\nneighbours = [{ file = "pairs.csv", dimension = "town" }]'
    )
    assert "is an input" in run("fit", "a.toml", "--formula", "town", "-o", "pairs.csv", status=2).err


def test_labels_cannot_run_as_spreadsheet_formulas(run, tmp_path):
    (tmp_path / "a.csv").write_text("kind,n\n=1+1,3\n-5,4\n")
    run("fit", "a.csv", "--formula", "n ~ kind", "-o", "fit.h5")
    assert [line.split(",")[0] for line in run("predict", "fit.h5", "--by", "kind").out.split()] == [
        "kind",
        "'=1+1",
        "-5",
    ]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_long_work_shows_progress_and_ctrl_c_ends_it_cleanly(paper, tmp_path):
    ours, theirs = os.openpty()
    command = [sys.executable, "-m", "tablecombine", "fit", paper, "--restarts", "5000", "-o", "fit.h5"]
    with subprocess.Popen(
        command, stderr=theirs, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    ) as process:
        os.close(theirs)
        shown = b""
        while b"fitting: step" not in shown:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in shown:
            shown += os.read(ours, 4096)
        assert process.wait() == 130
    os.close(ours)
    assert b"Traceback" not in shown and not list(tmp_path.glob("*.h5"))
