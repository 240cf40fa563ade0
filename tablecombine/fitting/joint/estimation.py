"""Fit a model by its joint likelihood, and say what was found as an `Estimate`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tablecombine import progress
from tablecombine.engine.arrays import threads
from tablecombine.engine.arrays.axes import refines
from tablecombine.engine.joint.climb import Climb, Summit
from tablecombine.engine.joint.counts import labels
from tablecombine.engine.joint.factorisation import Factorisation
from tablecombine.engine.joint.problem import JointProblem, expected_noise
from tablecombine.engine.joint.raking import Unraked
from tablecombine.engine.joint.workers import Workers
from tablecombine.engine.solve.rank import NullSpace
from tablecombine.errors import InputError
from tablecombine.fitting.estimation import Estimate
from tablecombine.fitting.joint import figures
from tablecombine.fitting.joint.posterior import JointFit, State
from tablecombine.fitting.uncertainty import unsupported_overlap
from tablecombine.model.joint.build import JointModel
from tablecombine.model.model import BOUNDARY, ESTIMABLE, PRIOR, Model, Tuning
from tablecombine.template.declared import STUDY

_SLACKS = (0.0, 1e-2, 1.0)  # tried in turn, until some table of counts comes near enough to all the rows
_DAMPING = 0.01  # the precision that the first step gives to an effect of one on η
_FRESH = 2e-6  # the drift up to which the last factor serves for predictions
_COMPOSITE = 'Leave it out, or write a formula without auto() and set shared_events = "composite".'


def require_plain(model: Model) -> None:
    """Refuse what the joint likelihood has no place for."""
    if obstacle := unsupported_overlap(model.layout):
        raise InputError(f"{obstacle} auto() and the joint likelihood need it.")
    for source, rule in zip(model.layout.sources, model.dispersion_rules, strict=True):
        faults = {
            "a dispersion": rule != 1,
            "a likelihood_weight": source.input.likelihood_weight != 1,
            f"the {source.kind} family": not source.likelihood.additive,
        }
        for what in (name for name, found in faults.items() if found):
            raise InputError(
                f"{source.input.table.origin}: auto() and the joint likelihood cannot take {what}, which source "
                f"{source.name!r} has. In auto(), the interactions already allow for extra variation. {_COMPOSITE}"
            )


def estimate(
    model: Model,
    restarts: int | None,
    max_iterations: int,
    on_step: Callable[[np.ndarray], None] | None = None,
    resume: np.ndarray | None = None,
    workers: Workers | None = None,
) -> Estimate:
    """`on_step` sees the coefficients and then the sizes, after each round. `resume` starts from such sizes."""
    require_plain(model)
    if restarts:
        raise InputError(f"auto() and the joint likelihood take no restarts. {_COMPOSITE}")
    progress.report("arranging the joint likelihood")
    with threads.alone(True):
        joint = JointModel(model)
        slacks = _SLACKS[-1:] if model.layout.contradictions else _SLACKS
        missed = None
        for slack in slacks:
            try:
                return _estimate(joint, slack, missed, max_iterations, on_step, resume, workers or Workers())
            except Unraked as failure:
                missed = missed or unraked_place(joint, failure)
        raise InputError(f"{missed}: no table of counts comes near this row and the other tables of its study.")


def unraked_place(joint: JointModel, failure: Unraked) -> str:
    return joint.space.origin(int(labels(joint.tables)[failure.row]))


def _estimate(
    joint: JointModel,
    slack: float,
    missed: str | None,
    max_iterations: int,
    on_step: Callable[[np.ndarray], None] | None,
    resume: np.ndarray | None,
    workers: Workers,
) -> Estimate:
    model, prior, count = joint.model, joint.size_prior(), joint.explicit
    sizes = prior.start if resume is None or len(resume) != count + len(prior.mean) else resume[count:]
    certain = _resolved(joint)
    problem = replace(joint.as_shown(joint.posed(None if certain else model.free, slack)), workers=workers)
    first = _first_factor(problem, joint, sizes)
    if certain and not (certain := _full_rank(first, joint)) and not model.free.all():
        problem = replace(joint.as_shown(joint.posed(model.free, slack)), workers=workers)
        first = _first_factor(problem, joint, sizes)

    def on_round(beta: np.ndarray, sizes: np.ndarray) -> None:
        if on_step is not None:
            on_step(np.append(beta[:count], sizes))

    climb, factors = Climb(problem, prior, max_iterations), [first]
    del first
    return _described(joint, problem, climb.run(joint.rough, sizes, factors.pop(), on_round), certain, slack, missed)


def _resolved(joint: JointModel) -> bool:
    """Whether, in every study, each term is constant within the rows of some whole table.

    The tables then lose no direction of the columns, unless a penalty on a term that they do not resolve holds it.
    """
    model, space = joint.model, joint.space
    grids: dict[str, list] = {study: [] for study in space.place}
    for source in model.layout.sources:
        if source.likelihood.group is not None:
            return False
        if (
            source.rows.starts is None
            and not space.cells.weight[space.place[source.study]][space.rows_in(source.rows) < 0].any()
        ):
            grids[source.study].append(source.rows.axes)
    for term, axes in zip(model.design.terms, model.design.term_axes, strict=True):
        own = tuple(axis for axis in axes if axis.dim != STUDY)
        shrunk = any(penalty.shrinks for penalty in term.penalties)
        if not shrunk and not all(any(refines(grid, own) for grid in listed) for listed in grids.values()):
            return False
    return True


def _first_factor(problem: JointProblem, joint: JointModel, sizes: np.ndarray) -> Factorisation:
    noise = expected_noise(problem.cells, problem.tables, joint.rough, joint.rough, None)
    return problem.factor(joint.rough, noise, sizes, _DAMPING * joint.ranges)


def _full_rank(first: Factorisation, joint: JointModel) -> bool:
    """Whether the damping is only a small part of what holds each column, given those before it."""
    columns = first.tree.top_columns
    return bool((first.column_spreads * _DAMPING * joint.ranges[columns] < 1e-2).all())


def _described(
    joint: JointModel, problem: JointProblem, summit: Summit, certain: bool, slack: float, missed: str | None
) -> Estimate:
    model, count, point, seen = joint.model, joint.explicit, summit.point, summit.evidence
    progress.report("computing the figures of fit")
    effective, ranges = float(seen.edf.sum() + seen.field_edf - seen.edf[joint.totals].sum()), joint.ranges[:count]
    if certain:
        share = (summit.factor.full_information * seen.variances)[:count]
        smoothed_away = (share > 0) & (share < 1e-4)  # even the whole table would be no match for the penalty
        status = np.where((seen.edf[:count] < 1e-9) & ~smoothed_away, PRIOR, ESTIMABLE).astype(object)
        undetermined = unobserved = NullSpace(np.zeros((count, 0)), np.ones(count), 1.0, 0.0)
        rank, generic = round(float(seen.edf[:count].sum())), np.zeros(count)
    else:
        status, undetermined, unobserved = model.status, model.undetermined, model.ranks.generic
        rank, generic = int(model.ranks.kept.sum()), model.ranks.point
    spread, vanished = seen.variances[:count] * ranges, summit.factor.full_information[:count] < 1e-2 * ranges
    status = np.where((spread > np.where(vanished, 100, 1e5)) & ~model.penalised, BOUNDARY, status)
    leverage = figures.leverages(joint, summit.factor, point.odds)
    state = State(
        joint.choices,
        point.beta.copy(),
        point.effects.copy(),
        point.raked.multipliers,
        joint.size_names,
        summit.sizes,
        summit.size_covariance,
        figures.log_likelihood(joint, problem, point),
        figures.pearson_traces(joint, leverage),
        figures.scatter(joint, point.odds, leverage) if len(summit.sizes) and model.formula.auto != () else 0.0,
        slack,
        missed,
    )
    fit, variances, weights = JointFit(model, state, status, joint), seen.variances, problem.weights(summit.sizes)
    converged, steps, factor = summit.converged, summit.steps, summit.factor if summit.drift < _FRESH else None
    del summit
    if joint.auto.terms:
        factor = None  # its memory is free before the next is made
        factor = fit.factored(problem.workers)
        variances = factor.column_variances()
    if factor is not None and type(problem.workers) is Workers:
        fit.factor = factor
    return Estimate(
        state.beta[:count] if joint.rebasing is None else joint.rebasing.transform @ state.beta[:count],
        status,
        None if converged else "it reached the limit of steps. Raise max_iterations",
        steps,
        Tuning(model.given_dispersions, {name: weights[name] for name in model.smoothing.units}),
        rank,
        generic,
        undetermined,
        unobserved,
        covariance=fit.covariance(variances),
        edf=seen.edf[:count],
        effective=effective,
        trace=float(state.traces.sum()),
        joint=fit,
    )
