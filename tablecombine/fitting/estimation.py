"""Fit a model in five stages: start, climb, resolve flat directions, tune, and find the covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tablecombine.engine.arrays import threads
from tablecombine.engine.linalg.base import Factorisation
from tablecombine.engine.linalg.covariance import Covariance, Transformed
from tablecombine.engine.objective.cost import Plan
from tablecombine.engine.objective.problem import Point, Problem
from tablecombine.engine.solve.boundary import Limits, climb
from tablecombine.engine.solve.control import Control
from tablecombine.engine.solve.loglinear import fit_full_table
from tablecombine.engine.solve.newton import CAUSES, Result, maximise
from tablecombine.engine.solve.rank import NullSpace, generic_point
from tablecombine.errors import InputError
from tablecombine.fitting.flat_maximum import Ridge, resolve
from tablecombine.fitting.tuning import Tuner, first_tuning
from tablecombine.fitting.uncertainty import Uncertainty, unsupported_overlap
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, NOT_ESTIMABLE, Model, Tuning
from tablecombine.model.rebased import Rebasing

if TYPE_CHECKING:
    from tablecombine.engine.arrays.dask_slabs import Cluster
    from tablecombine.fitting.joint.posterior import JointFit, Rates

_UNSETTLED = "the smoothness or dispersion did not settle. Use fewer smooth terms, or give the dispersion"


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where one start ended. The objective is relative to the best one's."""

    beta: np.ndarray
    objective: float
    starts: int = 1


@dataclass(frozen=True, eq=False)
class Estimate:
    """All that fitting found. With the model, it is enough for every later result."""

    beta: np.ndarray  # zero where not estimable; far along the direction of a boundary
    status: np.ndarray
    cause: str | None  # why it did not converge
    iterations: int
    tuning: Tuning
    rank: int
    generic_point: np.ndarray  # or `beta`, if the maximum is a ridge
    undetermined: NullSpace  # at the generic point: by the tables and the penalties together
    unobserved: NullSpace  # at the generic point: by the tables alone
    limits: Limits | None = None
    maxima: tuple[Maximum, ...] = ()  # the best first; empty unless there were restarts
    covariance: Covariance | None = None
    edf: np.ndarray | None = None
    effective: float | None = None  # tr(H⁻¹B)
    trace: float | None = None  # the same with likelihood weights of one
    dispersion_df: float = float("inf")
    joint: JointFit | None = None  # of a fit by the joint likelihood
    plan: Plan | None = None  # these three say how it was found, and are not saved
    control: Control | None = None
    objectives: tuple[float, ...] = ()  # after each step of the first climb

    @property
    def cells(self) -> Rates | None:
        """The cells' values and errors, where the coefficients alone do not give them."""
        return None if self.joint is None else self.joint.cells


def estimate(
    model: Model,
    start: np.ndarray | None = None,
    *,
    restarts: int | None = None,
    seed: int = 0,
    max_iterations: int = 500,
    on_step: Callable[[np.ndarray], None] | None = None,
    resume: np.ndarray | None = None,
    cluster: Cluster | None = None,
) -> Estimate:
    """By default there are restarts only if some column rests on curvature, or a small model of sums has a boundary.

    `on_step` sees each step of the first climb, and `resume` takes that climb up again from one of them. A `start`
    that uses a column which is not estimable is ignored.
    """
    if model.joint:
        from tablecombine.engine.joint.workers import ClusterWorkers
        from tablecombine.fitting.joint import estimation

        workers = None if cluster is None else ClusterWorkers(cluster)
        return estimation.estimate(model, restarts, max_iterations, on_step, resume, workers)
    if cluster is not None:
        from tablecombine.model.on_cluster import on_cluster

        model = on_cluster(model, cluster)
    if start is not None and start[~model.free].any():
        start = None
    control = Control(max_iterations)
    with threads.alone(model.problem.expensive):
        if not restarts and on_step is None and (found := _from_sufficient_margins(model, control)):
            return found
        if model.rebased is None:
            return _estimate(model, start, restarts, seed, control, on_step, resume)
        inner, rebasing = model.rebased
        start, resume = (None if beta is None else rebasing.to_gamma(beta) for beta in (start, resume))
        report = None if on_step is None else lambda gamma: on_step(rebasing.transform @ gamma)
        return _on_base(model, inner, rebasing, _estimate(inner, start, restarts, seed, control, report, resume))


def _estimate(
    model: Model,
    start: np.ndarray | None,
    restarts: int | None,
    seed: int,
    control: Control,
    on_step: Callable[[np.ndarray], None] | None,
    resume: np.ndarray | None,
) -> Estimate:
    run = _Run(model, control)
    run.start(start)
    run.climb(restarts, seed, on_step, resume)
    run.resolve_flat_directions()
    run.tune()
    return run.with_covariance()


class _Run:
    """One fit, as its stages leave it."""

    result: Result

    def __init__(self, model: Model, control: Control) -> None:
        self.model, self.control, self.free = model, control, model.free
        self.tuning, self.tuner = first_tuning(model), Tuner(model, control)
        self.limits: Limits | None = None
        self.ridge: Ridge | None = None
        self.maxima: tuple[Maximum, ...] = ()
        self.objectives: list[float] = []
        self.iterations = 0
        self.cause: str | None = None
        self.uncertainty: Uncertainty | None = None
        self._first_solver: Factorisation | None = None

    def start(self, given: np.ndarray | None) -> None:
        model, self.problem = self.model, self.model.tuned(self.tuning)
        if given is None:
            given, solver = model.usual_start(self.problem)
            self._first_solver = solver if (solver.free == self.free).all() else None
        self.first = given
        model.release()

    def climb(
        self, restarts: int | None, seed: int, on_step: Callable[[np.ndarray], None] | None, resume: np.ndarray | None
    ) -> None:
        """From the start, and from others where the likelihood may have several maxima."""
        model, problem, planned = self.model, self.problem, self.problem.plan.restarts or 0

        def record(point: Point) -> None:
            self.objectives.append(point.value)
            if on_step is not None:
                on_step(point.beta)

        def best_of(others: int, **first: Any) -> None:
            moves = [generic_point(problem, seed + 1000 + i) * (1 + i % 2) for i in range(1, others + 1)]
            starts = [self.first if resume is None else resume, *(self.first + move for move in moves)]
            found = _best_of(model, problem, [beta * self.free for beta in starts], first, self.control)
            self.result, self.limits, self.maxima = found

        usual = planned if CURVATURE in model.status else 0
        solver, self._first_solver = self._first_solver if resume is None else None, None
        best_of(usual if restarts is None else restarts, solver=solver, on_step=record)
        concave = all(table.resolved for table in problem.tables)
        if restarts is None and self.limits is not None and not (usual or concave or problem.expensive):
            best_of(planned)  # another hidden level may be the one that vanishes

    def resolve_flat_directions(self) -> None:
        if self.limits is None:
            before, (self.result, found) = self.result, resolve(self.model, self.result, self.control)
            self.ridge, self.limits = (found, None) if isinstance(found, Ridge) else (None, found)
            self.free = self.free if self.ridge is None else self.free & ~self.ridge.held
            if self.maxima and self.result is not before:
                others = self.maxima[before.status == "converged" :]
                best = self.maxima[0].starts if before.status == "converged" else 1
                self.maxima = (Maximum(self.result.point.beta, 0.0, best), *others)
        self.iterations, self.cause = self.result.iterations, CAUSES.get(self.result.status)

    def tune(self) -> None:
        """Estimate the dispersions, the smoothness and the coefficients in turn, until they settle."""
        model = self.model
        if obstacle := unsupported_overlap(model.layout):
            if model.smoothing.units or any(isinstance(rule, str) for rule in model.dispersion_rules):
                raise InputError(obstacle + " Smoothness and dispersion cannot be estimated without it.")
            return
        for _ in range(self.control.tuning_rounds):
            if self.cause or not self._improved():
                return
            problem, beta = model.tuned(self.tuning), self.result.point.beta
            if self.limits is None:
                self.result, self.limits = climb(problem, beta, self.free, model.ranks.flat.scale, self.control)
            else:
                self.result = maximise(
                    problem.keeping(self.limits.kept), beta, self.free & ~self.limits.held, self.control
                )
            self.iterations, self.cause = self.iterations + self.result.iterations, CAUSES.get(self.result.status)
        self.cause = self.cause or _UNSETTLED

    def _uncertainty(self, exact: bool) -> Uncertainty:
        infinite = 0 if self.limits is None else int(self.limits.held.sum())
        return Uncertainty(self.model, self.result, self.tuning, infinite, exact)

    def _improved(self) -> bool:
        at = self._uncertainty(exact=self.problem.form.solver != "iterative")
        better = self.tuner.improve(at)
        if better is None:
            self.uncertainty = at if at.exact else self._uncertainty(exact=True)
        self.tuning = better or self.tuning
        return better is not None

    def with_covariance(self) -> Estimate:
        model, ranks, limits, at = self.model, self.model.ranks, self.limits, self.uncertainty
        found = Estimate(
            self.result.point.beta,
            model.status if limits is None else np.where(limits.space.involved(), BOUNDARY, model.status),
            self.cause,
            self.iterations,
            self.tuning,
            int(ranks.kept.sum()),
            ranks.point,
            model.undetermined,
            ranks.generic,
            limits,
            self.maxima,
            plan=self.problem.plan,
            control=self.control,
            objectives=tuple(self.objectives),
        )
        if self.ridge is not None:
            status, flat = np.where(self.ridge.held, NOT_ESTIMABLE, found.status), self.ridge.space
            found = replace(
                found, status=status, generic_point=found.beta, undetermined=flat, unobserved=self.ridge.unobserved
            )
        if at is None:
            return found
        errors = {"covariance": at.covariance, "edf": at.edf, "effective": at.effective, "trace": at.trace}
        return replace(found, **errors, dispersion_df=self.tuner.dispersion_df)  # type: ignore[arg-type]


def _on_base(model: Model, inner: Model, rebasing: Rebasing, found: Estimate) -> Estimate:
    """The estimate of γ as one of β."""
    transform, scale = rebasing.transform, model.ranks.flat.scale
    limits = None if found.limits is None else rebasing.limits(found.limits, scale)
    beta = transform @ found.beta
    status = found.status if limits is None else np.where(limits.space.involved(), BOUNDARY, found.status)
    lost = abs(model.problem.at(beta).value - inner.problem.at(found.beta).value) > 1e-3 + 1e-9 * model.problem.events
    model.release()
    return replace(
        found,
        beta=beta,
        status=status,
        cause=found.cause or (CAUSES["stalled"] if lost else None),
        undetermined=rebasing.space(found.undetermined, scale),
        unobserved=rebasing.space(found.unobserved, scale),
        generic_point=transform @ found.generic_point,
        limits=limits,
        maxima=tuple(replace(own, beta=transform @ own.beta) for own in found.maxima),
        covariance=None if found.covariance is None or lost else Transformed(found.covariance, transform),
    )


def _from_sufficient_margins(model: Model, control: Control) -> Estimate | None:
    """The short way for a large log-linear model whose tables are the sufficient margins of one table."""
    problem, rules = model.problem, model.dispersion_rules
    plain = not model.smoothing.units and all(rule == 1 for rule in rules)
    if not (plain and problem.expensive and model.layout.same_events == [list(range(len(rules)))]):
        return None
    result = fit_full_table(problem, control)
    if result is None or result.solver is None or result.information is None:
        return None
    covariance, squares = result.solver.covariance(), result.information.diagonal()
    inflation = float(covariance.diagonal() @ squares)
    if not 0 < inflation < 1e9:  # the rank is not beyond doubt
        return None
    none = NullSpace(np.zeros((problem.order, 0)), np.sqrt(squares), inflation**-0.5, 0.0)
    rows = float(sum(len(table.rows) for table in problem.tables))  # every row is fitted exactly, so this is tr(H⁻¹B)
    return Estimate(
        result.point.beta,
        np.full(problem.order, ESTIMABLE, dtype=object),
        None,
        result.iterations,
        Tuning(model.given_dispersions),
        problem.order,
        np.zeros(problem.order),
        none,
        none,
        covariance=covariance,
        edf=np.ones(problem.order),
        effective=rows,
        trace=rows,
        plan=problem.plan,
        control=control,
    )


def _best_of(
    model: Model, problem: Problem, starts: list[np.ndarray], first: dict[str, Any], control: Control
) -> tuple[Result, Limits | None, tuple[Maximum, ...]]:
    """Climb from each start, the first with its own options. Gives the highest end, and all the distinct ones."""
    best, best_value = None, -np.inf
    ends: list[tuple[Maximum, Limits | None]] = []
    for start in starts:
        result, limits = climb(problem, start, model.free, model.ranks.flat.scale, control, **({} if best else first))
        if len(starts) == 1:
            return result, limits, ()
        beta, converged = result.point.beta, result.status == "converged"
        value = problem.at(beta).value
        margin = 1e-6 + 1e-12 * problem.events
        leading = best is not None and best[0].status == "converged"
        if best is None or value > best_value + (-margin if converged and not leading else margin):
            best, best_value = (result, limits), value
        if converged:
            _record(ends, Maximum(beta, value), limits, problem, margin)
    assert best is not None
    order = sorted((end for end, _ in ends), key=lambda end: (end.beta is not best[0].point.beta, -end.objective))
    return *best, tuple(replace(end, objective=end.objective - best_value) for end in order)


def _record(
    ends: list[tuple[Maximum, Limits | None]], new: Maximum, limits: Limits | None, problem: Problem, margin: float
) -> None:
    for i, (end, end_limits) in enumerate(ends):
        if abs(end.objective - new.objective) >= margin:
            continue
        if limits is not None and end_limits is not None:  # one limit, unless a valley lies between the two
            same = problem.at((end.beta + new.beta) / 2).value > new.objective - 0.01
        else:
            same = problem.reach(end.beta - new.beta) < 0.01
        if same:
            ends[i] = replace(end, starts=end.starts + 1), end_limits
            return
    ends.append((new, limits))
