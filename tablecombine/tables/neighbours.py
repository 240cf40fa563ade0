"""Which levels of a dimension are neighbours: from a table of pairs, or from the borders of GeoJSON shapes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from tablecombine.errors import InputError, listing, suggest
from tablecombine.tables.core.neighbour_table import NeighbourTable
from tablecombine.tables.core.spec import Neighbours, TableSpec
from tablecombine.tables.core.words import as_text, fold, fold_header, plural, toml_key, unaccented
from tablecombine.tables.polygons import Features, Polygon, geometry, read_features, shared_borders
from tablecombine.tables.read import open_table

MAX_PAIRS = 5_000_000
Columns = Mapping[str, Sequence[str]]


def read_neighbours(spec: Neighbours, levels: Sequence[str]) -> NeighbourTable:
    """Read pairs or shapes, and match their labels to the dimension's levels. Other places are left out."""
    dimension = spec.dimension
    name = f"the neighbours of {dimension}"
    features = read_features(spec.data, name, spec.encoding)
    shapes = None
    if features is None:
        origin, pairs, notes = _listed_pairs(spec, name, dimension, levels)
    else:
        origin = features.origin
        polygons, notes = _matched_shapes(features, spec, dimension, levels)
        pairs = shared_borders(polygons, origin)
        shapes = {levels[code]: geometry(own) for code, own in polygons.items()}
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    if len(levels) > 4 and len(pairs) == len(levels) * (len(levels) - 1) // 2:
        raise InputError(
            f"{origin}: it makes every {dimension} a neighbour of every other. List only the pairs that are "
            "neighbours, or choose them with a key such as where = { adjacent = 1 }."
        )
    if alone := [levels[i] for i in np.setdiff1d(np.arange(len(levels)), pairs)]:
        notes.append(f"{plural(len(alone), 'level')} of {dimension} with no neighbour: {listing(alone, 5)}.")
    return NeighbourTable(origin, dimension, tuple(levels), pairs, shapes, tuple(notes))


def read_shapes(spec: TableSpec, candidates: Columns) -> tuple[str, dict[str, Any]]:
    """The dimension, of those given with their levels, that the shapes match best, and its levels' geometries."""
    features = read_features(spec.data, "the shapes", spec.encoding)
    if features is None:
        raise InputError(f"{spec.data if isinstance(spec.data, str) else 'The shapes'}: this is not GeoJSON.")
    if not candidates:
        raise InputError(f"{features.origin}: the analysis has no dimension of places to draw.")

    def merit(name: str) -> tuple[bool, int]:
        code = _matcher(spec, candidates[name])
        most = max((_found(code(column)) for column in features.columns.values()), default=0)
        return 2 * most >= len(candidates[name]), most or len(candidates[name])

    name = max(candidates, key=merit)
    polygons = _matched_shapes(features, spec, name, candidates[name])[0]
    return name, {candidates[name][code]: geometry(own) for code, own in polygons.items()}


def _matched_shapes(
    features: Features, spec: TableSpec, dimension: str, levels: Sequence[str]
) -> tuple[dict[int, list[Polygon]], list[str]]:
    origin, columns = features.origin, features.columns
    if not columns:
        raise InputError(f"{origin}: its features have no id or property that could name a {dimension}.")
    chosen, code = _chosen(origin, columns, spec), _matcher(spec, levels)
    named = dimension in spec.columns
    keys = [_header(origin, columns, spec.columns[dimension], "columns")] if named else list(columns)
    coded = {key: np.where(chosen, code(columns[key]), -1) for key in keys}
    key = max(keys, key=lambda key: (_found(coded[key]), -int(np.sum(coded[key] >= 0)), fold(key) == fold(dimension)))
    codes = coded[key]
    _require_most(f"{origin}, property {key!r}", columns[key], codes, dimension, levels)
    rivals = [k for k in keys if _found(coded[k]) == _found(codes) and _differ(coded[k], codes)]
    if rivals and fold(key) != fold(dimension):
        raise InputError(
            f"{origin}: properties {key!r} and {rivals[0]!r} both match the levels of {dimension}, but give them "
            f'different shapes. Choose one, as in columns = {{ {toml_key(dimension)} = "{key}" }}.'
        )
    repeats = np.bincount(codes[codes >= 0])
    if repeats.max() > 1 and not named and (codes[chosen] < 0).any():
        raise InputError(
            f"{origin}, property {key!r}: {repeats.max()} features are called {levels[int(repeats.argmax())]!r}. If "
            'they are different places, choose the features with a key such as where = { state = "PA" }. If they '
            f'are parts of one, say so with columns = {{ {toml_key(dimension)} = "{key}" }}.'
        )
    shapes = features.polygons(codes)
    notes = [f"The shapes were matched to {dimension} by their {key!r}."]
    if missing := [level for i, level in enumerate(levels) if i not in shapes]:
        notes.append(f"{plural(len(missing), 'level')} with no shape: {listing(missing, 5)}.")
    return shapes, notes


def _listed_pairs(
    spec: TableSpec, name: str, dimension: str, levels: Sequence[str]
) -> tuple[str, np.ndarray, list[str]]:
    raw = open_table(spec, name)
    origin, notes = raw.origin, list(raw.notes)
    if len(raw.lines) > MAX_PAIRS:
        raise InputError(f"{origin}: it has {len(raw.lines):,} rows, and the limit for pairs is {MAX_PAIRS:,}.")
    texts = {header: column.text() for header, column in raw.columns.items()}
    columns = {header: [labels[i] for i in codes.tolist()] for header, (codes, labels) in texts.items()}
    chosen, code = _chosen(origin, columns, spec), _matcher(spec, levels)
    if len(columns) < 2 or (len(columns) > 4 and _found(code(list(columns))) >= len(columns) - 1):
        raise InputError(f"{origin}: neighbours are listed in two columns, with one pair of levels in each row.")
    if unknown := [key for key in spec.columns if key not in (dimension, "neighbour")]:
        raise InputError(f"{origin}: `columns` takes {dimension!r} and 'neighbour', not {unknown[0]!r}.")
    named = [_header(origin, columns, header, "columns") for header in spec.columns.values()]
    coded = {header: code(labels) for header, labels in columns.items()}
    share = {header: float(np.mean(codes >= 0)) for header, codes in coded.items()}
    ranked = [*named, *sorted((header for header in columns if header not in named), key=lambda h: -share[h])]
    both = ranked[:2]
    if len(named) < 2 < len(ranked) and share[ranked[2]] > 0.9 * share[ranked[1]] > 0:
        raise InputError(
            f"{origin}: columns {listing(map(repr, ranked[:3]))} all hold levels of {dimension}. Name the two that "
            f'make the pairs, as in columns = {{ {toml_key(dimension)} = "{both[0]}", neighbour = "{both[1]}" }}.'
        )
    pairs = np.column_stack([coded[header] for header in both])[chosen]
    labels = np.array([columns[header] for header in both], dtype=object).T[chosen]
    if (code(both) >= 0).all() and _found(pairs):
        pairs, labels = np.vstack([pairs, code(both)]), np.vstack([labels, both])
        notes.append("The first row was read as a pair, not as a header.")
    _require_most(f"{origin}, columns {both[0]!r} and {both[1]!r}", labels.ravel(), pairs, dimension, levels)
    if not (pairs >= 0).all(axis=1).any():
        raise InputError(f"{origin}: no row has a level of {dimension} in both {both[0]!r} and {both[1]!r}.")
    if strangers := [label for label in dict.fromkeys(labels[pairs < 0]) if label]:
        notes.append(f"Left out the pairs of places that are not levels of {dimension}: {listing(strangers, 5)}.")
    if unused := [header for header in ranked[2:] if fold_header(header) not in map(fold_header, spec.where)]:
        notes.append(f"Every pair counts equally. Not used: {listing(map(repr, unused), 4)}.")
    return origin, pairs[(pairs >= 0).all(axis=1)], notes


def _matcher(spec: TableSpec, levels: Sequence[str]) -> Callable[[Sequence[str]], np.ndarray]:
    """A function from labels to places in `levels`, or -1. Case, accents and leading zeros count only if they must."""
    recode = {fold(as_text(old)): as_text(new) for own in spec.recode.values() for old, new in own.items()}
    exact = {level: i for i, level in enumerate(levels)}
    loose: dict[str, int] = {}
    for level, i in exact.items():
        loose[_plain(level)] = -1 if _plain(level) in loose else i

    @cache
    def code(label: str) -> int:
        label = recode.get(fold(label), label)
        return exact[label] if label in exact else loose.get(_plain(label), -1)

    return lambda labels: np.fromiter(map(code, labels), np.intp, len(labels))


def _plain(label: str) -> str:
    return label.lstrip("0") or "0" if label.isdigit() else fold_header(unaccented(label))


def _found(codes: np.ndarray) -> int:
    return len(np.unique(codes[codes >= 0]))


def _differ(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two matchings use as many features, and not in the same way."""
    return bool(np.sum(one >= 0) == np.sum(other >= 0) and (one != other).any())


def _require_most(
    place: str, labels: Sequence[str] | np.ndarray, codes: np.ndarray, dimension: str, levels: Sequence[str]
) -> None:
    if 2 * _found(codes) < len(levels):
        missing = [levels[i] for i in np.setdiff1d(np.arange(len(levels)), codes)]
        raise InputError(
            f"{place}: this is the best match for {dimension}, and has only {_found(codes):,} of its {len(levels):,} "
            f"levels. It has {listing(dict.fromkeys(labels), 3)}, and lacks {listing(missing, 3)}. Label the tables "
            "by the same names or codes, or translate these with `recode`."
        )


def _header(origin: str, columns: Columns, wanted: str, key: str) -> str:
    close = [wanted] if wanted in columns else [own for own in columns if fold_header(own) == fold_header(wanted)]
    if not close:
        raise InputError(f"{origin}: it has no {wanted!r}, which `{key}` names.{suggest(wanted, columns)}")
    return close[0]


def _chosen(origin: str, columns: Columns, spec: TableSpec) -> np.ndarray:
    """The rows or features that `where` keeps."""
    keep = np.ones(len(next(iter(columns.values()))), dtype=bool)
    for name, values in spec.where.items():
        wanted = {_plain(as_text(value)) for value in (values if isinstance(values, list | tuple) else [values])}
        keep &= [_plain(label) in wanted for label in columns[_header(origin, columns, name, "where")]]
        if not keep.any():
            raise InputError(f"{origin}: `where` leaves nothing, as none has {name} = {values!r}.")
    return keep
