"""The benchmark harness runs, and its problems mean the same to tablecombine as to the explicit Fisher scoring."""

import json
import shutil
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
sys.path.append(str(ROOT))

from benchmarks import problems  # noqa: E402
from benchmarks.compare import ratios  # noqa: E402
from benchmarks.peers import fisher  # noqa: E402
from benchmarks.publish import publish  # noqa: E402
from benchmarks.sheet import OURS, Sheet  # noqa: E402


@pytest.mark.parametrize(("name", "size"), [("many_levels", 12), ("fixed_totals", 2), ("misaligned", 4)])
def test_arrays_and_frames_give_one_deviance(name, size):
    problem = problems.CATALOGUE[name](size)
    assert problem.analysis().fit().deviance == pytest.approx(fisher.fit(problem)["deviance"], abs=1e-4)


def test_another_deviance_or_a_time_out_fails_and_gives_no_ratio():
    sheet = Sheet(timeout=0.05)
    ours = {"work": "a", "method": OURS, "seconds": 1.0, "deviance": 10.0}
    same, other = ({**ours, "method": "peer", "seconds": 6.0, "deviance": d} for d in (10.0005, 10.01))
    sheet.agree(ours, same, other)
    slow = sheet.process("a", "slow", ["-c", "import time; time.sleep(30)"])
    for peer, times in ((same, 5), (same, 7), (other, 5), (slow, 5)):
        sheet.faster("a", ours, [peer], times)
    assert [target["verdict"] for target in sheet.targets] == ["met", "missed", "not measured", "not measured"]
    assert "differs" in sheet.failures[0] and "timed out" in sheet.failures[1]


def test_a_measurement_reaches_the_page(tmp_path):
    sheet = Sheet(quick=True)
    row = sheet.job("a tiny problem", OURS, "jobs.fit", problem="small_dimensions", size=4)
    assert (row["cells"], row["rank"]) == (36, 13)
    hardware = {"processor": "any", "cores": 2, "memory_gb": 8, "system": "any", "thread_limits": {}}
    result = {"quick": True, "hardware": hardware, "versions": {}, "rows": sheet.rows, "targets": [], "failures": []}
    (tmp_path / "shapes.json").write_text(json.dumps(result))
    page = Path(shutil.copy(ROOT / "docs" / "benchmarks.md", tmp_path))
    publish(tmp_path, tmp_path)
    once = page.read_text(encoding="utf-8")
    publish(tmp_path, tmp_path)
    assert once.count("| a tiny problem |") == 1 and page.read_text(encoding="utf-8") == once


def test_checkouts_are_compared_row_by_row_and_a_failure_gives_no_ratio():
    ours = [{"work": "a", "seconds": 1.2}, {"work": "b", "seconds": 1.0}, {"work": "c", "seconds": 1.0}]
    theirs = [{"work": "c", "failure": "timed out"}, {"work": "b", "seconds": 2.0}, {"work": "a", "seconds": 1.0}]
    found = [(row["ratio"], row["note"]) for row in ratios(ours, theirs)]
    assert found == [(1.2, "slower"), (0.5, ""), (None, "not compared")]
