"""Write a frame of results as CSV, Parquet or HDF5."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

import pandas as pd

from tablecombine.errors import InputError
from tablecombine.store.atomic import replacing

_FORMULA = re.compile(r"[=@\t\r]|[-+](?![\d.]*[-+]?[\d.]*$)")


def as_plain_text(label: object) -> object:
    """A label that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{label}" if isinstance(label, str) and _FORMULA.match(label) else label


def to_csv(frame: pd.DataFrame) -> str:
    """Booleans are `true` or `false`, and a missing number is empty."""
    shown = frame.copy()
    for name in frame:
        if frame[name].dtype.kind == "b":
            shown[name] = frame[name].map({True: "true", False: "false"})
        elif frame[name].dtype.kind not in "iuf":
            shown[name] = frame[name].map({label: as_plain_text(label) for label in frame[name].dropna().unique()})
    return str(shown.rename(columns=as_plain_text).to_csv(index=False, lineterminator="\n", float_format="%.12g"))


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str] | None = None) -> None:
    """To standard output as CSV, or to a file in the format that its name ends in."""
    if path is None:
        sys.stdout.write(to_csv(frame))
        return
    ending = Path(path).suffix.lower()
    if ending not in (".csv", ".parquet", ".h5", ".hdf5"):
        raise InputError(f"{os.fspath(path)}: the name must end in .csv, .parquet or .h5.")
    with replacing(path) as scratch:
        if ending == ".csv":
            scratch.write_text(to_csv(frame), encoding="utf-8")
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
