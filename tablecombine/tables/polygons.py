"""Polygons from GeoJSON, and which of them share a border."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.foreign import is_frame
from tablecombine.tables.core.words import as_text
from tablecombine.tables.files import decoding

MAX_BYTES = 256 << 20  # of GeoJSON text, which takes ten times as much memory once parsed
MAX_NEAR = 100_000_000  # (edge, corner) pairs that are close enough to be measured
_SNAP = 1e-4  # points this close, as a share of a small shape's width, are one point
_BATCH = 1_000_000

Polygon = list[np.ndarray]  # closed rings of [x, y]: the outline, then any holes


@dataclass(frozen=True, eq=False)
class Features:
    """A GeoJSON file's features: each one's geometry, and its properties and `id` as columns of text."""

    origin: str
    geometries: list[Any]
    columns: dict[str, list[str]]

    def polygons(self, codes: np.ndarray) -> dict[int, list[Polygon]]:
        """The features' polygons, gathered by code. A negative code leaves its feature out."""
        found: dict[int, list[Polygon]] = {}
        for number in np.flatnonzero(codes >= 0):
            try:
                for rings in filter(len, _polygons(self.geometries[number])):
                    found.setdefault(int(codes[number]), []).append(list(map(_ring, rings)))
            except (TypeError, ValueError, KeyError, IndexError, OverflowError, RecursionError):
                raise InputError(
                    f"{self.origin}, feature {number + 1}: its geometry is not a polygon made of [x, y] numbers."
                ) from None
        if not found:
            raise InputError(f"{self.origin}: it has no polygons. Points and lines have no borders to share.")
        return found


def geometry(polygons: Sequence[Polygon]) -> dict[str, Any]:
    """As a GeoJSON geometry."""
    return {"type": "MultiPolygon", "coordinates": [[ring.tolist() for ring in rings] for rings in polygons]}


def read_features(data: Any, name: str, encoding: str | None = None) -> Features | None:
    """The features of a GeoJSON file, a dictionary or a GeoDataFrame. None if the data is anything else."""
    if isinstance(data, str | os.PathLike):
        name = os.fspath(data)
        document = _parsed(name, encoding)
    else:
        document = getattr(data, "__geo_interface__", data)
    if not isinstance(document, Mapping) or is_frame(document):  # an xarray data set is a mapping
        return None
    if document.get("type") == "Topology":
        raise InputError(f"{name}: this is TopoJSON. Convert it to GeoJSON, with mapshaper or ogr2ogr.")
    features = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(features, list | tuple) or not features or not all(isinstance(f, Mapping) for f in features):
        raise InputError(f"{name}: this is not GeoJSON with a list of `features`.")
    columns: dict[str, list[str]] = {}
    for number, feature in enumerate(features):
        properties = feature.get("properties")
        for key, value in {"id": feature.get("id"), **(properties if isinstance(properties, Mapping) else {})}.items():
            if isinstance(value, str | int | float):
                if key not in columns:
                    if len(columns) * len(features) > _BATCH * 50:
                        raise InputError(f"{name}: its features have too many properties. Keep those that name them.")
                    columns[key] = [""] * len(features)
                columns[key][number] = as_text(value)
    return Features(name, [feature.get("geometry") for feature in features], columns)


def shared_borders(shapes: Mapping[int, Sequence[Polygon]], origin: str) -> np.ndarray:
    """The pairs of codes whose shapes touch at more than one point. A corner may lie along the other's edge."""
    from scipy.spatial import KDTree

    rings = [(code, ring) for code, polygons in shapes.items() for ring in chain.from_iterable(polygons)]
    lengths, count = [len(ring) for _, ring in rings], max(shapes) + 1
    points, owner = np.concatenate([ring for _, ring in rings]), np.repeat([code for code, _ in rings], lengths)
    widths = [max(np.ptp(polygon[0], axis=0).max() for polygon in polygons) for polygons in shapes.values()]
    snap = _SNAP * np.quantile(widths, 0.1)
    edges = np.delete(np.arange(len(points)), np.cumsum(lengths) - 1)
    steps = points[edges + 1] - points[edges]
    middles, reach = points[edges] + steps / 2, np.hypot(*steps.T) / 2 + snap
    tree = KDTree(points)
    near = tree.query_ball_point(middles, reach, return_length=True)
    if near.sum() > MAX_NEAR:
        raise InputError(f"{origin}: its shapes are too detailed, or overlap too much. Simplify them with mapshaper.")
    keys, touches = [], []
    for batch in np.split(np.arange(len(edges)), np.flatnonzero(np.diff(np.cumsum(near) // _BATCH)) + 1):
        corner = np.fromiter(chain.from_iterable(tree.query_ball_point(middles[batch], reach[batch])), np.intp)
        edge = np.repeat(batch, near[batch])
        foreign = owner[corner] != owner[edges[edge]]
        corner, edge = corner[foreign], edge[foreign]
        offset, step = points[corner] - points[edges[edge]], steps[edge]
        along = np.clip((offset * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-300), 0, 1)
        on_edge = np.hypot(*(offset - along[:, None] * step).T) <= snap
        one, other = owner[corner[on_edge]], owner[edges[edge[on_edge]]]
        keys.append(np.minimum(one, other) * count + np.maximum(one, other))
        touches.append(points[corner[on_edge]])
    pairs, which = np.unique(np.concatenate(keys), return_inverse=True)
    low, high = np.full((len(pairs), 2), np.inf), np.full((len(pairs), 2), -np.inf)
    np.minimum.at(low, which, np.concatenate(touches))
    np.maximum.at(high, which, np.concatenate(touches))
    return np.column_stack(np.divmod(pairs[(high - low).max(axis=1) > 4 * snap], count))


def _parsed(path: str, encoding: str | None) -> Any:
    try:
        start = decoding.first_bytes(path)
        if start.startswith(b"\x00\x00\x27\x0a") or start.startswith(b"SQLite format"):
            raise InputError(f"{path}: convert this shapefile or GeoPackage to GeoJSON, with mapshaper or ogr2ogr.")
        if not (".json" in path.casefold() or ".geojson" in path.casefold() or b"{" in start):
            return None
        text = decoding.read_text(path, start, encoding)[0]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None
    if not text[:1000].lstrip().startswith((b"{", b"[")):
        return None
    if len(text) > MAX_BYTES:
        raise InputError(
            f"{path}: it has {len(text) >> 20:,} MB, and the limit for shapes is {MAX_BYTES >> 20} MB. "
            "Simplify them with mapshaper."
        )
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: this is not JSON: {error.msg}.") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: this is not GeoJSON.") from None
    return document if isinstance(document, dict) else {"features": document}


def _polygons(shape: Any) -> Iterator[Any]:
    if shape is None:
        return
    if shape["type"] == "Polygon":
        yield shape["coordinates"]
    elif shape["type"] == "MultiPolygon":
        yield from shape["coordinates"]
    elif shape["type"] == "GeometryCollection":
        yield from chain.from_iterable(map(_polygons, shape["geometries"]))


def _ring(positions: Any) -> np.ndarray:
    ring = np.array([position[:2] for position in positions], dtype=float)
    if ring.shape[1:] != (2,) or not (np.abs(ring) < 1e12).all():
        raise ValueError
    return ring if len(ring) > 1 and (ring[0] == ring[-1]).all() else np.vstack([ring, ring[:1]])
