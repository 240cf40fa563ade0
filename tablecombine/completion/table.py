"""Margins of the completed table, as frames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.completion.bounds import Bounds
from tablecombine.completion.counts import CompletedCounts
from tablecombine.completion.limits import count_limits
from tablecombine.engine.arrays import memory
from tablecombine.engine.joint.raking import living
from tablecombine.errors import require_whole
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.warnings import Caution
from tablecombine.inference import prediction
from tablecombine.inference.draws import column_index
from tablecombine.inference.providers import CellProvider
from tablecombine.model.margins import Grid, split_study
from tablecombine.tables.core.words import plural
from tablecombine.template.declared import STUDY

_WONDER_RULE = 10.0
_ROUGH_MISFIT = 1e-3
_MISFIT = (
    "The formula does not fit: Pearson χ² is {:,.1f} on {:,.1f} df. The completed table takes every interaction that "
    "it leaves out for zero, so its limits are too narrow. Use auto()."
)


class Completion:
    """A `rough` one is for drawing: its counts add up only nearly, and it has no errors."""

    def __init__(self, fit: Fitted, rough: bool = False) -> None:
        self.fit, self.layout, self.rough = fit, fit.model.layout, rough
        self.counts = CompletedCounts(fit, _ROUGH_MISFIT * rough)
        self.provider = CellProvider(self.layout, self.counts)

    def threshold(self, mask_below: float | None) -> float | None:
        """The count under which results are masked. CDC WONDER's terms forbid publishing counts under ten."""
        prediction.check_mask(mask_below)
        if mask_below is None and any(source.input.table.publisher == "wonder" for source in self.layout.sources):
            return _WONDER_RULE
        return mask_below or None

    @cached_property
    def warnings(self) -> list[Caution]:
        found = []
        if self.fit.model.formula.auto is None and any(own.code == "lack-of-fit" for own in self.fit.warnings):
            found.append(Caution("lack-of-fit", _MISFIT.format(self.fit.pearson, self.fit.pearson_df)))
        if len(forced := self.counts.forced):
            place = self.counts.space.origin(int(forced[0]))
            found.append(
                Caution(
                    "suppression-revealed",
                    f"The tables force {plural(len(forced), 'suppressed or rounded count')} to a single value, which "
                    f"the completed table reveals. The first is {place}. Mask small counts before you publish it.",
                )
            )
        return found

    @cached_property
    def _bounds(self) -> Bounds:
        counts = self.counts
        loose = [
            replace(t, lower=t.lower / (1 + t.slack), upper=np.where(t.slack > 0, np.inf, t.upper))
            for t in counts.joint.tables
        ]
        return Bounds(loose, counts.cells, living(counts.cells, counts.problem.tables))

    def sums(
        self, by: str | Sequence[str] | None, where: Mapping[str, Any] | None
    ) -> tuple[pd.DataFrame, sparse.csr_array, np.ndarray]:
        """The labels of a margin's rows; rows × cells of ones; and which rows have no exposure that anybody gave."""
        listed = (
            [name for name in self.layout.template.dimensions if name != STUDY] if by is None else prediction.names(by)
        )
        prediction.refuse_clashes(listed, (*prediction.NUMBERS, "published", "masked"))
        studies, kept, conditions = split_study(self.layout, listed, prediction.conditions(where))
        grid, space = Grid.of(self.layout, kept, conditions, "count"), self.counts.space
        row = space.rows_in(grid.rows)
        cells, labels = np.flatnonzero(row >= 0), prediction.label_frame(self.provider, grid)
        one = sparse.csr_array((np.ones(len(cells)), (row[cells], cells)), shape=(len(labels), len(row)))
        sums = sparse.csr_array(sparse.vstack([space.flat({study: one}) for study in studies], format="csr"))
        unknown = np.concatenate([space.without_exposure(study, grid.rows) for study in studies])
        if STUDY in listed or len(studies) > 1:
            labels = prediction.stacked(dict.fromkeys(studies, labels), listed)
        unknown |= sums @ self.counts.unscaled > 0
        if self.counts.elsewhere.any():
            sums = sparse.csr_array(sums * ~self.counts.elsewhere)
            sums.eliminate_zeros()
            own = np.flatnonzero(np.diff(sums.indptr))
            return labels.iloc[own].reset_index(drop=True), sums[own], unknown[own]
        return labels, sums, unknown

    def table(
        self,
        by: str | Sequence[str] | None,
        where: Mapping[str, Any] | None,
        level: float,
        mask_below: float | None,
        published: bool,
    ) -> pd.DataFrame:
        multiplier, threshold = prediction.quantile(level, self.fit.estimate.dispersion_df), self.threshold(mask_below)
        frame, sums, unknown = self.sums(by, where)
        least, most, given = self._bounds.of(sums)
        plain = self.rough and self.fit.known.all() and not self.counts.unscaled.any()  # so every sum is determined
        mean, variance = np.clip(sums @ self.counts.counts, least, np.maximum(least, most)), np.zeros(len(frame))
        if len(open_rows := np.flatnonzero(most > least)) and not plain:
            variance[open_rows] = self.counts.of_sums(sums if len(open_rows) == len(frame) else sums[open_rows])
        room = (mean - least) * np.maximum(np.minimum(most, 1e100) - mean, 0)
        se = np.sqrt(np.minimum(variance, room))
        mean = np.where((se < 1e-3) & (np.abs(mean - mean.round()) < 1e-5), mean.round(), mean)
        mean[np.isnan(se) | unknown] = se[np.isnan(se) | unknown] = np.nan
        whole = all((source.limits() % 1 == 0).all() for source in self.layout.sources)
        frame["estimate"], frame["se"] = mean, se
        frame["lower"], frame["upper"] = count_limits(mean, se, least, most, multiplier, whole)
        if published:
            frame["published"] = given & ~np.isnan(mean)
        if threshold is not None:
            frame["masked"] = _under(mean, threshold)
            frame.loc[frame["masked"], list(prediction.NUMBERS)] = np.nan
        return frame

    def draws(
        self,
        n: int,
        seed: int,
        by: str | Sequence[str] | None,
        where: Mapping[str, Any] | None,
        mask_below: float | None,
    ) -> pd.DataFrame:
        require_whole(1, n=n)
        require_whole(0, seed=seed)
        (labels, sums, unknown), threshold = self.sums(by, where), self.threshold(mask_below)
        memory.require(
            2.0 * n * (sums.shape[1] + len(labels)), f"{n:,} draws of {sums.shape[1]:,} cells", "Ask for fewer."
        )
        if not self.counts.all_determined:
            unknown |= np.isnan(self.counts.of_sums(sums))
        if threshold is not None:
            unknown |= _under(sums @ self.counts.counts, threshold)
        values = np.where(unknown, np.nan, self.counts.draw_counts(np.random.default_rng(seed), n) @ sums.T)
        return pd.DataFrame(values, pd.RangeIndex(n, name="draw"), column_index(labels, "count"))


def _under(counts: np.ndarray, threshold: float) -> np.ndarray:
    """A zero that the tables give reveals nobody."""
    return (counts > 0) & (counts < threshold - 1e-6)
