"""A command's own process loads only what it needs, and what it puts off still works."""

import subprocess
import sys

import tablecombine as tc

_RUN = """
import sys
from tablecombine.cli.main import command
assert command() == 0
print(*sys.modules)
import numpy.testing
from numpy.f2py import get_include
numpy.testing.assert_equal(bool(get_include()), True)
"""


def _loaded(*words):
    done = subprocess.run([sys.executable, "-c", _RUN, *map(str, words)], capture_output=True, text=True, check=True)
    return set(done.stdout.splitlines()[-1].split())


def test_a_small_fit_and_its_predictions_load_only_what_they_need(tmp_path):
    (tmp_path / "deaths.csv").write_text("sex,deaths\nfemale,30\nmale,90\nother,5\n")
    (tmp_path / "analysis.toml").write_text(
        '[dimensions]\nsex = "category"\n[[source]]\nfile = "deaths.csv"\ncount = "deaths"\n[model]\nformula = "1"\n'
    )
    fitting = _loaded("fit", tmp_path / "analysis.toml", "-o", tmp_path / "fit.h5")
    assert "tablecombine.tables.read" in fitting and tc.load(tmp_path / "fit.h5").rank == 1
    assert not {"scipy.special", "numpy.f2py.crackfortran"} & fitting
    assert "tablecombine.tables.read" not in _loaded("predict", tmp_path / "fit.h5", "--by", "sex")
