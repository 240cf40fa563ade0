"""The joint likelihood of all rows, with the priors on the columns and the fields.

Every variance that is estimated is a size, held as log τ. A penalty's weight is τ⁻².
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from tablecombine.engine.joint.columns import Regressors
from tablecombine.engine.joint.counts import Cells, Published, spans
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.fields import Field, SizedField
from tablecombine.engine.joint.rakers import Rakers
from tablecombine.engine.joint.raking import aim, hidden_noise
from tablecombine.engine.joint.tree import Tree
from tablecombine.engine.joint.workers import Workers
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.engine.objective.smoothing import Smoothing


@dataclass(frozen=True, eq=False)
class JointProblem:
    """η is the offset, plus the regressors times β, plus the fields."""

    cells: Cells
    tree: Tree
    offset: np.ndarray | float
    smoothing: Smoothing
    penalty_sizes: Mapping[str, int]  # the position among the sizes of each of the smoothing's penalties
    fields: tuple[Field, ...] = ()
    held: np.ndarray | None = None
    pieces: int = 1  # equal runs of a unit's cells that no row spans
    workers: Workers = field(default_factory=Workers)

    @property
    def tables(self) -> tuple[Published, ...]:
        return self.tree.tables

    @property
    def regressors(self) -> Regressors:
        return self.tree.regressors

    @property
    def shape(self) -> tuple[int, int]:
        return self.tree.shape

    def with_tables(self, tables: Sequence[Published]) -> JointProblem:
        """With other counts or slack in the same rows."""
        return replace(self, tree=replace(self.tree, tables=tuple(tables)))

    @cached_property
    def raker(self) -> Rakers:
        return Rakers(self.cells, self.tree, self.pieces)

    def weights(self, sizes: np.ndarray) -> dict[str, float]:
        return {name: float(np.exp(-2 * sizes[i])) for name, i in self.penalty_sizes.items()}

    def penalty(self, sizes: np.ndarray) -> Penalty:
        return self.smoothing.at(self.weights(sizes))

    def linear(self, beta: np.ndarray) -> np.ndarray:
        return self.regressors.times(beta[None]).ravel()

    def factor(
        self,
        odds: np.ndarray,
        noise: np.ndarray,
        sizes: np.ndarray,
        damping: np.ndarray | float = 0.0,
        dispersion: np.ndarray | float = 1.0,
    ) -> Factorisation:
        """The linear model about these odds."""
        variance, penalty = self.cells.variance(odds), self.penalty(sizes)
        precision = sparse.csr_array(sparse.diags_array(penalty.diagonal + damping, shape=(len(penalty.diagonal),) * 2))
        precision = precision if penalty.coupling is None else precision + penalty.coupling
        fields = [SizedField(own, np.exp(2 * sizes[own.sizes])) for own in self.fields]
        slope = variance * self.cells.chain(odds)
        return Factorisation(self.tree, slope, variance * dispersion, noise, fields, precision, self.held, self.workers)


def expected_noise(
    cells: Cells, tables: Sequence[Published], odds: np.ndarray, tilted: np.ndarray, multipliers: np.ndarray | None
) -> np.ndarray:
    """The rows' own variances about the fitted odds, which the multipliers rake to the tilted ones."""
    variance, means, parts = cells.variance(odds), cells.mean(tilted), []
    for table, span in zip(tables, spans(tables), strict=True):
        own, lost = table.total(variance), np.zeros(len(table))
        if len(hidden := table.hidden):
            now = aim(table, table.total(means), np.zeros(len(table)) if multipliers is None else multipliers[span])
            cavity = np.exp(np.clip(now.cavity, -200, 200))
            cavity = cavity if table.trials is None else table.trials[hidden] * cavity / (1 + cavity) ** 2
            lost[hidden] = now.spread[hidden] / cavity
        parts.append(hidden_noise(own, lost) + own * table.slack)
    return np.concatenate(parts)
