"""Rival maxima of the likelihood, from seeded restarts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.engine.objective.problem import Problem
from tablecombine.engine.solve.boundary import climb
from tablecombine.engine.solve.rank import generic_point
from tablecombine.errors import InputError, require_whole
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.goodness import goodness


@dataclass(eq=False)
class _End:
    beta: np.ndarray
    value: float
    infinite: np.ndarray  # the columns with no finite estimate there
    starts: int = 0
    reported: bool = False


def maxima(fit: Fitted, restarts: int = 20, seed: int = 0) -> pd.DataFrame:
    """See `Fit.maxima`."""
    require_whole(1, restarts=1 if restarts is True else restarts)
    require_whole(0, seed=seed)
    fit.require_convergence()
    model, found = fit.model, fit.estimate
    if model.joint:
        raise InputError(
            "maxima: auto() and the joint likelihood take no restarts. Fit a formula without auto(), with "
            'shared_events = "composite".'
        )
    model, rebasing = model.rebased or (model, None)
    fitted = found.beta if rebasing is None else rebasing.to_gamma(found.beta)
    problem, free, finite = model.tuned(found.tuning), model.free, np.zeros(len(found.beta), dtype=bool)
    infinite = finite if found.limits is None else found.limits.space.involved()
    ends = [_End(fitted, problem.at(fitted).value, infinite, reported=True)]
    with progress.shown():
        centre = model.usual_start(problem)[0]
        for attempt in range(restarts):
            progress.report(f"restart {attempt + 1} of {restarts}")
            start = (centre + generic_point(problem, seed + 1001 + attempt) * (1 + attempt % 3)) * free
            result, limits = climb(problem, start, free, model.ranks.flat.scale)
            if result.status == "converged":
                if limits is not None and rebasing is not None:
                    limits = rebasing.limits(limits, fit.model.ranks.flat.scale)
                beta, infinite = result.point.beta, finite if limits is None else limits.space.involved()
                _count(ends, _End(beta, problem.at(beta).value, infinite), problem)
    model.release()
    best, frames = max(end.value for end in ends), []
    ends.sort(key=lambda end: (round(best - end.value, 6), not end.reported))
    for number, end in enumerate(ends, 1):
        beta = end.beta if rebasing is None else rebasing.transform @ end.beta
        columns = {
            "maximum": number,
            "log_likelihood": float(fit.likelihood_weights @ goodness(model.problem.at(end.beta)).log_likelihood),
            "behind": round(best - end.value, 6),
            "starts": end.starts,
            "reported": end.reported,
            "name": list(model.design.columns),
            "estimate": np.where(free & ~end.infinite, beta, np.nan),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def _count(ends: list[_End], new: _End, problem: Problem) -> None:
    for end in ends:
        level = abs(end.value - new.value) < 1e-6 + 1e-12 * problem.events
        if level and problem.reach((end.beta - new.beta) * ~(end.infinite | new.infinite)) < 0.01:
            end.starts += 1
            return
    new.starts = 1
    ends.append(new)
