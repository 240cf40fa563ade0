import json
from pathlib import Path

import pytest

from tablecombine.cli.main import main

PAPER = str(Path(__file__).parents[2] / "datasets" / "fellingham-tolley" / "analysis.toml")
FORMULA = ["--formula", "0 + status + status:(study + alcohol)"]


def test_json_is_strict_and_complete(capsys):
    asked = ["--exact", "--by", "alcohol", "--where", "study=church", "--contrast", "status:alcohol"]
    assert main(["check", PAPER, *FORMULA, "--json", *asked]) == 0
    out, err = capsys.readouterr()
    record = json.loads(out, parse_constant=pytest.fail)
    assert (record["n_parameters"], record["rank"], record["flat_rank"], record["exact"]["rank"]) == (4, 3, 3, 3)
    assert [column["status"] for column in record["columns"]] == ["estimable"] * 3 + ["not estimable"]
    assert [row["estimable"] for row in record["predictions"]] == [True, True, False, False]
    assert record["contrasts"][0]["verdict"] == "not estimable"
    assert record["shares"]["status:alcohol"]["church"] is None
    assert "Warning (not-estimable)" in err


def test_the_summary_explains_and_mends(capsys):
    assert main(["check", PAPER, *FORMULA, "--full", "--by", "study,alcohol"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    for words in ("only church reports alcohol", "A table by alcohol × status", "Absorbs", "10 not estimable"):
        assert words in out


def test_tables_with_no_counts(tmp_path, capsys):
    (tmp_path / "plan.csv").write_text("sex,smoker,years\nm,yes,100\nf,no,200\n")
    assert main(["check", str(tmp_path / "plan.csv"), "--formula", "sex + smoker", "--exposure", "years"]) == 0
    assert "smoker cannot be told apart from sex" in capsys.readouterr().out


@pytest.mark.parametrize("flags", [["--by", "alcohl"], ["--contrast", "status[x]"], ["--where", "sex=other"]])
def test_bad_questions_print_no_results(flags, capsys):
    assert main(["check", PAPER, *flags]) == 2
    assert not capsys.readouterr().out
