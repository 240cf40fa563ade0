"""Fisher scoring on explicit scipy.sparse W and X, with step halving."""

import math
import time
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from benchmarks.arrays import Basis, Key, Problem, Table, poisson_deviance
from benchmarks.peers import SAME_DEVIANCE
from benchmarks.peers.start import spans, starting_values


def _along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return values.reshape([len(values) if each == axis else 1 for each in range(ndim)] + [-1])


def _entries(parts: Sequence[Key | Basis], ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns and values of each cell's row. They broadcast over the template, with one more axis for the row."""
    columns, values = np.zeros([1] * (ndim + 1), np.int32), np.ones([1] * (ndim + 1))
    for part in parts:
        if isinstance(part, Key):
            columns = columns * len(part) + _along(part.codes.astype(np.int32), part.axis, ndim)
        else:
            columns = columns[..., None] * len(part) + np.arange(len(part), dtype=np.int32)
            values = values[..., None] * _along(part.matrix, part.axis, ndim)[..., None, :]
            columns, values = (array.reshape(*array.shape[:ndim], -1) for array in (columns, values))
    return columns, values


def _by_cell(shape: tuple[int, ...], entries: Sequence[tuple[np.ndarray, np.ndarray]], order: int) -> sparse.csr_array:
    columns, values = (
        np.concatenate([np.broadcast_to(array, (*shape, array.shape[-1])) for array in arrays], axis=-1)
        for arrays in zip(*entries, strict=True)
    )
    starts = np.arange(0, columns.size + 1, columns.shape[-1], dtype=np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(math.prod(shape), order))


def design(problem: Problem) -> sparse.csr_array:
    entries = [_entries(term, len(problem.shape)) for term in problem.terms]
    shifted = [(columns + span.start, values) for (columns, values), span in zip(entries, spans(problem), strict=True)]
    return _by_cell(problem.shape, shifted, spans(problem)[-1].stop)


def summing(problem: Problem, table: Table) -> sparse.csr_array:
    return _by_cell(problem.shape, [_entries(table.keys, len(problem.shape))], table.counts.size).T.tocsr()


def _scale(table: Table, sums: np.ndarray) -> np.ndarray | float:
    """What turns the rows' sums of cells into their means."""
    if not table.fixed:
        return 1.0
    levels = table.counts.shape[-1]
    return np.repeat(table.counts.sum(axis=-1).ravel() / sums.reshape(-1, levels).sum(axis=1), levels)


def _gram(rows: sparse.csr_array, dense: bool) -> np.ndarray:
    """With `dense`, BLAS takes over where the rows are full enough for it to be faster."""
    if dense and rows.nnz > 0.04 * math.prod(rows.shape):
        full = rows.toarray()
        return full.T @ full
    return (rows.T @ rows).toarray()


def fit(problem: Problem, target: float | None = None, dense: bool = True) -> dict:
    """Stop within SAME_DEVIANCE of the target deviance or, with none, at convergence."""
    began = time.perf_counter()
    X, tables = design(problem), [(table, summing(problem, table)) for table in problem.tables]
    weights = problem.exposure if problem.population is None else problem.population
    built = time.perf_counter() - began

    def at(beta: np.ndarray) -> tuple[float, np.ndarray, list[np.ndarray]]:
        with np.errstate(all="ignore"):
            cells = np.exp(X @ beta) if weights is None else np.exp(X @ beta) * weights.ravel()
            sums = [W @ cells for _, W in tables]
            pairs = zip(problem.tables, sums, strict=True)
            return sum(poisson_deviance(t.counts.ravel(), s * _scale(t, s)) for t, s in pairs), cells, sums

    def totals(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, cells, sums = at(beta)
        scores = sum(W.T @ (t.counts.ravel() / s - 1) for (t, W), s in zip(tables, sums, strict=True))
        return (cells * scores) @ X, (cells * len(tables)) @ X

    beta = starting_values(problem, totals)
    deviance, cells, sums = at(beta)
    for iteration in range(1, 101):  # noqa: B007
        gradient, information = np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
        for (table, W), row_sums in zip(tables, sums, strict=True):
            means = row_sums * _scale(table, row_sums)
            D = sparse.csr_array((cells[W.indices], W.indices, W.indptr), shape=W.shape) @ X
            gradient += ((table.counts.ravel() - means) / row_sums) @ D
            information += _gram(sparse.diags_array(np.sqrt(means) / row_sums) @ D, dense)
            if table.fixed:
                Z = sparse.kron(sparse.eye_array(table.counts[..., 0].size), np.ones((1, table.counts.shape[-1])))
                information -= _gram(sparse.diags_array(np.sqrt(Z @ means) / (Z @ row_sums)) @ Z @ D, dense)
        information[np.diag_indices(len(beta))] *= 1 + 1e-10  # no level is dropped, so the matrix is singular
        step = linalg.cho_solve(linalg.cho_factor(information, overwrite_a=True, check_finite=False), gradient)
        while not (trial := at(beta + step))[0] <= deviance + 1e-7:
            step /= 2
        gain, beta, (deviance, cells, sums) = deviance - trial[0], beta + step, trial
        if gain < 1e-6 or (target is not None and deviance <= target + SAME_DEVIANCE):
            break
    return {"deviance": deviance, "iterations": iteration, "build_seconds": built}
