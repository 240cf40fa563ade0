"""Frames and Parquet files, whose columns already have names and types."""

from functools import partial
from typing import Any

from tablecombine.errors import InputError
from tablecombine.prefetch import read_ahead
from tablecombine.tables.core import limits
from tablecombine.tables.core.coded_column import from_arrow, from_series
from tablecombine.tables.core.foreign import as_frame
from tablecombine.tables.core.raw import consecutive
from tablecombine.tables.core.words import as_text
from tablecombine.tables.files.find_table import Row, Sheet

_READERS = 2  # threads that decode row groups ahead


def read_frame(frame: Any, name: str) -> Sheet:
    """A frame's named index levels are columns too. Rows are numbered from 1."""
    frame = as_frame(frame)
    if frame.ndim == 1:
        frame = frame.to_frame()
    _check_size(name, len(frame), frame.shape[1])
    depth = frame.columns.nlevels
    named = [i for i, level in enumerate(frame.index.names) if level is not None and level not in list(frame.columns)]
    columns = [from_series(frame.index.get_level_values(i).to_series()) for i in named]
    columns += [from_series(series) for _, series in frame.items()]
    headers = []
    for level in range(depth):
        stub = [as_text(frame.index.names[i]) if level == depth - 1 else "" for i in named]
        headers.append(Row(level - depth + 1, [*stub, *map(as_text, frame.columns.get_level_values(level))]))
    return Sheet(name, headers[-1], columns, consecutive(1, len(frame)), headers[:-1], typed=True)


def read_parquet(path: str) -> Sheet:
    """Columns are read one at a time, when they are needed."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    def damaged(error: Exception) -> InputError:
        return InputError(f"{path}: this Parquet file cannot be read, and may be incomplete ({error}).")

    try:
        schema, metadata = pq.read_schema(path), pq.read_metadata(path)
    except (pa.ArrowException, OSError) as error:
        raise damaged(error) from None
    count = metadata.num_rows
    names = [f.name for f in schema if not f.name.startswith("__index_level_") and not pa.types.is_nested(f.type)]
    _check_size(path, count, len(names))

    def load(name: str) -> Any:
        def read(group: int) -> Any:
            with pq.ParquetFile(path, metadata=metadata, read_dictionary=[name]) as file:
                return file.read_row_group(group, [name], use_threads=False).column(0).chunks

        try:
            for chunks in read_ahead(read, range(metadata.num_row_groups), _READERS):
                yield from chunks
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from None

    columns = [from_arrow(partial(load, name), schema.field(schema.names.index(name)).type, count) for name in names]
    return Sheet(path, Row(0, names), columns, consecutive(1, count), typed=True)


def _check_size(origin: str, rows: int, columns: int) -> None:
    if not rows or not columns:
        raise InputError(f"{origin}: the table is empty.")
    if rows > limits.ROWS or columns > limits.COLUMNS:
        raise InputError(
            f"{origin}: it has {rows:,} rows and {columns:,} columns. "
            f"The limits are {limits.ROWS:,} and {limits.COLUMNS:,}."
        )
