"""Neighbours from pairs and from shapes."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.spatial import Voronoi

from tablecombine.errors import InputError
from tablecombine.tables.core.spec import Neighbours, TableSpec
from tablecombine.tables.neighbours import read_neighbours, read_shapes


def box(x, y, width=1, height=1):
    return [[x, y], [x + width, y], [x + width, y + height], [x, y + height], [x, y]]


def feature(*rings, **properties):
    return {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": list(rings)}}


@pytest.fixture
def read(tmp_path):
    def read(content, levels, **keys):
        path = tmp_path / "places"
        path.write_text(content if isinstance(content, str) else json.dumps({"features": content}))
        return read_neighbours(Neighbours(path, "county", **keys), list(levels))

    return read


def named(table):
    return {"".join(sorted(table.levels[i] for i in pair)) for pair in table.pairs}


def test_pairs_are_symmetric_whatever_their_direction_repeats_and_spelling():
    frame = pd.DataFrame({"km": [5, 5, 0, 2, 1], "from": list("aBaCc"), "to": list("BAabz")})
    table = read_neighbours(Neighbours(frame, "county"), list("ABCD"))
    assert table.pairs.tolist() == [[0, 1], [1, 2]]
    assert "county: z." in table.notes[0] and "'km'" in table.notes[1] and "no neighbour: D" in table.notes[2]


def test_an_xarray_data_set_is_a_table_of_pairs():
    pairs = xarray.Dataset({"from": ("pair", ["A", "B"]), "to": ("pair", ["B", "C"])}, {"pair": [1, 2]})
    assert named(read_neighbours(Neighbours(pairs, "county"), list("ABC"))) == {"AB", "BC"}


def test_codes_without_their_zeros_a_missing_header_and_a_column_of_flags(read):
    assert named(read("a,b\n1,2\n", ["01", "02"])) == {"0102"}
    assert named(read("A,B\nB,C\n", "ABC")) == {"AB", "BC"}
    every = "a,b,adjacent\n" + "".join(f"{a},{b},{int(a == 'A')}\n" for a in "ABCDE" for b in "ABCDE")
    assert named(read(every, "ABCDE", where={"adjacent": 1})) == {"AB", "AC", "AD", "AE"}
    with pytest.raises(InputError, match="every county a neighbour"):
        read(every, "ABCDE")


def test_a_border_needs_more_than_a_corner_and_no_common_vertex(read):
    rings = {"A": [box(0, 0)], "B": [box(1, 1)], "C": [box(0.5, -1, 2)], "D": [box(5, 5, 3, 3), box(6, 6)]}
    table = read([feature(*own, name=name) for name, own in (rings | {"E": [box(6, 6)]}).items()], "ABCDEF")
    assert named(table) == {"AC", "DE"}
    assert table.shapes["D"] == {"type": "MultiPolygon", "coordinates": [rings["D"]]}
    assert "no shape: F" in table.notes[1]


def test_borders_of_a_random_map_are_its_voronoi_ridges(tmp_path):
    rng = np.random.default_rng(0)
    cells = Voronoi(np.vstack([rng.uniform(size=(60, 2)), [[-9, -9], [-9, 9], [9, -9], [9, 9]]]))
    rings = [cells.vertices[cells.regions[region]] for region in cells.point_region[:60]]
    features = [feature((ring + rng.normal(0, 1e-8, ring.shape)).tolist()) | {"id": i} for i, ring in enumerate(rings)]
    path = tmp_path / "map.geojson.gz"
    path.write_bytes(gzip.compress(json.dumps({"features": features}).encode()))
    levels = [str(i) for i in range(60)]
    table = read_neighbours(Neighbours(path, "county"), levels)
    assert table.pairs.tolist() == sorted(sorted(pair) for pair in cells.ridge_points.tolist() if max(pair) < 60)
    assert read_shapes(TableSpec(path), {"sex": ["1", "2"], "county": levels})[0] == "county"


def test_namesakes_and_rival_properties_are_not_guessed(read):
    features = [feature(box(i, 0), name=name, state=i // 2) for i, name in enumerate("ABAZ")]
    with pytest.raises(InputError, match="2 features are called 'A'"):
        read(features, "AB")
    assert read(features, "AB", where={"state": 0}).shapes["A"]["coordinates"] == [[box(0, 0)]]
    features = [feature(box(i, 0), row=i + 1, code=code) for i, code in enumerate([2, 1, 3])]
    with pytest.raises(InputError, match="both match"):
        read(features, "123")
    assert named(read(features, "123", columns={"county": "code"})) == {"12", "13"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\nX,Y\n", "only 0 of its 2 levels"),
        ("a\nA\n", "two columns"),
        ("a,b,c\nA,B,B\n", "Name the two"),
        ('{"features": [', "line 1, column 15"),
        ('{"type": "Topology"}', "TopoJSON"),
        ([feature([[0, "x"]], name="A")], "feature 1: its geometry"),
        ([{"id": "A", "geometry": {"type": "Point", "coordinates": [0, 0]}}], "no polygons"),
        ([feature(box(0, 0))], "no id or property"),
    ],
)
def test_bad_neighbours_get_one_clear_error(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "AB")
