"""Links between the linear predictor η and a rate or probability."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

RANGE = 250.0  # η is clipped here, so that cells which no table sees cannot overflow a sum


def _growth(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -RANGE, RANGE))


@dataclass(frozen=True)
class Link(ABC):
    name: ClassVar[str]
    for_rates = False  # and not for probabilities
    factorises = False  # whether the inverse of a sum of effects is the product of their inverses

    @property
    def most(self) -> float:
        """The top of the inverse's range."""
        return np.inf if self.for_rates else 1.0

    @abstractmethod
    def of(self, value: np.ndarray) -> np.ndarray:
        """η for a rate or probability, which is infinite at the ends of its range."""

    @abstractmethod
    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The rate or probability for η, or its first or second derivative."""

    def complement(self, eta: np.ndarray) -> np.ndarray:
        """One minus the inverse, accurate where that is near one."""
        return 1 - self.inverse(eta)


class Log(Link):
    name = "log"
    for_rates = factorises = True

    @np.errstate(divide="ignore", invalid="ignore")
    def of(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)

    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        return _growth(eta)


class Logit(Link):
    name = "logit"

    @np.errstate(divide="ignore", invalid="ignore")
    def of(self, value: np.ndarray) -> np.ndarray:
        return np.log(value) - np.log1p(-value)

    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        growth = _growth(eta)
        survival = 1 / (1 + growth)
        value = growth * survival
        return value if derivative == 0 else value * survival * (1 if derivative == 1 else survival - value)

    def complement(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + _growth(eta))


class ComplementaryLogLog(Link):
    name = "cloglog"

    @np.errstate(divide="ignore", invalid="ignore")
    def of(self, value: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-value))

    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        growth = _growth(eta)
        if derivative == 0:
            return -np.expm1(-growth)
        return growth * np.exp(-growth) * (1 if derivative == 1 else 1 - growth)

    def complement(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(-_growth(eta))


LOG, LOGIT, CLOGLOG = Log(), Logit(), ComplementaryLogLog()
LINKS = {link.name: link for link in (LOG, LOGIT, CLOGLOG)}
