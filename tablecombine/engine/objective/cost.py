"""From a problem's sizes to a plan. Costs are estimated, never timed, so that a fit always takes the same steps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays.axes import join, size
from tablecombine.engine.arrays.product import SMALL, peak_size
from tablecombine.engine.linalg.base import Form
from tablecombine.engine.linalg.choose import Structure, choose
from tablecombine.engine.linalg.jacobian import Jacobian

if TYPE_CHECKING:
    from tablecombine.engine.objective.problem import Observations, Problem

_LONG = 50_000  # rows from which sufficient statistics save time
_CHOOSING = 1e10  # dense work that costs little more than looking for a better solver


@dataclass(frozen=True, eq=False)
class Plan:
    """How a problem is solved. Whatever is left as None is chosen by `completed`."""

    reuse: bool | None = None  # whether the information costs enough more than the gradient for a factor to be kept
    restarts: int | None = None  # where the likelihood may have several maxima
    short_cut: bool | None = None  # whether Poisson tables that allow it are reduced to their sufficient statistics
    solver: str | None = None  # "dense", "bordered", "sparse" or "iterative"
    form: Form | None = None  # the solver with its local columns


def completed(plan: Plan, problem: Problem, sandwich: bool = False) -> Plan:
    tables, order = problem.tables, problem.order
    rows = sum(len(table.rows) for table in tables)
    if plan.reuse is None:
        joint = [size(join(table.rows.axes, block.axes)) for table in tables for block in table.surface.blocks]
        plan = replace(plan, reuse=order > 400 or max(sum(joint), order * rows) > 50 * SMALL or len(joint) > 50)
    if plan.restarts is None:
        plan = replace(plan, restarts=2 if plan.reuse else 8)
    if plan.short_cut is None:
        plan = replace(plan, short_cut=rows >= _LONG)
    if plan.form is None or (plan.form.local is not None and len(plan.form.local) != order):
        factors = 20 if problem.penalty.columns.any() else 1
        dense = plan.solver == "dense" or (plan.solver is None and factors * order**3 < _CHOOSING)
        structure = None if dense else _structure(problem, sandwich, plan.solver is not None)
        plan = replace(plan, form=Form() if structure is None else choose(structure, plan.solver))
    return plan


def _structure(problem: Problem, sandwich: bool, forced: bool) -> Structure | None:
    """None if there are so many national rows that the matrix is full."""
    order, tables = problem.order, [table for table in problem.tables if len(table.rows)]
    outlines = [Jacobian.outline(table.rows, table.surface.blocks) for table in tables]
    whole = [not table.resolved and own.by_whole_rows for table, own in zip(tables, outlines, strict=True)]
    national = sum(len(table.rows) for table, is_whole in zip(tables, whole, strict=True) if is_whole)
    if national > order and not forced:
        return None
    ties = [_ties(table, own) for table, own, is_whole in zip(tables, outlines, whole, strict=True) if not is_whole]
    blocks = [block.matrix for surface in problem.by_surface for block in surface.blocks]
    shares = np.array([np.bincount(matrix.indices, minlength=order) / matrix.shape[0] for matrix in blocks])
    stacked = sparse.vstack([sparse.csr_array((0, order)), *ties], format="csr")
    return Structure(stacked, national, problem.penalty.coupling, shares.max(axis=0), list(shares > 0), sandwich)


def _ties(table: Observations, outline: Jacobian) -> sparse.csr_array:
    """The distinct sets of columns that the table's rows touch, or its fixed totals. Small panels' keys are ignored
    where they only multiply the sets."""
    code, kept = np.zeros(outline.shape[0], dtype=np.intp), np.arange(min(outline.shape[0], 1))
    for panel in outline.panels:
        if panel.expansion.keys > 1 and 20 * len(panel.expansion.columns) > outline.order:
            _, kept, code = np.unique(code * panel.expansion.keys + panel.key, return_index=True, return_inverse=True)
    total = sparse.csr_array((len(kept), outline.order))
    for panel in outline.panels:
        matrix, width = panel.expansion.matrix, panel.expansion.width
        shape = (panel.expansion.keys, outline.order)
        by_key = sparse.csr_array((np.ones(matrix.nnz), matrix.indices.copy(), matrix.indptr[::width].copy()), shape)
        by_key.sum_duplicates()
        members = (np.ones(len(code)), (code, panel.key))
        many = 20 * len(panel.expansion.columns) > outline.order
        total += by_key[panel.key[kept]] if many else sparse.csr_array(members, (len(kept), shape[0])) @ by_key
    rows, group = table.rows, table.likelihood.group
    if rows.starts is None and group is None:
        return total
    owner = np.arange(len(rows)) if group is None else group
    owner = owner if rows.starts is None else np.repeat(owner, np.diff(rows.starts))
    return sparse.csr_array(sparse.csr_array((np.ones(len(code)), (owner, code))) @ total)


def patience(problem: Problem, tables: Sequence[Observations]) -> float:
    """About how many steps on an old factor cost as much as a fresh one, from rough costs in nanoseconds."""
    form, order = problem.form, problem.order
    dense = order if form.local is None else int((~form.local).sum())
    step, fresh = 2.0 * order * dense, order * dense**2 / 100
    for surface in problem.by_surface:
        grids = [block.axes for block in surface.blocks]
        cells = peak_size((*(factor.axes for factor in surface.weights), *grids), ())
        step += 2.5 * cells + 4e5 * len(grids)
        fresh += 5.0 * cells + sum(15 * size(join(one, other)) / 2 + 2e5 for one in grids for other in grids)
    for table in tables:
        joint = sum(size(join(table.rows.axes, block.axes)) for block in table.surface.blocks)
        width = min(order, 6 * joint / size(table.rows.axes))
        step += 20 * len(table.rows) + 4e5
        fresh += 15 * joint + len(table.rows) * width**2 / 50 + 3e5 * len(table.surface.blocks)
    return fresh / step * (1 if form.solver in ("dense", "iterative") else 4)
