"""Where predictions, ratios, life tables and standardised rates get their values and errors.

Each of those is a function of one or two margins. So all that it needs of a fit, or of a completed table, is a
margin's values, and the variance of any linear function of them. `Coefficients` gives both from β and its covariance.
`CellProvider` gives both from any `Cells`, which knows only about the cells of the template.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from tablecombine.model.margins import Grid, Weighting, checked_measure, split_study
from tablecombine.template.layout import Layout


@dataclass(frozen=True, eq=False)
class Predicted:
    """One study's margin. Arrays have one entry for each row of the grid."""

    study: str
    margin: Weighting  # its `grid`, `measure`, `link` and `weight`
    value: np.ndarray  # NaN where not estimable
    eta: np.ndarray  # on the link scale; a number even where only ratios to it are estimable
    at_limit: np.ndarray  # estimated as exactly 0 or 1, with an uncertainty that no variance shows
    by_prior: np.ndarray  # determined only with the help of a prior or penalty

    @cached_property
    def slope(self) -> np.ndarray:
        """Of each value with respect to its `eta`."""
        return np.where(np.isfinite(self.eta), self.margin.link.inverse(self.eta, 1), 0.0)


Terms = Sequence[tuple[Predicted, sparse.csr_array]]  # k functions: the sum of (k × rows) @ values over the pairs


def streams(seed: int) -> list[np.random.Generator]:
    """One for normal errors and one for their scale. All draws start here, so that calls with one seed share them."""
    return np.random.default_rng(seed).spawn(2)


class Provider(ABC):
    """The values of any margin, and their errors."""

    layout: Layout
    df = float("inf")  # of Student's t, if a dispersion was estimated
    no_errors: str | None = None  # why there are no variances, if there are none
    penalised = False  # whether a prior or penalty alone determines something

    @abstractmethod
    def margin(self, study: str, grid: Grid, measure: str) -> Predicted:
        """One study's values on a grid."""

    @abstractmethod
    def variances(self, terms: Terms) -> np.ndarray:
        """Of k linear functions of margins' values. A call may cost a pass over the study, so make few."""

    @abstractmethod
    def draws(self, parts: Sequence[Predicted], seed: int, count: int) -> list[np.ndarray]:
        """Rows × draws of each margin's values. Calls with one seed share their draws."""

    def reach(self, terms: Terms, multiplier: float, errors: np.ndarray | None = None) -> np.ndarray | None:
        """2 × k: how far the functions may fall and rise because of values at their limits. None if there are none.

        It may be rough where it is small beside their standard `errors`.
        """
        return None

    def kind_of(self, study: str) -> Hashable:
        """Equal for studies whose margins are all the same."""
        return study

    def margins(
        self, by: Sequence[str], where: Mapping[str, tuple[str, ...]], measure: str | None = None
    ) -> list[Predicted]:
        """One entry for each study asked for. Studies of one kind share their arrays."""
        measure = checked_measure(self.layout, measure)
        studies, by, where = split_study(self.layout, by, where)
        grid = Grid.of(self.layout, by, where, measure)
        done: dict[Hashable, Predicted] = {}
        for study in studies:
            if self.kind_of(study) not in done:
                done[self.kind_of(study)] = self.margin(study, grid, measure)
        return [replace(done[self.kind_of(study)], study=study) for study in studies]

    def errors(self, terms: Terms) -> np.ndarray:
        """Standard errors, which are NaN if there are none."""
        count = terms[0][1].shape[0]
        if self.no_errors is not None or not count:
            return np.full(count, np.nan)
        return np.sqrt(np.maximum(self.variances(terms), 0))


class Cells(Protocol):
    """Each study's cells, in the template's order without `study`, the last dimension moving fastest.

    A cell's value times its weight is its expected count: it is a rate, or a probability where the layout predicts
    those. It must be finite, also where the weight is zero.

    A class may also have `df`, as a `Provider` has; `all_determined = True`, which saves asking for each margin's
    variances only to learn whether it is estimable; and `by_prior(slopes)`, a flag for each linear function.
    """

    def values(self, study: str) -> np.ndarray: ...

    def variances(self, slopes: Mapping[str, sparse.csr_array]) -> np.ndarray:
        """Of Σ slopes[study] @ values(study), where each matrix is k × cells. NaN where that is not estimable."""

    def draws(self, random: np.random.Generator, count: int) -> Mapping[str, np.ndarray]:
        """For each study, draws × cells of the values."""


class CellProvider(Provider):
    """Margins as weighted sums of cells."""

    def __init__(self, layout: Layout, cells: Cells) -> None:
        self.layout, self.cells = layout, cells
        self.df, self.penalised = getattr(cells, "df", self.df), hasattr(cells, "by_prior")

    def margin(self, study: str, grid: Grid, measure: str) -> Predicted:
        margin = Weighting(self.layout, study, grid, measure)
        value = margin.from_cells(self.cells.values(study))
        value[margin.undefined] = np.nan
        nowhere = np.zeros(len(value), dtype=bool)
        part = Predicted(study, margin, value, margin.link.of(value), nowhere, nowhere)
        if getattr(self.cells, "all_determined", False) and not self.penalised:
            return part
        slopes = self._on_cells([(part, sparse.eye_array(len(value), format="csr"))])
        if not getattr(self.cells, "all_determined", False):
            part = replace(part, value=np.where(np.isnan(self.cells.variances(slopes)), np.nan, value))
        if hasattr(self.cells, "by_prior"):
            part = replace(part, by_prior=self.cells.by_prior(slopes) & ~np.isnan(part.value))
        return part

    def _on_cells(self, terms: Terms) -> dict[str, sparse.csr_array]:
        found: dict[str, sparse.csr_array] = {}
        for part, slopes in terms:
            own = slopes @ part.margin.cell_slopes(self.cells.values(part.study))
            found[part.study] = found[part.study] + own if part.study in found else own
        return found

    def variances(self, terms: Terms) -> np.ndarray:
        return self.cells.variances(self._on_cells(terms))

    def draws(self, parts: Sequence[Predicted], seed: int, count: int) -> list[np.ndarray]:
        drawn = self.cells.draws(streams(seed)[0], count)
        values = [part.margin.from_cells(drawn[part.study].T) for part in parts]
        return [np.where(np.isnan(part.value)[:, None], np.nan, own) for part, own in zip(parts, values, strict=True)]
