"""Write a frame of results as CSV, Parquet or HDF5."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.errors import InputError
from tablecombine.store.atomic import replacing

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]*[-+]?[\d.]*$)")
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_TENS = np.array([float(10**power) for power in range(300)])
_ROWS_AT_ONCE = 32_768


def as_plain_text(label: object) -> object:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def to_csv(frame: pd.DataFrame) -> str:
    """Booleans are `true` or `false`, numbers have twelve digits, and a missing one is empty."""
    return b"".join(_csv_pieces(frame)).decode()


def _csv_pieces(frame: pd.DataFrame) -> Iterator[bytes]:
    """Whole lines. Arrow makes the text, because formatting a million numbers one by one takes seconds."""
    import pyarrow as pa
    import pyarrow.compute as pc

    yield (",".join(map(_field, frame.columns)) + "\n").encode()
    columns = [_texts(column) for _, column in frame.items()]
    for start in range(0, len(frame) if columns else 0, _ROWS_AT_ONCE):
        fields = [
            own(slice(start, start + _ROWS_AT_ONCE)).fill_null("" if len(columns) > 1 else '""') for own in columns
        ]
        lines = pc.binary_join_element_wise(*fields, ",")
        yield pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer().to_pybytes() + b"\n"


def _texts(column: pd.Series) -> Callable[[slice], Any]:
    """What gives some rows of a column as Arrow strings."""
    import pyarrow as pa

    if column.dtype.kind == "f":
        values = column.to_numpy(float, na_value=np.nan)
        return lambda rows: _numbers(values[rows])
    if column.dtype.kind in "biu":
        return lambda rows: pa.array(column.iloc[rows]).cast(pa.string())
    codes, labels = pd.factorize(column)
    fields = pa.array([_field(label) or None for label in labels], pa.string())
    return lambda rows: fields.take(pa.array(codes[rows], mask=codes[rows] < 0))


def _field(label: object) -> str:
    text = str(as_plain_text(label))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _numbers(values: np.ndarray) -> Any:
    """As "%.12g" gives them, but that a near tie in the last digit may go the other way."""
    import pyarrow as pa
    import pyarrow.compute as pc

    size = np.abs(values)
    usual = (size > 1e-280) & (size < 1e9)
    power = np.floor(np.log10(np.where(usual, size, 1.0)) + 2e-13).astype(np.intp)
    digits = np.rint(np.where(usual, values, 0.0) * _TENS[11 - power])
    small = power < -4
    texts = pa.array(digits / _TENS[np.where(small, 11, 11 - power)], mask=np.isnan(values)).cast(pa.string())
    if small.any():
        endings = pa.array(["", *(f"e-{i:02}" for i in range(1, 1 - power.min()))])
        texts = pc.binary_join_element_wise(texts, endings.take(-power * small), "")
    if (rare := ~usual & ((size > 0) | np.signbit(values)) & ~np.isnan(values)).any():
        texts = pc.replace_with_mask(texts, pa.array(rare), pa.array([f"{value:.12g}" for value in values[rare]]))
    return texts


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str] | None = None) -> None:
    """To standard output as CSV, or to a file in the format that its name ends in."""
    if path is None:
        sys.stdout.writelines(piece.decode() for piece in _csv_pieces(frame))
        return
    ending = Path(path).suffix.lower()
    if ending not in (".csv", ".parquet", ".h5", ".hdf5"):
        raise InputError(f"{os.fspath(path)}: the name must end in .csv, .parquet or .h5.")
    with replacing(path) as scratch:
        if ending == ".csv":
            with scratch.open("wb") as file:
                file.writelines(_csv_pieces(frame))
        elif ending == ".parquet":
            frame.to_parquet(scratch, index=False)
        else:
            _to_hdf5(frame, scratch)


def _to_hdf5(frame: pd.DataFrame, path: Path) -> None:
    """One dataset a column, in order."""
    import h5py

    with h5py.File(path, "w", track_order=True) as file:
        for name in frame:
            column, key = frame[name], str(name).replace("/", "∕")
            if column.dtype.kind in "biuf":
                file[key] = column.to_numpy()
            else:
                file.create_dataset(key, data=column.fillna("").astype(str).to_numpy(object), dtype=h5py.string_dtype())
