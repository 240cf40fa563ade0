"""Open a user's table, and tidy it against an analysis."""

import os

from tablecombine.errors import InputError
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.table import Schema
from tablecombine.tables.files import decoding as storage
from tablecombine.tables.files.delimited import read_delimited
from tablecombine.tables.files.find_table import Sheet
from tablecombine.tables.files.frames import read_frame, read_parquet
from tablecombine.tables.publishers import eurostat, hmd, wonder
from tablecombine.tables.shape.headings import infer_shape
from tablecombine.tables.shape.reshape import long_table, wide_table
from tablecombine.tables.shape.stacked import split_stacked
from tablecombine.tables.tidy.lookups import tidy_lookup
from tablecombine.tables.tidy.pipeline import tidy

__all__ = ["RawTable", "open_table", "split_stacked", "tidy", "tidy_lookup"]

_FORMATS = {"wonder": wonder, "hmd": hmd, "eurostat": eurostat}


def open_table(spec: TableSpec, name: str, schema: Schema | None = None) -> RawTable:
    """Read a file or frame. `name` stands for a frame in messages. `schema` lets headings be matched to dimensions."""
    return shape_table(open_grid(spec, name), spec, schema)


def open_grid(spec: TableSpec, name: str) -> Sheet:
    """A table's cells. The kind of file is told from its contents, not its name."""
    if not isinstance(spec.data, str | os.PathLike):
        return read_frame(spec.data, name)
    path = os.fspath(spec.data)
    try:
        start = storage.first_bytes(path)
        if start.startswith(b"PAR1"):
            return read_parquet(path)
        if start.startswith(b"PK\x03\x04") and storage.is_workbook(path):
            from tablecombine.tables.files.workbook import read_workbook

            return read_workbook(path, spec)
        if spec.sheet is not None:
            raise InputError(f"{path}: `sheet` is for workbooks, and this is not one.")
        data, notes = storage.read_text(path, start, spec.encoding)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None
    grid = read_delimited(path, data, spec)
    grid.notes[:0] = notes
    return grid


def shape_table(grid: Sheet, spec: TableSpec, schema: Schema | None = None) -> RawTable:
    if not grid.header.filled():
        raise InputError(f"{grid.origin}: its columns have no names.")
    for name, module in _FORMATS.items():
        if spec.format == name or (spec.format is None and not spec.across and module.recognise(grid)):
            raw: RawTable = module.read(grid, spec)
            break
    else:
        if schema:
            grid, spec = infer_shape(grid, spec, schema)
        raw = wide_table(grid, spec) if spec.across else long_table(grid, spec)
    if not len(raw.lines) or not raw.columns:
        raise InputError(f"{raw.origin}: the table is empty.")
    return raw
