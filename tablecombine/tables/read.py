"""Open a user's table, and tidy it against an analysis."""

import gc
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tablecombine.errors import InputError
from tablecombine.tables.core.raw import RawTable
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.core.table import Schema
from tablecombine.tables.files import decoding
from tablecombine.tables.files.delimited import read_delimited
from tablecombine.tables.files.find_table import Row, Sheet, find_grid
from tablecombine.tables.files.frames import read_frame, read_parquet
from tablecombine.tables.publishers import eurostat, hmd, wonder
from tablecombine.tables.shape.headings import infer_shape
from tablecombine.tables.shape.reshape import long_table, wide_table
from tablecombine.tables.shape.stacked import split_stacked
from tablecombine.tables.tidy.lookups import tidy_lookup
from tablecombine.tables.tidy.pipeline import tidy

__all__ = ["RawTable", "open_table", "release_memory", "split_stacked", "tidy", "tidy_lookup"]

_FORMATS = {"wonder": wonder, "hmd": hmd, "eurostat": eurostat}
# How the other formats start. Their readers are imported when they are needed.
_JSON = re.compile(rb'\s*(\{\s*("[^"\n]*"\s*:|\})|\[\s*([\[{]|\]\s*\Z))|(```|//|/\*).*\n\s*\{\s*"')
_PC_AXIS = re.compile(
    rb"(?is)\s*(?:[a-z][a-z-]+ ?=.*?)?"
    rb'\b(AXIS-VERSION|CHARSET|CODEPAGE|MATRIX|SUBJECT-CODE|STUB|HEADING) ?= ?"[^\n]*[;,]'
)
_GENESIS = re.compile(rb'\s*"?(GENESIS-)?Tab(elle|le): ?\d{4}[0-9A-Z]-\d')
_FOR_GRIDS = ("range", "header", "across", "down", "separator")


def open_table(spec: TableSpec, name: str, schema: Schema | None = None) -> RawTable:
    """Read a file or frame. `name` stands for a frame in messages. `schema` lets headings be matched to dimensions."""
    return shape_table(open_grid(spec, name), spec, schema)


def release_memory() -> None:
    """Once the raw tables are gone. Arrow would keep their memory, twice a text file's size, for reads to come."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()


@contextmanager
def _no_collection() -> Iterator[None]:
    """Rows hold no cycles, and searching them for some as they pile up takes as long as reading them."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_no_collection()
def open_grid(spec: TableSpec, name: str) -> Sheet:
    """A table's cells. The kind of file is told from its contents, not its name."""
    if not isinstance(spec.data, str | os.PathLike):
        _refuse_keys(name, spec, "a frame", "range")
        return read_frame(spec.data, name)
    path = os.fspath(spec.data)
    try:
        start = decoding.first_bytes(path)
        if start.startswith(b"PAR1"):
            _refuse_keys(path, spec, "a Parquet file", "range")
            return read_parquet(path)
        if kind := decoding.workbook_kind(path):
            from tablecombine.tables.files.workbook import read_workbook

            origin, rows, notes = read_workbook(path, kind, spec)
            grid = _find(origin, rows, spec, "")
        else:
            data, notes = decoding.read_text(path, start, spec.encoding)
            grid = _read_text(path, data, spec)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from None
    grid.notes[:0] = notes
    return grid


def _read_text(path: str, data: bytes, spec: TableSpec) -> Sheet:
    if spec.format == "json-stat" or _JSON.match(data[:4000]):
        from tablecombine.tables.publishers import json_stat

        _refuse_keys(path, spec, "JSON-stat", *_FOR_GRIDS)
        return json_stat.read(path, data, spec)
    if spec.sheet is not None:
        raise InputError(f"{path}: `sheet` is for workbooks, and this is not one.")
    if spec.format == "pc-axis" or _PC_AXIS.match(data[:4000]):
        from tablecombine.tables.publishers import pc_axis

        _refuse_keys(path, spec, "PC-Axis", *_FOR_GRIDS)
        return pc_axis.read(path, data, spec)
    classic = spec.format == "genesis" or _GENESIS.match(data[:200]) or re.search(rb'\n"?_____', data[-100_000:])
    return read_delimited(path, data, spec, _find if classic else None)


def _find(origin: str, rows: list[Row], spec: TableSpec, separator: str) -> Sheet:
    from tablecombine.tables.publishers import genesis

    return (genesis.read_classic if genesis.is_classic(rows, spec) else find_grid)(origin, rows, spec, separator)


def _refuse_keys(origin: str, spec: TableSpec, kind: str, *keys: str) -> None:
    for key in keys:
        if getattr(spec, key):
            raise InputError(f"{origin}: `{key}` does not apply to {kind}.")


def shape_table(grid: Sheet, spec: TableSpec, schema: Schema | None = None) -> RawTable:
    if not (headers := grid.header.filled()):
        raise InputError(f"{grid.origin}: its columns have no names.")
    if any(header.startswith(("1_", "1 ")) for header in headers):
        from tablecombine.tables.publishers import genesis

        grid = genesis.read_flat(grid, spec) if genesis.is_flat(grid, spec) else grid
    if grid.layout.format != "plain":
        return long_table(grid, spec)
    for name, module in _FORMATS.items():
        if spec.format == name or (spec.format in (None, "json-stat") and not spec.across and module.recognise(grid)):
            raw: RawTable = module.read(grid, spec)
            break
    else:
        if schema:
            grid, spec = infer_shape(grid, spec, schema)
        raw = wide_table(grid, spec) if spec.across else long_table(grid, spec)
    if not len(raw.lines) or not raw.columns:
        raise InputError(f"{raw.origin}: the table is empty.")
    return raw
