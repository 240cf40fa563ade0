from pathlib import Path

import h5py
import pandas as pd
import pytest
from random_analyses import random_analysis

import tablecombine as tc
from tablecombine.store import store

RELEASED = Path(__file__).parents[1] / "io" / "released"


@pytest.mark.parametrize("seed", range(7))
def test_a_fit_comes_back_whole(seed, tmp_path):
    fit = random_analysis(seed, same_events=seed % 2 == 0).fit(restarts=1)
    fit.save(tmp_path / "fit.h5")
    loaded = tc.load(tmp_path / "fit.h5")
    assert loaded.to_dict() == fit.to_dict() and loaded.summary() == fit.summary()
    pd.testing.assert_frame_equal(loaded.predict("a,age"), fit.predict("a,age"))
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.h5")), ids=lambda path: path.stem)
def test_files_of_every_released_format_open(path):
    """Never write these files again: add new ones for a new format."""
    wanted = pd.read_csv(path.with_suffix(".csv"), dtype={"age": str})
    fit = tc.load(path)
    pd.testing.assert_frame_equal(fit.predict("sex,age"), wanted, check_dtype=False, rtol=1e-7)
    assert fit.formula in fit.summary().replace("\n" + " " * 10, " ")


def test_a_released_joint_fit_gives_its_completed_table():
    wanted = pd.read_csv(RELEASED / "format2-auto-suppressed-completed.csv")
    table = tc.load(RELEASED / "format2-auto-suppressed.h5").complete().table()
    pd.testing.assert_frame_equal(table, wanted, check_dtype=False, rtol=1e-7)


@pytest.fixture
def saved(tmp_path):
    tc.example().fit().save(tmp_path / "fit.h5")
    return tmp_path / "fit.h5"


def test_a_truncated_file(saved):
    saved.write_bytes(saved.read_bytes()[:20_000])
    with pytest.raises(tc.InputError, match="truncated or damaged"):
        tc.load(saved)


def test_a_changed_byte(saved):
    with h5py.File(saved) as file:
        offset = file["estimate/covariance"].id.get_chunk_info(0).byte_offset
    content = bytearray(saved.read_bytes())
    content[offset + 5] ^= 0xFF
    saved.write_bytes(content)
    with pytest.raises(tc.InputError, match="truncated or damaged"):
        tc.load(saved)


def test_a_newer_file(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = store.VERSION + 1
    with pytest.raises(tc.InputError, match="newer tablecombine"):
        tc.load(saved)


def test_foreign_and_missing_files(tmp_path):
    h5py.File(tmp_path / "other.h5", "w").close()
    (tmp_path / "text.h5").write_text("age,deaths")
    for name, words in {"other": "not a fit saved by", "text": "not a saved fit", "none": "no such file"}.items():
        with pytest.raises(tc.InputError, match=words):
            tc.load(tmp_path / f"{name}.h5")


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before, fit = saved.read_bytes(), tc.load(saved)

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(store, "write_tree", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
