"""The engine's kernels one at a time, each with the bytes or the arithmetic that a plain method cannot avoid."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

import tablecombine as tc
from benchmarks.jobs import prepared
from benchmarks.timing import best_of
from tablecombine.design.formula.formula import parse
from tablecombine.engine.arrays import threads
from tablecombine.model.matrices import Matrices
from tablecombine.template.layout import lay_out


def _seconds(work: Callable[[], Any]) -> float:
    return best_of(work, most=30, budget=1.0)["seconds"]


def _read_seconds(array: np.ndarray) -> float:
    """The fastest way found to touch every entry: on one thread or all, by NumPy or by BLAS."""
    flat = array.ravel()
    parts = np.array_split(flat, os.cpu_count() or 1)
    with ThreadPoolExecutor(len(parts)) as pool:
        ways = (flat.sum, flat.max, lambda: flat @ flat, lambda: list(pool.map(np.max, parts)))
        return min(map(_seconds, ways))


def machine(quick: bool) -> dict:
    """Bytes read a second from an array far larger than the cache, and the operations a second of a matrix product."""
    rng = np.random.default_rng(0)
    array, matrix = rng.random(2**22 if quick else 2**26), rng.random((500, 500) if quick else (2000, 2000))
    other = matrix.copy()
    flops = 2 * len(matrix) ** 3 / _seconds(lambda: matrix @ other)
    return {"bytes": array.nbytes / _read_seconds(array), "flops": flops}


def read_population(size: int) -> dict:
    from benchmarks.problems import county

    return {"seconds": _read_seconds(county(size).population)}


def _value_and_gradient(problem: Any, rng: np.random.Generator) -> Any:
    point = problem.at(rng.normal(0, 0.01, problem.order))
    return point.value, point.gradient


def gradient(size: int) -> dict:
    made, rng = prepared("county", size), np.random.default_rng(0)
    problem = made.analysis()._model().problem
    with threads.alone(True):  # as in a fit
        timed = best_of(lambda: _value_and_gradient(problem, rng), least=5, most=30, budget=2.0)
    return {"cells": made.n_cells, **timed}


def structured(size: int) -> list[dict]:
    """The kernels of a fit, on the county problem."""
    made, rng = prepared("county", size), np.random.default_rng(0)
    formula, model = parse(made.formula), made.analysis()._model()
    problem, free = model.problem, model.free
    population, frame = made.population.nbytes, int(made.frames["population"].memory_usage().sum())
    gram, cholesky = made.tables[0].counts.size * problem.order**2, problem.order**3 / 3

    def point() -> Any:
        return problem.at(rng.normal(0, 0.01, problem.order))

    def read(analysis: Any) -> Any:
        return analysis._request.read(list(formula.names), list(formula.scored_names))

    def rank_test() -> Any:
        fresh = replace(model)
        fresh.__dict__.update(design=model.design, problem=problem)
        return fresh.ranks

    information, right = point().information(observed=False), rng.normal(size=problem.order)
    with tempfile.TemporaryDirectory() as folder, threads.alone(problem.expensive):
        path = made.write(folder)
        kernels = {
            "reading Parquet": (lambda: read(tc.read_analysis(path)), {"bytes": frame}),
            "reading frames": (lambda: read(made.analysis()), {"bytes": frame}),
            "template": (lambda: lay_out(model.layout.inputs), {"bytes": population}),
            "margins": (lambda: point().means, {"bytes": population}),
            "gradient": (lambda: _value_and_gradient(problem, rng), {"bytes": 2 * population}),
            "information": (lambda: point().information(), {"flops": gram}),
            "rank test": (rank_test, {"flops": gram + cholesky}),
            "solve": (lambda: information.factor(free).solve(right), {"flops": cholesky}),
        }
        return [
            {"kernel": name, "cells": made.n_cells, "seconds": _seconds(work), **needs}
            for name, (work, needs) in kernels.items()
        ]


def explicit(problem: str, size: int, names: list[str]) -> list[dict]:
    """Building W, Z or X as a sparse array."""
    made = prepared(problem, size)
    model, rows = made.analysis()._model(), []
    for name in names:
        matrix = getattr(Matrices(model), name)
        held = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        seconds = _seconds(lambda name=name: getattr(Matrices(model), name))
        rows.append({"kernel": name, "cells": made.n_cells, "seconds": seconds, "bytes": held})
    return rows
