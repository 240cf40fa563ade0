"""A table part-way through tidying, and the grouping of its rows by their labels."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import ior

import numpy as np

from tablecombine.tables.core.coded_column import CHUNK, Coded, compact, joined, look_up
from tablecombine.tables.core.table import Labels

TOTAL = "(total)"  # the label of every total, however it was written


@dataclass(frozen=True, eq=False)
class LabelColumn(Labels):
    """A label column. One that is no dimension is summed over."""

    summed: bool = False
    interval: bool = False
    unknown: frozenset[str] = frozenset()  # labels such as Not Stated
    subtotals: frozenset[str] = frozenset()  # labels that may stand for the sum of some others

    def has(self, labels: Iterable[str]) -> np.ndarray:
        """Which rows have one of these labels."""
        wanted = set(labels)
        return look_up(np.array([level in wanted for level in self.levels], bool), self.codes)

    def with_labels(self, codes: np.ndarray, levels: Sequence[str]) -> LabelColumn:
        codes, texts = compact(Coded(codes, levels))
        return replace(self, codes=codes, levels=tuple(texts))

    def take(self, rows: np.ndarray) -> LabelColumn:
        return self.with_labels(self.codes[rows], self.levels)

    def label(self, row: int) -> str:
        return self.levels[self.codes[row]]


@dataclass(frozen=True, eq=False)
class WorkingTable:
    origin: str
    axes: dict[str, LabelColumn]
    lines: np.ndarray
    count: np.ndarray
    size: np.ndarray | None = None
    bounds: np.ndarray | None = None
    pool: np.ndarray | None = None
    pool_counts: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)  # one list, shared by every step

    def __len__(self) -> int:
        return len(self.count)

    def take(self, rows: np.ndarray) -> WorkingTable:
        """Some of the rows. A pool that loses a member is dissolved."""
        pool, pool_counts = None, None
        if self.pool is not None and self.pool_counts is not None:
            slots = len(self.pool_counts) + 1
            before, after = (np.bincount(p + 1, minlength=slots)[1:] for p in (self.pool, self.pool[rows]))
            whole = (before == after) & (after > 0)
            if whole.any():
                pool = np.append(np.where(whole, np.cumsum(whole) - 1, -1), -1)[self.pool[rows]]
                pool_counts = self.pool_counts[whole]
        axes = {name: axis.take(rows) for name, axis in self.axes.items()}
        size, bounds = (None if array is None else array[rows] for array in (self.size, self.bounds))
        return WorkingTable(
            self.origin, axes, self.lines[rows], self.count[rows], size, bounds, pool, pool_counts, self.notes
        )

    def without(self, *names: str) -> WorkingTable:
        return replace(self, axes={name: axis for name, axis in self.axes.items() if name not in names})

    def group(self, *ignoring: str) -> tuple[np.ndarray, int]:
        """Number the groups of rows that agree on every other axis."""
        return group([axis for name, axis in self.axes.items() if name not in ignoring], len(self))

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest that each count can be."""
        hidden = np.isnan(self.count)
        low, high = np.where(hidden, 0.0, self.count), np.where(hidden, np.inf, self.count)
        if self.bounds is not None:
            bounded = self.suppressed()
            low[bounded], high[bounded] = self.bounds[bounded].T
        return low, high

    def suppressed(self) -> np.ndarray:
        return np.zeros(len(self), bool) if self.bounds is None else ~np.isnan(self.bounds[:, 0])

    def totals(self) -> np.ndarray:
        """Which rows are totals over some axis."""
        return self._any(axis.has([TOTAL]) for axis in self.axes.values())

    def unknown(self) -> np.ndarray:
        """Which rows have an unknown level."""
        return self._any(axis.has(axis.unknown) for axis in self.axes.values() if axis.unknown)

    def _any(self, masks: Iterable[np.ndarray]) -> np.ndarray:
        return reduce(ior, masks, np.zeros(len(self), bool))

    def place(self, row: int) -> str:
        return f"{self.origin}, row {int(self.lines[row])}"

    def describe(self, row: int) -> str:
        return ", ".join(f"{axis.column} = {axis.label(row)}" for axis in self.axes.values()) or "no labels"


def group(axes: Sequence[Labels], count: int) -> tuple[np.ndarray, int]:
    """Each row's group, numbered in order of first appearance, and the number of groups."""
    flat, span = np.zeros(count, np.int64), 1
    for axis in axes:
        if span * len(axis.levels) > 1 << 62:
            flat, span = _renumber(flat, span)
        flat *= len(axis.levels)
        flat += axis.codes
        span *= len(axis.levels)
    return _renumber(flat, span)


def _renumber(flat: np.ndarray, span: int) -> tuple[np.ndarray, int]:
    if span > 4 * len(flat) + 100_000:
        import pandas as pd

        codes, distinct = pd.factorize(flat)
        return codes, len(distinct)
    first = first_rows(flat, span)
    leads = np.zeros(len(flat) + 1, bool)
    leads[first] = True
    number = np.cumsum(leads[:-1]) - 1
    return number[first[flat]], int(np.count_nonzero(leads[:-1]))


def stacked(first: Labels, second: Labels) -> Labels:
    """The rows of one column and then those of another."""
    codes, levels = joined(Coded(first.codes, first.levels), Coded(second.codes, second.levels))
    return Labels(codes, tuple(levels), first.column)


def first_rows(groups: np.ndarray, count: int) -> np.ndarray:
    """The first row of each group; for an empty group, the number of rows."""
    first = np.full(count, len(groups))
    np.minimum.at(first, groups, np.arange(len(groups)))
    return first


def sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def count_distinct(axes: Sequence[Labels], count: int) -> int:
    """The number of distinct rows, found by marking cells where the cells are few enough."""
    span = math.prod(len(axis.levels) for axis in axes)
    if span > 16 * count + 100_000:
        return group(axes, count)[1]
    seen = np.zeros(span, bool)
    for start in range(0, count, CHUNK):
        flat: np.ndarray = np.zeros(min(CHUNK, count - start), np.int32 if span < 1 << 31 else np.int64)
        for axis in axes:
            flat *= len(axis.levels)
            flat += axis.codes[start : start + CHUNK]
        in_order = flat[-1] - flat[0] == len(flat) - 1 and (flat[1:] > flat[:-1]).all()
        seen[slice(flat[0], flat[-1] + 1) if in_order else flat.astype(np.intp)] = True
    return int(np.count_nonzero(seen))


def first_repeat(axes: Sequence[Labels], count: int) -> tuple[int, int]:
    """The first two rows with the same labels, given that there are some."""
    groups, number = group(axes, count)
    first = first_rows(groups, number)[groups]
    later = int(np.argmax(first != np.arange(count)))
    return int(first[later]), later
