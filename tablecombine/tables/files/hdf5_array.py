"""An array in an HDF5 file, read in slabs. The file is open only while a slab is being read."""

from __future__ import annotations

import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from tablecombine.errors import InputError
from tablecombine.tables.core.packing import PACKING, unpack

SLAB_CELLS = 4_000_000
LOADED_CELLS = 30_000_000  # an array up to this size is simply held in memory


def is_hdf5(data: object) -> bool:
    """Whether this is the path of an HDF5 file, judged without importing h5py. A user block may come first."""
    if not isinstance(data, str | os.PathLike) or not os.path.isfile(data):
        return False
    try:
        with open(data, "rb") as file:
            for start in (0, *(1 << power for power in range(9, os.path.getsize(data).bit_length()))):
                file.seek(start)
                if file.read(8) == b"\x89HDF\r\n\x1a\n":
                    return True
    except OSError:
        pass
    return False


def values_of(dataset: Any, index: Any = ()) -> np.ndarray:
    """Part of a dataset, unpacked, with NaN where it has no data."""
    netcdf = "_NCProperties" in dataset.file.attrs or any(key.startswith("_Netcdf4") for key in dataset.attrs)
    return unpack(dataset[index], dataset.attrs, netcdf, f"{dataset.file.filename}, dataset {dataset.name[1:]!r}")


@contextmanager
def opened(path: str) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError, RuntimeError) as error:
        raise InputError(
            f"{path}: this HDF5 file cannot be read. It may be damaged, or open in another program ({error})."
        ) from None


def slab_plan(shape: tuple[int, ...], chunks: tuple[int, ...] | None = None) -> tuple[int, int]:
    """The axis to cut, and the positions in a slab: the first axis that gives small slabs made of whole chunks."""
    cells, units = math.prod(shape), chunks or (1,) * len(shape)
    thinnest = [cells // length * min(unit, length) for length, unit in zip(shape, units, strict=True)]
    fitting = [axis for axis, least in enumerate(thinnest) if least <= SLAB_CELLS]
    axis = fitting[0] if fitting else int(np.argmin(thinnest))
    if chunks and thinnest[axis] > 4 * SLAB_CELLS:
        return slab_plan(shape)
    return axis, units[axis] * max(1, SLAB_CELLS // thinnest[axis])


def checksums(block: np.ndarray, axis: int) -> np.ndarray:
    """The CRC-32 of the values at each position of an axis."""
    parts = np.moveaxis(block, axis, 0)
    return np.array([zlib.crc32(np.ascontiguousarray(part).data) for part in parts], dtype=np.uint32)


def cut(axis: int, span: slice) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, span)


class ArrayFile:
    """A dataset, cut along `axis`, that must still have the `sums` it had when it was checked.

    A slab is compared with them when it is first read, and again whenever the file has been written to since.
    """

    def __init__(self, path: str, name: str, shape: tuple[int, ...], axis: int, step: int, sums: np.ndarray) -> None:
        self.path, self.name, self.shape = os.path.abspath(path), name, tuple(shape)
        self.axis, self.step, self.sums = axis, step, sums
        self._checked: dict[int, tuple[int, ...]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return ArrayFile, (self.path, self.name, self.shape, self.axis, self.step, self.sums)

    @property
    def spans(self) -> list[slice]:
        length = self.shape[self.axis]
        return [slice(start, min(start + self.step, length)) for start in range(0, length, self.step)]

    def read(self, span: slice) -> np.ndarray:
        """One of the `spans`."""
        if not os.path.isfile(self.path):
            raise InputError(f"{self.path}: the file is not there, and the population is read from it as it is needed.")
        with opened(self.path) as file:
            dataset = file.get(self.name)
            same = getattr(dataset, "shape", None) == self.shape
            block = np.zeros(0)
            if same:  # it had no missing values, and the checksums say that it still has none
                packed = any(key in dataset.attrs for key in (*PACKING, "_Unsigned"))
                block = values_of(dataset, cut(self.axis, span)) if packed else dataset[cut(self.axis, span)]
            status = os.stat(self.path)
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        if not same or self._checked.get(span.start) != stamp:
            if not same or not np.array_equal(checksums(block, self.axis), self.sums[span]):
                raise InputError(
                    f"{self.path}: the population in {self.name!r} is damaged, or has changed since it was first read."
                )
            self._checked[span.start] = stamp
        return block
