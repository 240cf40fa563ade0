"""The coefficients of a fit in progress, in a small JSON file, with fingerprints of its data and its model."""

from __future__ import annotations

import hashlib
import json
import os
from typing import Any

import numpy as np

from tablecombine.errors import InputError
from tablecombine.model.model import Model
from tablecombine.store.atomic import replacing
from tablecombine.store.hdf5_tree import Branch
from tablecombine.store.stored_inputs import inputs_tree
from tablecombine.tables.files.hdf5_array import ArrayFile

FORMAT, VERSION = "tablecombine checkpoint", 1
_OPENING = json.dumps({"format": FORMAT})[:-1].encode()
_INCIDENTAL = ("origin", "notes", "column", "lines", "first_line", "rows")  # they change when a file is moved


class Checkpoint:
    """`beta` is where an earlier run had got to, or None. Opening refuses any file that is not this fit's."""

    def __init__(self, path: str | os.PathLike[str], model: Model) -> None:
        if not isinstance(path, str | os.PathLike) or not os.path.basename(path):
            raise InputError(f"The checkpoint must be a file's path, not {path!r}.")
        self.path = os.fspath(path)
        described = [model.design.columns, model.coding, model.dispersion, list(model.priors)]
        terms = [[term.name for term in model.design.terms], list(model.design.penalties)]
        if model.joint:
            described += ["joint", str(model.formula.auto)]
        self._open_ended = model.joint  # its sizes follow its coefficients
        self._prints = {"data": fingerprint(inputs_tree(model.layout.inputs)), "model": fingerprint(described + terms)}
        self._formula = model.formula.text
        self.steps, self.beta = 0, None
        if os.path.lexists(self.path):
            self.steps, self.beta = self._read(len(model.design.columns))
        self._write(self.beta)

    def save(self, beta: np.ndarray) -> None:
        """Record one more step."""
        self.steps += 1
        self._write(beta)

    def _write(self, beta: np.ndarray | None) -> None:
        record = {"format": FORMAT, "format_version": VERSION, "formula": self._formula, **self._prints}
        record |= {"steps": self.steps, "coefficients": None if beta is None else beta.tolist()}
        with replacing(self.path) as scratch:
            scratch.write_text(json.dumps(record, allow_nan=False), encoding="utf-8")

    def _read(self, columns: int) -> tuple[int, np.ndarray | None]:
        way_out = "Delete it to start again, or name another file."
        try:
            record = json.loads(self._contents())
            if record["format_version"] > VERSION:
                raise InputError(f"{self.path}: this checkpoint is from a newer tablecombine. {way_out}")
            if record["data"] != self._prints["data"]:
                raise InputError(
                    f"{self.path}: this checkpoint is of other data: a table, or what is declared about one, has "
                    f"changed. {way_out}"
                )
            if record["model"] != self._prints["model"]:
                same = record["formula"] == self._formula
                which = "with another coding, dispersion or prior" if same else record["formula"]
                raise InputError(f"{self.path}: this checkpoint is of another model ({which}). {way_out}")
            beta = None if record["coefficients"] is None else np.array(record["coefficients"], dtype=float)
            length = max(columns, beta.size) if self._open_ended and beta is not None else columns
            if beta is None or (beta.shape == (length,) and np.isfinite(beta).all()):
                return int(record["steps"]), beta
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
            pass
        raise InputError(f"{self.path}: this checkpoint is damaged. {way_out}")

    def _contents(self) -> bytes:
        try:
            if os.path.isfile(self.path):
                with open(self.path, "rb") as file:
                    if file.read(len(_OPENING)) == _OPENING:
                        return _OPENING + file.read()
        except OSError as error:
            raise InputError(f"{self.path}: cannot be read: {error.strerror}.") from None
        raise InputError(f"{self.path}: this is not a checkpoint, and would be overwritten. Name another file.")


def fingerprint(value: Any) -> str:
    """The SHA-256 of a tree or of plain values. An array that is read in slabs enters through its checksums."""
    digest = hashlib.sha256()

    def add(item: Any) -> None:
        if isinstance(item, Branch):
            for key, inner in item.items():
                if key not in _INCIDENTAL:
                    add(key)
                    add(inner)
        elif isinstance(item, ArrayFile):
            add([item.shape, item.axis])
            add(item.sums)
        elif isinstance(item, np.ndarray):
            add([item.dtype.str, item.shape])
            digest.update(np.ascontiguousarray(item).data)
        else:
            digest.update(json.dumps(item, default=str).encode() + b"\n")

    add(value)
    return digest.hexdigest()
