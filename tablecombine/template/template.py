"""The template: every dimension at the finest resolution that any table has, and what lookups add to it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import Axes, Axis, full_axis, ordered
from tablecombine.errors import InputError, suggest
from tablecombine.tables.core.bands import band_limits, is_band


@dataclass(frozen=True, eq=False)
class Attribute:
    """Something that labels cells: a dimension itself, or a lookup's grouping or covariate."""

    name: str
    levels: tuple[str, ...]
    axes: Axes
    codes: np.ndarray  # the level of each cell of `axes`
    values: np.ndarray | None = None  # a covariate's number for each level
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    limits: np.ndarray | None = None  # an interval dimension's [low, high) for each level

    @cached_property
    def _position(self) -> dict[str, int]:
        return {level: i for i, level in enumerate(self.levels)}

    def members(self, label: str) -> np.ndarray:
        """The levels that a label stands for: itself, a group's members, or those inside a band."""
        if label in self.groups and label not in self._position:
            return np.unique(np.concatenate([self._plain(member) for member in self.groups[label]]))
        return self._plain(label)

    def _plain(self, label: str) -> np.ndarray:
        if label in self._position:
            return np.array([self._position[label]])
        if self.limits is None or not is_band(label):
            return np.zeros(0, dtype=np.intp)
        low, high = band_limits(label)
        return np.flatnonzero((self.limits[:, 0] >= low) & (self.limits[:, 1] <= high))

    def membership(self, labels: Sequence[str]) -> sparse.csr_array:
        """Labels × levels. A label that is not in the template has an empty row."""
        position = self._position
        found = [(position[label],) if label in position else self.members(label).tolist() for label in labels]
        starts = np.append(0, np.cumsum(list(map(len, found))))
        entries = np.ones(starts[-1], dtype=np.int64), np.fromiter(chain.from_iterable(found), np.intp), starts
        return sparse.csr_array(entries, shape=(len(labels), len(self.levels)))

    def chosen(self, labels: Sequence[str], place: str) -> np.ndarray:
        """A mask of the levels that a user's labels stand for. Each must be made of whole levels."""
        mask = np.zeros(len(self.levels), dtype=bool)
        for label in labels:
            members = self.members(label)
            if self.limits is not None and label not in self.groups and is_band(label):
                low, high = band_limits(label)
                cut = (self.limits[:, 0] < high) & (self.limits[:, 1] > low)
                cut[members] = False
                if cut.any():
                    raise InputError(
                        f"{place}: {self.name} = {label!r} cuts the band {self.levels[cut.argmax()]!r}, which no table "
                        f'splits. Use whole bands, or declare {self.name} = {{ type = "interval", step = 1 }}.'
                    )
            if not len(members):
                options = [*self.levels, *self.groups]
                raise InputError(f"{place}: {label!r} is not a level of {self.name}.{suggest(label, options)}")
            mask[members] = True
        return mask


@dataclass(frozen=True, eq=False)
class Dimension:
    name: str
    levels: tuple[str, ...]
    limits: np.ndarray | None = None  # levels × 2: [low, high), for an interval dimension
    open_width: float | None = None  # if the last level is open
    open_assumed: bool = False  # whether that width is the default
    listed: bool = False  # whether the user listed the levels, so that their order owes nothing to a file's rows
    divides_events: bool = False  # whether the levels share one population, so that rates add over them

    @cached_property
    def axis(self) -> Axis:
        return full_axis(self.name, len(self.levels))

    @cached_property
    def widths(self) -> np.ndarray:
        if self.limits is None:
            return np.ones(len(self.levels))
        return np.where(np.isinf(self.limits[:, 1]), self.open_width or 0.0, self.limits[:, 1] - self.limits[:, 0])

    @property
    def scores(self) -> np.ndarray | None:
        """The bands' midpoints."""
        return None if self.limits is None else self.limits[:, 0] + self.widths / 2

    def attribute(self, groups: Mapping[str, tuple[str, ...]]) -> Attribute:
        codes = np.arange(len(self.levels))
        return Attribute(self.name, self.levels, ordered([self.axis]), codes, groups=groups, limits=self.limits)


@dataclass(frozen=True, eq=False)
class Template:
    """Cells are numbered in lexicographic order of `dimensions`, the last moving fastest."""

    dimensions: dict[str, Dimension]
    attributes: dict[str, Attribute]
    neighbours: dict[str, sparse.csr_array] = field(default_factory=dict)  # symmetric 0/1 over an attribute's levels

    @property
    def n_cells(self) -> int:
        return math.prod(len(dimension.levels) for dimension in self.dimensions.values())

    @property
    def causes(self) -> tuple[str, ...]:
        """The dimensions that divide the events and not the people."""
        return tuple(name for name, dimension in self.dimensions.items() if dimension.divides_events)

    def attribute(self, name: str, place: str) -> Attribute:
        """The dimension, grouping or covariate that a user names."""
        if name not in self.attributes:
            raise InputError(f"{place}: {name!r} is not a dimension or a grouping.{suggest(name, self.attributes)}")
        return self.attributes[name]

    def cells_of(self, axes: Axes) -> np.ndarray:
        """For every cell of the template, in its order, the flat index of the cell of `axes` that holds it."""
        index = np.zeros([1] * len(self.dimensions), dtype=np.intp)
        for axis in axes:
            index = index * axis.size + axis.codes.reshape([-1 if name == axis.dim else 1 for name in self.dimensions])
        return np.broadcast_to(index, [len(d.levels) for d in self.dimensions.values()]).ravel()
