"""Write a frame of results as CSV, Parquet or HDF5."""

from __future__ import annotations

import os
import sys
from pathlib import Path

import pandas as pd

from tablecombine.errors import InputError
from tablecombine.store.atomic import replacing
from tablecombine.store.csv_text import csv_pieces


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str] | None = None) -> None:
    """To standard output as CSV, or to a file in the format that its name ends in."""
    if path is None:
        sys.stdout.writelines(piece.decode() for piece in csv_pieces(frame))
        return
    ending = Path(path).suffix.lower()
    if ending not in (".csv", ".parquet", ".h5", ".hdf5"):
        raise InputError(f"{os.fspath(path)}: the name must end in .csv, .parquet or .h5.")
    with replacing(path) as scratch:
        if ending == ".csv":
            with scratch.open("wb") as file:
                file.writelines(csv_pieces(frame))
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
