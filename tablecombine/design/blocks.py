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
from tablecombine.engine.arrays.slabs import finest
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.template.template import Template

_ONE_BLOCK = 50_000  # cells up to which one block for all terms is the cheapest

_Entries = tuple[np.ndarray, np.ndarray, np.ndarray]  # the rows, columns and values of a sparse matrix
_OnGrid = tuple[Axes, sparse.csr_array, np.ndarray]  # a grid, a matrix, and its row for each cell
_NO_ENTRIES = (np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))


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
    term_axes = tuple(join(*(axes for axes, _, _ in term)) for term in parts)
    grids = finest(term_axes)
    if size(join(tables, *grids)) <= _ONE_BLOCK or not grids:
        grids = [join(*grids)]
    homes = [min((grid for grid in grids if refines(grid, axes)), key=size) for axes in term_axes]
    starts, blocks = np.cumsum([0, *(len(term.columns) for term in terms)]), []
    for grid in grids:
        own = [_entries(terms[i], parts[i], grid, starts[i]) for i, home in enumerate(homes) if home == grid]
        row, column, value = map(np.concatenate, zip(_NO_ENTRIES, *own, strict=True))
        del own
        blocks.append(Block(grid, sparse.csr_array((value, (row, column)), shape=(size(grid), starts[-1]))))
    return Design(formula, tuple(terms), term_axes, tuple(blocks), warnings)


def _on_grid(part: Part, template: Template) -> _OnGrid:
    """A part on the coarsest grid that it can tell apart: levels with equal rows are one."""
    attribute = template.attributes[part.variable]
    if len(attribute.axes) != 1:
        return attribute.axes, part.matrix, attribute.codes
    level = attribute.codes[attribute.axes[0].codes]
    fingerprint = part.matrix @ np.random.default_rng(0).uniform(1, 2, part.matrix.shape[1])
    axis = partition(attribute.axes[0].dim, fingerprint[level])
    return ordered([axis]), part.matrix, level[axis.first]


def _entries(term: Term, parts: Sequence[_OnGrid], grid: Axes, start: int) -> _Entries:
    """The row-wise Kronecker product of the parts, at each cell of the grid, in the columns from `start`."""
    cells = size(grid)
    entries = cells * np.prod([max(1.0, np.diff(part.indptr)[levels].mean()) for _, part, levels in parts])
    memory.require(8 * entries, f"the term {term.name}", "Drop it, or use coarser levels, poly() or spline() in it.")
    row, column, value, width = np.arange(cells), np.full(cells, start, dtype=np.intp), np.ones(cells), 1
    for axes, part, levels in parts:
        level = levels[cell_map(grid, axes)[row]]
        repeats = np.diff(part.indptr)[level]
        chosen = np.repeat(part.indptr[level + 1] - np.cumsum(repeats), repeats) + np.arange(repeats.sum())
        row, value = np.repeat(row, repeats), np.repeat(value, repeats) * part.data[chosen]
        column = np.repeat(column, repeats) + part.indices[chosen].astype(np.intp) * width
        width *= part.shape[1]
    return row, column, value
