"""Likelihood-ratio tests of fits by the joint likelihood, in which each smaller model is fitted afresh.

No event counts twice, so there is no design effect. With `auto()`, a penalty or a prior, a refit would shrink by other
amounts and the ratio would have no known law, so those models have Wald tests only.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from tablecombine.engine.objective.cell_means import Surface
from tablecombine.errors import ConvergenceError, InputError
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.nested_tests import FRAGILE, INFINITE, NOTHING_TO_TEST, HypothesisTest, referred
from tablecombine.model.model import BOUNDARY, CURVATURE, Model
from tablecombine.model.restricted import Constraints, Restricted
from tablecombine.template.declared import STUDY

SLACK = 0.5  # in twice the log-likelihood, for its small term in log det that the fit does not maximise
_COMPOSITE = 'fit with shared_events = "composite"'


def require_ratio(model: Model, wanted: str, method: str = "lr") -> None:
    """Refuse what needs a likelihood ratio that this model lacks. A composite likelihood always has one."""
    if not model.joint:
        return
    if model.formula.auto is not None:
        raise InputError(
            f"Cannot give {wanted} for {model.formula}, since auto() shrinks its effects. Use ratios of predictions, "
            "the sizes of the interactions, or Wald tests of the other terms; or give a formula without auto()."
        )
    if model.penalised.any():
        raise InputError(
            f"Cannot give {wanted} under the joint likelihood when a penalty or prior shrinks some columns. Use a Wald "
            f"test or a contrast, or {_COMPOSITE}."
        )
    if method == "score":
        raise InputError(f'The joint likelihood has no score test. Use the method "lr", or {_COMPOSITE}.')


@dataclass(frozen=True, eq=False, kw_only=True)
class _Held(Restricted):
    """The fixed part of η is among the layout's offsets, which is where the joint likelihood looks for it."""

    def surface(self, *args: Any, **options: Any) -> Surface:
        return Model.surface(self, *args, **options)


def held(model: Model, constraints: Constraints) -> Restricted:
    """The model under constraints, for either likelihood."""
    restricted, layout = Restricted.of(model, constraints), model.layout
    if not model.joint:
        return restricted
    if constraints.shift.any():
        offsets = dict(layout.offsets)
        for study in offsets:
            blocks = [block.at(STUDY, layout.studies.index(study)) for block in model.design.blocks]
            offsets[study] += tuple(block.effects(constraints.shift) for block in blocks)
        layout = replace(layout, offsets=offsets)
    settings = (layout, model.formula, model.coding, model.dispersion, model.priors)
    return _Held(*settings, base=model, constraints=constraints)


def refitted(model: Model) -> Fitted:
    """Or a `ConvergenceError`."""
    fit = Fitted(model, estimate(model))
    if not fit.converged:
        raise ConvergenceError(f"The smaller model did not converge: {fit.estimate.cause}.")
    return fit


def compared(small: Fitted, large: Fitted) -> HypothesisTest:
    """Test a fit within another."""
    df, ratio = large.rank - small.rank, 2 * (large.log_likelihood - small.log_likelihood)
    if df <= 0:
        return HypothesisTest("", "lr", 0, notes=(NOTHING_TO_TEST,))
    if ratio < -SLACK:
        return HypothesisTest("", "lr", df, notes=("the smaller model fits better, so there is no test",))
    curved = any(CURVATURE in fit.estimate.status for fit in (small, large))  # and neither was restarted
    notes = [FRAGILE] * curved + [INFINITE] * (BOUNDARY in large.estimate.status)
    return referred("lr", ratio, df, large.estimate.dispersion_df).noting(*notes)
