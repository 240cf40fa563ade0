"""Verdicts, the `reproduce` command, and the reproductions."""

import json
import math
from types import SimpleNamespace

import pytest

from tablecombine import papers
from tablecombine.cli.main import main
from tablecombine.papers.printed_values import Reproduction, compare, inform, misprint, unexplained


@pytest.mark.parametrize(
    ("figure", "verdict"),
    [
        (compare("x", "1.5", 1.54), "agrees"),
        (compare("x", "1.50", 1.54), "DEPARTS"),
        (compare("x", "-1.50", -1.51, units=1), "agrees"),
        (compare("x", "1,000", 1009, relative=0.01), "agrees"),
        (compare("x", "1,000", 1011, relative=0.01), "DEPARTS"),
        (compare("x", "96", 96.2, units=0), "DEPARTS"),
        (compare("x", "1", math.nan), "DEPARTS"),
        (misprint("x", "7.6", 7.391, pinned="7.39", reason="why"), "known misprint"),
        (misprint("x", "7.6", 7.6, pinned="7.39", reason="why"), "DEPARTS"),
        (unexplained("x", "28.4", 21.49, pinned="21.5"), "unexplained"),
        (unexplained("x", "28.4", 21.4, pinned="21.5"), "DEPARTS"),
        (inform("x", 3), "not printed"),
    ],
)
def test_verdicts(figure, verdict):
    assert figure.verdict == verdict


def test_a_departure_gives_status_1_and_strict_json(monkeypatch, capsys, tmp_path):
    module = SimpleNamespace(
        reproduce=lambda: Reproduction("Title", [compare("lost", "1", math.nan)]),
        draw=lambda folder: [folder / "a.svg"],
    )
    monkeypatch.setattr(papers, "paper", lambda name: module)
    assert main(["reproduce", "all", "--json", "--figures", str(tmp_path / "new")]) == 1
    found = json.loads(capsys.readouterr().out)
    assert [paper["name"] for paper in found["papers"]] == list(papers.NAMES)
    assert not found["reproduces"] and found["papers"][0]["figures"][0]["computed"] is None
    assert found["papers"][0]["drawings"] == [str(tmp_path / "new" / "a.svg")] and (tmp_path / "new").is_dir()


@pytest.mark.parametrize(
    ("name", "tally"),
    [
        ("fellingham-tolley", "Agree: 81. Known misprints: 0. Unexplained: 0. Depart: 0."),
        ("andersen", "Agree: 42. Known misprints: 2. Unexplained: 0. Depart: 0."),
        ("renshaw-haberman", "Agree: 41. Known misprints: 5. Unexplained: 1. Depart: 0."),
        ("solomon", "Agree: 61. Known misprints: 2. Unexplained: 6. Depart: 0."),
        ("beard-perks", "Agree: 24. Known misprints: 6. Unexplained: 0. Depart: 0."),
    ],
)
def test_the_paper_reproduces(name, tally, capsys):
    assert main(["reproduce", name]) == 0
    assert tally in capsys.readouterr().out


def test_a_misspelt_name_is_refused(capsys):
    assert main(["reproduce", "soloman"]) == 2
    assert "Did you mean 'solomon'" in capsys.readouterr().err
