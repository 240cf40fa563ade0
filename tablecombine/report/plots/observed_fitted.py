"""One source's rows beside their fitted values, and both summed over all but one or two of its dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.objective.cell_means import inverse_link
from tablecombine.fitting.goodness import pearson_residuals
from tablecombine.inference.prediction import quantile

if TYPE_CHECKING:
    from tablecombine.api.fit import Fit

_NARROW = 1.05  # bounds within this ratio, as when a large count was summed with a hidden one, are drawn as a point
_VANISHED = 1e-6  # a fitted count under this is a zero at the boundary


class ObservedFitted:
    """Arrays have one entry for each row that was fitted. Rows with counts or fitted counts `below` are masked."""

    def __init__(self, fit: Fit, position: int, below: float) -> None:
        self._fit, self._position = fit, position
        self.source = source = fit.model.layout.sources[position]
        likelihood, mean, table = source.likelihood, fit._point.means[position], source.input.table
        self.fitted, self.published = likelihood.fitted(mean), ~np.isnan(likelihood.count)
        self.observed = likelihood.count.copy()
        if table.bounds is not None:
            low, high = table.bounds[source.order].T
            narrow = ~self.published & (high <= _NARROW * low)
            self.observed[narrow] = (low + high)[narrow] / 2
        plain = (self.observed - self.fitted) / np.sqrt(likelihood.variance(mean))
        self.residual = np.where(np.isnan(plain), pearson_residuals(likelihood, mean), plain)
        self.residual /= np.sqrt(fit.estimate.tuning.dispersions[position])
        self.unmasked = np.minimum(self.observed, self.fitted) >= below if below else np.ones(len(mean), dtype=bool)
        if likelihood.group is not None:  # the rest of a total would give a masked row back
            self.unmasked = likelihood.totals(1.0 * ~self.unmasked) == 0
        self.drawn = self.unmasked & ~np.isnan(self.observed)
        self.levels: dict[str, list[str]] = {}  # the table's labels, in the template's order
        self.codes: dict[str, np.ndarray] = {}
        for name, column in table.labels.items():
            attribute = fit.model.layout.template.attributes[name]
            order = np.argsort([min(attribute.members(label), default=0) for label in column.levels], kind="stable")
            self.levels[name] = [column.levels[i] for i in order]
            self.codes[name] = np.argsort(order)[column.codes[source.order]]

    @cached_property
    def measure(self) -> tuple[str, np.ndarray | None]:
        """What a count is over its size, and the sizes."""
        source = self.source
        if source.likelihood.group is not None:
            return "share", source.likelihood.totals(source.likelihood.count)
        if source.size is not None:
            return "probability" if source.kind == "binomial" else "rate", source.size
        return ("rate", source.weight_sums) if self._fit.model.layout.measure == "rate" else ("count", None)

    def label(self, row: int) -> str:
        return ", ".join(f"{name} {self.levels[name][codes[row]]}" for name, codes in self.codes.items())

    def summed(self, groupings: Sequence[Sequence[str]]) -> list[pd.DataFrame]:
        """For each list of names: level numbers in columns 0, 1..., `observed`, `fitted`, 95% `lower` and `upper`.

        Only rows that are drawn are summed, so that the observed and the fitted value are of the same cells. `whole`
        says whether those are all the point's rows.
        """
        slopes = self._slopes() if self._fit.estimate.covariance is not None else None
        return [self._summed(names, slopes) for names in groupings]

    def _slopes(self) -> Jacobian:
        """Of the fitted counts. It can be large, so it is not kept."""
        point, likelihood = self._fit._point, self.source.likelihood
        slopes = point.jacobians([self._position])[self._position]
        point.release()
        if likelihood.group is not None:
            return slopes.through(likelihood.observable(point.means[self._position])).scaled(self.fitted)
        return slopes

    def _summed(self, names: Sequence[str], slopes: Jacobian | None) -> pd.DataFrame:
        rows, (measure, size), found = np.flatnonzero(self.drawn), self.measure, self._fit.estimate
        key = np.zeros(len(self.drawn), dtype=np.intp)
        for name in names:
            key = key * len(self.levels[name]) + self.codes[name]
        keys, first, group = np.unique(key[rows], return_index=True, return_inverse=True)
        summing = sparse.csr_array((np.ones(len(rows)), (group, rows)), shape=(len(first), len(self.fitted)))
        fitted, spread = summing @ self.fitted, np.full(len(first), np.nan)
        total = np.ones(len(first)) if size is None else summing @ size
        if slopes is not None and found.covariance is not None:
            spread = np.sqrt(np.maximum(found.covariance.variances(slopes.through(summing)), 0))
        bounded = measure in ("share", "probability")
        value, rest = fitted / total, (total - fitted if bounded else total)
        inside = (fitted > _VANISHED) & (rest > _VANISHED * bounded)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            eta, link = np.where(inside, np.log(fitted / rest), np.nan), "logit" if bounded else "log"
            reach = quantile(0.95, found.dispersion_df) * spread * (1 / fitted + bounded / rest)
            limits = {"lower": inverse_link(link, eta - reach), "upper": inverse_link(link, eta + reach)}
        numbers = {"observed": summing @ self.observed / total, "fitted": value * (fitted > _VANISHED), **limits}
        levels = pd.DataFrame({i: self.codes[name][rows[first]] for i, name in enumerate(names)}, range(len(first)))
        return levels.assign(**numbers, whole=~np.isin(keys, key[~self.drawn]))
