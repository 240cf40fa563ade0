"""A population given as an N-dimensional array in HDF5, whose axes are labelled by dimension scales.

One pass over the array checks its values and sums it along each axis. Each axis, with those sums, is then a small
table of its own, so its labels get the same spelling, bands, `recode`, `where` and totals as a column's.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tablecombine import progress
from tablecombine.errors import InputError, suggest
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import Population
from tablecombine.tables.core.table import Field, Labels, Schema, Table
from tablecombine.tables.core.words import fold_header
from tablecombine.tables.files import hdf5_array as array_file
from tablecombine.tables.files.hdf5_array import ArrayFile, checksums, cut, opened, slab_plan, values_of

_BY_AXIS = ("where", "recode", "lower_bounds", "totals")
_FOR_TEXT = ("format", "sheet", "encoding", "separator", "decimal", "header", "across", "down", "marks")
_SUM = "(sum of the array)"
_UNLABELLED = b"This is a netCDF dimension but not a netCDF variable"


@dataclass(frozen=True, eq=False)
class ArrayTable(Table):
    """It has no rows: `labels` lists each dimension's levels, and `positions` lays them along the array's axes."""

    values: np.ndarray | ArrayFile = field(default_factory=lambda: np.zeros(0))
    names: tuple[str | None, ...] = ()  # each axis's dimension, or None if it is summed over
    positions: tuple[np.ndarray, ...] = ()  # for each axis, the level at each position, or -1 if it is left out

    def place(self, row: int) -> str:
        return self.origin

    def at(self, name: str, level: str) -> ArrayTable:
        """The part at one level of a dimension, without that dimension."""
        axis, code = self.names.index(name), self.labels[name].levels.index(level)
        return replace(
            self,
            labels={other: labels for other, labels in self.labels.items() if other != name},
            names=tuple(None if other == name else other for other in self.names),
            positions=tuple(np.where(p == code, 0, -1) if i == axis else p for i, p in enumerate(self.positions)),
        )


@dataclass(frozen=True, eq=False)
class RawArray:
    """A checked array, not yet matched to an analysis."""

    origin: str
    values: np.ndarray | ArrayFile
    axes: list[RawTable]

    def tidy(self, schema: Schema) -> ArrayTable:
        names, positions, parts = zip(*(_tidy_axis(raw, schema) for raw in self.axes), strict=True)
        labels = {}
        for name, part in zip(names, parts, strict=True):
            if name in labels:
                raise InputError(f"{self.origin}: two of the array's axes are {name}.")
            if name is not None:
                labels[name] = part.labels[name]
        notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
        return ArrayTable(
            self.origin,
            labels,
            lines=np.zeros(0, dtype=int),
            count=np.zeros(0),
            where=parts[0].where,
            notes=notes,
            values=self.values,
            names=names,
            positions=positions,
        )


def open_array(spec: Population) -> RawArray:
    """Check the array that `count` names, and load it if it is small."""
    path = os.fspath(spec.data)
    for key in _FOR_TEXT:
        if getattr(spec, key):
            raise InputError(f"{path}: `{key}` does not apply to an array in HDF5.")
    if spec.unknown == "redistribute" or spec.shared_exposure:
        raise InputError(f'{path}: an array takes neither unknown = "redistribute" nor `shared_exposure`.')
    with opened(path) as file:
        dataset = _dataset(file, path, spec.count)
        scales = dict(_scale(dataset, axis, path) for axis in range(dataset.ndim))
        if len(scales) < dataset.ndim:
            raise InputError(f"{path}: two axes of {dataset.name!r} have the same name.")
        values, sums = _survey(dataset, scales, path)
    return RawArray(path, values, _axis_tables(spec, scales, sums))


def _dataset(file: Any, path: str, name: object) -> Any:
    import h5py

    dataset = file.get(name) if isinstance(name, str) and name else None
    if not isinstance(dataset, h5py.Dataset):
        arrays: list[str] = []
        file.visititems(lambda own, item: arrays.append(own) if getattr(item, "is_scale", True) is False else None)
        cause = (
            f"there is no dataset {name!r}" if isinstance(name, str) else "name the population's dataset with `count`"
        )
        raise InputError(f"{path}: {cause}.{suggest(name if isinstance(name, str) else '', arrays)}")
    if dataset.dtype.kind not in "iuf" or not dataset.shape or not dataset.size:
        raise InputError(f"{path}: dataset {name!r} must be an array of numbers, with at least one cell.")
    return dataset


def _scale(dataset: Any, axis: int, path: str) -> tuple[str, np.ndarray]:
    """An axis's name and labels."""
    import h5py

    dimension, place = dataset.dims[axis], f"{path}: axis {axis} of {dataset.name.lstrip('/')!r}"
    scale = dimension[0] if len(dimension) else None
    if scale is None or np.bytes_(scale.attrs.get("NAME", b"")).startswith(_UNLABELLED):
        raise InputError(
            f"{place} has no labels. Attach a dimension scale to every axis (h5py's make_scale and attach_scale), or "
            "write the file from xarray with a coordinate for every dimension."
        )
    if scale.shape != (dataset.shape[axis],):
        raise InputError(f"{place} has {dataset.shape[axis]:,} positions, but its labels have the shape {scale.shape}.")
    name = dimension.label or scale.name.rpartition("/")[2]
    if " since " in str(scale.attrs.get("units", "")):
        raise InputError(f"{place} ({name}) holds dates. Label it with years or bands, such as 2020 or 2020-2024.")
    if h5py.check_string_dtype(scale.dtype):
        try:
            return name, scale.asstr("utf-8")[()]
        except UnicodeDecodeError:
            raise InputError(f"{place} ({name}) has labels that are not UTF-8 text.") from None
    if scale.dtype.kind not in "iufb":
        raise InputError(f"{place} ({name}) has labels that are neither text nor numbers.")
    labels = scale[()] if scale.dtype.kind == "b" else values_of(scale)
    if np.isnan(labels).any():
        raise InputError(f"{place} ({name}) has a missing label, at position {np.argmax(np.isnan(labels))}.")
    return name, labels.astype(labels.dtype.newbyteorder("="))


def _survey(dataset: Any, scales: dict[str, np.ndarray], path: str) -> tuple[np.ndarray | ArrayFile, list[np.ndarray]]:
    """The one pass: refuse what is no population, and give the array and its sums along each axis."""
    shape = dataset.shape
    axis, step = slab_plan(shape, dataset.chunks)
    stored = ArrayFile(path, dataset.name, shape, axis, step, np.zeros(shape[axis], dtype=np.uint32))
    loaded = None
    sums = [np.zeros(length) for length in shape]
    for span in stored.spans:
        progress.report(f"checking the population: {span.start / shape[axis]:.0%}")
        block = values_of(dataset, cut(axis, span))
        if not (block.min() >= 0 and block.max() < np.inf):
            index = np.array(np.unravel_index(np.argmax(~(block >= 0) | np.isinf(block)), block.shape))
            value = block[tuple(index)]
            index[axis] += span.start
            cell = ", ".join(f"{name} = {str(own[i])!r}" for (name, own), i in zip(scales.items(), index, strict=True))
            missing = f"missing ({dataset[tuple(index)]:g}: NaN, a fill value, or outside the valid range)"
            cause = f"negative ({value:g})" if value < 0 else "infinite" if value == np.inf else missing
            raise InputError(
                f"{path}, dataset {dataset.name.lstrip('/')!r}: the population at {cell} is {cause}. Every cell needs "
                "a number; write 0 for an empty one."
            )
        if dataset.size > array_file.LOADED_CELLS:
            stored.sums[span] = checksums(block, axis)
        else:
            loaded = np.empty(shape, block.dtype) if loaded is None else loaded
            loaded[cut(axis, span)] = block
        rest = block
        for i, length in enumerate(block.shape):
            rest = rest.reshape(length, math.prod(block.shape[i + 1 :]))
            sums[i][span if i == axis else slice(None)] += rest.sum(axis=1, dtype=float)
            rest = rest.sum(axis=0, dtype=float)
    return stored if loaded is None else loaded, sums


def _axis_tables(spec: Population, scales: dict[str, np.ndarray], sums: list[np.ndarray]) -> list[RawTable]:
    """Each axis as a table, with the keys that name it. The first also gets those that name no axis."""
    import pandas as pd

    from tablecombine.tables.read import open_table

    path, axis_of = os.fspath(spec.data), {fold_header(name): axis for axis, name in enumerate(scales)}
    for header in spec.columns.values():
        if fold_header(header) not in axis_of:
            raise InputError(f"{path}: there is no axis {header!r}, which `columns` names.{suggest(header, scales)}")
    tables = []
    for axis, (name, labels) in enumerate(scales.items()):
        keys: dict[str, Any] = {
            key: {
                k: v
                for k, v in getattr(spec, key).items()
                if axis_of.get(fold_header(spec.columns.get(k, k)), 0) == axis
            }
            for key in ("columns", *_BY_AXIS)
        }
        own = replace(spec, data=pd.DataFrame({name: labels, _SUM: sums[axis]}), count=_SUM, format="plain", **keys)
        tables.append(open_table(own, f"{path}, axis {name!r}"))
    return tables


def _tidy_axis(raw: RawTable, schema: Schema) -> tuple[str | None, np.ndarray, Table]:
    """An axis's dimension, the level at each position, and the table of its levels."""
    from tablecombine.tables.read import tidy
    from tablecombine.tables.tidy.select_rows import labelled

    header = raw.label_headers()[0]
    name = next((name for name in schema if raw.provides(name)), None)
    own = name or header
    if name is None:
        schema = {**schema, header: Field(interval=bool(raw.looks_like_bands(header)))}
        raw = replace(raw, spec=replace(raw.spec, unknown="keep"))
    table = tidy(raw, schema)
    chosen, axes, _ = labelled(raw, schema, [])
    kept = table.labels[own].levels if own in table.labels else axes[own].levels
    code = {level: i for i, level in enumerate(kept)}
    positions = np.full(len(raw.lines), -1, dtype=np.intp)
    levels = np.array([code.get(level, -1) for level in axes[own].levels])[axes[own].codes]
    positions[np.asarray(chosen.lines) - raw.lines[0]] = levels
    sums = np.bincount(positions + 1, raw.columns[_SUM].numbers(), len(kept) + 1)[1:]
    if not np.allclose(sums[table.labels[own].codes] if own in table.labels else sums, table.count, rtol=1e-9, atol=0):
        raise InputError(f"{raw.origin}: its labels repeat or overlap. Give each position a label of its own.")
    if name in table.labels:
        return name, positions, replace(table, labels={own: Labels(np.arange(len(kept)), kept, header)})
    if len(kept) > 1:
        table = replace(table, notes=(*table.notes, f"Summed over axis {header!r}, which is not a dimension."))
    return None, np.minimum(positions, 0), table
