"""What a fit by the joint likelihood adds to an estimate, to and from a tree."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tablecombine.engine.joint.counts import totals
from tablecombine.errors import InputError
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.joint.posterior import JointFit, State
from tablecombine.model.joint.build import Choices
from tablecombine.model.model import Model
from tablecombine.store.hdf5_tree import Branch, Tree, listed

_AS_THEY_ARE = (
    "beta",
    "effects",
    "multipliers",
    "size_names",
    "sizes",
    "size_covariance",
    "log_likelihood",
    "traces",
    "scatter",
    "slack",
    "missed",
)


def _misfit(fit: JointFit) -> float:
    """A figure that moves with any change in the tables or the effects, and costs far less than the deviance."""
    cells, tables = fit.joint.space.cells, fit.joint.tables
    means = totals(tables, cells.mean(cells.odds(fit.eta)))
    return float(np.abs(np.concatenate([table.lower for table in tables]) - means).sum())


def joint_tree(found: Estimate) -> Branch:
    assert found.joint is not None and found.covariance is not None
    state, choices = found.joint.state, found.joint.state.choices
    return Branch(
        {key: getattr(state, key) for key in _AS_THEY_ARE},
        misfit=_misfit(found.joint) if found.cause is None else None,
        unit=choices.unit,
        inner=choices.inner,
        arrays=choices.arrays,
        dimensions=list(choices.shares),
        shares=Branch.listing(choices.shares.values()),
        variances=getattr(found.covariance, "inner", found.covariance).diagonal(),
    )


def with_joint(found: Estimate, model: Model, tree: Tree, name: str) -> Estimate:
    choices = Choices(
        tree["unit"], tree["inner"], tree["arrays"], dict(zip(tree["dimensions"], listed(tree["shares"]), strict=True))
    )
    fit = JointFit(model, State(choices, **{key: tree[key] for key in _AS_THEY_ARE}), found.status)
    stored = tree["size_names"], len(tree["beta"]), len(tree["multipliers"])
    same = stored == (fit.joint.size_names, fit.joint.width, sum(map(len, fit.joint.tables)))
    if not same or (found.cause is None and not np.isclose(_misfit(fit), tree["misfit"], rtol=1e-6, atol=1e-4)):
        raise InputError(f"{name}: the stored effects do not belong to the stored tables. Fit the model again.")
    return replace(found, joint=fit, covariance=fit.covariance(tree["variances"]))
