"""The deviance in JAX (jit, float64), minimised by SciPy's L-BFGS on diagonally scaled coefficients.

`python -m benchmarks.peers.jax_lbfgs FOLDER TARGET` is the same as a whole process, from Parquet.
"""

import contextlib
import json
import pickle
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add, mul
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from benchmarks.arrays import Key, Problem, spread
from benchmarks.peers import SAME_DEVIANCE
from benchmarks.peers.start import spans, starting_values

jax.config.update("jax_enable_x64", True)
_MEMORY = 30  # pairs that L-BFGS keeps; SciPy's default of 10 needs more evaluations


def _margins(problem: Problem, effects: list[Any], population: Any) -> list[Any]:
    """For each table, the margin of the cells over its dimensions, summed from the smallest one already made."""
    cells = population * reduce(mul, map(jnp.exp, sorted(effects, key=lambda effect: effect.size)))
    made, results = {frozenset(range(cells.ndim)): cells}, []
    for table in problem.tables:
        axes = frozenset(key.axis for key in table.keys)
        finer = min((held for held in made if axes <= held), key=lambda held: made[held].size)
        made[axes] = made[finer].sum(sorted(finer - axes), keepdims=True)
        results.append(made[axes].reshape([len(key.codes) for key in table.keys]))
    return results


def _means(problem: Problem, effects: list[Any], data: Any) -> list[tuple[Any, Any]]:
    """For each table, its rows' sums of cells and the factor that makes them means."""
    population, counts = data
    results = []
    for table, observed, sums in zip(problem.tables, counts, _margins(problem, effects, population), strict=True):
        for position, key in enumerate(table.keys):
            if key.grouped:
                sums = jnp.moveaxis(jnp.tensordot(np.eye(len(key))[key.codes], sums, (0, position)), 0, position)
        results.append((sums, observed.sum(-1, keepdims=True) / sums.sum(-1, keepdims=True) if table.fixed else 1.0))
    return results


def fit(problem: Problem, target: float) -> dict:
    """Stop at the first evaluation within SAME_DEVIANCE of the target. Compiling is timed apart."""

    def effects(beta: Any, power: int = 1) -> list[Any]:
        pairs = zip(problem.terms, spans(problem), strict=True)
        return [spread(term, beta[span], problem.shape, jnp, power) for term, span in pairs]

    def deviance(beta: Any, data: Any) -> Any:
        total = 0.0
        for y, (sums, scale) in zip(data[1], _means(problem, effects(beta), data), strict=True):
            total += 2 * jnp.sum(y * jnp.log(jnp.where(y > 0, y, 1) / (sums * scale)) - y + sums * scale)
        return total

    def expected(nudge: Any, beta: Any, data: Any, one: Any) -> Any:
        """Its gradient in `nudge` is the diagonal of X' diag(m) X, summed over the tables.

        Without the traced `one`, XLA would spend seconds of compile time on folding arrays of constants.
        """
        means = _means(problem, list(map(add, effects(beta), effects(nudge, 2))), data)
        return one * sum(jnp.sum(sums * jax.lax.stop_gradient(scale)) for sums, scale in means)

    zero = np.zeros(spans(problem)[-1].stop)
    population = np.ones(problem.shape) if problem.population is None else problem.population
    data = jax.device_put((population, [table.counts.astype(float) for table in problem.tables]))
    began = time.perf_counter()
    objective = jax.jit(jax.value_and_grad(deviance)).lower(zero, data).compile()
    diagonal = jax.jit(jax.grad(expected)).lower(zero, zero, data, 1.0).compile()
    compiling, seen = time.perf_counter() - began, []

    def totals(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return -0.5 * np.asarray(objective(beta, data)[1]), np.asarray(diagonal(zero, beta, data, 1.0))

    def scaled(x: np.ndarray, scale: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(x * scale, data)
        seen.append(float(value))
        if seen[-1] <= target + SAME_DEVIANCE:
            raise StopIteration
        return seen[-1], np.asarray(gradient) * scale

    beta = starting_values(problem, totals)
    scale = np.asarray(diagonal(zero, beta, data, 1.0)) ** -0.5
    with contextlib.suppress(StopIteration):
        options = {"maxiter": 5000, "maxcor": _MEMORY, "ftol": 0, "gtol": 0}
        minimize(scaled, beta / scale, (scale,), method="L-BFGS-B", jac=True, options=options)
    return {"deviance": float(np.nanmin(seen)), "iterations": len(seen), "compile_seconds": compiling}


def write_structure(problem: Problem, folder: Path) -> None:
    """The terms and the tables' keys, without the data: what a user would have written into the script."""
    tables = tuple(replace(table, counts=None) for table in problem.tables)
    (folder / "structure.pickle").write_bytes(pickle.dumps(replace(problem, tables=tables, population=None)))


def read(folder: Path) -> Problem:
    """Read the numbers alone, trusting that the rows are in the template's order."""
    from pyarrow import parquet

    def column(name: str, header: str, keys: Sequence[Key]) -> np.ndarray:
        values = parquet.ParquetFile(folder / f"{name}.parquet").read([header])[header]
        return values.to_numpy().reshape([len(key) for key in keys])

    problem = pickle.loads((folder / "structure.pickle").read_bytes())
    tables = tuple(replace(table, counts=column(table.name, "events", table.keys)) for table in problem.tables)
    return replace(problem, tables=tables, population=column("population", "person_years", problem.dimensions))


if __name__ == "__main__":
    print(json.dumps(fit(read(Path(sys.argv[1])), float(sys.argv[2]))))
