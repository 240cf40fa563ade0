"""The force of decrement of a cohort made of subgroups, after Renshaw and Haberman (section 6).

Subgroup i survives to t with probability p_i(t) = exp(-∫μ_i). Its share of the survivors is proportional to
π_i(0)·p_i(t), and the cohort's force is the mean of the μ_i(t) under those shares. Those most at risk leave first, so
the cohort's force can fall, or peak, while no member's does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tablecombine.display.document import Document, Summarised, Table
from tablecombine.display.text import fixed
from tablecombine.errors import InputError, listing

# A constant, a function of duration, or steps as {duration at which it starts: force}.
Force: TypeAlias = float | Callable[[float], float] | Mapping[float, float] | pd.Series


@dataclass(frozen=True, eq=False)
class MixedCohort(Summarised):
    """Three frames, each indexed by duration."""

    table: pd.DataFrame  # the whole cohort's `force` and `survival`
    mix: pd.DataFrame  # each subgroup's share of the survivors
    forces: pd.DataFrame  # each subgroup's own force

    @property
    def peak(self) -> float | None:
        """The listed duration at which the cohort's force is greatest, if it is above the force at both ends."""
        force = self.table["force"]
        return float(force.idxmax()) if force.max() > max(force.iloc[0], force.iloc[-1]) * (1 + 1e-12) else None

    def to_frame(self) -> pd.DataFrame:
        """One row a duration: the cohort's force and survival, then each subgroup's share and force."""
        parts = [self.mix.rename(columns="share[{}]".format), self.forces.rename(columns="force[{}]".format)]
        return pd.concat([self.table, *parts], axis=1).reset_index()

    def _document(self) -> Document:
        frame = self.to_frame()
        rows = [[f"{duration:g}", *(fixed(value, 5) for value in values)] for duration, *values in frame.to_numpy()]
        peak = [] if self.peak is None else [f"Of these durations, the cohort's force peaks at {self.peak:g}."]
        return Document(Table(list(frame), rows, ">"), *peak)

    def plot(self, axes: Any) -> None:
        """Draw the cohort's force and each subgroup's on matplotlib axes."""
        lines = axes.plot(self.table.index, self.table["force"], color="black", linewidth=2.2, zorder=3)
        lines += axes.plot(self.forces.index, self.forces.to_numpy(), linestyle="--")
        axes.legend(lines, ["whole cohort", *(str(name).replace("$", r"\$") for name in self.forces)], frameon=False)
        axes.set(xlabel="Duration", ylabel="Force of decrement")


def mixed_cohort(forces: Mapping[str, Force], shares: Mapping[str, float], durations: Iterable[float]) -> MixedCohort:
    """Follow a cohort whose subgroups have the given `forces`, and the given `shares` (or sizes) at duration 0.

    Parameters
    ----------
    forces
        By subgroup: a number, a function of duration, or steps such as `{0: 0.2, 1: 0.1, 5: 0.04}`, where each
        value holds from its duration until the next and the last holds for ever.
    shares
        By subgroup.
    durations
        Those at which the cohort is reported.

    Examples
    --------
    >>> cohort = mixed_cohort({"keen": 0.02, "fickle": 0.4}, {"keen": 0.7, "fickle": 0.3}, [0, 5])
    >>> cohort.table["force"].round(3).tolist()
    [0.134, 0.043]
    """
    names = list(forces.keys())
    if not names or set(names) != set(shares.keys()):
        raise InputError(
            f"Each subgroup needs a force and a share. Forces: {listing(names) or 'none'}. "
            f"Shares: {listing(shares.keys()) or 'none'}."
        )
    start = np.array([_amount(shares[name], f"The share of {name!r}") for name in names])
    if start.sum() == 0 or (((start > 0) & (start < 1)).any() and start.max() <= 1 and abs(start.sum() - 1) > 0.0101):
        raise InputError(f"The shares add up to {start.sum():g}. Give shares that add up to 1, or numbers of members.")
    times = np.unique([_amount(time, "A duration") for time in durations])
    if not len(times):
        raise InputError("Give at least one duration.")
    own, integrals = np.stack([_follow(name, forces[name], times) for name in names], axis=-1)
    with np.errstate(divide="ignore"):
        logs = np.log(start / start.sum()) - integrals
    top = logs.max(axis=1, keepdims=True)  # shares stay defined after the survivors underflow
    survivors = np.exp(logs - top)
    mix = survivors / survivors.sum(axis=1, keepdims=True)
    index = pd.Index(times, name="duration")
    whole = {"force": (mix * own).sum(axis=1), "survival": np.exp(top[:, 0]) * survivors.sum(axis=1)}
    return MixedCohort(pd.DataFrame(whole, index), pd.DataFrame(mix, index, names), pd.DataFrame(own, index, names))


def _amount(value: Any, what: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise InputError(f"{what} must be a finite number, zero or more, not {value}.")
    return number


def _follow(name: str, force: Force, times: np.ndarray) -> np.ndarray:
    """Two rows: the force at each time, and its integral from 0."""
    if callable(force):
        return _integrate(name, force, times)
    pairs = force.items() if isinstance(force, Mapping | pd.Series) else [(0, force)]
    steps = sorted((_amount(at, f"A duration of {name!r}"), _amount(mu, f"The force of {name!r}")) for at, mu in pairs)
    if not steps or steps[0][0] != 0 or len(dict(steps)) < len(steps):
        raise InputError(f"The steps of the force of {name!r} must start at duration 0, and list each duration once.")
    starts, values = np.array(steps).T
    reached = np.concatenate([[0], np.cumsum(values[:-1] * np.diff(starts))])
    step = np.searchsorted(starts, times, side="right") - 1
    return np.array([values[step], reached[step] + values[step] * (times - starts[step])])


def _integrate(name: str, force: Callable[[float], float], times: np.ndarray) -> np.ndarray:
    from scipy.integrate import quad

    def checked(time: float) -> float:
        try:
            value = force(float(time))
        except ArithmeticError:
            value = math.inf
        return _amount(value, f"The force of {name!r} at duration {time:g}")

    values = [checked(time) for time in times]
    edges = np.union1d(times, np.linspace(0, times[-1], 65))  # short pieces, so that a narrow spike is seen
    integrals = [0.0]
    for low, high in zip(edges[:-1], edges[1:], strict=True):
        area, error = quad(checked, low, high, epsabs=1e-11, epsrel=1e-11, limit=200, full_output=True)[:2]
        if area < 0 or error > 1e-7 * max(1, area):
            raise InputError(f"The force of {name!r} cannot be integrated from {low:g} to {high:g}. Give it as steps.")
        integrals.append(integrals[-1] + area)
    return np.array([values, np.array(integrals)[np.searchsorted(edges, times)]])
