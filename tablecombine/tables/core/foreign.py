"""Polars and Arrow frames and xarray arrays as pandas frames. No library is imported to find out what a value is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core import limits
from tablecombine.tables.core.packing import PACKING, unpack

if TYPE_CHECKING:
    import pandas as pd


def is_frame(data: object) -> bool:
    """Whether `as_frame` takes it."""
    return hasattr(type(data), "iloc") or _library(data) in ("polars", "xarray") or _is_arrow(data)


def as_frame(data: Any) -> pd.DataFrame:
    """A Polars or Arrow frame, or an xarray array or data set, as a pandas frame. Anything else is returned as it is.

    An array gives a row for each cell, with a column for each axis and coordinate, and one for each variable. An
    array with no name is called `value`.
    """
    if hasattr(type(data), "iloc") or not is_frame(data):
        return data
    if _library(data) == "xarray":
        return _from_xarray(data)
    import pyarrow as pa

    if _library(data) == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        data = (data.to_frame() if hasattr(data, "to_frame") else data).to_arrow()
    try:
        table = data if isinstance(data, pa.Table) else pa.table(data)
    except (pa.ArrowException, TypeError, ValueError):
        raise InputError(f"This {type(data).__name__} is not a table with named columns.") from None
    return pa.table([_plain(column) for column in table.columns], names=table.column_names).to_pandas()


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]


def _is_arrow(data: object) -> bool:
    return hasattr(type(data), "__arrow_c_stream__")


def _plain(column: Any) -> Any:
    """Types that pandas would refuse, or hold as objects."""
    import pyarrow as pa

    kind = column.type
    if pa.types.is_decimal(kind):
        return column.cast(pa.float64())
    if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
        return column.cast(pa.dictionary(pa.int32(), kind.value_type, kind.ordered))
    return column


def _from_xarray(array: Any) -> pd.DataFrame:
    import math

    if not hasattr(array, "to_dataframe") or not array.sizes:
        raise InputError(f"This xarray {type(array).__name__} has no labelled axes. Give a DataArray or a Dataset.")
    if (cells := math.prod(array.sizes.values())) > limits.ROWS:
        raise InputError(f"The array has {cells:,} cells, and the limit is {limits.ROWS:,}. Save it as netCDF.")
    for axis in array.sizes:
        if axis not in array.coords:
            raise InputError(f"The array's axis {axis!r} has no labels. Give it some with assign_coords.")
    if not hasattr(array, "data_vars"):
        array = array.to_dataset(name="value" if array.name is None else array.name)
    if len({frozenset(variable.dims) for variable in array.data_vars.values()}) > 1:  # the smaller would repeat
        raise InputError("The data set's variables have different axes. Give each as a table of its own.")
    frame = array.map(_decoded).to_dataframe()
    return frame.drop(columns=frame.index.names, errors="ignore").reset_index()


def _decoded(variable: Any) -> Any:
    """xarray unpacks a netCDF variable, but leaves its default fill values and what is outside its valid range."""
    values, said = variable.values, variable.encoding
    if values.dtype.kind not in "iuf":
        return variable
    place, packing = f"The array {variable.name!r}", {key: said[key] for key in PACKING if key in said}
    if not packing:
        return variable.copy(data=unpack(values, variable.attrs, "source" in said, place))
    kind = np.dtype(said.get("dtype", float))
    steps = (values - said.get("add_offset", 0)) / said.get("scale_factor", 1)
    absent = ~(np.abs(steps) < 2.0**62)
    steps = np.where(absent, 0, steps)
    stored = (steps if kind.kind == "f" else np.rint(steps).astype(np.int64)).astype(kind)
    attributes = {key: said[key] for key in ("_FillValue", "_Unsigned") if said.get(key) is not None} | variable.attrs
    return variable.copy(data=np.where(absent, np.nan, unpack(stored, attributes | packing, "source" in said, place)))
