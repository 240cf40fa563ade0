"""The README's first command, but for its installation."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from tablecombine.cli.main import main


def test_the_first_command_gives_what_the_readme_says(tmp_path, monkeypatch, capsys):
    readme = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
    command = re.search(r"```sh\n(.*?)```", readme, re.S)[1].replace("\\\n", " ")
    monkeypatch.chdir(tmp_path)
    for program, *words in map(shlex.split, command.split("&&")):
        assert program != "tablecombine" or main(words) == 0
    assert set(re.findall(r"Warning \(([\w-]+)\)", capsys.readouterr().err)) == {"suppression-revealed"}
    completed, national = pd.read_csv("demo/completed.csv"), pd.read_csv("demo/synthetic_national.csv")
    sums = completed.groupby(["sex", "age"], sort=False)["estimate"].sum()
    assert sums.tolist() == pytest.approx(national["deaths"].tolist())
    assert pd.read_csv("demo/life-expectancy.csv")["ex"].between(74, 86).sum() == 16
    assert "Life expectancy" in Path("demo/report.html").read_text("utf-8")
