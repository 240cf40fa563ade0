"""Starting values for the general optimisers, so that neither begins far from the answer."""

from collections.abc import Callable

import numpy as np

from benchmarks.arrays import Key, Problem, width


def spans(problem: Problem) -> list[slice]:
    """Each term's place among the coefficients."""
    ends = np.cumsum([width(term) for term in problem.terms]).tolist()
    return [slice(end - width(term), end) for term, end in zip(problem.terms, ends, strict=True)]


def starting_values(problem: Problem, totals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """One sweep of proportional fitting over the categorical terms.

    `totals` gives the gradient of the log-likelihood, and each column's sum of expected counts.
    """
    beta = np.zeros(spans(problem)[-1].stop)
    for term, span in zip(problem.terms, spans(problem), strict=True):
        if all(isinstance(part, Key) for part in term):
            gradient, expected = totals(beta)
            beta[span] += np.log(np.maximum(1 + gradient[span] / expected[span], 1e-9))
    return beta
