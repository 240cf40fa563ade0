"""W, Z, X and X⁻¹ written out as sparse arrays, with their labels. No fit uses these."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.design.blocks import variables
from tablecombine.design.terms.contrasts import full_contrasts
from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import cell_map, join, ordered, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.errors import InputError
from tablecombine.model.builder import ModelBuilder
from tablecombine.model.model import Model
from tablecombine.template.declared import STUDY

_ADVICE = "`fit` does not need the explicit matrices. For them, use coarser bands or fewer dimensions."


def matrices(builder: ModelBuilder, formula: str | None = None, *, coding: str | None = None) -> Matrices:
    """The matrices of Fellingham and Tolley for this formula, each built when it is first used."""
    model = builder.model(formula or builder.formula or "1", coding, planning=True)
    cells = model.layout.template.n_cells
    entries = sum(block.matrix.nnz / size(block.axes) for block in model.design.blocks)
    memory.require(
        cells * (10.0 + 4 * entries + 4 * len(model.layout.sources)), f"a template of {cells:,} cells", _ADVICE
    )
    return Matrices(model)


@dataclass(frozen=True, eq=False)
class Matrices:
    """Cells are in lexicographic order, and rows in the order of the sources and of their tables."""

    model: Model

    @cached_property
    def _study(self) -> np.ndarray:
        template = self.model.layout.template
        return template.cells_of(ordered([template.dimensions[STUDY].axis]))

    @cached_property
    def W(self) -> sparse.csr_array:
        """Rows × cells: the cells that each observed row sums."""
        layout, parts = self.model.layout, []
        for source in layout.sources:
            own = np.flatnonzero(self._study == layout.studies.index(source.study))
            grid_cell = layout.template.cells_of(source.rows.axes)[own]
            shape = (size(source.rows.axes), len(self._study))
            within = sparse.csr_array((np.ones(len(own)), (grid_cell, own)), shape=shape)
            parts.append(source.rows.matrix[np.argsort(source.order)] @ within)
        return sparse.vstack(parts, format="csr").sorted_indices()

    @cached_property
    def Z(self) -> sparse.csr_array:
        """Fixed totals × rows."""
        totals, rows, shape = [np.zeros(0, dtype=np.intp)], [np.zeros(0, dtype=np.intp)], (0, 0)
        for source in self.model.layout.sources:
            if (group := source.likelihood.group) is not None:
                totals.append(shape[0] + group[np.argsort(source.order)])
                rows.append(shape[1] + np.arange(len(group)))
            shape = shape[0] + source.likelihood.n_totals, shape[1] + len(source.rows)
        places = np.concatenate(totals), np.concatenate(rows)
        return sparse.csr_array((np.ones(len(places[0])), places), shape=shape)

    @cached_property
    def X(self) -> sparse.csr_array:
        """Cells × columns: the design."""
        if self.model.formula.auto is not None:
            raise InputError("auto() is a prior on the cells, and has no columns in X. Give a formula without it.")
        template = self.model.layout.template
        parts = {i: (block.axes, block.matrix) for i, block in enumerate(self.model.design.blocks)}
        while len(parts) > 2:  # blocks are added on the smallest grid that holds both
            i, j = min(itertools.combinations(parts, 2), key=lambda pair: size(join(*(parts[k][0] for k in pair))))
            grid, both = join(parts[i][0], parts[j][0]), (parts[i], parts.pop(j))
            parts[i] = grid, reduce(add, (matrix[cell_map(grid, axes)] for axes, matrix in both))
        return reduce(add, (matrix[template.cells_of(axes)] for axes, matrix in parts.values()))

    @cached_property
    def X_inverse(self) -> sparse.csr_array:
        """Columns × cells: the rows of X⁻¹ that give the coefficients from the cells' η, so X_inverse @ X = I.

        The rows left out are the model's constraints, taken to be orthogonal to X. A column that is a combination of
        earlier ones has an empty row.
        """
        from tablecombine.engine.linalg.jacobian import Jacobian
        from tablecombine.engine.linalg.jacobian_blocks import Panel
        from tablecombine.engine.solve.rank import null_space

        cells, order = self.X.shape
        memory.require(5.0 * cells * order, f"X⁻¹, of {order:,} × {cells:,} entries,", _ADVICE)
        scale = np.sqrt(np.maximum(self.X.power(2).sum(axis=0), 1e-300))
        kept = ~null_space([Jacobian((Panel.of(self.X),), np.ones(cells), order)], scale).dependent()
        rows = np.zeros((order, cells))
        rows[kept] = np.linalg.pinv(self.X[:, kept].toarray() / scale[kept], rcond=0) / scale[kept, None]
        rows[np.abs(rows) < 1e-13 * np.abs(rows).max(axis=1, keepdims=True)] = 0.0
        return sparse.csr_array(rows)

    @cached_property
    def _contrasts(self) -> dict[str, tuple[np.ndarray, tuple[str, ...]]]:
        layout = self.model.layout
        known = variables(layout.template, layout.inputs.contrasts)
        return {name: full_contrasts(known[name]) for name in layout.template.dimensions}

    def contrast_operator(self) -> Any:
        """The whole square X⁻¹ of the paper, the Kronecker product of each dimension's sum and contrasts, as a
        `scipy.sparse.linalg.LinearOperator`."""
        from scipy.sparse.linalg import LinearOperator

        factors = [matrix for matrix, _ in self._contrasts.values()]

        def apply(values: np.ndarray, transposed: bool) -> np.ndarray:
            for matrix in factors:
                values = ((matrix.T if transposed else matrix) @ values.reshape(len(matrix), -1)).T
            return values.ravel()

        shape = (len(self._study),) * 2
        return LinearOperator(shape, matvec=lambda v: apply(v, False), rmatvec=lambda v: apply(v, True), dtype=float)

    def contrast_rows(self, rows: Sequence[int]) -> sparse.csr_array:
        """Some rows of `contrast_operator`, which `contrast_labels` names."""
        factors, cells = [matrix for matrix, _ in self._contrasts.values()], len(self._study)
        if not len(rows) or min(rows) < 0 or max(rows) >= cells:
            raise InputError(f"Rows of X⁻¹ are numbered from 0 to {cells - 1}.")
        memory.require(3.0 * cells * len(rows), f"{len(rows):,} rows of X⁻¹", "Ask for fewer rows.")
        chosen = zip(*np.unravel_index(rows, [len(matrix) for matrix in factors]), strict=True)
        return sparse.csr_array([reduce(np.kron, map(np.ndarray.__getitem__, factors, index)) for index in chosen])

    @property
    def contrast_labels(self) -> pd.DataFrame:
        """For each row of `contrast_operator`, its contrast on each dimension."""
        labels = itertools.product(*(names for _, names in self._contrasts.values()))
        return pd.DataFrame(labels, columns=list(self._contrasts))

    @property
    def columns(self) -> list[str]:
        return list(self.model.design.columns)

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's labels."""
        template = self.model.layout.template
        return pd.DataFrame(
            {
                name: pd.Categorical.from_codes(template.cells_of(ordered([d.axis])), categories=list(d.levels))
                for name, d in template.dimensions.items()
            }
        )

    def _by_cell(self, of_study: dict[str, Factor]) -> np.ndarray:
        values = np.zeros(len(self._study))
        for level, factor in enumerate(of_study.values()):
            own = self._study == level
            values[own] = factor.values.ravel()[self.model.layout.template.cells_of(factor.axes)[own]]
        return values

    @cached_property
    def weights(self) -> np.ndarray:
        """Each cell's w."""
        layout = self.model.layout
        axes = ordered(d.axis for name, d in layout.template.dimensions.items() if name != STUDY)
        return self._by_cell({study: margin(weights.factors, axes) for study, weights in layout.weights.items()})

    @cached_property
    def offset(self) -> np.ndarray:
        """What a standard table adds to each cell's η."""
        zero = Factor(np.zeros(()))
        return self._by_cell({study: reduce(add, parts, zero) for study, parts in self.model.layout.offsets.items()})

    @property
    def rows(self) -> pd.DataFrame:
        """Each row's `source`, `row` in its table, labels, `count`, and `size` (exposure or trials)."""
        frames = []
        for source in self.model.layout.sources:
            table, order = source.input.table, np.sort(source.order)
            labels = {name: np.array(c.levels, dtype=object)[c.codes[order]] for name, c in table.labels.items()}
            numbers = {"count": table.count[order], "size": np.nan if table.size is None else table.size[order]}
            frames.append(
                pd.DataFrame({"source": source.name, "row": np.asarray(table.lines[order]), **labels, **numbers})
            )
        stacked = pd.concat(frames, ignore_index=True)
        return stacked[[*(name for name in stacked if name not in ("count", "size")), "count", "size"]]

    @property
    def totals(self) -> pd.DataFrame:
        """Each fixed total's `source`, labels and `count`."""
        rows = self.rows
        first = rows.iloc[self.Z.indices[self.Z.indptr[:-1]]].assign(count=self.Z @ rows["count"].fillna(0).to_numpy())
        return first.drop(columns=["row", "size", *self.model.layout.outcome]).reset_index(drop=True)
