"""The Pareto law for policies a life, π_j = j^-β / ζ(β), and the chi-square test of Beard and Perks's section 23."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tablecombine.actuarial.heterogeneity.experience import numbers, refuse
from tablecombine.display.document import Document, Heading, Summarised, Table
from tablecombine.errors import InputError
from tablecombine.fitting.tails import tail
from tablecombine.tables.core.foreign import as_frame


@dataclass(frozen=True, eq=False)
class FrequencyTest(Summarised):
    """Pearson's test of actual against expected frequencies. `p` is NaN if no degrees of freedom are left."""

    table: pd.DataFrame  # the classes, with actual, expected and chi_square
    chi_square: float
    df: int
    p: float

    def _document(self) -> Document:
        test = f"Chi-square = {self.chi_square:.4g} on {self.df} df, p = {self.p:.3g}"
        return Document(
            Table.of(self.table.reset_index(), notes=[test if self.df else "Too few classes to test the fit."])
        )


@dataclass(frozen=True, eq=False)
class ParetoFit(Summarised):
    """The maximum-likelihood exponent β, and the test of the law."""

    exponent: float
    se: float
    variance_factor: float  # m2/m1 under the law: infinite if the exponent is 3 or less
    test: FrequencyTest

    def _document(self) -> Document:
        factor = f"{self.variance_factor:.4g}" if math.isfinite(self.variance_factor) else "infinite"
        law = f"Pareto law: exponent {self.exponent:.4f} (se {self.se:.2g}). Under it, m2/m1 is {factor}."
        return Document(Heading(law), self.test._document())


def frequency_test(data: pd.DataFrame, actual: str, expected: str, *, fitted: int = 0) -> FrequencyTest:
    """Test frequencies, one row a class, against a law with the same total and `fitted` estimated parameters.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame.
    actual, expected
        The columns of frequencies.
    fitted
        How many parameters of the law were estimated from them.

    Examples
    --------
    >>> import pandas as pd
    >>> frequency_test(pd.DataFrame({"seen": [60, 40], "due": [50, 50]}), "seen", "due").chi_square
    4.0
    """
    data = as_frame(data)
    seen, due = numbers(data, actual), numbers(data, expected)
    refuse(data, due == 0, expected, "is not an expected frequency above zero")
    if not len(due) or abs(due.sum() - seen.sum()) > 0.005 * seen.sum():
        raise InputError(f"The actual and expected totals must agree; they are {seen.sum():g} and {due.sum():g}.")
    terms, df = (seen - due) ** 2 / due, max(len(due) - 1 - fitted, 0)
    table = pd.DataFrame({"actual": seen, "expected": due, "chi_square": terms}, data.index)
    return FrequencyTest(table, float(terms.sum()), df, tail(terms.sum(), df))


def fit_pareto(
    lives: Sequence[float] | Mapping[int | str, float] | pd.Series, *, least_expected: float = 5.0
) -> ParetoFit:
    """Fit the law to numbers of lives: a list for 1, 2, ... policies, or a mapping by `3`, `"4-6"` or `"7+"`.

    Parameters
    ----------
    lives
        A number of policies that is not listed has no lives.
    least_expected
        For the test, neighbouring classes are joined until each expects at least so many lives.

    Examples
    --------
    >>> round(fit_pareto({1: 900, 2: 70, "3+": 30}).exponent, 1)
    3.6
    """
    from scipy.optimize import minimize_scalar
    from scipy.special import zeta

    starts, counts = _classes(lives)
    held = counts > 0
    if not held[1:].any() or not held[:-1].any():
        raise InputError("The Pareto law cannot be fitted: all the lives are in the first class or all in the last.")

    def chances(exponent: float) -> np.ndarray:
        return -np.diff(zeta(exponent, starts), append=0) / zeta(exponent, 1)

    def loss(exponent: float) -> float:
        return -float(counts[held] @ np.log(np.maximum(chances(exponent)[held], 1e-300)))

    exponent = float(minimize_scalar(loss, bounds=(1 + 1e-6, 50), method="bounded", options={"xatol": 1e-10}).x)
    step = 1e-3 * (exponent - 1)
    information = (loss(exponent + step) - 2 * loss(exponent) + loss(exponent - step)) / step**2
    expected = counts.sum() * chances(exponent)
    firsts, filled = [0], 0.0
    for index in range(len(starts) - 1):
        filled += expected[index]
        if filled >= least_expected and expected[index + 1 :].sum() >= least_expected:
            firsts, filled = [*firsts, index + 1], 0.0
    lows = [int(start) for start in starts[firsts]]
    labels = [f"{low}" if end == low + 1 else f"{low}-{end - 1}" for low, end in zip(lows, lows[1:], strict=False)]
    table = pd.DataFrame(
        {"actual": np.add.reduceat(counts, firsts), "expected": np.add.reduceat(expected, firsts)},
        pd.Index([*labels, f"{lows[-1]}+"], name="policies"),
    )
    factor = float(zeta(exponent - 2, 1) / zeta(exponent - 1, 1)) if exponent > 3 else math.inf
    return ParetoFit(exponent, information**-0.5, factor, frequency_test(table, "actual", "expected", fitted=1))


def _classes(lives: Sequence[float] | Mapping[int | str, float] | pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Where each class starts, and its lives. The classes cover 1, 2, ... without end."""
    listed = []
    for label, count in lives.items() if isinstance(lives, Mapping | pd.Series) else enumerate(lives, 1):
        match = re.fullmatch(r"([1-9]\d*)(?:\.0|(\+)|-(\d+))?", str(label).strip())
        if not match or int(match[3] or match[1]) < int(match[1]):
            raise InputError(f"{label!r} is not a number of policies, such as 3, 4-6 or 7+.")
        number = pd.to_numeric(count, errors="coerce")
        if pd.isna(number) or not 0 <= number < math.inf or number % 1:
            raise InputError(f"The Pareto law is fitted to whole numbers of lives, but class {label} has {count}.")
        listed.append((int(match[1]), math.inf if match[2] else int(match[3] or match[1]) + 1, float(number)))
    counts: dict[float, float] = {1: 0.0}
    reached = 1.0
    for low, end, number in sorted(listed):
        if low < reached:
            raise InputError(f"Two classes both hold the lives with {low} policies.")
        counts[low], counts[end], reached = number, 0.0, end
    counts.pop(math.inf, None)
    return np.array(list(counts), float), np.array(list(counts.values()))
