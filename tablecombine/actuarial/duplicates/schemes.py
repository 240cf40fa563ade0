"""Beard and Perks: the claims of an experience in which a life may hold several policies.

A life dies with probability q, whatever it holds, and each of its policies is then a claim. The variance of the
claims depends on how the sample is thought to be drawn:

    (a) N lives at random
    (b) N lives, with exactly the share π_t holding t policies
    (c) lives at random, until they hold exactly E policies
    (d) the lives with t policies taken from their own sample of N, for each t
    (e) N lives at random, given that they hold E policies

Sickness is scheme (a), with q the chance of a claim and its duration in place of the number of policies.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from tablecombine.actuarial.duplicates import moments as exact
from tablecombine.display.document import Document, Paragraphs, Summarised
from tablecombine.errors import InputError

SCHEMES = {
    "a": "lives",
    "b": "lives with each number of policies",
    "c": "policies",
    "d": "nothing",
    "e": "lives and policies",
}
_QUANTILES = (0.005, 0.05, 0.5, 0.95, 0.995)
Frequencies: TypeAlias = Sequence[float] | Mapping[float, float] | pd.Series


def sizes_and_weights(frequencies: Frequencies) -> tuple[np.ndarray, np.ndarray]:
    """Checked sizes in rising order and their weights, without the sizes that nobody has."""
    pairs = frequencies.items() if isinstance(frequencies, Mapping | pd.Series) else enumerate(frequencies, 1)
    totals: dict[float, float] = {}
    for size, weight in pairs:
        try:
            valid = 0 < float(size) < math.inf and 0 <= float(weight) < math.inf
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                f"Size {size} has the frequency {weight}. A size must be one number above zero, "
                "and a frequency a number, zero or more."
            )
        totals[float(size)] = totals.get(float(size), 0.0) + float(weight)
    sizes = sorted(size for size, weight in totals.items() if weight > 0)
    if not sizes:
        raise InputError("The distribution is empty: no size has a frequency above zero.")
    return np.array(sizes), np.array([totals[size] for size in sizes])


@dataclass(frozen=True, eq=False)
class ClaimDistribution(Summarised):
    """The exact distribution of the number of claims. Tails that are lost in rounding are left out."""

    table: pd.DataFrame  # claims, probability, cumulative
    scheme: str
    law: str

    @property
    def cumulants(self) -> tuple[float, float, float, float]:
        """The mean, the variance, and the third and fourth cumulants."""
        chances, claims = self.table["probability"].to_numpy(), self.table["claims"].to_numpy()
        mean = float(chances @ claims)
        second, third, fourth = (float(chances @ (claims - mean) ** power) for power in (2, 3, 4))
        return mean, second, third, fourth - 3 * second**2

    def quantile(self, level: float) -> int:
        """The least number of claims whose cumulative probability reaches `level`."""
        if not 1e-6 <= level <= 1 - 1e-6:
            raise InputError(f"A quantile's level must be between 1e-6 and 1 - 1e-6, such as 0.995, not {level:g}.")
        return int(self.table["claims"].iloc[self.table["cumulative"].searchsorted(level - 1e-13)])

    def summary(self, levels: Sequence[float] = _QUANTILES) -> str:
        """The mean, the standard deviation and some quantiles."""
        return self._document(levels).text()

    def _document(self, levels: Sequence[float] = _QUANTILES) -> Document:
        mean, variance = self.cumulants[:2]
        quantiles = ", ".join(f"{100 * level:.10g}%: {self.quantile(level)}" for level in levels)
        title = f"Exact distribution of claims, scheme ({self.scheme}), {self.law} deaths"
        moments = f"Mean {mean:.6g}, standard deviation {math.sqrt(variance):.6g}"
        return Document(Paragraphs(title, moments, f"Quantiles  {quantiles}"))


@dataclass(frozen=True, eq=False, init=False)
class Duplicates(Summarised):
    """The distribution of policies a life, or of the durations of sickness claims.

    The methods take `q`, the probability of a claim; `law`, "binomial" or "poisson"; and `lives`, `policies` or both.
    One of those two that is left out follows from the mean. Given numbers of lives, both may be.

    Parameters
    ----------
    frequencies
        Shares or numbers of lives: a list for 1, 2, 3, ... policies, or a mapping or series by size.

    Examples
    --------
    >>> Duplicates([0.5, 0.5]).moment(1)
    1.5
    """

    sizes: np.ndarray
    shares: np.ndarray
    lives: float | None  # the total, if numbers of lives were given

    def __init__(self, frequencies: Frequencies) -> None:
        sizes, weights = sizes_and_weights(frequencies)
        total = float(weights.sum())
        if weights.max() < 1 and abs(total - 1) > 0.0101:
            raise InputError(f"The shares add up to {total:g}. Give shares that add up to 1, or numbers of lives.")
        object.__setattr__(self, "sizes", sizes)
        object.__setattr__(self, "shares", weights / total)
        object.__setattr__(self, "lives", total if total > 1 and (weights % 1 == 0).all() else None)

    def moment(self, power: int) -> float:
        """m_r, the mean of size^r."""
        return float(self.shares @ self.sizes**power)

    @property
    def variance_factor(self) -> float:
        """m2 / m1: what duplicates multiply the variance by, when claims and exposure both count policies."""
        return self.moment(2) / self.moment(1)

    def _document(self) -> Document:
        return Document(f"Mean size m1 = {self.moment(1):.6g}. Variance factor m2/m1 = {self.variance_factor:.6g}")

    def variances(
        self, q: float, *, lives: float | None = None, policies: float | None = None, law: str = "binomial"
    ) -> pd.DataFrame:
        """The claims' `mean`, `variance` and `factor` (over that with no duplicates) under each scheme.

        Schemes (c) and (e) round `lives` and `policies` to whole numbers. Where no sample can meet them, the numbers
        are missing and `note` says why.
        """
        n, e = self._sample(q, lives, policies, law)
        one = q * (1 - q) if law == "binomial" else q  # the variance of one life's death
        m1, m2 = self.moment(1), self.moment(2)
        selection = {"a": m2 - m1**2, "b": 0.0, "d": m2 - float(self.shares**2 @ self.sizes**2)}
        rows = []
        for scheme, fixed in SCHEMES.items():
            row_lives, row_policies, variance, note = n, n * m1, math.nan, ""
            if scheme in selection:
                variance = n * (one * m2 + q**2 * selection[scheme])
            else:
                row_lives, row_policies = round(n) if scheme == "e" else math.nan, round(e)
                try:
                    variance = one * self._squares(scheme, round(n), round(e))
                except InputError as error:
                    row_policies, note = math.nan, str(error)
            factor = variance / (one * row_policies) if one else math.nan
            rows.append((scheme, fixed, row_lives, row_policies, q * row_policies, variance, factor, note))
        columns = ["scheme", "fixed", "lives", "policies", "mean", "variance", "factor", "note"]
        return pd.DataFrame(rows, columns=columns).set_index("scheme")

    def cumulants(
        self, q: float, *, lives: float | None = None, policies: float | None = None, law: str = "binomial"
    ) -> tuple[float, float, float, float]:
        """The first four cumulants in scheme (c): section 20's formulas, or a recursion if policies are too few."""
        total = round(self._sample(q, lives, policies, law)[1])
        sums = exact.sums_given_policies(self._whole_sizes(), self.shares, total)
        first, second, third, fourth = map(float, exact.cumulants_from_sums(sums, q, total, law))
        return first, second, third, fourth

    def distribution(
        self,
        q: float,
        *,
        lives: float | None = None,
        policies: float | None = None,
        scheme: str = "a",
        law: str = "binomial",
    ) -> ClaimDistribution:
        """The exact distribution of the claims, with `lives` and `policies` rounded to whole numbers."""
        if scheme not in SCHEMES:
            raise InputError(f"There is no scheme {scheme!r}. Choose from a, b, c, d, e.")
        n, e = map(round, self._sample(q, lives, policies, law))
        strata = n * self.shares
        if scheme == "b" and law == "binomial" and not np.allclose(strata, np.round(strata), rtol=1e-12, atol=1e-6):
            raise InputError(
                f"Scheme (b) needs a whole number of lives of each size, and these shares of {n:,} lives do not give "
                "that. Give the numbers of lives, or use scheme (e)."
            )
        claims, chances = exact.claim_probabilities(self._whole_sizes(), self.shares, q, scheme, law, n, e)
        cumulative = np.minimum(np.cumsum(chances), 1)
        cumulative[-1] = 1
        table = pd.DataFrame({"claims": claims, "probability": chances, "cumulative": cumulative})
        return ClaimDistribution(table, scheme, law)

    def _squares(self, scheme: str, lives: int, policies: int) -> float:
        if scheme == "c":
            return exact.sums_given_policies(self._whole_sizes(), self.shares, policies)[0]
        return exact.squares_given_both(self._whole_sizes(), self.shares, lives, policies)

    def _whole_sizes(self) -> np.ndarray:
        if (self.sizes % 1).any() or self.sizes[-1] > 100_000:
            raise InputError(
                "Exact distributions and schemes (c) and (e) need whole sizes up to 100,000: change the unit."
            )
        return self.sizes.astype(int)

    def _sample(self, q: float, lives: float | None, policies: float | None, law: str) -> tuple[float, float]:
        """Check the arguments, and return the numbers of lives and of policies."""
        if not 0 <= q <= 1:
            raise InputError(f"q is a probability, between 0 and 1, not {q:g}.")
        if law not in ("binomial", "poisson"):
            raise InputError(f"The law is 'binomial' or 'poisson', not {law!r}.")
        for name, number in (("lives", lives), ("policies", policies)):
            if number is not None and not 1 <= number <= 1e12:
                raise InputError(f"The number of {name} must be from 1 to 1e12, not {number:g}.")
        if lives is None:
            lives = self.lives if policies is None else policies / self.moment(1)
        if lives is None:
            raise InputError("Give the number of lives or of policies: the distribution has only shares.")
        if round(lives) < 1:
            raise InputError(f"{policies:g} policies are fewer than one life holds on average.")
        return lives, lives * self.moment(1) if policies is None else policies
