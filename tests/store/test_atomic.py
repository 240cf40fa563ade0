import os
import subprocess
import sys

from tablecombine.store.atomic import replacing

KILLED = """
import os, sys
from tablecombine.store.atomic import replacing
with replacing(sys.argv[1]) as scratch:
    scratch.write_text("half")
    os._exit(9)
"""


def save(path):
    with replacing(path) as scratch:
        scratch.write_text("whole")


def test_the_next_save_removes_what_a_killed_one_left(tmp_path):
    target = tmp_path / "my.fit.h5"
    save(target)
    assert subprocess.run([sys.executable, "-c", KILLED, target]).returncode == 9
    assert len(os.listdir(tmp_path)) == 2 and target.read_text() == "whole"
    save(target)
    assert os.listdir(tmp_path) == ["my.fit.h5"]


def test_only_abandoned_scratch_is_removed(tmp_path):
    kept = [f".fit.{os.getppid()}.partial.h5", ".other.999999999.partial.h5", "fit.1.partial.h5", ".fit.partial.h5"]
    old = [*kept[2:], f".report.{os.getppid()}.partial.html"]
    for name in {*kept, *old}:
        (tmp_path / name).touch()
        if name in old:
            os.utime(tmp_path / name, (0, 0))
    save(tmp_path / "fit.h5")
    assert set(os.listdir(tmp_path)) == {*kept, "fit.h5"}
