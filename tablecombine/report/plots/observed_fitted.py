"""One source's rows beside their fitted values, and both summed over all but one or two of its dimensions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from tablecombine.engine.families.links import LOG, LOGIT
from tablecombine.engine.families.multinomial import summing_by
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.prediction import quantile
from tablecombine.report.published import cause_repeats, people_of

_VANISHED = 1e-6  # a fitted count under this is a zero at the boundary


class ObservedFitted:
    """Arrays have one entry for each row that was fitted. Rows with counts or fitted counts `below` are masked."""

    def __init__(self, fit: Fitted, position: int, below: float) -> None:
        self._fit, self._position, self._below = fit, position, below
        self.source = source = fit.model.layout.sources[position]
        likelihood, mean, table = source.likelihood, fit.point.means[position], source.input.table
        self.fitted, self.observed = likelihood.fitted(mean), likelihood.count
        self.published = ~np.isnan(self.observed)
        bounds = np.full((len(mean), 2), np.nan) if table.bounds is None else table.bounds[source.order]
        self.least, self.most = np.where(self.published, self.observed, bounds.T)
        self.residual = likelihood.pearson_residuals(mean) / np.sqrt(fit.estimate.tuning.dispersions[position])
        self.unmasked = ~(np.fmin(self.observed, self.fitted) < below)
        if likelihood.group is not None:  # the rest of a total would give a masked row back
            self.unmasked = likelihood.totals(1.0 * ~self.unmasked) == 0
        # Where cells have errors of their own, the coefficients' covariance is only a part of them.
        self.has_errors = fit.estimate.covariance is not None and fit.estimate.cells is None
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
        people = people_of(self._fit.model.layout, source)
        return "count" if people is None else "probability" if source.likelihood.trials is not None else "rate", people

    def label(self, row: int) -> str:
        return ", ".join(f"{name} {self.levels[name][codes[row]]}" for name, codes in self.codes.items())

    def summed(self, groupings: Sequence[Sequence[str]]) -> list[pd.DataFrame]:
        """For each list of names: level numbers in columns 0, 1..., `observed`, `fitted`, 95% `lower` and `upper`.

        A point has all its rows: without the small ones, its rate would be that of the old alone. Suppressed counts
        make it a range from `least` to `most`, with `observed` in the middle. A `masked` point has no numbers.
        """
        slopes = self._slopes() if self.has_errors else None
        return [self._summed(names, slopes) for names in groupings]

    def _slopes(self) -> Jacobian:
        """Of the fitted counts. It can be large, so it is not kept."""
        point, likelihood = self._fit.point, self.source.likelihood
        slopes = point.jacobians([self._position])[self._position]
        point.release()
        if likelihood.group is not None:
            return slopes.through(likelihood.observable(point.means[self._position])).scaled(self.fitted)
        return slopes

    def _summed(self, names: Sequence[str], slopes: Jacobian | None) -> pd.DataFrame:
        (measure, size), found = self.measure, self._fit.estimate
        _, first, group = np.unique(self._key(names), return_index=True, return_inverse=True)
        summing = summing_by(group)
        fitted, spread, layout = summing @ self.fitted, np.full(len(first), np.nan), self._fit.model.layout
        total = np.ones(len(first)) if size is None else summing @ (size / cause_repeats(layout, self.source, names))
        if slopes is not None and found.covariance is not None:
            spread = np.sqrt(np.maximum(found.covariance.variances(slopes.through(summing)), 0))
        bounded = measure in ("share", "probability")
        value, rest = fitted / total, (total - fitted if bounded else total)
        inside = (fitted > _VANISHED) & (rest > _VANISHED * bounded)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            eta, link = np.where(inside, np.log(fitted / rest), np.nan), LOGIT if bounded else LOG
            reach = quantile(0.95, found.dispersion_df) * spread * (1 / fitted + bounded / rest)
            limits = {"lower": link.inverse(eta - reach), "upper": link.inverse(eta + reach)}
        least, most = summing @ self.least, summing @ np.where(np.isinf(self.most), np.nan, self.most)
        masked = np.fmin((least + most) / 2, fitted) < self._below
        if measure == "share":  # the rest of a total would give a masked point back
            whole = np.unique(self._key([n for n in names if n not in layout.outcome])[first], return_inverse=True)[1]
            masked = np.bincount(whole, masked)[whole] > 0
        numbers = {"observed": (least + most) / 2 / total, "least": least / total, "most": most / total}
        numbers |= {"fitted": value * (fitted > _VANISHED), **limits}
        levels = pd.DataFrame({i: self.codes[name][first] for i, name in enumerate(names)}, range(len(first)))
        return levels.assign(**{name: np.where(masked, np.nan, own) for name, own in numbers.items()}, masked=masked)

    def _key(self, names: Sequence[str]) -> np.ndarray:
        key = np.zeros(len(self.fitted), dtype=np.intp)
        for name in names:
            key = key * len(self.levels[name]) + self.codes[name]
        return key
