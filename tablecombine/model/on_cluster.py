"""A model whose populations are on a Dask cluster while it is being fitted."""

from __future__ import annotations

import warnings
from dataclasses import replace

from tablecombine import progress
from tablecombine.engine.arrays.axes import size
from tablecombine.engine.arrays.dask_slabs import Cluster
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.slabs import Slabbed
from tablecombine.model.model import Model

LEAST_CELLS = 100_000


def on_cluster(model: Model, cluster: Cluster) -> Model:
    """A copy with each study's large population on the workers. Studies that shared one still do."""
    progress.report("placing the population on the workers")
    moved: dict[object, Slabbed] = {}
    by_study = dict(model.layout.weights)
    for study, weights in by_study.items():
        largest = max(weights.factors, key=lambda f: (isinstance(f, Slabbed), size(f.axes)), default=None)
        large = isinstance(largest, Factor) and weights.has_population and largest.values.size >= LEAST_CELLS
        if isinstance(largest, Factor | Slabbed) and (large or isinstance(largest, Slabbed)):
            if largest not in moved:
                moved[largest] = cluster.hold(largest)
            by_study[study] = replace(weights, factors=tuple(moved[f] if f is largest else f for f in weights.factors))
    if not moved:
        warnings.warn(
            f"The scheduler was not used: only a population of at least {LEAST_CELLS:,} cells is spread over workers, "
            "and this analysis has none. It was fitted on this machine.",
            stacklevel=4,
        )
        return model
    return replace(model, layout=replace(model.layout, weights=by_study))
