"""A margin of the template: its rows, how cells are weighted in them, and their values at given coefficients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import join, ordered, size
from tablecombine.engine.arrays.product import Weights, margin
from tablecombine.engine.arrays.row_cells import Rows
from tablecombine.engine.families.links import CLOGLOG, LOG, LOGIT
from tablecombine.engine.linalg.jacobian import Jacobian, jacobians
from tablecombine.engine.linalg.jacobian_blocks import Panel
from tablecombine.engine.objective.cell_means import Surface
from tablecombine.errors import InputError, suggest
from tablecombine.model.model import Model
from tablecombine.tables.core.table import Labels
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.placing import place
from tablecombine.template.template import Template


def checked_measure(layout: Layout, measure: str | None) -> str:
    """The measure asked for, if the sources give it a meaning."""
    if measure is None:
        return layout.measure
    possible = {layout.measure, *(["share"] if layout.outcome else [])}
    possible |= {"count"} if layout.measure in ("rate", "probability") else set()
    possible |= {"rate", "probability"} if layout.trials_link == CLOGLOG else set()
    if measure not in possible:
        raise InputError(f"This model does not predict {measure!r}.{suggest(measure, sorted(possible))}")
    return measure


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows of a prediction: every combination of the `by` levels that has cells, the last moving fastest."""

    codes: dict[str, np.ndarray]  # each row's level of each `by` name
    rows: Rows
    group: np.ndarray | None  # for shares: the rows of a group sum to one
    shown: np.ndarray  # the rows asked for; the others only complete a share's total

    @staticmethod
    def of(layout: Layout, by: Sequence[str], where: Mapping[str, tuple[str, ...]], measure: str) -> Grid:
        """Neither `by` nor `where` has `study`."""
        template = layout.template
        outcome = layout.outcome if measure == "share" else ()
        by = list(dict.fromkeys([*by, *outcome]))
        chosen = {name: template.attribute(name, "where").chosen(labels, "where") for name, labels in where.items()}
        levels = {name: np.arange(len(template.attribute(name, "by").levels)) for name in by}
        levels = {n: own[chosen[n]] if n in chosen and n not in outcome else own for n, own in levels.items()}
        lengths = [len(own) for own in levels.values()]
        count = math.prod(lengths)
        memory.require(60.0 * count, f"a prediction of {count:,} rows", "Predict fewer dimensions, or use `where`.")
        index = dict(zip(by, np.indices(lengths).reshape(len(by), count), strict=True))
        labels = {n: Labels(index[n], tuple(template.attributes[n].levels[i] for i in levels[n]), n) for n in by}
        fixed = {name: own for name, own in where.items() if name not in by}
        placed = place(template, labels, fixed, "where", np.arange(count), ignore_outside=True)
        kept = np.arange(count) if placed.kept is None else placed.kept
        if not len(kept):
            raise InputError("where: no cell of the template has all of these labels.")
        codes = {name: levels[name][index[name][kept]] for name in by}
        group, shown = np.zeros(len(kept), dtype=np.intp), np.ones(len(kept), dtype=bool)
        for name in by:
            if name not in outcome:
                group = group * len(levels[name]) + index[name][kept]
            elif name in chosen:
                shown &= chosen[name][codes[name]]
        return Grid(codes, placed.as_given, np.unique(group, return_inverse=True)[1] if outcome else None, shown)


class Weighting:
    """How one study's cells make the rows of a grid: as counts, mean rates or probabilities, or shares.

    People count once in a row, however many causes it covers. So rates and probabilities add over causes.
    """

    def __init__(self, layout: Layout, study: str, grid: Grid, measure: str) -> None:
        weights = self._weights = layout.weights[study]
        self.layout, self.grid, self.measure = layout, grid, measure
        self.link = {"share": LOGIT, "probability": layout.trials_link}.get(measure, LOG)
        self.weight = weights.people(grid.rows)  # the population or exposure
        self.weightless = self._of_group(self.weight) <= 0  # such rows mix their cells by width
        self.sums = self.weight.copy()
        if self.weightless.any() and measure != "count":
            self.sums[self.weightless] = weights.people(grid.rows, weights.widths)[self.weightless]
        # Rows that have no value whatever the cells have: a rate of structural zeros, a count with no exposure.
        self.undefined = (self._of_group(self.sums) <= 0) & (measure != "count")
        if measure == "count" and weights.given is not None:
            self.undefined = (self._total((*weights.widths, weights.given)) <= 0) & (self._total(weights.widths) > 0)

    def _total(self, factors: Weights) -> np.ndarray:
        return self.grid.rows.total(margin(factors, self.grid.rows.axes))

    @cached_property
    def impossible(self) -> np.ndarray:
        """The rows in which there can be no events: they have no people, or none at risk of their causes."""
        own = self._total(self._weights.factors) <= 0
        return own if self.measure == "count" else own & ~(self.weightless & (self._total(self._weights.widths) > 0))

    def _of_group(self, values: np.ndarray) -> np.ndarray:
        return values if self.grid.group is None else np.bincount(self.grid.group, values)[self.grid.group]

    @cached_property
    def cell_matrix(self) -> sparse.csr_array:
        """Rows × the study's cells, in the template's order. Times the cells' rates it gives the rows' values, or
        for shares what they are proportional to."""
        template, rows = self.layout.template, self.grid.rows
        study = Template({name: own for name, own in template.dimensions.items() if name != STUDY}, {})
        axes = ordered(own.axis for own in study.dimensions.values())
        memory.require(8.0 * size(axes), f"an array of {size(axes):,} cells", "Use coarser bands or fewer dimensions.")
        row = rows.spread(np.arange(len(rows)), elsewhere=-1).values.astype(np.intp).ravel()[study.cells_of(rows.axes)]
        cells = np.flatnonzero(row >= 0)
        row, place = row[cells], study.cells_of(axes)[cells]
        weight = margin(self._weights.factors, axes).values.ravel()[place]
        if self.weightless.any() and self.measure != "count":
            weight = np.where(self.weightless[row], margin(self._weights.widths, axes).values.ravel()[place], weight)
        if self.measure in ("rate", "probability"):
            weight = weight / np.where(self.sums > 0, self.sums, 1.0)[row]
        kept = weight > 0
        return sparse.csr_array((weight[kept], (row[kept], cells[kept])), shape=(len(rows), size(axes)))

    def _converted(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The cells as this measure needs them, and any slopes of that: a complementary log-log model has two."""
        if {self.measure, self.layout.measure} != {"rate", "probability"}:
            return cells, None
        return (-np.log1p(-cells), 1 / (1 - cells)) if self.measure == "rate" else (-np.expm1(-cells), np.exp(-cells))

    def from_cells(self, cells: np.ndarray) -> np.ndarray:
        """The rows' values, from those of the cells, or from cells × draws."""
        sums = self.cell_matrix @ self._converted(cells)[0]
        if self.measure == "probability":
            return np.minimum(sums, 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return sums if self.grid.group is None else sums / (sums + self._others @ sums)

    def cell_slopes(self, cells: np.ndarray) -> sparse.csr_array:
        """Rows × cells: the derivatives of `from_cells`."""
        matrix, (cells, slopes) = self.cell_matrix, self._converted(cells)
        if self.grid.group is not None:
            own = matrix @ cells
            rest = self._others @ own
            scale = np.where(own + rest > 0, own + rest, 1.0) ** -2
            matrix = (sparse.diags_array(rest * scale) - self._others * (own * scale)[:, None]) @ matrix
        return sparse.csr_array(matrix if slopes is None else matrix * slopes)

    @cached_property
    def _others(self) -> sparse.csr_array:
        """Sums the other rows of each row's group."""
        group = self.grid.group
        assert group is not None
        member = sparse.csr_array((np.ones(len(group)), group, np.arange(len(group) + 1)))
        others = sparse.csr_array(member @ member.T - sparse.eye_array(len(group)))
        others.eliminate_zeros()
        return others


class Margin(Weighting):
    """The rows as a function of the coefficients."""

    def __init__(self, model: Model, study: str, grid: Grid, measure: str) -> None:
        layout = model.layout
        of_trials = measure == "probability" or (measure == "count" and layout.measure == "probability")
        link = layout.trials_link if of_trials else LOG
        widest = max(size(join(grid.rows.axes, block.axes)) for block in model.surface(study, link).blocks)
        memory.require(3.0 * widest, f"an array of {widest:,} cells", "Predict fewer dimensions, or use `where`.")
        super().__init__(layout, study, grid, measure)
        self.order = len(model.design.columns)
        self.parts: list[tuple[Surface, np.ndarray]] = [(model.surface(study, link), np.flatnonzero(~self.weightless))]
        if self.weightless.any() and measure != "count":
            self.parts.append((model.surface(study, link, self._weights.widths), np.flatnonzero(self.weightless)))

    def _totals(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sum of cells, and what it is compared with: the weight, or the sum for all other outcomes."""
        rows, own, rest = self.grid.rows, np.zeros(len(self.weight)), np.zeros(len(self.weight))
        for surface, positions in self.parts:
            cells = surface.at(beta)
            own[positions] = rows.total(cells.value.margins([rows.axes])[0])[positions]
            if self.measure == "probability" and not self._weights.causes:
                rest[positions] = rows.total(margin([*surface.weights, cells.complement()], rows.axes))[positions]
        if self.measure == "probability" and self._weights.causes:
            rest = np.maximum(self.sums - own, 0)
        if self.measure in ("count", "rate"):
            return own, self.sums if self.measure == "rate" else np.ones(len(own))
        return own, self._others @ own if self.measure == "share" else rest

    def on_link_scale(self, beta: np.ndarray) -> np.ndarray:
        own, rest = self._totals(beta)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.log1p(own / rest)) if self.link == CLOGLOG else np.log(own) - np.log(rest)

    def value(self, beta: np.ndarray) -> np.ndarray:
        own, rest = self._totals(beta)
        with np.errstate(divide="ignore", invalid="ignore"):
            return own / rest if self.link.for_rates else own / (own + rest)

    def gradient(self, beta: np.ndarray) -> Jacobian:
        """Of `on_link_scale`. It is zero in rows whose value is exactly zero or one."""
        own, rest = self._totals(beta)
        panels: list[Panel] = []
        for surface, positions in self.parts:
            (part,) = jacobians(surface.at(beta).slope, [self.grid.rows], surface.blocks)
            mask = np.isin(np.arange(len(own)), positions)[:, None]
            panels += [p if mask.all() else Panel(p.values * mask, p.key, p.expansion) for p in part.panels]
        sums = Jacobian(tuple(panels), np.ones(len(own)), self.order)
        inside = (own > 1e-300) & (rest > 1e-300)
        own, rest = np.where(inside, own, 1.0), np.where(inside, rest, 1.0)
        if self.measure == "share":
            return sums.combine(
                sparse.csr_array(sparse.diags_array(inside / own) - self._others * (inside / rest)[:, None])
            )
        if self.link == CLOGLOG:
            return sums.scaled(inside / (rest * np.log1p(own / rest)))
        return sums.scaled(inside * (1 / own + (1 / rest if self.link == LOGIT else 0)))


def split_study(
    layout: Layout, by: Sequence[str], where: Mapping[str, tuple[str, ...]]
) -> tuple[list[str], list[str], dict[str, tuple[str, ...]]]:
    """The studies asked for, and `by` and `where` without `study`, or any grouping of it: studies are never mixed."""
    template, chosen = layout.template, np.ones(len(layout.studies), dtype=bool)
    for name in (*by, *where):
        if name != STUDY and any(axis.dim == STUDY for axis in template.attribute(name, "predict").axes):
            raise InputError(f"{name!r} varies by study, and studies are never summed or averaged. Use study itself.")
    if STUDY in where:
        chosen = template.attributes[STUDY].chosen(where[STUDY], "where")
    studies = [study for study, wanted in zip(layout.studies, chosen, strict=True) if wanted]
    return studies, [name for name in by if name != STUDY], {k: v for k, v in where.items() if k != STUDY}
