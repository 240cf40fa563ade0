"""Write an analysis's matrices as Matrix Market files, with their labels as CSV."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from tablecombine.model.matrices import Matrices
from tablecombine.store.atomic import replacing
from tablecombine.store.write_frame import write_frame


def write_matrices(matrices: Matrices, folder: str | os.PathLike[str], inverse: bool = True) -> list[str]:
    """Gives a line about each file. Nothing is written unless every matrix could be built."""
    from scipy.io import mmwrite

    arrays = {
        "W": (matrices.W, "rows x cells"),
        "Z": (matrices.Z, "totals x rows"),
        "X": (matrices.X, "cells x columns"),
    }
    if inverse:
        arrays["X_inverse"] = (matrices.X_inverse, "columns x cells")
    labels = {
        "cells": pd.concat(
            [matrices.cells, pd.DataFrame({"weight": matrices.weights, "offset": matrices.offset})], axis=1
        ),
        "rows": matrices.rows,
        "totals": matrices.totals,
        "columns": pd.DataFrame({"name": matrices.columns}),
    }
    target, lines = Path(folder), []
    target.mkdir(parents=True, exist_ok=True)
    for name, (array, meaning) in arrays.items():
        with replacing(target / f"{name}.mtx") as scratch:
            mmwrite(scratch, array, comment=f" {meaning}", symmetry="general")
        lines.append(f"{target / name}.mtx: {meaning}, {array.shape[0]:,} x {array.shape[1]:,}, {array.nnz:,} entries")
    for name, frame in labels.items():
        write_frame(frame.loc[:, ~frame.columns.duplicated()], target / f"{name}.csv")
        lines.append(f"{target / name}.csv: {len(frame):,} labels")
    return lines
