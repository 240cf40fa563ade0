"""X as a few small matrices: terms that live on the same grid form one block, and η is the blocks' sum."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.design.formula.formula import Formula, fault
from tablecombine.design.level_order import Priors, settled_terms
from tablecombine.design.terms.base import Part, Term, Variable
from tablecombine.design.terms.coding import build_terms
from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import Axes, cell_map, join, ordered, partition, refines, size
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.template.template import Template

_ONE_BLOCK = 50_000  # cells up to which one block for all terms is the cheapest


@dataclass(frozen=True, eq=False)
class Design:
    formula: Formula
    terms: tuple[Term, ...]
    term_axes: tuple[Axes, ...]
    blocks: tuple[Block, ...]
    order_warnings: tuple[str, ...] = ()  # where the order of some file's rows gives the model its meaning

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(column for term in self.terms for column in term.columns)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Each term's columns, by the term's name."""
        ends = np.cumsum([len(term.columns) for term in self.terms]).tolist()
        return {term.name: slice(end - len(term.columns), end) for term, end in zip(self.terms, ends, strict=True)}

    @property
    def penalties(self) -> list[str]:
        """The names of the penalties whose weights are estimated."""
        return [penalty.name for term in self.terms for penalty in term.penalties]


def variables(template: Template, contrasts: Mapping[str, Mapping[str, Sequence[float]]]) -> dict[str, Variable]:
    """The names that a formula may use."""
    return {
        name: Variable(
            name,
            attribute.levels,
            template.dimensions[name].scores if name in template.dimensions else attribute.values,
            covariate=attribute.values is not None,
            contrasts={label: np.array(row) for label, row in contrasts.get(name, {}).items()},
            neighbours=template.neighbours.get(name),
            listed=attribute.limits is not None
            or attribute.values is not None
            or (name in template.dimensions and template.dimensions[name].listed),
        )
        for name, attribute in template.attributes.items()
    }


def build_design(
    formula: Formula,
    coding: str,
    template: Template,
    known: Mapping[str, Variable],
    tables: Axes,
    priors: Priors = (),
    sort_levels: bool = True,
) -> Design:
    """`tables` is the join of the sources' grids, which decides whether the analysis is small.

    Without `sort_levels`, every term takes the levels in the template's order, as fits saved in format 1 may have.
    """
    for name in formula.names:
        scores = known[name].scores if name in known else None
        if scores is not None and np.isnan(scores).any():
            raise fault(formula, name, f"the lookup has no {name} for some of the template's cells.")
    if sort_levels:
        terms, warnings = settled_terms(formula, known, coding, priors)
    else:
        terms, warnings = build_terms(formula, known, coding), ()
    parts = [[_on_grid(part, template) for part in term.parts] for term in terms]
    term_axes = tuple(join(*(axes for axes, _ in term)) for term in parts)
    grids: list[Axes] = []
    for axes in sorted(term_axes, key=size, reverse=True):
        if not any(refines(grid, axes) for grid in grids):
            grids.append(axes)
    if size(join(tables, *grids)) <= _ONE_BLOCK or not grids:
        grids = [join(*grids)]
    homes = [min((grid for grid in grids if refines(grid, axes)), key=size) for axes in term_axes]
    blocks = []
    for grid in grids:
        matrices = [
            _term_matrix(term, coded, grid) if home == grid else sparse.csr_array((size(grid), len(term.columns)))
            for term, coded, home in zip(terms, parts, homes, strict=True)
        ]
        blocks.append(Block(grid, sparse.hstack([sparse.csr_array((size(grid), 0)), *matrices], format="csr")))
    return Design(formula, tuple(terms), term_axes, tuple(blocks), warnings)


def _on_grid(part: Part, template: Template) -> tuple[Axes, sparse.csr_array]:
    """A part on the coarsest grid that it can tell apart: levels with equal rows are one."""
    attribute = template.attributes[part.variable]
    if len(attribute.axes) != 1:
        return attribute.axes, part.matrix[attribute.codes]
    level = attribute.codes[attribute.axes[0].codes]
    fingerprint = part.matrix @ np.random.default_rng(0).uniform(1, 2, part.matrix.shape[1])
    axis = partition(attribute.axes[0].dim, fingerprint[level])
    return ordered([axis]), part.matrix[level[axis.first]]


def _term_matrix(term: Term, parts: Sequence[tuple[Axes, sparse.csr_array]], grid: Axes) -> sparse.csr_array:
    """The row-wise Kronecker product of the parts, at each cell of the grid."""
    cells = size(grid)
    entries = cells * np.prod([max(1.0, part.nnz / part.shape[0]) for _, part in parts])
    memory.require(8 * entries, f"the term {term.name}", "Drop it, or use coarser levels, poly() or spline() in it.")
    row, column, value, width = np.arange(cells), np.zeros(cells, dtype=np.intp), np.ones(cells), 1
    for axes, part in parts:
        chosen = part[cell_map(grid, axes)[row]]
        repeats = np.diff(chosen.indptr)
        row, value = np.repeat(row, repeats), np.repeat(value, repeats) * chosen.data
        column = np.repeat(column, repeats) + chosen.indices.astype(np.intp) * width
        width *= part.shape[1]
    return sparse.csr_array((value, (row, column)), shape=(cells, len(term.columns)))
