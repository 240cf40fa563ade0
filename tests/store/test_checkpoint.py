import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
from large_studies import Study, assert_same_fit
from random_analyses import random_analysis

import tablecombine as tc
from tablecombine.cli.main import main
from tablecombine.errors import InputError
from tablecombine.store.checkpoint import Checkpoint
from tablecombine.tables.files import hdf5_array as array_file

STUDY = Study()
WAITS_AFTER_A_STEP = """
import sys
from tablecombine.cli.main import main
from tablecombine.store.checkpoint import Checkpoint

def save(self, beta, save=Checkpoint.save):
    save(self, beta)
    print("saved", flush=True)
    sys.stdin.read()

Checkpoint.save = save
main(sys.argv[1:])
"""


def test_a_killed_fit_resumes_to_the_same_answer(tmp_path, capsys):
    analysis, checkpoint = STUDY.write(tmp_path), tmp_path / "steps.json"
    words = ["fit", str(analysis), "--checkpoint", str(checkpoint), "-o", str(tmp_path / "fit.h5")]
    command = [sys.executable, "-c", WAITS_AFTER_A_STEP, *words]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        line = process.stdout.readline()
        process.kill()
    assert line == "saved\n" and process.returncode != 0 and not (tmp_path / "fit.h5").exists()
    assert json.loads(checkpoint.read_text())["steps"] == 1
    assert main(words) == 0
    resumed, whole = tc.load(tmp_path / "fit.h5"), tc.read_analysis(analysis).fit()
    assert_same_fit(resumed, whole)
    assert resumed.estimate.iterations < whole.estimate.iterations


@pytest.mark.parametrize("seed", range(7))
def test_resuming_with_restarts_and_boundaries(tmp_path, monkeypatch, seed):
    analysis, save = random_analysis(seed), Checkpoint.save

    def interrupted(self, beta):
        save(self, beta)
        raise KeyboardInterrupt

    whole = analysis.fit(restarts=2)
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", interrupted)
        try:
            analysis.fit(restarts=2, checkpoint=tmp_path / "steps.json")
        except KeyboardInterrupt:
            assert json.loads((tmp_path / "steps.json").read_text())["coefficients"] is not None
    for _ in range(2):
        resumed = analysis.fit(restarts=2, checkpoint=tmp_path / "steps.json")
        assert resumed.converged == whole.converged
        assert list(resumed.coefficients["status"]) == list(whole.coefficients["status"])
        np.testing.assert_allclose(resumed.coefficients["estimate"], whole.coefficients["estimate"], atol=1e-8)


@pytest.mark.parametrize("loaded", [0, 10**6])
def test_other_data_or_another_model_is_refused(tmp_path, monkeypatch, loaded):
    monkeypatch.setattr(array_file, "LOADED_CELLS", loaded)
    path = tmp_path / "steps.json"
    STUDY.analysis(STUDY.array(tmp_path / "p.h5")).fit(checkpoint=path)
    written = path.read_bytes()
    counts, people = Study(), Study()
    counts.tables["states"].loc[3, "deaths"] += 1
    people.people[5, 5, 1, 2] += 1
    population = STUDY.array(tmp_path / "p.h5")
    for analysis, message in [
        (counts.analysis(population), "other data"),
        (STUDY.analysis(people.array(tmp_path / "q.h5")), "other data"),
        (STUDY.analysis(population, shared=False), "other data"),
        (STUDY.analysis(population, formula="sex + age + county"), r"another model \(sex \* poly"),
        (STUDY.analysis(population, coding="orthogonal"), "another coding"),
    ]:
        with pytest.raises(InputError, match=f"steps.json: .*{message}"):
            analysis.fit(checkpoint=path)
    assert path.read_bytes() == written


def test_the_folder_may_move(tmp_path):
    (tmp_path / "old").mkdir()
    first = tc.read_analysis(STUDY.write(tmp_path / "old")).fit(checkpoint=tmp_path / "old/steps.json")
    shutil.move(tmp_path / "old", tmp_path / "new")
    assert_same_fit(tc.read_analysis(tmp_path / "new/analysis.toml").fit(checkpoint=tmp_path / "new/steps.json"), first)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "not a checkpoint"),
        (b"age,deaths\n1,2\n", "not a checkpoint"),
        (b'{"format": "other"}', "not a checkpoint"),
        (b'{"format": "tablecombine checkpoint", "form', "damaged"),
        (b'{"format": "tablecombine checkpoint", "format_version": 99}', "newer"),
    ],
)
def test_another_file_is_never_overwritten(tmp_path, contents, message):
    (tmp_path / "mine").write_bytes(contents)
    with pytest.raises(InputError, match=message):
        tc.example().fit(checkpoint=tmp_path / "mine")
    assert (tmp_path / "mine").read_bytes() == contents


def test_paths_that_cannot_serve(tmp_path, capsys):
    with pytest.raises(InputError, match="does not exist"):
        tc.example().fit(checkpoint=tmp_path / "nowhere/steps.json")
    with pytest.raises(InputError, match="not a checkpoint"):
        tc.example().fit(checkpoint=tmp_path)
    assert main(["fit", str(STUDY.write(tmp_path)), "--checkpoint", f"{tmp_path}/x", "-o", f"{tmp_path}/x"]) == 2
    assert "a file each" in capsys.readouterr().err
