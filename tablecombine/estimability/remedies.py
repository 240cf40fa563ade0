"""The smallest new table that would make a term estimable.

Candidates are margins by the variables of the term and of those it is aliased with, in one study or several. They
are tried in order of their rows. A candidate mends a column if it sees that column's null vector apart from those of
all earlier columns, which is the first pass of the rank test on the enlarged analysis.

A candidate may sum over one of the term's own variables only if one table gives the weights over all of them, and
it has no other variable in its place. Otherwise the rank would rise on the strength of an assumed or incidental mix.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tablecombine import progress
from tablecombine.engine.arrays.axes import Axes, join, refines, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Weights, margin
from tablecombine.engine.families.multinomial import Multinomial
from tablecombine.engine.objective.cell_means import CellValues
from tablecombine.engine.solve.rank import independent
from tablecombine.errors import listing
from tablecombine.estimability.aliasing import SEEN, Aliasing, flat_cells, new_table, seen_by, triangle, unseen_part
from tablecombine.estimability.explanations import joined
from tablecombine.model.margins import Grid
from tablecombine.model.source_coverage import Coverage, tabulated_by
from tablecombine.tables.core.words import plural
from tablecombine.template.declared import STUDY
from tablecombine.template.weights import StudyWeights

_MOST_NAMES = 10  # whose subsets are all tried
_MOST_ROWS = 2_000_000  # of one candidate
_MOST_WORK = 3e9  # multiplications for one term, after which only its largest candidates are tried


@dataclass(frozen=True)
class Mend:
    """A table by `by` (and `outcome`, over which its totals are fixed) from each of `studies`, of all their cells."""

    by: tuple[str, ...]
    outcome: tuple[str, ...]
    studies: tuple[str, ...]
    rows: int  # in all
    columns: int  # how many of the term's columns it makes estimable
    alternatives: tuple[str, ...] = ()  # studies that would do as well as the one in `studies`


def extended_weights(weights: StudyWeights) -> Weights:
    """The weights once a new table brings exposures for the cells that have none: by width, at the mean density."""
    given = weights.given
    if given is None or weights.has_population or not given.axes:
        return weights.factors
    total, width = (float(margin(factors, ()).values) for factors in (weights.factors, (*weights.widths, given)))
    filled = Factor(np.where(given.values > 0, 1.0, total / width if total else 1.0), given.axes)
    return tuple(filled if factor is given else factor for factor in weights.factors)


class Mender:
    def __init__(self, aliasing: Aliasing, coverage: Coverage) -> None:
        self.aliasing, self.coverage = aliasing, coverage
        self.model, self.layout = aliasing.model, aliasing.model.layout
        self._grids: dict[tuple[object, ...], Grid] = {}
        self._seen: dict[tuple[object, ...], tuple[np.ndarray, int]] = {}
        self._verdicts: dict[tuple[object, ...], np.ndarray] = {}

    @cached_property
    def _cells(self) -> dict[str, CellValues]:
        """By study. Those that the model and the weights do not tell apart share one object."""
        weights = {own: extended_weights(own) for own in self.layout.weights.values()}
        cells = {study: flat_cells(self.model, study, weights[own]) for study, own in self.layout.weights.items()}
        shared = {own.surface: own for own in cells.values()}
        return {study: shared[own.surface] for study, own in cells.items()}

    @cached_property
    def mendable(self) -> np.ndarray:
        """The failing columns that tables of these studies could make estimable."""
        aliasing = self.aliasing
        if (aliasing.hopeless == aliasing.failing).all():
            return np.zeros_like(aliasing.failing)
        return aliasing.failing & ~aliasing.hopeless & ~unseen_part(aliasing.flat, [*self._cells.values()]).dependent()

    @cached_property
    def _directions(self) -> np.ndarray:
        """Orthonormal once scaled, and the first i span the null vectors of the first i failing columns."""
        flat = self.aliasing.flat
        return flat.directions @ np.linalg.qr(np.linalg.inv(flat.basis[self.aliasing.failing])).Q

    def _seen_by(self, by: tuple[str, ...], outcome: tuple[str, ...], study: str) -> tuple[np.ndarray, int]:
        """What one table sees of the null space, and its number of rows."""
        cells = self._cells[study]
        if (by, outcome) not in self._grids:
            self._grids[by, outcome] = Grid.of(self.layout, by, {}, "share" if outcome else "count")
        if (by, outcome, cells) not in self._seen:
            grid = self._grids[by, outcome]
            mean, jacobian = new_table(cells, grid.rows)
            used = np.flatnonzero(mean > 0)
            mean, jacobian = mean[used], jacobian.take(used)
            if grid.group is None or not len(used):
                jacobian = jacobian.scaled(1 / mean)
            else:
                group = np.unique(grid.group[used], return_inverse=True)[1]
                jacobian = jacobian.combine(Multinomial(mean, group).observable(mean))
            self._seen[by, outcome, cells] = seen_by(jacobian, self._directions), len(used)
        return self._seen[by, outcome, cells]

    def _mends(self, by: tuple[str, ...], outcome: tuple[str, ...], studies: Sequence[str], wanted: np.ndarray) -> bool:
        key = (by, outcome, *(self._cells[study] for study in studies))
        if key not in self._verdicts:
            parts = [self._seen_by(by, outcome, study)[0] for study in studies]
            self._verdicts[key] = independent(triangle(parts, self._directions.shape[1]), SEEN)
        return bool(self._verdicts[key][wanted[self.aliasing.failing]].all())

    def _axes(self, names: Sequence[str]) -> Axes:
        return join(*(self.layout.template.attributes[name].axes for name in names))

    def _rows(self, names: Sequence[str]) -> int:
        return min(size(self._axes(names)), int(np.prod([float(self.coverage.count(name)) for name in names])))

    def _names(self, columns: np.ndarray, outcome: tuple[str, ...]) -> list[str]:
        """What a table would be classified by to show the terms of these columns."""
        design, template = self.model.design, self.layout.template
        used = {p.variable for term in design.terms if columns[design.spans[term.name]].any() for p in term.parts}
        names = {name for variable in used for name in tabulated_by(template, variable)} - {STUDY, *outcome}
        return [name for name in template.attributes if name in names and self.coverage.count(name) > 1]

    def _margins(self, names: Sequence[str]) -> Iterator[tuple[str, ...]]:
        """Subsets of the names, without those that have both a dimension and a grouping of it."""
        lengths = range(len(names) + 1 if len(names) <= _MOST_NAMES else 4)
        for by in itertools.chain.from_iterable(itertools.combinations(names, length) for length in lengths):
            if by == self._finest(by):
                yield by

    def _finest(self, names: Sequence[str]) -> tuple[str, ...]:
        kept, dimensions = list(names), self.layout.template.dimensions
        for name in names:
            others = [other for other in kept if other != name and other in dimensions]
            if name not in dimensions and refines(self._axes(others), self._axes([name])):
                kept.remove(name)
        return tuple(kept)

    @cached_property
    def _study_sets(self) -> list[tuple[str, ...]]:
        fullest_first = sorted(self.layout.studies, key=lambda study: len(self._uncovered[study]))
        chosen = {self._cells[study]: study for study in reversed(fullest_first)}.values()
        distinct = [study for study in self.layout.studies if study in chosen]
        lengths = range(1, len(distinct) if len(distinct) <= 5 else 2)
        return [*(own for length in lengths for own in itertools.combinations(distinct, length)), tuple(distinct)]

    def smallest(self, span: slice) -> Mend | None:
        """For the mendable columns among these. None if there are none, or no table of a workable size would do."""
        wanted = np.zeros_like(self.mendable)
        wanted[span] = self.mendable[span]
        if not wanted.any():
            return None
        progress.report("trying tables that would mend the model")
        near = wanted | self.aliasing.at_flat.partners(wanted)
        for outcome in [self.layout.outcome, ()] if self.layout.measure == "share" else [()]:
            for columns in (near, np.ones_like(near)):
                for by, studies in self._candidates(self._names(columns, outcome), outcome, wanted):
                    if self._mends(by, outcome, studies, wanted):
                        return self._described(by, outcome, studies, wanted)
        return None

    def _candidates(
        self, names: list[str], outcome: tuple[str, ...], wanted: np.ndarray
    ) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
        """Fewest rows first, and among equals those that ask least for levels that a study now lacks."""
        finest, nullity = self._finest(names), self._directions.shape[1]
        rows = {by: self._rows([*by, *outcome]) for by in (*self._margins(names), finest)}
        needed, own_names = int(wanted.sum()), self._names(wanted, outcome)
        pairs = [
            (by, studies)
            for by, studies in itertools.product(rows, self._study_sets)
            if needed <= rows[by] * len(studies) <= _MOST_ROWS and all(self._shows(by, own_names, s) for s in studies)
        ]
        pairs.sort(key=lambda pair: (rows[pair[0]] * len(pair[1]), len(self._lacking(pair[1])), len(pair[1])))
        work = 0.0
        for by, studies in pairs:
            work += 3e6 + 2.0 * rows[by] * len(studies) * nullity * (nullity + 50)
            if work < _MOST_WORK or by == finest:
                yield by, studies

    def _shows(self, by: Sequence[str], names: Sequence[str], study: str) -> bool:
        """Whether the table is classified by each of the names, or by fewer with the weights over the rest known."""
        weights = self.layout.weights[study]
        complete = weights.has_population or (weights.given is not None and not weights.given.axes)
        known = weights.grids if complete and refines(self._axes(names), self._axes(by)) else ()
        return any(refines(grid, self._axes(names)) for grid in (self._axes(by), *known))

    @cached_property
    def _uncovered(self) -> dict[str, list[str]]:
        """For each study, the levels of the model's dimensions that its tables lack, in words."""
        found: dict[str, list[str]] = {study: [] for study in self.layout.studies}
        for study, name in itertools.product(found, self._names(np.ones_like(self.mendable), ())):
            attribute, lacking = self.layout.template.attributes[name], ~self.coverage.in_study(study, name)
            if lacking.any() and name in self.layout.template.dimensions:
                found[study].append(f"{name} = {listing((attribute.levels[i] for i in np.flatnonzero(lacking)), 3)}")
        return found

    def _lacking(self, studies: Sequence[str]) -> list[str]:
        return [levels for study in studies for levels in self._uncovered[study]]

    def _described(
        self, by: tuple[str, ...], outcome: tuple[str, ...], studies: tuple[str, ...], wanted: np.ndarray
    ) -> Mend:
        others: list[str] = []
        if len(studies) == 1:
            names = self._names(wanted, outcome)
            able = [
                s for s in self.layout.studies if self._shows(by, names, s) and self._mends(by, outcome, [s], wanted)
            ]
            least = min(len(self._uncovered[study]) for study in able)
            first, *others = (study for study in able if len(self._uncovered[study]) == least)
            studies = (first,)
        rows = sum(self._seen_by(by, outcome, study)[1] for study in studies)
        return Mend(by, outcome, studies, rows, int(wanted.sum()), tuple(others))

    def remedy(self, span: slice, mend: Mend | None) -> str:
        """In words, for the term that has these columns."""
        failing, hopeless = int(self.aliasing.failing[span].sum()), int(self.aliasing.hopeless[span].sum())
        mendable = int(self.mendable[span].sum())

        def which(count: int) -> str:
            return "it" if count == failing else f"{count:,} of its columns"

        sentences = []
        if mend is not None:
            sentences.append(f"{self._table(mend)} would mend {which(mendable)} ({plural(mend.rows, 'row')}).")
            sentences += [*self._new_cells(mend), *self._doubts(span, mend)]
        elif mendable:
            sentences.append(f"No table of up to {_MOST_ROWS:,} rows was found to mend {which(mendable)}.")
        if empty := failing - hopeless - mendable:
            sentences.append(
                f"Only a table of cells that now have no population or exposure could mend {which(empty)}."
            )
        if hopeless:
            sentences.append(f"No table can mend {which(hopeless)}: the aliasing is in the formula.")
        return " ".join(sentences)

    def _new_cells(self, mend: Mend) -> list[str]:
        """What the table would have to cover that its study's tables do not."""
        for study in mend.studies:
            weights = self.layout.weights[study]
            if self._uncovered[study]:
                place = f" of {study}" if len(self.layout.studies) > 1 else ""
                return [f"That is a table of all cells{place}, including {' and '.join(self._uncovered[study][:2])}."]
            if extended_weights(weights) is not weights.factors:
                return ["That is a table of all cells, including those that no table has now."]
        return []

    def _doubts(self, span: slice, mend: Mend) -> Iterator[str]:
        """Why a table that raises the rank may still be weak, or impossible."""
        wanted = np.zeros_like(self.mendable)
        wanted[span] = self.mendable[span]
        own = self._names(wanted, mend.outcome)
        if summed := [name for name in own if not refines(self._axes(mend.by), self._axes([name]))]:
            yield f"It sums over {joined(summed)}, so one by {' × '.join([*own, *mend.outcome])} would be more precise."
        near = self._names(self.aliasing.at_flat.partners(wanted), mend.outcome)
        populated = any(self.layout.weights[study].has_population for study in mend.studies)
        if not populated and (found := self.coverage.implied([*dict.fromkeys([*own, *near])])):
            name, others = found
            yield (
                f"But if {name} follows from {joined(others)} by definition, the other cells cannot occur and no "
                f"table can mend it: give {name} in a [[lookup]]."
            )

    def _table(self, mend: Mend) -> str:
        names = [*mend.by, *mend.outcome]
        text = f"A table by {' × '.join(names)}" if names else "A single total"
        if self.layout.measure == "share" and not mend.outcome:
            text += ", not fixed by the sampling," if not names else ", with no total fixed by the sampling,"
        if len(self.layout.studies) == 1:
            return text
        if len(mend.studies) > 1:
            return f"{text} from each of the studies {joined(mend.studies)}"
        if len(mend.alternatives) + 1 == len(self.layout.studies):
            return f"{text} from any study"
        return f"{text} from study {joined([*mend.studies, *mend.alternatives], 'or')}"
