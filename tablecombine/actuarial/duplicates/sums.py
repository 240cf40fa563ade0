"""The variance of a total of claims: from the claims alone, and from the sums assured (Beard and Perks, 4 and 8)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tablecombine.actuarial.duplicates.schemes import Frequencies, sizes_and_weights
from tablecombine.actuarial.heterogeneity.experience import numbers, refuse
from tablecombine.display.document import Document, Summarised
from tablecombine.errors import InputError
from tablecombine.tables.core.foreign import as_frame


@dataclass(frozen=True)
class ClaimsVariance(Summarised):
    """A total of claims, actual or expected, and its variance."""

    total: float
    variance: float

    @property
    def sd(self) -> float:
        """The standard deviation of the total."""
        return math.sqrt(self.variance)

    def _document(self) -> Document:
        return Document(f"Total {self.total:,.10g}, variance {self.variance:,.10g}, standard deviation {self.sd:,.7g}")


def variance_from_claims(claims: Frequencies, *, lives: float | None = None) -> ClaimsVariance:
    """Estimate the variance of the actual claims, from the numbers of claimants by size (policies, weeks or money).

    Parameters
    ----------
    claims
        Numbers of claimants: a list for sizes 1, 2, 3, ..., or a mapping or series by size.
    lives
        The number exposed. It takes off total² / lives, as in scheme (a). Without it the variance is the sum of the
        squared sizes, a little too high.

    Examples
    --------
    >>> variance_from_claims({1: 80, 2: 10})
    ClaimsVariance(total=100.0, variance=120.0)
    """
    sizes, claimants = sizes_and_weights(claims)
    if (claimants % 1).any():
        raise InputError("The variance from claims needs whole numbers of claimants, not shares.")
    total = float(claimants @ sizes)
    if lives is not None and not lives >= claimants.sum():
        raise InputError(f"There are {claimants.sum():g} claimants, but only {lives:g} lives.")
    return ClaimsVariance(total, max(float(claimants @ sizes**2) - total**2 / (lives or math.inf), 0.0))


def variance_by_sums_assured(
    data: pd.DataFrame, amount: str, *, q: float | str, lives: str | None = None
) -> ClaimsVariance:
    """The expected claims ΣSq and their variance ΣS²pq, where S is the whole sum assured on one life.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow frame.
    amount
        The column of sums assured.
    q
        The probability of a claim: a number or a column.
    lives
        The column that counts the lives with each sum. Without it a row is one life.

    Examples
    --------
    >>> import pandas as pd
    >>> variance_by_sums_assured(pd.DataFrame({"sum": [100, 300]}), "sum", q=0.5)
    ClaimsVariance(total=200.0, variance=25000.0)
    """
    data = as_frame(data)
    sums = numbers(data, amount)
    if isinstance(q, str):
        chance = numbers(data, q)
        refuse(data, chance > 1, q, "is not a probability")
    elif 0 <= q <= 1:
        chance = np.full(len(sums), q)
    else:
        raise InputError(f"q is a probability, between 0 and 1, not {q:g}.")
    expected = chance * (1 if lives is None else numbers(data, lives))
    return ClaimsVariance(float(expected @ sums), float(expected * (1 - chance) @ sums**2))
