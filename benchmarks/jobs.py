"""What the measuring processes run. Each job makes its problem, and its frames, before the clock starts."""

import importlib
import inspect
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.arrays import Problem
from benchmarks.problems import CATALOGUE
from benchmarks.timing import best_of


def prepared(problem: str, size: int) -> Problem:
    made = CATALOGUE[problem](size)
    made.analysis()
    return made


def _fitted(made: Problem) -> tuple[Any, dict]:
    """All of our timed work: from the frames to the standard errors."""
    found = made.analysis().fit()
    coefficients = found.coefficients
    if not found.converged or not (coefficients["se"][coefficients["status"] != "not estimable"] > 0).all():
        raise RuntimeError(f"the fit did not converge, or lacks standard errors: {found}")
    sizes = {"cells": made.n_cells, "rank": found.rank}
    return found, {**sizes, "deviance": found.deviance, "iterations": found.estimate.iterations}


def fit(problem: str, size: int) -> dict:
    made = prepared(problem, size)
    return best_of(lambda: _fitted(made)[1])


def fit_margins(problem: str, size: int) -> dict:
    """With the largest relative error in any fitted margin."""
    made = prepared(problem, size)

    def work() -> dict:
        found, result = _fitted(made)
        pairs = zip(found.model.problem.tables, found.point.means, strict=True)
        return {**result, "margin_error": max(np.abs(mean / t.likelihood.count - 1).max() for t, mean in pairs)}

    return best_of(work)


def fit_and_predict(problem: str, size: int) -> dict:
    """A chain or cycle, and the margin of two dimensions that no table joins, compared with `_ring_margin`."""
    made = prepared(problem, size)
    expected = _ring_margin(made, 3).ravel()

    def work() -> dict:
        found, result = _fitted(made)
        predicted = found.predict(by=["x1", "x4"])
        if not (np.allclose(predicted["estimate"], expected, rtol=1e-6, atol=0) and (predicted["se"] > 0).all()):
            raise RuntimeError("the predicted margin differs from that of proportional fitting")
        return result

    return best_of(work)


def _ring_margin(made: Problem, other: int) -> np.ndarray:
    """The fitted margin of the first dimension and another, by proportional fitting of one matrix a link."""
    links = [np.ones((10, 10)) for _ in made.dimensions]
    counts = [table.counts if i < len(links) - 1 else table.counts.T for i, table in enumerate(made.tables)]
    for _ in range(200):
        for i, observed in enumerate(counts):
            links[i] = observed / reduce(np.matmul, links[i + 1 :] + links[:i]).T
    return reduce(np.matmul, links[:other]) * reduce(np.matmul, links[other:]).T


def check(problem: str, size: int, extra: str = "") -> dict:
    made = prepared(problem, size)

    def work() -> dict:
        checked = made.analysis().check(made.formula + extra)
        checked.summary()  # the explanations, remedies and shares are worked out here
        return {"cells": made.n_cells, "rank": checked.rank}

    return best_of(work)


def write(problem: str, size: int, folder: str, for_jax: bool) -> dict:
    made = CATALOGUE[problem](size)
    made.write(folder)
    if for_jax:
        from benchmarks.peers.jax_lbfgs import write_structure

        write_structure(made, Path(folder))
    return {}


def optimiser(peer: str, problem: str, size: int, **options: Any) -> dict:
    """Fisher scoring or JAX, from the arrays."""
    made, module = CATALOGUE[problem](size), importlib.import_module(f"benchmarks.peers.{peer}")
    return best_of(lambda: module.fit(made, **options))


def library(peer: str, problem: str, size: int, **options: Any) -> dict:
    """A peer whose adapter keeps its own clock."""
    module, function = peer.split(".")
    return getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)(CATALOGUE[problem](size), **options)


def script(name: str, quick: bool) -> list[dict] | None:
    """The rows of a benchmark that is a script of its own. None if it has no quick form and one is asked for."""
    run = importlib.import_module(f"benchmarks.{name}").run
    if not quick:
        return run()
    return run(quick=True) if "quick" in inspect.signature(run).parameters else None
