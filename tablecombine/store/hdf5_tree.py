"""Nested dictionaries in HDF5: arrays become datasets, dictionaries groups, and the rest one JSON text a group.

An `ArrayFile` is copied slab by slab, and comes back as an `ArrayFile` on the copy.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from tablecombine.tables.files.hdf5_array import ArrayFile, cut

Tree = dict[str, Any]
_PLAIN = "values"


def write_tree(group: Any, tree: Tree) -> None:
    plain = {}
    for key, value in tree.items():
        if isinstance(value, np.ndarray):
            group.create_dataset(key, data=value, fletcher32=value.size > 0, chunks=_chunks(value))
        elif isinstance(value, ArrayFile):
            _copy_slabs(group.create_group(key), value)
        elif isinstance(value, Branch):
            write_tree(group.create_group(key), value)
        else:
            plain[key] = value
    if plain:
        text = np.frombuffer(json.dumps(plain, allow_nan=False).encode(), dtype=np.uint8)
        group.create_dataset(_PLAIN, data=text, fletcher32=True)


def _copy_slabs(group: Any, array: ArrayFile) -> None:
    group.attrs["slab_axis"], group.attrs["slab_step"] = array.axis, array.step
    group.create_dataset("checksums", data=array.sums, fletcher32=True)
    for span in array.spans:
        block = array.read(span)
        group.require_dataset("cells", array.shape, block.dtype)[cut(array.axis, span)] = block


def _in_slabs(group: Any) -> ArrayFile:
    cells, axis, step = group["cells"], int(group.attrs["slab_axis"]), int(group.attrs["slab_step"])
    if not 0 <= axis < cells.ndim or step < 1:
        raise ValueError("the population's slabs are not described")
    return ArrayFile(group.file.filename, cells.name, cells.shape, axis, step, group["checksums"][()])


def _chunks(value: np.ndarray) -> tuple[int, ...] | None:
    if not value.size:
        return None
    return (max(1, min(len(value), 500_000 * len(value) // value.size)), *value.shape[1:])


def read_tree(group: Any) -> Tree:
    tree: Tree = {}
    for key, item in group.items():
        if key == _PLAIN:
            tree.update(json.loads(item[()].tobytes()))
        elif "slab_axis" in item.attrs:
            tree[key] = _in_slabs(item)
        else:
            tree[key] = read_tree(item) if hasattr(item, "items") else item[()]
    return tree


class Branch(dict[str, Any]):
    """A dictionary that is stored as a group of its own, not as JSON."""

    @staticmethod
    def listing(items: Any) -> Branch:
        """Items under the names 0, 1, 2, …"""
        return Branch({str(i): item for i, item in enumerate(items)})


def listed(tree: Tree) -> list[Any]:
    """The inverse of `Branch.listing`."""
    return [tree[str(i)] for i in range(len(tree))]
