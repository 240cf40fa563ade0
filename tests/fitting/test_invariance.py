"""The same data, arranged in another way, give the same predictions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from random_analyses import random_analysis

import tablecombine as tc
from tablecombine.engine.arrays.axes import join, on

KINDS = ("counts", "exposure", "population", "trials", "totals")


def rearranged(analysis, model, random):
    """With rows, sources and terms shuffled, the covariate in another unit, and a table in two parts."""
    request, template = analysis._request, model.layout.template
    sources = [replace(source, data=source.data.sample(frac=1, random_state=random)) for source in request.sources]
    for i, source in enumerate(sources):
        if "c" in source.data and source.data["c"].nunique() > 1:
            first = source.data["c"] == source.data["c"].min()
            parts = (source.data[first], source.data[~first])
            sources[i : i + 1] = [replace(source, data=part, name=f"part {j}") for j, part in enumerate(parts)]
            break
    places, *others = request.lookups
    scaled = places.data.assign(income=places.data["income"] * 10.0 ** random.integers(-9, 10))
    return tc.Analysis(
        [sources[i] for i in random.permutation(len(sources))],
        {**{name: list(template.dimensions[name].levels) for name in "abc"}, "age": {"type": "interval", "step": 2}},
        groups={"b": {"first two": ["b0", "b1"]}},
        lookups=[replace(places, data=scaled.sample(frac=1, random_state=random)), *others],
        populations=[replace(own, data=own.data.sample(frac=1, random_state=random)) for own in request.populations],
        formula=" + ".join(random.permutation(analysis.formula.split(" + "))),
        coding=model.coding,
    )


def regular(seed):
    """The first from this seed whose formula has no hidden dimension and no curvature, which bring rival maxima."""
    kind = KINDS[seed % len(KINDS)]
    for attempt in range(seed, 5_000, 100):
        analysis = random_analysis(attempt, kind, same_events=seed % 2 == 0 and kind != "totals")
        model = analysis._model()
        seen = join(*(source.rows.axes for source in model.layout.sources))
        shown = all(on(seen, axis.dim) for axes in model.design.term_axes for axis in axes if axis.dim != "study")
        if shown and "curvature" not in model.status:
            return analysis
    raise AssertionError("No analysis is regular.")


@pytest.mark.parametrize("seed", range(12))
def test_predictions_do_not_depend_on_the_arrangement(seed):
    analysis = regular(seed)
    one = analysis.fit()
    other = rearranged(analysis, one.model, np.random.default_rng(seed)).fit()
    assert (other.rank, other.df_resid) == (one.rank, one.df_resid)
    assert other.deviance == pytest.approx(one.deviance, rel=1e-6, abs=1e-6)
    for by in ("a", "a,b,c"):
        found = [fit.predict(by) for fit in (one, other)]
        keys = [name for name in ("study", "a", "b", "c") if name in found[0]]
        found = [own.astype(dict.fromkeys(keys, str)).set_index(keys).sort_index()[["estimate", "se"]] for own in found]
        pd.testing.assert_frame_equal(*found, rtol=1e-4)
