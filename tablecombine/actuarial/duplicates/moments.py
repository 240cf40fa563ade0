"""The mathematics of Beard and Perks's sampling schemes, on arrays.

A life holds `sizes[j]` policies with probability `shares[j]`. Write S_r for the sum over the sampled lives of
(policies held)^r. Given the lives, the claims have mean q·S_1 and r-th cumulant proportional to S_r. So where the
policies S_1 are fixed, the first four cumulants need only the means of S_2, S_3 and S_4 and the variance of S_2.

Distributions come from the generating function, evaluated on the unit circle and inverted by FFT.
"""

import math
from typing import Any

import numpy as np

from tablecombine.errors import InputError

_NEGLIGIBLE = 46.0  # exp(-46) is 1e-20
_MOST_POINTS = 20_000_000
_MOST_STEPS = 200_000


def large_sample_sums(moments: Any, policies: Any) -> tuple[Any, Any, Any, Any]:
    """E(S_2), E(S_3), E(S_4) and Var(S_2) in scheme (c), by section 20. `moments[r]` is m_r, a number or symbol."""
    ratio = moments[2] / moments[1]
    s2, s3, s4 = ((policies * moments[r] + ratio * moments[r] - moments[r + 1]) / moments[1] for r in (2, 3, 4))
    return s2, s3, s4, s4 - 2 * ratio * s3 + ratio**2 * s2 + (ratio**2 - moments[3] / moments[1]) ** 2


def cumulants_from_sums(sums: tuple[Any, Any, Any, Any], q: Any, policies: Any, law: str) -> tuple[Any, Any, Any, Any]:
    """The first four cumulants of the claims when the number of policies is fixed."""
    s2, s3, s4, spread = sums
    pq = q * (1 - q)
    second, third, fourth = (pq, pq * (1 - 2 * q), pq * (1 - 6 * pq)) if law == "binomial" else (q, q, q)
    return policies * q, second * s2, third * s3, fourth * s4 + 3 * second**2 * spread


def sums_given_policies(sizes: np.ndarray, shares: np.ndarray, policies: int) -> tuple[float, float, float, float]:
    """The sums of scheme (c): by recursion on the last life drawn, until section 20's formulas become exact."""
    unit = int(np.gcd.reduce(sizes))
    if policies % unit:
        raise _impossible(f"{policies:,} policies")
    steps, last = sizes // unit, policies // unit
    reach, t = int(steps[-1]), sizes.astype(float)
    moments = [float(shares @ t**r) for r in range(6)]
    # Row reach + n holds the chance of landing on n, then E(S_2), E(S_3), E(S_4) and E(S_2²), each times that chance.
    table = np.zeros((reach + min(last, _MOST_STEPS) + 1, 5))
    table[reach, 0] = 1
    powers = np.array([0 * t, t**2, t**3, t**4, t**4]) * shares
    for n in range(1, min(last, _MOST_STEPS) + 1):
        before = table[reach + n - steps]
        table[reach + n] = shares @ before + powers @ before[:, 0]
        table[reach + n, 4] += 2 * powers[1] @ before[:, 1]
        if n % 16 == 0 and 2 * n <= last and np.ptp(table[n : reach + n + 1, 0]) < 1e-14:
            return large_sample_sums(moments, policies)
    if last > _MOST_STEPS:
        return large_sample_sums(moments, policies)
    if table[-1, 0] == 0:
        raise _impossible(f"{policies:,} policies")
    s2, s3, s4, square = table[-1, 1:] / table[-1, 0]
    return s2, s3, s4, max(square - s2**2, 0.0)


def _impossible(what: str) -> InputError:
    return InputError(f"No sample from this distribution has exactly {what}.")


def _balanced(sizes: np.ndarray, shares: np.ndarray, lives: int, policies: int) -> tuple[np.ndarray, int]:
    """For scheme (e): tilted shares, and an FFT length that isolates the coefficient of u^policies.

    Multiplying each share by c^size does not change a sample that has fixed lives and policies. With c chosen to
    make `policies` the expected total, that coefficient is large enough to be read off accurately.
    """
    from scipy.fft import next_fast_len
    from scipy.optimize import brentq
    from scipy.special import softmax

    what = f"{policies:,} policies on {lives:,} lives"
    extra, gaps = policies - lives * int(sizes[0]), sizes - sizes[0]
    if not 0 <= extra <= lives * int(gaps[-1]):
        raise _impossible(what)
    if extra in (0, lives * int(gaps[-1])):
        return (sizes * lives == policies).astype(float), 1
    log_shares = np.log(shares)
    tilt = brentq(lambda c: softmax(log_shares + c * gaps) @ gaps - extra / lives, -800, 800)
    tilted = softmax(log_shares + tilt * gaps)
    count = _half_width(lives * float(tilted @ (gaps - extra / lives) ** 2), int(gaps[-1])) + int(gaps[-1])
    _check_size(count)
    period = next_fast_len(count)
    if _power(tilted, sizes, period, lives)[policies % period].real < 1e-11:
        raise _impossible(what)
    return tilted, period


def _power(terms: np.ndarray, sizes: np.ndarray, period: int, power: int) -> np.ndarray:
    """The coefficients of (Σ terms[j]·u^sizes[j])^power, with the degrees taken modulo `period`."""
    polynomial = np.zeros(period, complex)
    np.add.at(polynomial, sizes % period, terms)
    return np.fft.ifft(np.fft.fft(polynomial) ** power)


def squares_given_both(sizes: np.ndarray, shares: np.ndarray, lives: int, policies: int) -> float:
    """E(S_2) in scheme (e), from the chance that one given life holds each number of policies."""
    tilted, period = _balanced(sizes, shares, lives, policies)
    chances = tilted * _power(tilted, sizes, period, lives - 1).real[(policies - sizes) % period]
    return lives * float(chances @ sizes.astype(float) ** 2 / chances.sum())


def _renewal(terms: np.ndarray, sizes: np.ndarray, degree: int) -> np.ndarray:
    """For each row, the coefficient of u^degree in 1 / (1 - Σ terms[j]·u^sizes[j]), by repeated squaring.

    The coefficients obey a linear recurrence, so x^n modulo its characteristic polynomial leaps n steps.
    """
    unit = int(np.gcd.reduce(sizes))
    steps, order = sizes // unit, int(sizes[-1]) // unit
    _check_size(len(terms) * order**2 // 10)
    leap = np.zeros((order, len(terms)), complex)
    leap[0] = 1
    for bit in map(int, f"{degree // unit + order - 1:b}"):
        square = np.zeros((2 * order, len(terms)), complex)
        for i in range(order):
            square[i + bit : i + bit + order] += leap[i] * leap
        for i in range(2 * order - 1, order - 1, -1):
            square[i - steps] += square[i] * terms.T
        leap = square[:order]
    return leap[-1]


def _half_width(variance: float, largest: int) -> int:
    """Bernstein's bound: a sum of independent terms, none above `largest`, stays this close to its mean."""
    linear = _NEGLIGIBLE * largest / 3
    return math.ceil(linear + math.sqrt(linear**2 + 2 * _NEGLIGIBLE * variance))


def _check_size(points: int) -> None:
    if points > _MOST_POINTS:
        raise InputError("The exact calculation is too large. Give the sizes in a coarser unit.")


def claim_probabilities(
    sizes: np.ndarray, shares: np.ndarray, q: float, scheme: str, law: str, lives: int, policies: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each number of claims and its probability, leaving out tails that are lost in rounding."""
    if lives > 10**8:  # rounding error grows with the number of lives
        raise InputError("An exact distribution is limited to 100 million lives. Use the mean and variance.")
    mean = q * (policies if scheme in "ce" else lives * float(shares @ sizes))
    half = _half_width(2 * mean * int(sizes[-1]), int(sizes[-1]))
    first = max(0, int(mean) - half)
    count = int(mean) + half + 1 - first
    _check_size(count * len(sizes))
    z = np.exp(-2j * np.pi * (np.outer(np.arange(count // 2 + 1), sizes) % count) / count)
    life = 1 + q * (z - 1) if law == "binomial" else np.exp(q * (z - 1))  # one life's function, by size
    values = np.zeros(len(z), complex)
    if scheme == "a":
        values = (life @ shares) ** lives
    elif scheme == "b":
        values = np.prod(life ** (np.round(lives * shares) if law == "binomial" else lives * shares), axis=1)
    elif scheme == "d":
        values = np.prod(1 + shares * (life - 1), axis=1) ** lives
    elif scheme == "c":
        sums_given_policies(sizes, shares, policies)  # refuses a total that cannot occur
        matters = abs(life) @ (shares * np.exp(np.minimum(_NEGLIGIBLE * sizes / policies, 700))) > 1
        values[matters] = _renewal(life[matters] * shares, sizes, policies)
    else:
        tilted, period = _balanced(sizes, shares, lives, policies)
        matters = abs(life) @ tilted > math.exp(-_NEGLIGIBLE / lives)
        _check_size(int(matters.sum()) * period // 10)
        values[matters] = [_power(row * tilted, sizes, period, lives)[policies % period] for row in life[matters]]
    chances = np.roll(np.fft.irfft(values / values[0], count), -(first % count))
    chances[chances < max(-4 * chances.min(), 1e-15 * chances.max())] = 0
    kept = np.flatnonzero(chances)
    return first + np.arange(kept[0], kept[-1] + 1), chances[kept[0] : kept[-1] + 1] / chances.sum()
