"""A completed table beside the truth."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

TAIL = 0.025


def beside(found: pd.DataFrame, cells: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """A margin's estimates with its true `count`, in the order of the cells."""
    truth = cells.groupby(list(by), sort=False, as_index=False)["count"].sum()
    return truth.merge(found.astype(dict.fromkeys(by, str)), how="left", on=list(by), validate="1:1")


def deviance(count: np.ndarray, estimate: np.ndarray) -> float:
    """The mean Poisson deviance of a cell. An estimate counts as at least 0.001, and a missing one gives NaN."""
    return float(2 * special.kl_div(np.asarray(count, float), np.maximum(np.asarray(estimate), 1e-3)).mean())


def inside(rows: pd.DataFrame) -> np.ndarray:
    """Whether each count lies within its limits, ends included."""
    return rows["count"].between(rows["lower"] - 1e-6, rows["upper"] + 1e-6).to_numpy()


def _at_most(k: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """P(count ≤ k): binomial if the variance is under the mean, and otherwise negative binomial."""
    excess = variance / mean - 1
    excess = np.where(np.abs(excess) < 1e-6, 1e-6, np.maximum(excess, 1e-6 - 1))
    size, whole = mean / np.abs(excess), np.maximum(k, 0)
    first, chance = np.where(excess > 0, size, size - whole), np.where(excess > 0, 1 / (1 + excess), 1 + excess)
    return (k >= 0) * np.where(first > 0, special.betainc(np.maximum(first, 1e-12), whole + 1, chance), 1.0)


def inside_randomised(rows: pd.DataFrame) -> np.ndarray:
    """The chance that each count lies in the central 95% of a law with its estimate and error, ties broken at random.

    Whole limits must hold more than 95% of a small count's law. This is 95% on average if the law is right.
    """
    count, mean = rows["count"].to_numpy(float), np.maximum(rows["estimate"].to_numpy(float), 1e-9)
    below, up_to = (_at_most(k, mean, rows["se"].to_numpy(float) ** 2) for k in (count - 1, count))
    kept = np.clip(up_to, TAIL, 1 - TAIL) - np.clip(below, TAIL, 1 - TAIL)
    return np.nan_to_num(kept / np.maximum(up_to - below, 1e-300))


def first_age(labels: pd.Series) -> np.ndarray:
    return labels.astype(str).str.extract(r"(\d+)")[0].to_numpy(int)


def life_expectancies(completed: object, cells: pd.DataFrame, by: Sequence[str], age: int) -> pd.DataFrame:
    """The completed `ex` with its limits, and the `true` one: that of the counts, at a constant hazard in each band.

    A group with no death in its last band has no true one, and is left out.
    """
    by, older = list(by), cells[first_age(cells["age"]) >= age]
    sums = older.groupby([*by, "age"], sort=False)[["count", "exposure"]].sum()
    rates = (sums["count"] / sums["exposure"]).unstack("age")[older["age"].unique()]
    widths, hazard = np.diff(first_age(rates.columns.to_series())), rates.to_numpy()
    with np.errstate(divide="ignore"):
        expected = 1 / hazard[:, -1]
    for width, rate in zip(widths[::-1], hazard.T[-2::-1], strict=True):
        expected = width * special.exprel(-rate * width) + np.exp(-rate * width) * expected
    found = completed.life_table(by, at=age, infant_ax=None).astype(dict.fromkeys(by, str))
    both = rates.index.to_frame(index=False).assign(true=expected).merge(found, how="left", on=by, validate="1:1")
    return both.assign(inside=both["true"].between(both["ex_lower"], both["ex_upper"]))[np.isfinite(expected)]
