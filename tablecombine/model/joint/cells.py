"""All studies' cells as one flat array, one unit after another, and the tables as sets of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import mul

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import on, ordered
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.links import CLOGLOG
from tablecombine.engine.joint.counts import Cells, Published, distinct
from tablecombine.model.joint.settled import settled_limits
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.template import Template

_PIECE = 64  # cells, under which dividing a unit costs more than it saves


def _resolves(rows: Rows, name: str) -> bool:
    return name == STUDY or (rows.starts is None and (axis := on(rows.axes, name)) is not None and axis.full)


class CellSpace:
    """A unit is one level of each of the dimensions in `unit`."""

    def __init__(self, layout: Layout, unit: Sequence[str], inner: Sequence[str] | None = None) -> None:
        dimensions, count = layout.template.dimensions, layout.template.n_cells
        self.layout, self.unit = layout, unit
        apart = [name for name in dimensions if all(_resolves(source.rows, name) for source in layout.sources)]
        self.inner = list(
            inner or sorted(set(dimensions) - set(unit), key=lambda n: (n not in apart, len(dimensions[n].levels), n))
        )
        self.template = Template({name: dimensions[name] for name in (*unit, *self.inner)}, {})
        self.sizes = {name: len(own.levels) for name, own in self.template.dimensions.items()}
        units = math.prod(self.sizes[name] for name in unit)
        self.shape = units, count // units
        runs = itertools.accumulate(
            (self.sizes[name] for name in itertools.takewhile(apart.__contains__, self.inner)), mul
        )
        self._runs = [1, *(count for count in runs if self.shape[1] >= _PIECE * count)]
        self._study = Template({name: own for name, own in dimensions.items() if name != STUDY}, {})
        order = [list(self.sizes).index(name) for name in (STUDY, *self._study.dimensions)]
        index = np.arange(count).reshape(list(self.sizes.values())).transpose(order).reshape(len(layout.studies), -1)
        self.place = dict(zip(layout.studies, index, strict=True))  # of each study's cells, in the template's order

    @cached_property
    def pieces(self) -> int:
        """The number of equal runs of a unit's cells that no row spans, nor any known sum of rows."""

        def spanned(table: Published, count: int) -> bool:
            piece, some = (
                np.tile(np.arange(count).repeat(self.shape[1] // count), self.shape[0]),
                np.zeros(len(table) + 1),
            )
            some[table.row] = piece
            return bool(table.total(np.abs(piece - some[table.row])).any())

        return next(n for n in reversed(self._runs) if not any(spanned(table, n) for table in self.published[1]))

    def levels(self, name: str) -> np.ndarray:
        """Each unit's level of one of its dimensions."""
        return np.indices([self.sizes[own] for own in self.unit])[self.unit.index(name)].ravel()

    def by_level(self, values: np.ndarray, name: str) -> np.ndarray:
        """The sum of the cells' values at each level of a dimension."""
        before = math.prod(self.sizes[own] for own in itertools.takewhile(name.__ne__, self.sizes))
        return values.reshape(before, -1).sum(axis=0).reshape(self.sizes[name], -1).sum(axis=1)

    def _expanded(self, factor: Factor) -> np.ndarray:
        return factor.values.ravel()[self._study.cells_of(factor.axes)]

    def by_study(self, values: Sequence[np.ndarray | float]) -> np.ndarray:
        """From each study's cells in the template's order."""
        out = np.empty(self.template.n_cells)
        for place, own in zip(self.place.values(), values, strict=True):
            out[place] = own
        return out

    def factors(self, values: np.ndarray) -> dict[str, Factor]:
        """Each study's part of a flat array."""
        axes = [own.axis for own in self._study.dimensions.values()]
        return {study: Factor.of(values[place], axes) for study, place in self.place.items()}

    def flat(self, slopes: dict[str, sparse.csr_array]) -> sparse.csr_array:
        """From matrices over each study's cells to their sum over all."""
        parts = [
            sparse.csr_array(
                (own.data, self.place[study][own.indices], own.indptr), (own.shape[0], self.template.n_cells)
            )
            for study, own in slopes.items()
        ]
        return sparse.csr_array(sum(parts[1:], parts[0]))

    @cached_property
    def cells(self) -> Cells:
        layout, axes = self.layout, ordered(own.axis for own in self._study.dimensions.values())
        weight = self.by_study([self._expanded(margin(layout.weights[study].factors, axes)) for study in self.place])
        of_trials = {source.study for source in layout.sources if source.likelihood.trials is not None}
        if not of_trials:
            return Cells(weight)
        trials = self.by_study([study in of_trials for study in self.place])
        return Cells(weight, trials, layout.trials_link == CLOGLOG)

    @cached_property
    def offset(self) -> np.ndarray | float:
        if not any(self.layout.offsets.values()):
            return 0.0
        return self.by_study([sum(map(self._expanded, self.layout.offsets[study]), 0.0) for study in self.place])

    def rows_in(self, rows: Rows) -> np.ndarray:
        """The row of each of a study's cells, or -1."""
        row = rows.spread(np.arange(len(rows)), elsewhere=-1)
        return self._expanded(Factor(row.values.astype(np.int32), row.axes))

    def without_exposure(self, study: str, rows: Rows) -> np.ndarray:
        """Whether each row has possible cells, none of which was given a weight where others were."""
        weights = self.layout.weights[study]
        if weights.given is None:
            return np.zeros(len(rows), dtype=bool)
        given, possible = (
            rows.total(margin(own, rows.axes)) for own in ((*weights.widths, weights.given), weights.widths)
        )
        return (given <= 0) & (possible > 0)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(source.rows) for source in self.layout.sources)])

    def source_of(self, labels: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._starts, labels, side="right") - 1

    def origin(self, label: int) -> str:
        """The file and the place in it of the row with this label."""
        i = int(self.source_of(np.array(label)))
        source = self.layout.sources[i]
        return source.input.table.place(int(source.order[label - self._starts[i]]))

    @cached_property
    def _shortfalls(self) -> list[np.ndarray]:
        return self.layout.shortfalls()

    @cached_property
    def _settled(self) -> list[np.ndarray]:
        sources, found = self.layout.sources, dict[int, np.ndarray]()
        for study, weights in self.layout.weights.items():
            if own := [i for i, source in enumerate(sources) if source.study == study]:
                limits = settled_limits([sources[i] for i in own], [self._shortfalls[i] for i in own], weights)
                found.update(zip(own, limits, strict=True))
        return [found[i] for i in range(len(sources))]

    def needed(self) -> tuple[Published, ...]:
        """The published rows and sums, without those that plainly repeat others."""
        sources, pools = self.published
        implied = np.concatenate([own[2] > 0 for own in self._settled])
        tables = [own for table in sources if len(own := table.take(~implied[table.label]))]
        return distinct([*tables, *pools], self.cells.weight) if tables else ()

    @cached_property
    def published(self) -> tuple[list[Published], list[Published]]:
        """The sources' rows, scaled up for what they miss; and the known sums of their suppressed rows.

        Sources of different studies share a table.
        """
        layers: dict[tuple[bool, bool, int], list[tuple[str, Published]]] = {}
        sources, factors = self.layout.sources, self._shortfalls
        for i, (source, factor, start) in enumerate(zip(sources, factors, self._starts, strict=False)):
            if not len(source.rows):
                continue
            (lower, upper), row, law = self._settled[i][:2], self.rows_in(source.rows), source.likelihood
            slack = np.zeros(len(lower)) if source.coverage is None else np.maximum(factor - 1, 0)
            own = [Published(row, lower, upper, slack, None, start + np.arange(len(lower)))]
            if law.pool is not None and law.pool_counts is not None and (law.pool >= 0).any():
                pools, first, number = np.unique(np.append(law.pool, -1), return_index=True, return_inverse=True)
                sums, first = law.pool_counts[pools[1:]] * factor[first[1:]], first[1:]
                own.append(Published(number[row] - 1, sums, sums, slack[first], None, start + first))
            for pooled, table in enumerate(own):
                keys = ((bool(pooled), law.trials is not None, k) for k in range(len(sources)))
                key = next(k for k in keys if all(study != source.study for study, _ in layers.get(k, ())))
                layers.setdefault(key, []).append((source.study, table))
        stacked = {key: self._stacked(parts, key[1]) for key, parts in layers.items()}
        return [t for key, t in stacked.items() if not key[0]], [t for key, t in stacked.items() if key[0]]

    def _stacked(self, parts: list[tuple[str, Published]], of_trials: bool) -> Published:
        ends = np.cumsum([len(table) for _, table in parts])
        row = np.full(self.template.n_cells, ends[-1], dtype=np.intp)
        for (study, table), end in zip(parts, ends, strict=True):
            row[self.place[study]] = np.append(np.arange(end - len(table), end), ends[-1]).take(table.row)
        lower, upper, slack, label = (
            np.concatenate([getattr(table, name) for _, table in parts])
            for name in ("lower", "upper", "slack", "label")
        )
        whole = Published(row, lower, upper, slack, None, label)
        if not of_trials:
            return whole
        trials = whole.total(self.cells.weight)
        return replace(whole, lower=np.minimum(lower, trials), upper=np.minimum(upper, trials), trials=trials)
