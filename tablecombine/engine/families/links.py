"""Links between the linear predictor η and a rate or probability."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

RANGE = 250.0  # η is clipped here, so that cells which no table sees cannot overflow a sum


def _growth(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(eta, -RANGE, RANGE))


class Link(ABC):
    factorises = False  # whether the inverse of a sum of effects is the product of their inverses

    @abstractmethod
    def of(self, value: np.ndarray) -> np.ndarray:
        """η for a rate or probability."""

    @abstractmethod
    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        """The rate or probability for η, or its first or second derivative."""

    def complement(self, eta: np.ndarray) -> np.ndarray:
        """One minus the inverse, accurate where that is near one."""
        return 1 - self.inverse(eta)


class Log(Link):
    factorises = True

    def of(self, value: np.ndarray) -> np.ndarray:
        return np.log(value)

    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        return _growth(eta)


class Logit(Link):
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
    def of(self, value: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-value))

    def inverse(self, eta: np.ndarray, derivative: int = 0) -> np.ndarray:
        growth = _growth(eta)
        if derivative == 0:
            return -np.expm1(-growth)
        return growth * np.exp(-growth) * (1 if derivative == 1 else 1 - growth)

    def complement(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(-_growth(eta))


LINKS: dict[str, Link] = {"log": Log(), "logit": Logit(), "cloglog": ComplementaryLogLog()}
