"""Dispersions and smoothness, estimated in turn with the coefficients until they settle.

Dispersion is Pearson's χ² over its degrees of freedom. Each penalty's λ maximises the Laplace approximation to the
restricted likelihood (REML), by the Fellner-Schall update, which treats H as fixed while λ moves.
"""

from __future__ import annotations

import numpy as np

from tablecombine.errors import InputError
from tablecombine.model.goodness import goodness
from tablecombine.model.model import BY_SOURCE, ESTIMATE, Model, Tuning
from tablecombine.model.uncertainty import Uncertainty

_FLAT = 1e-4  # the slope of the criterion in log λ that counts as zero
_LONGEST = 3.0  # the longest step in log λ


def first_tuning(model: Model) -> Tuning:
    """Start each penalty where it halves a typical one of its columns."""
    rows = sum(len(table.rows) for table in model.problem.tables)
    information = model.ranks.flat.scale**2 * max(model.problem.events, 1.0) / rows
    smoothing = {
        name: float(np.median(information[diagonal > 0] / diagonal[diagonal > 0])) / 10
        for name, diagonal in model.design.penalties.items()
    }
    return Tuning(model.given_dispersions, smoothing)


class Tuner:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.dispersion_df = float("inf")  # the least behind any estimated dispersion
        self._last: dict[str, tuple[float, float]] = {}

    def improve(self, at: Uncertainty) -> Tuning | None:
        """The next values to try, or None if these have settled."""
        now = at.tuning
        dispersions = self._dispersions(at)
        smoothing = {name: self._smoothing(at, name) for name in now.smoothing}
        design_effect = at.design_effect if at.precision.any() else 1.0
        steady = np.allclose([*dispersions, design_effect], [*now.dispersions, now.design_effect], rtol=1e-6, atol=0)
        if steady and all(settled for _, settled in smoothing.values()):
            return None
        return Tuning(dispersions, {name: weight for name, (weight, _) in smoothing.items()}, design_effect)

    def _dispersions(self, at: Uncertainty) -> tuple[float, ...]:
        rules = self.model.dispersion_rules
        pools = [[i] for i, rule in enumerate(rules) if rule == BY_SOURCE]
        pools += [[i for i, rule in enumerate(rules) if rule == ESTIMATE]] if ESTIMATE in rules else []
        dispersions = np.array(at.tuning.dispersions)
        if not pools:
            return at.tuning.dispersions
        fit = goodness(self.model.problem.at(at.point.beta))
        used = None if len(pools[0]) == len(rules) else at.trace_by_source()
        degrees = [fit.information[pool].sum() - (at.trace if used is None else used[pool].sum()) for pool in pools]
        for pool, df in zip(pools, degrees, strict=True):
            if df < 0.5:
                origin = self.model.layout.sources[pool[0]].input.table.origin
                raise InputError(
                    f"{origin}: the dispersion cannot be estimated, because the model leaves no residual degrees of "
                    "freedom. Give the dispersion as a number, or use a smaller model."
                )
            dispersions[pool] = max(fit.pearson[pool].sum() / df, 1e-10)
        self.dispersion_df = float(min(degrees))
        return tuple(dispersions.tolist())

    def _smoothing(self, at: Uncertainty, name: str) -> tuple[float, bool]:
        weight, diagonal = at.tuning.smoothing[name], self.model.design.penalties[name]
        columns = diagonal > 0
        share = weight * at.tuning.design_effect * diagonal[columns] / at.precision[columns]
        degrees = max(float(share @ at.edf[columns]), 1e-12)
        roughness = max(weight * float(diagonal @ at.point.beta**2), 1e-300)
        plain = float(np.log(degrees / roughness))
        settled = abs(degrees - roughness) < 2 * _FLAT and (plain > -0.01 or degrees > 0.1)
        # The plain update converges linearly. While it keeps its sign, a secant through the last two is faster.
        previous, taken = self._last.get(name, (0.0, 0.0))
        step = plain
        if previous * plain > 0:
            step *= min(abs(taken) / max(abs(previous) - abs(plain), 1e-12), 3 * abs(taken / previous))
        elif previous * plain < 0:
            step *= min(abs(taken / (previous - plain)), 1.0)
        step = 0.0 if settled and degrees < 0.01 else float(np.clip(step, -_LONGEST, _LONGEST))
        self._last[name] = (plain, step) if step else (0.0, 0.0)
        return weight * float(np.exp(step)), settled
