"""Open a user's table, and tidy it against an analysis."""

import csv
import os

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables import limits
from tablecombine.tables.columns import Column, encode, from_arrow, from_series
from tablecombine.tables.lookups import tidy_lookup
from tablecombine.tables.raw import RawTable, consecutive
from tablecombine.tables.spec import TableSpec
from tablecombine.tables.tidying import tidy
from tablecombine.tables.words import as_text

__all__ = ["RawTable", "open_table", "tidy", "tidy_lookup"]


def open_table(spec: TableSpec, name: str) -> RawTable:
    """Read a file or frame. `name` stands for a frame in messages."""
    if not isinstance(spec.data, str | os.PathLike):
        frame = spec.data
        columns = {as_text(header): from_series(frame[header]) for header in frame.columns}
        raw = RawTable(name, spec, columns, consecutive(1, len(frame)), typed=True)
    elif not os.path.isfile(path := os.fspath(spec.data)):
        raise InputError(f"{path}: there is no such file.")
    elif path.endswith(".parquet"):
        import pyarrow.parquet as pq

        file = pq.ParquetFile(path, read_dictionary=pq.read_schema(path).names)
        columns = {h: from_arrow(lambda h=h: file.read([h]).column(0)) for h in file.schema_arrow.names}
        raw = RawTable(path, spec, columns, consecutive(1, file.metadata.num_rows), typed=True)
    else:
        with open(path, encoding="utf-8-sig", newline="") as text:
            head, *body = [*csv.reader(text)] or [[]]
        columns = {h: Column.of(encode(cells)) for h, cells in zip(head, zip(*body))}
        raw = RawTable(path, spec, columns, np.arange(2, len(body) + 2), separator=",")
    if not len(raw.lines):
        raise InputError(f"{raw.origin}: the table is empty.")
    return raw
