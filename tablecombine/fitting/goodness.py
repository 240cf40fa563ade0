"""How well each source is fitted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tablecombine.engine.objective.problem import Point


@dataclass(frozen=True)
class Goodness:
    """Arrays with one entry a source, without likelihood weights or dispersion."""

    deviance: np.ndarray
    pearson: np.ndarray
    information: np.ndarray  # the rows, less the fixed totals and what suppression hides
    log_likelihood: np.ndarray


def goodness(point: Point) -> Goodness:
    rows = []
    for table, mean in zip(point.problem.tables, point.means, strict=True):
        likelihood, pearson = table.likelihood, table.likelihood.pearson(mean)
        deviance = likelihood.total_deviance(mean)
        information = likelihood.information_kept(mean).sum() - likelihood.n_totals
        rows.append((max(deviance, 0.0), pearson, information, likelihood.saturated() - deviance / 2))
    return Goodness(*np.array(rows, dtype=float).T)
