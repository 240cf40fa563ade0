"""Andersen's multiplicative model of a two-way table of rates: the mean count of a cell is N·ε_row·δ_column.

The engine fits `row + column`. The column effects δ are then scaled to add up to one, so a row effect ε is the sum of
that row's fitted rates. A level with no events has effect 0, and takes no part in the fit.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, xlogy

from tablecombine.actuarial.cells import Cells, Data, read_cells
from tablecombine.api.analysis import Analysis
from tablecombine.api.fit import Fit
from tablecombine.design.formula.tokens import quoted
from tablecombine.display.document import Document, Heading, Summarised, Table
from tablecombine.errors import ConvergenceError, InputError, listing, suggest
from tablecombine.fitting.tails import tail
from tablecombine.inference.prediction import quantile
from tablecombine.tables.core.foreign import as_frame
from tablecombine.tables.core.spec import Source
from tablecombine.template.declared import as_labels, is_number

Effects: TypeAlias = Sequence[float] | Mapping[str, float] | pd.Series  # in the order of the levels, or by name
_RESULTS = ("effect", "se", "lower", "upper", "observed", "exposure", "expected", "residual")


def multiplicative_rates(
    data: Data, count: str, *, exposure: str, row: str, column: str, level: float = 0.95, **reading: Any
) -> MultiplicativeRates:
    """Fit rate = row effect × column effect to a table with one line a cell.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame, or a file. Columns that are not named are summed over.
    count, exposure
        Their columns.
    row, column
        The two factors.
    level
        Of the limits.
    **reading
        The keys of a `Source`, such as `where`, `sheet` or `recode`.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"age": [50, 55, 60, 65] * 2, "office": list("AAAABBBB"), "years": 1e4})
    >>> data["deaths"] = [40, 72, 95, 160, 55, 70, 121, 170]
    >>> multiplicative_rates(data, "deaths", exposure="years", row="age", column="office").df
    3
    """
    cells = read_cells(Source(as_frame(data), count, exposure=exposure, **reading), [row, column], _RESULTS)
    return _fitted(cells, level)


@dataclass(frozen=True)
class OneLevel(Summarised):
    """The likelihood-ratio test that one level's effect is the mean of the other levels' effects."""

    factor: str
    level: str
    ratio: float  # of its effect to that mean
    statistic: float  # chi-square, on 1 df
    p: float
    p_greater: float  # one-sided, from the signed root of the statistic
    p_less: float

    def _document(self) -> Document:
        return Document(Heading("One level against the mean of the others"), Table.of(pd.DataFrame([vars(self)])))


@dataclass(frozen=True, eq=False)
class MultiplicativeRates(Summarised):
    """Made by `multiplicative_rates`."""

    row_effects: pd.DataFrame  # each level's `effect`, `se`, `lower` and `upper`
    column_effects: pd.DataFrame
    _cells: Cells
    _level: float
    _merging: tuple[float, int] | None = None  # the rise in deviance from merging levels, and its df

    def _expected(self, cells: Cells) -> np.ndarray:
        rows, columns = (
            cells.frame[factor].map(effects.set_index(factor)["effect"]).to_numpy(float)
            for factor, effects in zip(cells.factors, (self.row_effects, self.column_effects), strict=True)
        )
        return cells.size * rows * columns

    @cached_property
    def expected(self) -> pd.DataFrame:
        """Each cell's `observed` count, `exposure`, `expected` count and Pearson `residual`."""
        mean = self._expected(self._cells)
        residual = (self._cells.count - mean) / np.sqrt(np.where(mean > 0, mean, 1))
        frame = self._cells.frame.rename(columns={"count": "observed", "size": "exposure"})
        return frame.assign(expected=mean, residual=residual)

    @property
    def deviance(self) -> float:
        """Andersen's z."""
        return _deviance(self._cells.count, self._expected(self._cells))

    @property
    def df(self) -> int:
        return len(self._cells.frame) - len(self.row_effects) - len(self.column_effects) + 1

    @property
    def warnings(self) -> list[str]:
        found, mean = list(self._cells.notes), self.expected["expected"]
        for factor, effects in zip(self._cells.factors, (self.row_effects, self.column_effects), strict=True):
            if len(empty := effects[factor][effects["effect"] == 0]):
                found.append(f"There are no events where {factor} is {listing(empty)}: the effect is 0, with no error.")
        if (mean < 5).mean() > 0.2:
            found.append(f"{(mean < 5).sum()} of {len(mean)} cells expect fewer than 5 events, so p is approximate.")
        if tail((self.expected["residual"] ** 2).sum(), self.df) < 0.01:
            found.append("The multiplicative model does not fit (p < 0.01). The errors and later tests assume it does.")
        return found

    def tests(self, *, column_effects: Effects | None = None, row_effects: Effects | None = None) -> pd.DataFrame:
        """Andersen's sequence z, q, z1, z2, in which each hypothesis assumes those before it.

        z1 tests that the column effects are equal, or in the given proportions, and z2 the same of the row effects.
        With `row_effects`, `z2_level` then tests their size, and `z2_all` is the sum of the two.
        """
        cells, (row, column) = self._cells, self._cells.factors
        count, rows, columns = cells.count, cells.codes(row), cells.codes(column)
        delta, epsilon = _prescribed(column_effects, cells, column), _prescribed(row_effects, cells, row)
        by_columns = cells.size * (delta / delta.sum())[columns]
        by_both = by_columns * epsilon[rows]
        columns_fixed = _deviance(count, _scaled(by_columns, count, rows))  # equation 11
        rows_fixed = _deviance(count, _scaled(cells.size * epsilon[rows], count, columns))
        both_fixed, z = _deviance(count, by_both * count.sum() / by_both.sum()), self.deviance
        of_columns = f"{column} effects {'equal' if column_effects is None else 'in the given proportions'}"
        of_rows = f"{row} effects {'equal' if row_effects is None else 'in the given proportions'}"
        listed = [("merged", "the merged levels have one effect", *self._merging)] if self._merging else []
        listed += [
            ("z", "multiplicative, by likelihood ratio", z, self.df),
            ("q", "multiplicative, by Pearson", (self.expected["residual"] ** 2).sum(), self.df),
            ("z1", of_columns, columns_fixed - z, len(delta) - 1),
            ("z2", f"and {of_rows}", both_fixed - columns_fixed, len(epsilon) - 1),
        ]
        if row_effects is not None:
            exact = _deviance(count, by_both)
            listed.append(("z2_level", "and of the given size", exact - both_fixed, 1))
            listed.append(("z2_all", "z2 and z2_level together", exact - columns_fixed, len(epsilon)))
        listed.append(("z1_rows", f"{of_rows}, with {column} effects free", rows_fixed - z, len(epsilon) - 1))
        frame = pd.DataFrame(listed, columns=["test", "hypothesis", "statistic", "df"])
        frame["statistic"] = np.where(frame["df"] > 0, frame["statistic"].clip(lower=0), 0.0)
        return frame.assign(p=tail(frame["statistic"], frame["df"]))

    def against_others(self, level: str, factor: str | None = None) -> OneLevel:
        """Test one level of the columns (or of `factor`) against the plain mean of the others, which stay free."""
        factor = self._factor(factor)
        (level,) = self._known(as_labels([level], "The level"), factor)
        own, other = self._cells.frame[factor] == level, next(name for name in self._cells.factors if name != factor)
        rest, alone = self._cells.take(~own.to_numpy()), self._cells.take(own.to_numpy())
        # A table that lacks a dimension has the mean rate of its levels, which is just the hypothesis.
        sources = [rest.source("others"), alone.source("level", without=[factor])]
        dimensions = {other: self._cells.levels(other), factor: rest.levels(factor)}
        null = _additive(sources, dimensions)
        effects = (self.column_effects if factor == self._cells.factors[1] else self.row_effects).set_index(factor)
        mean = effects["effect"].drop(level).mean()
        ratio = float(effects["effect"][level] / mean) if mean > 0 else math.inf
        statistic = max(null.deviance - self.deviance, 0.0)
        root = math.copysign(math.sqrt(statistic), ratio - 1)
        return OneLevel(factor, level, ratio, statistic, *map(float, ndtr([-abs(root), -root, root]) * [2, 1, 1]))

    def merge(self, groups: Mapping[str, Sequence[str]], factor: str | None = None) -> MultiplicativeRates:
        """Add up levels of the columns (or of `factor`), as `{new name: levels}`, and analyse the smaller table."""
        factor, renamed = self._factor(factor), {}
        for name, members in groups.items():
            for member in self._known(as_labels(members, f"The group {name!r}"), factor):
                if member in renamed:
                    raise InputError(f"{member!r} is in two groups.")
                renamed[member] = str(name)
        if clash := set(renamed.values()) & (set(self._cells.levels(factor)) - set(renamed)):
            raise InputError(f"{min(clash)!r} is already a level of {factor}. Give the group another name.")
        frame = self._cells.frame.assign(**{factor: [renamed.get(x, x) for x in self._cells.frame[factor]]})
        if frame[factor].nunique() < 2:
            raise InputError(f"Merging would leave one level of {factor}. The test z1 covers that hypothesis.")
        summed = frame.groupby(list(self._cells.factors), sort=False, as_index=False).sum()
        merged = _fitted(replace(self._cells, frame=summed), self._level)
        rise = _deviance(self._cells.count, merged._expected(replace(self._cells, frame=frame))) - self.deviance
        earlier, df = self._merging or (0.0, 0)
        df += len(self._cells.levels(factor)) - frame[factor].nunique()
        return replace(merged, _merging=(earlier + rise, df))

    def summary(self, **prescribed: Effects | None) -> str:
        """The effects and the tests. The arguments are those of `tests`."""
        return self._document(**prescribed).text()

    def _document(self, **prescribed: Effects | None) -> Document:
        return Document(
            f"Rate = row effect × column effect, from {len(self._cells.frame):,} cells",
            *(Heading(f"Row effects, with {100 * self._level:g}% limits"), Table.of(self.row_effects)),
            *(Heading("Column effects, which add up to 1"), Table.of(self.column_effects)),
            *(Heading("Tests"), Table.of(self.tests(**prescribed))),
        )

    def _factor(self, name: str | None) -> str:
        if name is not None and name not in self._cells.factors:
            raise InputError(f"There is no factor {name!r}.{suggest(name, self._cells.factors)}")
        return name or self._cells.factors[1]

    def _known(self, labels: Sequence[str], factor: str) -> Sequence[str]:
        levels = self._cells.levels(factor)
        for label in labels:
            if label not in levels:
                raise InputError(f"{factor} has no level {label!r}.{suggest(label, levels)}")
        return labels


def _additive(sources: Sequence[Source], dimensions: Mapping[str, list[str]]) -> Fit:
    formula = " + ".join(quoted(name) for name, levels in dimensions.items() if len(levels) > 1)
    fit = Analysis(sources, dimensions).fit(formula or "1")
    if not fit.converged:
        raise ConvergenceError(fit.warnings[0].message)
    return fit


def _fitted(cells: Cells, level: float) -> MultiplicativeRates:
    multiplier, (row, column) = quantile(level), cells.factors
    has_events = {name: cells.frame.groupby(name)["count"].transform("sum").to_numpy() > 0 for name in cells.factors}
    live = cells.take(has_events[row] & has_events[column])
    fit = _additive([live.source()], {name: live.levels(name) for name in cells.factors})
    compared = all(
        set(cells.frame[name][has_events[other]]) == set(cells.levels(name))
        for name, other in ((row, column), (column, row))
    )
    if not compared or (fit.coefficients["status"] != "estimable").any():
        raise InputError(
            f"{cells.origin}: the cells with events do not link every {row} and {column} to the others, so the effects "
            "cannot all be estimated. Merge levels, or use `fit`, which says what can be."
        )
    # Treatment coding: the intercept, then the later rows, then the later columns.
    beta, covariance = fit.coefficients["estimate"].to_numpy(), fit.covariance().to_numpy()
    picks, split = np.eye(len(beta)), len(live.levels(row))
    of_rows = np.vstack([picks[0], picks[0] + picks[1:split]])
    of_columns = np.vstack([0 * picks[0], picks[split:]])
    relative = np.exp(of_columns @ beta)
    delta, epsilon = relative / relative.sum(), np.exp(of_rows @ beta) * relative.sum()

    def spread(gradient: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(((gradient @ covariance) * gradient).sum(axis=1), 0))

    def frame(name: str, *values: np.ndarray) -> pd.DataFrame:
        known = pd.DataFrame(dict(zip(_RESULTS, values, strict=False)), index=live.levels(name))
        return known.reindex(cells.levels(name)).fillna({"effect": 0.0}).rename_axis(name).reset_index()

    log_se = spread(of_rows + delta @ of_columns)
    rows = frame(row, epsilon, epsilon * log_se, *(epsilon * np.exp(side * multiplier * log_se) for side in (-1, 1)))
    if len(delta) == 1:
        return MultiplicativeRates(rows, frame(column, delta, *np.full((3, 1), np.nan)), cells, level)
    se = delta * spread(of_columns - delta @ of_columns)
    limits = [expit(np.log(delta / (1 - delta)) + side * multiplier * se / (delta * (1 - delta))) for side in (-1, 1)]
    return MultiplicativeRates(rows, frame(column, delta, se, *limits), cells, level)


def _deviance(count: np.ndarray, mean: np.ndarray) -> float:
    return max(2 * float((xlogy(count, count) - xlogy(count, mean) - count + mean).sum()), 0.0)


def _scaled(mean: np.ndarray, count: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The means, scaled to each group's count."""
    return mean * (np.bincount(groups, count) / np.bincount(groups, mean))[groups]


def _prescribed(effects: Effects | None, cells: Cells, factor: str) -> np.ndarray:
    levels = cells.levels(factor)
    if effects is None:
        return np.ones(len(levels))
    if isinstance(effects, Mapping | pd.Series):
        named: dict[str, Any] = {str(name): value for name, value in effects.items()}
        values: list[Any] = [named.get(name) for name in levels] if len(named) == len(levels) else []
    else:
        values = list(effects)
    if len(values) != len(levels) or not all(is_number(value) and value > 0 for value in values):
        raise InputError(
            f"Give one positive effect for each of the {len(levels)} levels of {factor}: {listing(levels)}."
        )
    return np.array(values, dtype=float)
