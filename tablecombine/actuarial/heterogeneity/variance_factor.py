"""Solomon's variance factor k: the variance of the deaths is k times the binomial or Poisson variance.

k multiplies variances, so it is the number to give as a dispersion; standard errors grow by √k. It is estimated by
the scatter of √(deaths / exposure) about a polynomial in age, fitted to each group with weights 4 × exposure.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tablecombine.actuarial.heterogeneity import experience as checks
from tablecombine.actuarial.heterogeneity.experience import f_test
from tablecombine.display.document import Block, Document, Heading, Paragraphs, Summarised, Table
from tablecombine.errors import InputError, listing, suggest
from tablecombine.fitting.tails import tail
from tablecombine.tables.core.foreign import as_frame

_SIGNIFICANCE = 0.05


@dataclass(frozen=True, eq=False)
class Comparison(Summarised):
    """Whether several independent estimates share one k."""

    table: pd.DataFrame  # the labels, then sum_of_squares, df, k, lower, upper
    ratio: float  # the greatest k over the least
    bartlett: float  # chi-square, on `df` degrees of freedom
    df: int
    p: float  # of two estimates, from the two-sided F test of `ratio`; of more, from Bartlett's test

    def _document(self) -> Document:
        test = f"F = {self.ratio:.3g}, two-sided"
        if self.df > 1:
            test = f"Bartlett's chi-square = {self.bartlett:.3g} on {self.df} df,"
        return Document(Table.of(self.table, notes=[f"One k for all: {test} p = {self.p:.3g}"]))


@dataclass(frozen=True, eq=False)
class VarianceFactor(Summarised):
    """The pooled estimate of k, and the evidence behind it."""

    k: float  # multiplies the variance: pass it as a dispersion as it is
    df: int
    lower: float
    upper: float
    level: float
    p: float  # of k = 1, against k > 1
    degree: int  # of the polynomials that k comes from
    by: tuple[str, ...]
    degrees: pd.DataFrame  # pooled, by degree: sum_of_squares, df, k; F and p test the step up to that degree
    groups: pd.DataFrame  # the same for each group
    across_groups: Comparison | None = None
    across_ages: Comparison | None = None
    warnings: tuple[str, ...] = ()

    def compare(self, by: str | Sequence[str]) -> Comparison:
        """Pool the groups within each level of some of the grouping columns, and compare the levels' k."""
        for name in checks.names(by):
            if name not in self.by:
                raise InputError(f"The groups are not defined by {name!r}.{suggest(name, self.by)}")
        return _compare(self.groups[self.groups["degree"] == self.degree], checks.names(by), self.level)

    def _document(self) -> Document:
        estimate = Paragraphs(
            f"Variance factor k = {self.k:.3f} on {self.df} df, from polynomials of degree {self.degree}",
            f"{100 * self.level:g}% limits: {self.lower:.3f} to {self.upper:.3f}. Test of k = 1: p = {self.p:.3g}",
            f"Variances are {self.k:.3f} times the usual ones, and standard errors {self.k**0.5:.3f} times.",
        )
        blocks: list[Block] = [Heading("By degree (F tests the step from the degree before)"), Table.of(self.degrees)]
        for title, comparison in (("By group", self.across_groups), ("By age range", self.across_ages)):
            blocks += [Heading(title), comparison._document()] if comparison else []
        return Document(estimate, *blocks)


def variance_factor(
    data: pd.DataFrame,
    count: str,
    *,
    exposure: str | None = None,
    trials: str | None = None,
    age: str = "age",
    by: str | Sequence[str] = (),
    degree: int | None = None,
    max_degree: int = 3,
    split: float | Sequence[float] = (),
    level: float = 0.90,
) -> VarianceFactor:
    """Estimate k from a table of counts by age, with a separate polynomial for each group of the `by` columns.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame.
    count
        The column of events.
    exposure, trials
        The column of person-years, or else of lives at risk.
    age
        The column of ages, as numbers.
    by
        The columns that define the groups.
    degree, max_degree
        Unless `degree` is given, it is the highest up to `max_degree` whose terms are significant at 5%, or else 1.
    split
        The ages at which a new age range starts. Each range is refitted, and their k are compared.
    level
        Of the limits for k.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"age": [50, 55, 60, 65] * 2, "office": list("AAAABBBB"), "years": 1e4})
    >>> data["deaths"] = [40, 72, 95, 160, 55, 70, 121, 170]
    >>> variance_factor(data, "deaths", exposure="years", by="office", degree=1).df
    4
    """
    data = as_frame(data)
    by = checks.names(by)
    if max_degree < 1 or (degree is not None and degree < 0):
        raise InputError("The highest degree must be at least 1, and the degree at least 0.")
    rows = checks.experience(data, count, exposure, trials, age, by)
    ages, lowest = int(np.bincount(rows.group).max()), 1 if degree is None else degree
    if ages < lowest + 2:
        raise InputError(f"A polynomial of degree {lowest} needs {lowest + 2} ages to estimate k; there are {ages}.")
    tried = range(min(lowest, 1), min(max(max_degree, lowest), ages - 2) + 1)
    result = pool_variance_factors(pd.concat(map(rows.residuals, tried)), by=by, degree=degree, level=level)
    result = replace(result, warnings=rows.warnings + result.warnings)
    cuts = np.unique(split)
    if not len(cuts):
        return result
    ranges, part = [], np.searchsorted(cuts, rows.age, side="right")
    for number in range(len(cuts) + 1):
        sums, inside = rows.residuals(result.degree, part == number), rows.age[part == number]
        if sums["df"].sum() == 0:
            raise InputError(
                f"Splitting at {listing(f'{cut:g}' for cut in cuts)} leaves a range with fewer than "
                f"{result.degree + 2} ages, which a polynomial of degree {result.degree} needs."
            )
        ranges.append(sums.assign(ages=f"{inside.min():g} to {inside.max():g}"))
    return replace(result, across_ages=_compare(pd.concat(ranges), ["ages"], level))


def pool_variance_factors(
    sums: pd.DataFrame, *, by: str | Sequence[str] = (), degree: int | None = None, level: float = 0.90
) -> VarianceFactor:
    """Pool regressions made elsewhere: one row for each group and `degree`, with `sum_of_squares` and `df`.

    Parameters
    ----------
    sums
        A pandas, Polars or Arrow frame, with the columns `degree`, `sum_of_squares` and `df`.
    by
        The columns that define the groups.
    degree
        The one that k comes from. By default, the highest whose terms are significant at 5%.
    level
        Of the limits for k.

    Examples
    --------
    >>> import pandas as pd
    >>> sums = pd.DataFrame({"office": ["A", "B"], "degree": 1, "sum_of_squares": [12.0, 18.0], "df": 10})
    >>> pool_variance_factors(sums, by="office").k
    1.5
    """
    sums = as_frame(sums)
    by = checks.names(by)
    checks.check_level(level)
    group, labels = checks.grouped(sums, by, checks.RESULT_COLUMNS)
    columns = {name: checks.numbers(sums, name) for name in ("degree", "sum_of_squares", "df")}
    table = labels.iloc[group].assign(**columns).astype({"degree": int, "df": int}).reset_index(drop=True)
    listed = sorted(set(table["degree"]))
    if not 0 < len(table) == len(set(zip(group, table["degree"], strict=True))) == len(labels) * len(listed):
        raise InputError("Each group needs exactly one row for each degree.")
    groups = pd.concat([_steps(rows) for _, rows in table.groupby(group)], ignore_index=True)
    degrees = _steps(table.groupby("degree", as_index=False)[["sum_of_squares", "df"]].sum())
    needed = max(degrees["degree"][degrees["p"] < _SIGNIFICANCE], default=listed[0])
    degree = needed if degree is None else degree
    if degree not in listed:
        raise InputError(f"There is no regression of degree {degree}. The degrees are {listing(listed)}.")
    squares, df = degrees.loc[listed.index(degree), ["sum_of_squares", "df"]]
    if df == 0 or squares < 1e-12:
        raise InputError("The polynomials fit exactly, so k cannot be estimated. Use crude counts, not graduated ones.")
    warnings = []
    if needed > degree:
        warnings.append(f"Terms of degree {needed} are significant, so k from degree {degree} includes lack of fit.")
    elif needed == listed[-1] and len(listed) > 1:
        warnings.append(
            f"Terms of degree {needed}, the highest tried, are significant, so k may include lack of fit. "
            "Try a higher degree or a shorter range of ages."
        )
    chosen = groups[(groups["degree"] == degree) & (groups["df"] > 0)]
    if len(chosen) < len(labels):
        warnings.append(f"{len(labels) - len(chosen)} of {len(labels)} groups have too few ages to add anything to k.")
    across = _compare(chosen, by, level) if len(chosen) > 1 else None
    lower, upper = _limits(squares, df, level)
    p = f_test(squares, df, 1, np.inf)["p"]
    return VarianceFactor(
        float(squares / df), int(df), float(lower), float(upper), level, p, int(degree), tuple(by), degrees, groups,
        across_groups=across, warnings=tuple(warnings),
    )  # fmt: skip


def _steps(rows: pd.DataFrame) -> pd.DataFrame:
    """Add k, and the F test of each degree against the one before."""
    rows = rows.sort_values("degree").reset_index(drop=True)
    k = rows["sum_of_squares"] / rows["df"].where(rows["df"] > 0)
    tests = list(map(f_test, -rows["sum_of_squares"].diff(), -rows["df"].diff(), k, rows["df"]))
    return rows.assign(k=k, F=[test["F"] for test in tests], p=[test["p"] for test in tests])


def _limits(squares: np.ndarray, df: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import chdtri

    return squares / chdtri(df, (1 - level) / 2), squares / chdtri(df, (1 + level) / 2)


def _compare(rows: pd.DataFrame, by: list[str], level: float) -> Comparison:
    rows = rows[rows["df"] > 0]
    if not by or len(rows[by].drop_duplicates()) < 2:
        raise InputError(f"Comparing k needs two or more levels of {listing(by) or 'a grouping'} with enough ages.")
    table = rows.groupby(by, sort=False, observed=True, as_index=False)[["sum_of_squares", "df"]].sum()
    squares, df = table["sum_of_squares"].to_numpy(), table["df"].to_numpy()
    k, (lower, upper), spare = squares / df, _limits(squares, df, level), len(table) - 1
    with np.errstate(divide="ignore"):
        ratio = float(k.max() / k.min())
        gap = df @ np.log(squares.sum() / df.sum() / k)
    bartlett = max(float(gap / (1 + ((1 / df).sum() - 1 / df.sum()) / (3 * spare))), 0.0)
    above = tail(ratio * df[k.argmax()], df[k.argmax()], df[k.argmin()])
    p = 2 * min(above, 1 - above) if spare == 1 else tail(bartlett, spare)
    return Comparison(table.assign(k=k, lower=lower, upper=upper), ratio, bartlett, spare, float(p))


def rate_limits(
    data: pd.DataFrame,
    count: str,
    *,
    exposure: str | None = None,
    trials: str | None = None,
    k: float = 1.0,
    level: float = 0.95,
) -> pd.DataFrame:
    """The table with each row's `rate` and its `lower` and `upper` limits, allowing for a known k.

    With trials E the limits are the roots of Solomon's equation 4, (deaths - Eq)² = z²·k·Eq(1 - q). With exposure,
    the factor 1 - q is left out.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame.
    count
        The column of events.
    exposure, trials
        The column of person-years, or else of lives at risk.
    k
        The variance factor.
    level
        Of the limits.

    Examples
    --------
    >>> import pandas as pd
    >>> rate_limits(pd.DataFrame({"deaths": [40], "lives": [1000]}), "deaths", trials="lives", k=1.5).round(3)
       deaths  lives  rate  lower  upper
    0      40   1000  0.04  0.028  0.058
    """
    from scipy.special import ndtri

    data = as_frame(data)
    checks.check_factor(k, np.inf)
    checks.check_level(level)
    events, size = checks.counts_and_sizes(data, count, exposure, trials)
    size = np.where(size > 0, size, np.nan)
    rate, spread = events / size, k * ndtri((1 + level) / 2) ** 2 / size
    square, linear = 1 + spread * bool(trials), 2 * rate + spread  # square·q² - linear·q + rate² = 0
    upper = (linear + np.sqrt(spread * (spread + 4 * rate * (1 - rate * bool(trials))))) / (2 * square)
    return data.assign(rate=rate, lower=rate**2 / (square * upper), upper=upper)
