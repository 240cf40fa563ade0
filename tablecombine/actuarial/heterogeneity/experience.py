"""A mortality experience on Solomon's scale, where each row's variance is k over a known weight.

With exposure E the scale is y = √(deaths / E), as in the paper. With trials it is arcsin of that, which stays right
where rates are high. In both cases y has variance k / 4E.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.errors import InputError, listing, suggest
from tablecombine.fitting.tails import tail


def names(by: str | Sequence[str]) -> list[str]:
    """One column name, or several, as a list without repeats."""
    return [by] if isinstance(by, str) else list(dict.fromkeys(by))


def require(data: pd.DataFrame, columns: Sequence[str]) -> None:
    """Refuse a frame that lacks one of the columns."""
    for column in columns:
        if column not in data.columns:
            raise InputError(f"The table has no column {column!r}.{suggest(column, data.columns)}")


def refuse(data: pd.DataFrame, bad: Any, column: str, cause: str) -> None:
    """Refuse the first row where `bad` holds."""
    if np.any(bad):
        row = int(np.argmax(bad))
        raise InputError(f"Row {data.index[row]}, column {column!r}: {data[column].iloc[row]} {cause}.")


def numbers(data: pd.DataFrame, column: str, *, missing: bool = False, signed: bool = False) -> np.ndarray:
    """A column of finite numbers, not negative unless `signed`, with NaN for blanks if `missing` allows them."""
    require(data, [column])
    values = pd.to_numeric(data[column], errors="coerce").to_numpy(float, na_value=np.nan)
    blank = data[column].isna().to_numpy()
    refuse(data, ~np.isfinite(values) & ~(blank & missing), column, "is not a number")
    refuse(data, (values < 0) & (not signed), column, "is negative")
    return values


def counts_and_sizes(
    data: pd.DataFrame, count: str, exposure: str | None, trials: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """The checked counts, and the exposures or trials. Blanks are NaN."""
    column = exposure or trials
    if column is None or (exposure and trials):
        raise InputError("Name one column of exposure or one of trials.")
    events, size = numbers(data, count, missing=True), numbers(data, column, missing=True)
    refuse(data, (events > 0) & (size == 0), count, f"is a count of events where {column!r} is zero")
    refuse(data, (events > size) & bool(trials), count, f"is more than the trials in {column!r}")
    return events, size


def grouped(data: pd.DataFrame, by: list[str], reserved: Sequence[str] = ()) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's group number, and the groups' labels in order of first appearance."""
    require(data, by)
    for column in by:
        refuse(data, data[column].isna().to_numpy(), column, "is not a label")
        if column in reserved:
            raise InputError(f"The results have their own column {column!r}. Rename the table's column.")
    if not by:
        return np.zeros(len(data), int), pd.DataFrame(index=[0])
    codes = data[by].reset_index(drop=True).groupby(by, sort=False, observed=True).ngroup().to_numpy()
    return codes, data[by].iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Experience:
    """Arrays with one entry for each group and age that has data."""

    labels: pd.DataFrame  # one row a group
    group: np.ndarray
    age: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    warnings: tuple[str, ...]

    def residuals(self, degree: int, rows: np.ndarray | bool = True) -> pd.DataFrame:
        """Each group's weighted sum of squares about its own polynomial in age, fitted to the chosen rows."""
        found = []
        for group in range(len(self.labels)):
            chosen = (self.group == group) & rows
            df = int(chosen.sum()) - degree - 1
            if df > 0:
                design = polynomials(self.age[chosen], degree)
                found.append((least_squares(design, self.y[chosen], self.weight[chosen])[0], df))
            else:
                found.append((0.0, 0))
        squares, dfs = zip(*found, strict=True)
        return self.labels.assign(degree=degree, sum_of_squares=squares, df=dfs)


def polynomials(age: np.ndarray, degree: int) -> np.ndarray:
    """A well-conditioned basis of the polynomials in age, the constant first."""
    return np.polynomial.legendre.legvander(2 * (age - age.min()) / (np.ptp(age) or 1) - 1, degree)


def least_squares(design: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    """The weighted residual sum of squares, and its degrees of freedom."""
    root = np.sqrt(weight)
    estimates, _, rank, _ = np.linalg.lstsq(design * root[:, None], y * root, rcond=1e-11)
    return float(weight @ (y - design @ estimates) ** 2), len(y) - int(rank)


RESULT_COLUMNS = ("degree", "sum_of_squares", "df", "k", "F", "p", "lower", "upper", "Y", "weight")


def experience(
    data: pd.DataFrame, count: str, exposure: str | None, trials: str | None, age: str, by: list[str]
) -> Experience:
    """Check a table, and add up the rows that share a group and an age."""
    events, size = counts_and_sizes(data, count, exposure, trials)
    ages = numbers(data, age, signed=True)
    if age in by:
        raise InputError(f"{age!r} is the age, so it cannot also define the groups.")
    used = np.isfinite(events) & (size > 0)
    if not (events[used] > 0).any():
        raise InputError(f"The table has no events in {count!r}.")
    group, labels = grouped(data[used], by, RESULT_COLUMNS)
    rows = pd.DataFrame({"group": group, "age": ages[used], "events": events[used], "size": size[used]})
    cells = rows.groupby(["group", "age"], as_index=False).sum()
    warnings = []
    if not used.all():
        warnings.append(f"Rows with a blank or no exposure are left out: {listing(data.index[~used])}.")
    if len(cells) < len(rows):
        warnings.append(f"Rows that share a group and an age are added up: {len(rows):,} rows make {len(cells):,}.")
    if few := int((cells["events"] < 10).sum()):
        warnings.append(
            f"{few:,} of {len(cells):,} rows have fewer than 10 events. The method needs about 10 expected in each: "
            "with fewer, k is biased. Use wider age bands or fewer groups."
        )
    root = np.sqrt(cells["events"] / cells["size"]).to_numpy()
    y, weight = np.arcsin(root) if trials else root, 4 * cells["size"].to_numpy()
    return Experience(labels, cells["group"].to_numpy(), cells["age"].to_numpy(), y, weight, tuple(warnings))


def f_test(squares: float, df: float, k: float, k_df: float) -> dict[str, float]:
    """A mean square against an estimate of k on `k_df` degrees of freedom, which may be infinite."""
    ratio = max(squares, 0) / df / k if df > 0 and k > 0 else np.nan
    return {"sum_of_squares": squares, "df": df, "F": ratio, "p": tail(ratio * df, df, k_df)}


def check_factor(k: float, k_df: float) -> None:
    """Refuse a variance factor, or its degrees of freedom, that is not positive."""
    if not (0 < k < np.inf and k_df > 0):
        raise InputError(f"k and its degrees of freedom must be above zero, not {k:g} and {k_df:g}.")


def check_level(level: float) -> None:
    """Refuse a confidence level outside (0, 1)."""
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level:g}.")
