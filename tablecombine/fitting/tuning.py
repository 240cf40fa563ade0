"""Dispersions, design effects and smoothness, estimated in turn with the coefficients until they settle.

Dispersion is Pearson's χ² over its degrees of freedom. `reml` chooses each penalty's λ.
"""

from __future__ import annotations

import numpy as np

from tablecombine import progress
from tablecombine.engine.solve.control import Control
from tablecombine.errors import InputError
from tablecombine.fitting.goodness import goodness
from tablecombine.fitting.reml import Criterion
from tablecombine.fitting.shapes import better_parameters
from tablecombine.fitting.uncertainty import Uncertainty, typical_information
from tablecombine.model.model import BY_SOURCE, ESTIMATE, Model, Tuning

_UNINFORMED = 1e-7  # the degrees of freedom of a lightly penalised term that the tables do not see


def first_tuning(model: Model) -> Tuning:
    """Start each penalty at a tenth of the information in a typical one of its columns.

    To estimate a dispersion it starts stiff instead, since a curve through every row leaves nothing to estimate from.
    """
    share = 1_000 if {ESTIMATE, BY_SOURCE} & set(model.dispersion_rules) else 0.1
    information = share * typical_information(model)
    smoothing = {
        name: float(np.median(information[unit.columns] / unit.diagonal[unit.columns]))
        for name, unit in model.smoothing.units.items()
    }
    own = {i: table.likelihood.extra_parameters for i, table in enumerate(model.problem.tables) if len(table.rows)}
    return Tuning(model.given_dispersions, smoothing, parameters={i: values for i, values in own.items() if values})


class Tuner:
    def __init__(self, model: Model, control: Control) -> None:
        self.model, self.control = model, control
        self.dispersion_df = float("inf")  # the least behind any estimated dispersion
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the step in log λ proposed, and the one taken
        self._dispersion_step: np.ndarray | None = None
        self._relaxation = 1.0

    def improve(self, at: Uncertainty) -> Tuning | None:
        """The next values to try, or None if these have settled."""
        now = at.tuning
        dispersions, design_effect = self._dispersions(at), at.design_effects()
        steady = np.allclose(dispersions, now.dispersions, rtol=self.control.dispersion, atol=0)
        steady = steady and np.allclose(design_effect, now.design_effect, rtol=self.control.design_effect, atol=0)
        dispersions = self._relaxed(np.log(now.dispersions), dispersions)
        parameters = {i: better_parameters(at, i) for i in now.parameters}
        steady = steady and parameters == now.parameters
        if not now.smoothing:
            return None if steady else Tuning(dispersions, {}, design_effect, parameters)
        progress.report("choosing the smoothness")
        prior, rho = self.model.problem, np.log(list(now.smoothing.values()))
        weights = [table.weight / phi for table, phi in zip(prior.tables, dispersions, strict=True)]
        criterion = Criterion(
            at.point.problem.weighted(weights).with_parameters(parameters).at(at.point.beta),
            at.observed,
            self.model.smoothing,
            design_effect,
            rho,
        )
        if self._last is None:
            self._require_information(at, criterion)
        if steady and criterion.settled:
            return None
        rho += self._damped(criterion.minimum() - rho)
        return Tuning(
            dispersions, dict(zip(now.smoothing, np.exp(rho).tolist(), strict=True)), design_effect, parameters
        )

    def _relaxed(self, now: np.ndarray, proposed: tuple[float, ...]) -> tuple[float, ...]:
        """Tables of the same events share out their residuals, so their dispersions can swing or creep. Aitken's
        extrapolation, on the log scale, shortens a step that turns back and lengthens one that does not."""
        if not self.model.layout.same_events or BY_SOURCE not in self.model.dispersion_rules:
            return proposed
        step, last = np.log(proposed) - now, self._dispersion_step
        if last is not None and (change := step - last) @ change > 0:
            wanted = -self._relaxation * (last @ change) / (change @ change)
            self._relaxation = float(np.clip(wanted, 0.05, 10.0)) if wanted > 0 else 1.0
        self._dispersion_step = step
        longest = max(1.0, 1 / max(np.abs(step).max(), 1e-9))
        moved = np.maximum(np.exp(now + step * min(self._relaxation, longest)), 1e-10)
        return tuple(np.where(step == 0, proposed, moved).tolist())

    def _require_information(self, at: Uncertainty, criterion: Criterion) -> None:
        """A λ that the tables say nothing about would stay where it started, and set the errors arbitrarily."""
        for name, degrees in zip(at.tuning.smoothing, criterion.degrees, strict=True):
            columns = self.model.smoothing.units[name].columns
            if degrees < _UNINFORMED and not self.model.ranks.kept[columns].any():
                raise InputError(
                    f"In the formula: the tables say nothing about how much {name} varies, beyond what the other terms "
                    "cover, so its penalty cannot be estimated. Drop the term, add a table that divides it more "
                    "finely, or use an ordinary term with a [[prior]]."
                )

    def _damped(self, proposed: np.ndarray) -> np.ndarray:
        """Where a step turns back, go to the secant's root between the last two fits."""
        step = proposed.copy()
        if self._last is not None:
            previous, taken = self._last
            back = (previous * proposed < 0) & (np.abs(proposed) > 0.3 * np.abs(taken))
            step[back] *= np.minimum(np.abs(taken[back] / (previous - proposed)[back]), 1.0)
        self._last = proposed, step
        return step

    def _dispersions(self, at: Uncertainty) -> tuple[float, ...]:
        """Rows that a boundary fits exactly are left out with its columns, and so are sources of no weight."""
        given = zip(self.model.dispersion_rules, self.model.problem.tables, strict=True)
        rules = [rule if table.weight else None for rule, table in given]
        pools = [[i] for i, rule in enumerate(rules) if rule == BY_SOURCE]
        pools += [[i for i, rule in enumerate(rules) if rule == ESTIMATE]] if ESTIMATE in rules else []
        if not pools:
            return at.tuning.dispersions
        dispersions, fit = np.array(at.tuning.dispersions), goodness(at.point)
        if len(pools[0]) == len(rules):
            degrees = [fit.information.sum() - at.trace + at.n_boundary]
        else:
            left = fit.information - at.trace_by_source()
            degrees = [left[pool].sum() for pool in pools]
        for pool, df in zip(pools, degrees, strict=True):
            if df < 0.5:
                origin = self.model.layout.sources[pool[0]].input.table.origin
                raise InputError(
                    f"{origin}: the dispersion cannot be estimated, because the model leaves no residual degrees of "
                    "freedom. Give the dispersion as a number, or use a smaller model."
                )
            dispersions[pool] = max(fit.pearson[pool].sum() / df, 1e-10)
        pairs = zip(pools, degrees, strict=True)
        self.dispersion_df = min(_unrepeated(at, fit.information[pool], float(df)) for pool, df in pairs)
        return tuple(dispersions.tolist())


def _unrepeated(at: Uncertainty, rows: np.ndarray, df: float) -> float:
    """The df for t and F. Tables of the same events repeat their residuals, which adds to χ² but not to its precision.

    This is exact for a table listed several times, and never less than the largest table has by itself.
    """
    if not at.shared or len(rows) == 1:
        return df
    parameters = max(float(at.edf.sum()), 1e-9)
    repeats = max(1.0, (at.trace - at.n_boundary) / parameters)
    return min(df, max(df / repeats, float(rows.max()) - parameters, 1.0))
