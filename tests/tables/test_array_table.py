import h5py
import numpy as np
import pytest
from large_studies import write_array

from tablecombine.errors import InputError
from tablecombine.tables.array_table import open_array
from tablecombine.tables.core.foreign import as_frame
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


def netcdf(path, values, **attributes):
    write_array(path, values, LABELS)
    with h5py.File(path, "r+") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["people"].attrs.update(attributes)
    return path


@pytest.mark.parametrize(
    ("kind", "value", "attributes"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f8", 9.969209968386869e36, {"_FillValue": np.nan}),
        ("u2", 65535, {}),
        ("u4", 4294967295, {}),
        ("i2", -32767, {"add_offset": 40000.0}),
        ("f4", 1e20, {"missing_value": [-1.0, 1e20]}),
        ("i4", 9999, {"missing_value": "9999"}),
        ("i4", 101, {"valid_range": [0, 100]}),
        ("f8", 101, {"valid_max": 100}),
        ("i4", 9, {"valid_min": 10}),
        ("i2", 101, {"valid_range": np.int16([0, 100]), "scale_factor": 0.5}),
        ("i2", 101, {"valid_range": [0.0, 1000.0], "scale_factor": 10.0}),
        ("i1", -1, {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    ],
)
def test_what_netcdf_calls_missing_is_no_population(tmp_path, kind, value, attributes):
    values = VALUES.astype(kind)
    values[1, 0] = value
    with pytest.raises(InputError, match="place = 'Odense', age = '0-4' is missing"):
        read(netcdf(tmp_path / "p.nc", values, **attributes))


@pytest.mark.parametrize("loaded", [100, 2])
@pytest.mark.parametrize(
    ("stored", "attributes", "right"),
    [
        (np.int16(VALUES * 10 - 500), {"scale_factor": np.float32(0.1), "add_offset": 50.0}, VALUES),
        (np.int16(VALUES), {"scale_factor": 1000, "valid_range": np.int16([0, 66])}, 1000 * VALUES),
        (np.int16(VALUES), {"add_offset": -10.25}, np.maximum(VALUES - 10.25, 0)),
        (np.uint8(VALUES + 189).view("i1"), {"_Unsigned": "true"}, VALUES + 189),
        (np.uint16(VALUES + 65469), {"_FillValue": np.uint16(0)}, VALUES + 65469),
    ],
)
def test_packed_values(tmp_path, monkeypatch, loaded, stored, attributes, right):
    monkeypatch.setattr(array_file, "LOADED_CELLS", loaded)
    values = read(netcdf(tmp_path / "p.nc", stored, **attributes)).values
    np.testing.assert_allclose(values if loaded > 2 else values.read(slice(0, 3)), right, rtol=1e-12)


def test_a_scale_factor_that_is_no_number(tmp_path):
    with pytest.raises(InputError, match="dataset 'people': its `scale_factor` is not a number"):
        read(netcdf(tmp_path / "p.nc", VALUES, scale_factor="large"))


@pytest.mark.parametrize("size", [512, 4096])
def test_a_user_block(tmp_path, size):
    path = write_array(tmp_path / "p.h5", VALUES, LABELS)
    path.write_bytes(b"Made by the census office".ljust(size) + path.read_bytes())
    assert array_file.is_hdf5(path)
    assert np.array_equal(read(path).values, VALUES)


@pytest.mark.parametrize("packed", [False, True])
def test_xarray_arrays_keep_netcdf_conventions(packed):
    import xarray as xr

    stored = np.int16([20, 101, 40]) if packed else np.array([10, 9.969209968386869e36, 20])
    attributes = {"valid_max": np.int16(100), "scale_factor": 0.5} if packed else {}
    data = xr.decode_cf(xr.Dataset({"people": ("place", stored, attributes)}, {"place": LABELS["place"]}))
    np.testing.assert_array_equal(as_frame(data["people"])["people"], [10, np.nan, 20])
