"""Solomon's tests of whether groups share one mortality, allowing for the variance factor k.

First, whether their curves of √q against age are parallel. If so, each group is summed up by Y = Σ√q over the ages,
and the groups are compared by Yates's analysis of variance for unequal weights (the method of fitting constants).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from tablecombine.actuarial.heterogeneity import experience as checks
from tablecombine.actuarial.heterogeneity.experience import f_test, least_squares
from tablecombine.display.document import Document, Heading, Summarised, Table
from tablecombine.errors import InputError, listing
from tablecombine.tables.core.foreign import as_frame


@dataclass(frozen=True, eq=False)
class TwoWayAnalysis(Summarised):
    """Tests on a table of values whose variances are k over their weights."""

    k: float
    k_df: float  # infinite if k is taken as known
    tests: pd.DataFrame  # term, sum_of_squares, df, F, p: each factor after the others, then `interaction`
    differences: pd.DataFrame  # each pair of levels with no interaction: factor, level, versus, estimate, se, p

    def _document(self) -> Document:
        basis = "taken as known" if math.isinf(self.k_df) else f"on {self.k_df:g} df"
        tests = Heading(f"Differences in level, against k = {self.k:.3f} {basis}"), Table.of(self.tests)
        if len(self.differences) > 15:
            return Document(*tests)
        return Document(
            *tests, Heading("Pairs of levels (p is not adjusted for their number)"), Table.of(self.differences)
        )


@dataclass(frozen=True, eq=False)
class Uniformity(Summarised):
    """Whether the groups' curves are parallel, and whether they are at one level."""

    degree: int
    parallel: pd.DataFrame  # one row: sum_of_squares, df, F, p
    slope: float | None  # the common slope on the square-root scale, if the degree is 1
    slope_se: float | None
    totals: pd.DataFrame  # each group's Y, and the weight for which its variance is k / weight
    levels: TwoWayAnalysis
    warnings: tuple[str, ...] = ()

    def _document(self) -> Document:
        title = f"One shape of degree {self.degree} for all groups"
        if self.slope is not None:
            title = f"One slope for all groups: {self.slope:.4g} (se {self.slope_se:.2g}) on the square-root scale"
        totals = Heading("Y, the sum over ages on that scale, has variance k / weight"), Table.of(self.totals)
        return Document(Heading(title), Table.of(self.parallel), *totals, self.levels._document())


def uniformity_tests(
    data: pd.DataFrame,
    count: str,
    *,
    by: str | Sequence[str],
    exposure: str | None = None,
    trials: str | None = None,
    age: str = "age",
    degree: int = 1,
    k: float | None = None,
    k_df: float = math.inf,
) -> Uniformity:
    """Test whether the groups of the `by` columns differ in slope, and then in level.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame.
    count
        The column of events.
    by
        The columns that define the groups.
    exposure, trials
        The column of person-years, or else of lives at risk.
    age
        The column of ages, as numbers.
    degree
        Of each group's polynomial in age.
    k, k_df
        The variance factor, and its degrees of freedom if it is an estimate. By default it is estimated from the
        groups' own polynomials.

    Examples
    --------
    >>> import pandas as pd
    >>> data = pd.DataFrame({"age": [50, 55, 60, 65] * 2, "office": list("AAAABBBB"), "years": 1e4})
    >>> data["deaths"] = [40, 72, 95, 160, 55, 70, 121, 170]
    >>> uniformity_tests(data, "deaths", exposure="years", by="office").levels.tests["term"].tolist()
    ['office']
    """
    data = as_frame(data)
    by = checks.names(by)
    rows = checks.experience(data, count, exposure, trials, age, by)
    if len(rows.labels) < 2 or degree < 0:
        raise InputError("Tests of uniformity need two or more groups, and a degree of 0 or more.")
    separate = rows.residuals(degree)
    squares, df = float(separate["sum_of_squares"].sum()), int(separate["df"].sum())
    if k is None:
        if df == 0 or squares < 1e-12:
            raise InputError(f"Polynomials of degree {degree} fit exactly, so k cannot be estimated. Give k.")
        k, k_df = squares / df, df
    checks.check_factor(k, k_df)

    def centred(values: np.ndarray) -> np.ndarray:  # takes out each group's own level
        return (
            values - (np.bincount(rows.group, rows.weight * values) / np.bincount(rows.group, rows.weight))[rows.group]
        )

    y, x = centred(rows.y), centred(rows.age)
    common, common_df = least_squares(
        np.apply_along_axis(centred, 0, checks.polynomials(rows.age, degree)), y, rows.weight
    )
    parallel = f_test(common - squares, max(common_df - len(rows.labels) - df, 0), k, k_df)
    slope = slope_se = None
    if degree == 1 and len(y) > len(rows.labels):
        information = float(rows.weight @ x**2)
        slope, slope_se = float(rows.weight @ (x * y)) / information, math.sqrt(k / information)

    ages, groups_with_age = np.unique(rows.age, return_counts=True)
    shared = np.isin(rows.age, ages[groups_with_age == len(rows.labels)])
    if not shared.any():
        raise InputError("No age has data in every group, so the groups' levels cannot be compared.")
    warnings = list(rows.warnings)
    if not shared.all():
        left_out = listing(f"{value:g}" for value in np.unique(rows.age[~shared]))
        warnings.append(f"Levels are compared without the ages that some group lacks: {left_out}.")
    if parallel["p"] < 0.05:
        warnings.append("The curves are not parallel, so a difference in level is an average that varies with age.")
    totals = rows.labels.assign(
        Y=np.bincount(rows.group[shared], rows.y[shared]),
        weight=1 / np.bincount(rows.group[shared], 1 / rows.weight[shared]),
    )
    levels = two_way_analysis(totals, "Y", weight="weight", by=by, k=k, k_df=k_df)
    return Uniformity(degree, pd.DataFrame([parallel]), slope, slope_se, totals, levels, tuple(warnings))


def two_way_analysis(
    data: pd.DataFrame, value: str, *, weight: str, by: str | Sequence[str], k: float, k_df: float = math.inf
) -> TwoWayAnalysis:
    """Yates's weighted analysis of a table with one row a cell, where a value's variance is k / weight.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame. Cells may be absent.
    value, weight
        Their columns.
    by
        The factors, usually two. The test `interaction` is of all that their main effects leave unexplained.
    k, k_df
        The variance factor, and its degrees of freedom if it is an estimate.

    Examples
    --------
    >>> import pandas as pd
    >>> cells = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "Y": [1.0, 1.2, 1.5, 1.6], "w": 100.0})
    >>> two_way_analysis(cells, "Y", weight="w", by=["a", "b"], k=1.4).tests["term"].tolist()
    ['a', 'b', 'interaction']
    """
    data = as_frame(data)
    by = checks.names(by)
    checks.check_factor(k, k_df)
    y, weights = checks.numbers(data, value, signed=True), checks.numbers(data, weight)
    checks.refuse(data, weights == 0, weight, "is not a weight above zero")
    if not 1 < len(checks.grouped(data, by)[1]) == len(data):
        raise InputError(f"The table needs two or more cells, and one row for each cell of {listing(by)}.")
    factors = {name: pd.factorize(data[name]) for name in by}

    def design(terms: list[str]) -> np.ndarray:
        return np.hstack([*(np.eye(len(factors[t][1]))[factors[t][0]] for t in terms), np.ones((len(y), 1))])

    additive, df = least_squares(design(by), y, weights)
    tests = []
    for name in by:
        squares, fewer = least_squares(design([other for other in by if other != name]), y, weights)
        tests.append({"term": name, **f_test(squares - additive, fewer - df, k, k_df)})
    if len(by) > 1:
        tests.append({"term": "interaction", **f_test(additive, df, k, k_df)})

    scaled = design(by) * np.sqrt(weights)[:, None]
    solver = np.linalg.pinv(scaled, rcond=1e-11)
    projector, differences, start = solver @ scaled, [], 0
    for name, (_, levels) in factors.items():
        for (i, versus), (j, level) in combinations(enumerate(levels, start), 2):
            estimate = se = p = math.nan
            if abs(projector[j, j] + projector[i, i] - 2 * projector[i, j] - 2) < 1e-8:  # the data determine it
                row = solver[j] - solver[i]
                estimate, se = row @ (y * np.sqrt(weights)), math.sqrt(k * row @ row)
                p = f_test((estimate / se) ** 2, 1, 1, k_df)["p"]
            differences.append((name, level, versus, estimate, se, p))
        start += len(levels)
    columns = ["factor", "level", "versus", "estimate", "se", "p"]
    return TwoWayAnalysis(k, k_df, pd.DataFrame(tests), pd.DataFrame(differences, columns=columns))
