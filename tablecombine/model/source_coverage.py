"""Which levels each source covers, and which it tells apart."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import Axes, cell_map, join, on, size
from tablecombine.engine.arrays.product import margin
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.source_rows import Observed
from tablecombine.template.template import Template

MOST_COMBINATIONS = 2_000_000  # of levels, whose coverage is looked at
_MOST_IMPLIED = 4  # dimensions among which one is looked for that the others imply


def tabulated_by(template: Template, variable: str) -> list[str]:
    """The variable itself; or for a covariate, and a grouping that varies by study, the dimensions of its key."""
    attribute = template.attributes[variable]
    if attribute.values is None and (variable == STUDY or on(attribute.axes, STUDY) is None):
        return [variable]
    return [axis.dim for axis in attribute.axes]


@dataclass(frozen=True, eq=False)
class View:
    """What one source's rows show of one variable. The masks are over its levels."""

    source: Observed
    covered: np.ndarray  # in some row
    alone: np.ndarray  # the only level of some row
    reported: bool  # whether some row leaves out a level
    varies: bool  # whether the rows differ in their levels


class Coverage:
    """The variables asked about do not vary by study."""

    def __init__(self, layout: Layout, sources: Sequence[Observed] | None = None) -> None:
        self.layout = layout
        self.sources = [source for source in (layout.sources if sources is None else sources) if len(source.rows)]
        self._views: dict[str, list[View]] = {}

    def count(self, name: str) -> int:
        return len(self.layout.template.attributes[name].levels)

    def views(self, name: str) -> list[View]:
        """One for each source that has rows."""
        if name not in self._views:
            self._views[name] = [self._view(source, name) for source in self.sources]
        return self._views[name]

    def _view(self, source: Observed, name: str) -> View:
        attribute, rows = self.layout.template.attributes[name], source.rows
        own = tuple(axis for axis in rows.axes if on(attribute.axes, axis.dim))
        joint = join(own, attribute.axes)
        pairs = cell_map(joint, own), attribute.codes[cell_map(joint, attribute.axes)]
        levels = sparse.csr_array((np.ones(size(joint)), pairs), shape=(size(own), self.count(name)))
        matrix = rows.matrix
        entries = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr)), cell_map(rows.axes, own)[matrix.indices]
        groups = sparse.csr_array((matrix.data, entries), shape=(len(rows), size(own)))
        if rows.starts is None:
            groups = sparse.eye_array(size(own), format="csr")[np.unique(groups.indices)]
        sets = groups @ levels
        lengths = np.diff(sets.indptr)
        covered = np.bincount(sets.indices, minlength=self.count(name)) > 0
        alone = np.bincount(sets.indices[sets.indptr[:-1][lengths == 1]], minlength=self.count(name)) > 0
        possible = len(np.unique(attribute.codes))
        return View(source, covered, alone, bool((lengths < possible).any()), bool((lengths < covered.sum()).any()))

    def in_study(self, study: str, name: str) -> np.ndarray:
        """The levels that some source of the study covers."""
        own = [view.covered for view in self.views(name) if view.source.study == study]
        return np.any([np.zeros(self.count(name), dtype=bool), *own], axis=0)

    def combinations(self, names: Sequence[str]) -> np.ndarray:
        """Whether some row covers a cell that has weight, for each combination of the names' levels."""
        attributes = [self.layout.template.attributes[name] for name in names]
        axes: Axes = join(*(attribute.axes for attribute in attributes))
        cells = np.zeros(size(axes), dtype=bool)
        for source in self.sources:
            factors = [*self.layout.weights[source.study].factors, source.rows.spread(1.0)]
            cells |= margin(factors, axes).values.ravel() > 0
        covered = np.zeros([len(attribute.levels) for attribute in attributes], dtype=bool)
        covered[tuple(attribute.codes[cell_map(axes, attribute.axes)][cells] for attribute in attributes)] = True
        return covered

    def implied(self, names: Sequence[str]) -> tuple[str, tuple[str, ...]] | None:
        """A dimension whose level follows from those of one or two others in all rows, as cohort does from age and
        period; and those others. The earlier names are tried first."""
        dimensions = [name for name in names if name in self.layout.template.dimensions and name != STUDY]
        for length, name in itertools.product((1, 2), dimensions[:_MOST_IMPLIED]):
            for others in itertools.combinations(
                [other for other in dimensions[:_MOST_IMPLIED] if other != name], length
            ):
                if math.prod(map(self.count, (name, *others))) <= MOST_COMBINATIONS and all(
                    view.varies for view in self.views(name)
                ):
                    covered = self.combinations([name, *others]).reshape(self.count(name), -1)
                    if covered.sum(axis=0).max() == 1:
                        return name, others
        return None
