"""One study's cells: their weights, linear predictor and link, and so their values at given coefficients."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np

from tablecombine.engine.arrays.axes import Axes, join
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Margins, Weights, product
from tablecombine.engine.families.links import LOG, RANGE, Link
from tablecombine.engine.linalg.jacobian_blocks import Block


@dataclass(frozen=True, eq=False)
class Surface:
    """Cell values are Π weights · g(η), with η = Σ blocks + Σ offsets and g the inverse link."""

    weights: Weights
    blocks: tuple[Block, ...]
    offsets: tuple[Factor, ...] = ()
    link: Link = LOG

    @property
    def factorises(self) -> bool:
        return self.link.factorises

    @property
    def model_axes(self) -> Axes:
        """The grid within whose cells η is constant."""
        return join(*(block.axes for block in self.blocks), *(offset.axes for offset in self.offsets))

    def at(self, beta: np.ndarray) -> CellValues:
        return CellValues(self, [*(block.effects(beta) for block in self.blocks), *self.offsets])


class CellValues:
    """The weighted cell values, and their first and second derivatives with respect to η."""

    def __init__(self, surface: Surface, effects: list[Factor]) -> None:
        self.surface, self._effects = surface, effects

    @cached_property
    def _eta(self) -> Factor:
        return reduce(add, sorted(self._effects, key=lambda effect: effect.values.size))

    def factors(self, derivative: int = 0) -> list[Factor]:
        """g(η), or a derivative of it, as a product. With the log link, exp is taken only of the small arrays."""
        if not self.surface.factorises or len(self._effects) == 1:
            return [Factor(np.asarray(self.surface.link.inverse(self._eta.values, derivative)), self._eta.axes)]
        centres = [float(np.median(effect.values)) for effect in self._effects]
        factors = []
        for effect, centre in zip(self._effects, centres, strict=True):
            eta = effect.values - centre + sum(centres) / len(centres)
            factors.append(Factor(np.asarray(np.exp(np.clip(eta, -RANGE, RANGE))), effect.axes))
        return factors

    def _product(self, derivative: int) -> Margins:
        return product([*self.surface.weights, *self.factors(derivative)])

    @cached_property
    def value(self) -> Margins:
        return self._product(0)

    @cached_property
    def slope(self) -> Margins:
        return self.value if self.surface.factorises else self._product(1)

    def complement(self) -> Factor:
        """One minus the probability, accurate where that is near one."""
        return Factor(np.asarray(self.surface.link.complement(self._eta.values)), self._eta.axes)

    @cached_property
    def bend(self) -> Margins:
        return self.value if self.surface.factorises else self._product(2)
