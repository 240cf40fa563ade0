"""The variance of a total of claims: from the claims alone, and from the sums assured (Beard and Perks, 4 and 8)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tablecombine.actuarial.duplicates.schemes import Frequencies, sizes_and_weights
from tablecombine.actuarial.heterogeneity.experience import numbers, refuse
from tablecombine.errors import InputError


@dataclass(frozen=True)
class ClaimsVariance:
    """A total of claims, actual or expected, and its variance."""

    total: float
    variance: float

    @property
    def sd(self) -> float:
        """The standard deviation of the total."""
        return math.sqrt(self.variance)

    def summary(self) -> str:
        """The total, its variance and its standard deviation."""
        return f"Total {self.total:,.10g}, variance {self.variance:,.10g}, standard deviation {self.sd:,.7g}"


def variance_from_claims(claims: Frequencies, *, lives: float | None = None) -> ClaimsVariance:
    """Estimate the variance of the actual claims, from the numbers of claimants by size (policies, weeks or money).

    With no exposed to risk it is the sum of the squared sizes, a little too high. `lives`, the number exposed, takes
    off total² / lives, as in scheme (a).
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

    `q` is a number or a column. A row is one life, unless the column `lives` counts lives that each have that sum.
    """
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
