"""Nested dictionaries in HDF5: arrays become datasets, dictionaries groups, and the rest one JSON text a group."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

Tree = dict[str, Any]
_PLAIN = "values"


def write_tree(group: Any, tree: Tree) -> None:
    plain = {}
    for key, value in tree.items():
        if isinstance(value, np.ndarray):
            group.create_dataset(key, data=value, fletcher32=value.size > 0, chunks=_chunks(value))
        elif isinstance(value, Branch):
            write_tree(group.create_group(key), value)
        else:
            plain[key] = value
    if plain:
        text = np.frombuffer(json.dumps(plain, allow_nan=False).encode(), dtype=np.uint8)
        group.create_dataset(_PLAIN, data=text, fletcher32=True)


def _chunks(value: np.ndarray) -> tuple[int, ...] | None:
    if not value.size:
        return None
    return (max(1, min(len(value), 500_000 * len(value) // value.size)), *value.shape[1:])


def read_tree(group: Any) -> Tree:
    tree: Tree = {}
    for key, item in group.items():
        if key == _PLAIN:
            tree.update(json.loads(item[()].tobytes()))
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
