"""A population in HDF5, loaded or in slabs, must give the fit that the same numbers give as a long table."""

import h5py
import numpy as np
import pytest
from large_studies import DIMENSIONS, Study, assert_same_fit, long_table, write_array

import tablecombine as tc
from tablecombine.engine.arrays.slabs import Slabbed
from tablecombine.errors import InputError
from tablecombine.tables.files import hdf5_array as array_file

STUDY = Study()


@pytest.fixture
def slabs(monkeypatch):
    monkeypatch.setattr(array_file, "LOADED_CELLS", 0)
    monkeypatch.setattr(array_file, "SLAB_CELLS", 400)


@pytest.fixture(params=["loaded", "slabs"])
def either(request):
    if request.param == "slabs":
        request.getfixturevalue("slabs")
    return request.param


def both_fits(tmp_path, values, labels, keys=None, others=(), **options):
    path = write_array(tmp_path / "population.h5", values, labels)
    return [
        STUDY.analysis(tc.Population(data, "people", **(keys or {})), *others, **options).fit()
        for data in (path, long_table(values, labels))
    ]


def stored(fit):
    return [f for weights in fit.model.layout.weights.values() for f in weights.factors if isinstance(f, Slabbed)]


@pytest.mark.parametrize(
    "options",
    [{}, {"shared": False}, {"source": {"exposure": "people"}}, {"source": {"trials": "people"}}],
    ids=["same events", "separate", "exposure", "trials"],
)
def test_same_fit_as_a_long_table(tmp_path, either, options):
    fit, expected = both_fits(tmp_path, STUDY.people, STUDY.labels, **options)
    assert bool(stored(fit)) == (either == "slabs")
    assert_same_fit(fit, expected)


@pytest.mark.parametrize("seed", range(4))
def test_axes_and_levels_in_any_order_with_coarse_bands(tmp_path, slabs, monkeypatch, seed):
    monkeypatch.setattr(array_file, "SLAB_CELLS", 200)
    rng = np.random.default_rng(seed)
    values = np.add.reduceat(STUDY.people, [0, 1, 4, 8], axis=1).astype([">f4", "i4", "f8"][seed % 3])
    labels = STUDY.labels | {"age": ["40", "41 to 43", "44-47", "48-49"], "sex": ["Male", "FEMALE"]}
    for axis, name in enumerate(labels):
        order = rng.permutation(len(labels[name]))
        values, labels[name] = values.take(order, axis), [labels[name][i] for i in order]
    order = np.roll(np.arange(4), seed)
    labels = {name: labels[name] for name in np.array(list(labels))[order].tolist()}
    path = write_array(tmp_path / "population.h5", values.transpose(order), labels)
    frame = long_table(values.transpose(order).astype(float), labels)
    assert_same_fit(*(STUDY.analysis(tc.Population(data, "people")).fit() for data in (path, frame)))


def test_a_leading_axis_that_is_no_dimension_is_summed_without_its_total(tmp_path, either, monkeypatch):
    monkeypatch.setattr(array_file, "SLAB_CELLS", 2000)
    values = np.stack([0.25 * STUDY.people, STUDY.people, 0.7 * STUDY.people, 0.05 * STUDY.people])
    labels = {"tenure": ["own", "Total", "rent", "Not stated"], **STUDY.labels}
    fit = STUDY.analysis(tc.Population(write_array(tmp_path / "p.h5", values, labels), "people")).fit()
    assert_same_fit(fit, STUDY.analysis(STUDY.frame()).fit())
    assert any("Summed over axis 'tenure'" in note for note in fit.notes)


def test_keys_of_a_table_apply_to_axes(tmp_path, either):
    values = np.concatenate([STUDY.people, STUDY.people[..., :1]], axis=3)
    values = np.concatenate([values[:, :, :1], 0.5 * values[:, :, 1:], 0.5 * values[:, :, 1:]], axis=2)
    labels = {"FIPS": STUDY.labels["county"], "age": STUDY.labels["age"], "sex": [1, 2, 3], "year": range(2010, 2015)}
    recode = {"sex": {1: "male", 2: "female", 3: "female"}}
    keys = {"columns": {"county": "FIPS"}, "recode": recode, "where": {"year": "2010-2013"}}
    fit = STUDY.analysis(tc.Population(write_array(tmp_path / "p.h5", values, labels), "people", **keys)).fit()
    assert_same_fit(fit, STUDY.analysis(STUDY.frame()).fit())


def test_a_grouping_a_missing_dimension_and_structural_zeros(tmp_path, slabs, monkeypatch):
    values = STUDY.people.reshape(4, 3, 2, 5, 2, 4).sum(axis=(0, 3, 5))
    labels = {"state": ["s0", "s1", "s2"], "age": ["40-44", "45-49"], "sex": STUDY.labels["sex"]}
    monkeypatch.setattr(array_file, "SLAB_CELLS", 4)
    zeros = [{"county": "c1", "age": ["41", "42"]}, {"sex": "male", "year": 2011, "county": "c5"}]
    assert_same_fit(*both_fits(tmp_path, values, labels, structural_zeros=zeros))


def test_an_axis_of_studies(tmp_path, either):
    values = np.stack([STUDY.people * 1.1, STUDY.people, STUDY.people[::-1]], axis=1)
    labels = {"county": STUDY.labels["county"], "study": ["states", "national", "counties"], **STUDY.labels}
    assert_same_fit(*both_fits(tmp_path, values, labels, shared=False))


def test_an_array_that_is_one_part_of_the_population(tmp_path, either):
    labels = {name: own for name, own in STUDY.labels.items() if name != "sex"}
    rest = tc.Population(long_table(STUDY.people[:, :, 1], labels), "people", where={"sex": "female"})
    fit, _ = both_fits(tmp_path, STUDY.people[:, :, 0], labels, {"where": {"sex": "male"}}, [rest])
    assert_same_fit(fit, STUDY.analysis(STUDY.frame()).fit())


def test_levels_that_the_array_lacks_are_reported(tmp_path, either):
    labels = STUDY.labels | {"county": STUDY.labels["county"][:-1]}
    with pytest.raises(InputError, match="there are events, but the cells have no population"):
        both_fits(tmp_path, STUDY.people[:-1], labels)
    dimensions = DIMENSIONS | {"county": [*STUDY.labels["county"]], "urban": ["yes", "no"]}
    fit, expected = both_fits(tmp_path, STUDY.people, STUDY.labels, {"where": {"urban": "no"}}, dimensions=dimensions)
    assert "absent-population" in [caution.code for caution in fit.warnings]
    assert_same_fit(fit, expected, by=["urban", "sex"])


def test_the_layout_takes_one_pass(tmp_path, slabs):
    layout = STUDY.analysis(STUDY.array(tmp_path / "p.h5"), shared=False)._model().layout
    assert [weights.factors[0].passes for weights in layout.weights.values()] == [1, 1, 1]


def test_a_saved_fit_outlives_the_file(tmp_path, either):
    fit = STUDY.analysis(STUDY.array(tmp_path / "p.h5")).fit()
    fit.save(tmp_path / "fit.h5")
    (tmp_path / "p.h5").unlink()
    loaded = tc.load(tmp_path / "fit.h5")
    assert bool(stored(loaded)) == (either == "slabs")
    loaded.save(tmp_path / "fit.h5")
    assert_same_fit(loaded, STUDY.analysis(STUDY.frame()).fit())


def test_a_file_that_changes_or_goes_is_noticed(tmp_path, slabs):
    path = tmp_path / "p.h5"
    fit = STUDY.analysis(STUDY.array(path)).fit()
    before = fit.predict("sex")
    with h5py.File(path, "r+") as file:
        file.attrs["comment"] = "harmless"
    assert fit.predict("sex").equals(before)
    with h5py.File(path, "r+") as file:
        file["people"][7, 0, 0, 0] += 1
    with pytest.raises(InputError, match="has changed since it was first read"):
        fit.predict("sex")
    path.unlink()
    with pytest.raises(InputError, match="p.h5: the file is not there"):
        fit.predict("sex")


def test_a_damaged_population_in_a_saved_fit_is_refused(tmp_path, slabs):
    STUDY.analysis(STUDY.array(tmp_path / "p.h5")).fit().save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", "r+") as file:
        file["inputs/populations/0/table/array/cells"][3, 3, 1, 1] += 1e-6
    with pytest.raises(InputError, match="fit.h5: the population .* is damaged"):
        tc.load(tmp_path / "fit.h5")
