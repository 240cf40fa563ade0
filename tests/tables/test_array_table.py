import h5py
import numpy as np
import pytest
from large_studies import write_array

from tablecombine.errors import InputError
from tablecombine.tables.array_table import open_array
from tablecombine.tables.core.spec import Population
from tablecombine.tables.core.table import Field
from tablecombine.tables.files import hdf5_array as array_file

LABELS = {"place": ["Århus", "Odense", "Ribe"], "age": ["0-4", "5-9"]}
VALUES = np.array([[10.0, 23], [31, 47], [52, 66]])
SCHEMA = {"place": Field(), "age": Field(interval=True)}


def read(path, count="people", **keys):
    return open_array(Population(path, count, **keys)).tidy(SCHEMA)


@pytest.mark.parametrize(
    ("value", "cause"), [(-2, r"negative \(-2\)"), (np.nan, "missing"), (np.inf, "infinite"), (9e36, "missing")]
)
def test_a_bad_value_is_named_by_its_labels(tmp_path, monkeypatch, value, cause):
    monkeypatch.setattr(array_file, "SLAB_CELLS", 2)
    values = VALUES.copy()
    values[2, 1] = value
    path = write_array(tmp_path / "p.h5", values, LABELS)
    with h5py.File(path, "r+") as file:
        file["people"].attrs["_FillValue"] = [9e36]
    with pytest.raises(InputError, match=f"p.h5, dataset 'people': .* at place = 'Ribe', age = '5-9' is {cause}"):
        read(path)


@pytest.mark.parametrize(
    ("labels", "keys", "message"),
    [
        (LABELS, {"count": "peple"}, "no dataset 'peple'. Did you mean 'people'"),
        (LABELS, {"count": None}, "name the population's dataset with `count`. Choose from people."),
        (LABELS, {"count": "place"}, "must be an array of numbers"),
        (LABELS, {"sheet": "a"}, "`sheet` does not apply"),
        (LABELS, {"columns": {"place": "plaice"}}, "no axis 'plaice'.* Did you mean 'place'"),
        (LABELS, {"where": {"colour": "red"}}, "`where` names 'colour'"),
        ({"place": LABELS["place"]}, {}, "axis 1 of 'people' has no labels"),
        (LABELS | {"age": ["0-4"]}, {}, "axis 1 of 'people' has 2 positions"),
        (LABELS | {"age": ["0-4", "young"]}, {}, "axis 'age'.*'young'"),
        (LABELS | {"age": ["0-6", "5-9"]}, {}, "axis 'age'.*overlap"),
        (LABELS | {"place": ["Ribe", "Odense", "Ribe"]}, {}, "axis 'place'.*Ribe"),
        (LABELS | {"place": ["Ribe", "Odense", "Total"]}, {}, "axis 'place'.*[Tt]otal"),
    ],
)
def test_bad_descriptions(tmp_path, labels, keys, message):
    with pytest.raises(InputError, match=message):
        read(write_array(tmp_path / "p.h5", VALUES, labels), **keys)


def test_a_truncated_file(tmp_path):
    path = write_array(tmp_path / "p.h5", VALUES, LABELS)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="p.h5: this HDF5 file cannot be read"):
        read(path)


def test_fixed_length_text_and_an_axis_label(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        array = file.create_dataset("data/people", data=VALUES, compression="gzip")
        for axis, (name, labels) in enumerate(LABELS.items()):
            file[f"scale{axis}"] = np.array([label.encode() for label in labels])
            array.dims[axis].attach_scale(file[f"scale{axis}"])
            array.dims[axis].label = name
    table = read(tmp_path / "p.h5", "data/people")
    assert {name: list(labels.levels) for name, labels in table.labels.items()} == LABELS
    assert np.array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("shape", "chunks", "plan"),
    [
        ((3000, 100, 800), None, (0, 50)),
        ((2, 3000, 40_000), None, (1, 50)),
        ((3000, 100, 800), (16, 10, 100), (0, 48)),
        ((3000, 100, 800), (3000, 1, 10), (1, 1)),
        ((3000, 100, 800), (1500, 50, 400), (0, 50)),
    ],
)
def test_slabs_are_small_and_made_of_whole_chunks_where_they_can_be(shape, chunks, plan):
    assert array_file.slab_plan(shape, chunks) == plan
