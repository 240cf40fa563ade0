"""Iterative proportional fitting by ipfn and by R's loglin, each stopped at the first sweep that is accurate enough."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.arrays import Problem, margin, poisson_deviance, spread
from benchmarks.timing import best_of


def accuracy(problem: Problem, cells: np.ndarray) -> dict:
    """The largest relative error in any fitted margin, and the margins' deviance."""
    pairs = [(table.counts, margin(cells, table.keys)) for table in problem.tables]
    return {
        "deviance": sum(poisson_deviance(counts, means) for counts, means in pairs),
        "margin_error": max(float(np.abs(means / counts - 1).max()) for counts, means in pairs),
    }


def sweeps_needed(problem: Problem, tolerance: float) -> int:
    """loglin's own rule is on absolute errors, and would make it run longer than it needs to."""
    cells, sweeps = np.ones(problem.shape), 0
    while accuracy(problem, cells)["margin_error"] > tolerance:
        sweeps += 1
        for table in problem.tables:
            cells *= spread(table.keys, table.counts / margin(cells, table.keys), problem.shape)
    return sweeps


def with_ipfn(problem: Problem, tolerance: float) -> dict:
    from ipfn.ipfn import ipfn

    margins = [table.counts.astype(float) for table in problem.tables]
    axes = [[key.axis for key in table.keys] for table in problem.tables]

    def fit() -> dict:
        options = {"convergence_rate": tolerance, "rate_tolerance": 0, "max_iteration": 10_000}
        return {"cells": ipfn(np.ones(problem.shape), margins, axes, **options).iteration()}

    timed = best_of(fit)
    return {**accuracy(problem, timed.pop("cells")), **timed}


def with_loglin(problem: Problem, tolerance: float) -> dict:
    sweeps = sweeps_needed(problem, tolerance)
    margins = [",".join(str(key.axis + 1) for key in table.keys) for table in problem.tables]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cells")
        problem.cells.astype(float).ravel(order="F").tofile(path)
        script, shape = Path(__file__).with_name("loglin.R"), ",".join(map(str, problem.shape))
        seconds = float(subprocess.check_output(["Rscript", script, path, str(sweeps), shape, *margins]))
        cells = np.fromfile(path).reshape(problem.shape, order="F")
    return {"seconds": seconds, "iterations": sweeps, **accuracy(problem, cells)}
