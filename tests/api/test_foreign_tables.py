"""Polars, Arrow and xarray go in wherever pandas does, and give the same numbers."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import tablecombine as tc

KINDS = {
    "polars": lambda frame, keys: pl.DataFrame(frame.to_dict("list")),
    "lazy": lambda frame, keys: pl.LazyFrame(frame.to_dict("list")),
    "arrow": lambda frame, keys: pa.table(frame.to_dict("list")),
    "xarray": lambda frame, keys: frame.set_index(keys).to_xarray(),
}


def results(convert):
    random, towns, ages = np.random.default_rng(0), list("abcdef"), ["0-39", "40-69", "70+"]
    cells = pd.MultiIndex.from_product([towns, ages], names=["town", "age"]).to_frame(index=False)
    people = cells.assign(people=random.integers(2000, 9000, len(cells)))
    deaths = cells.assign(deaths=random.poisson(people["people"] * np.tile([0.002, 0.01, 0.08], 6)))
    by_age = pd.DataFrame({"age": ages})
    fit = tc.Analysis(
        [tc.Source(convert(deaths, ["town", "age"]), "deaths")],
        {"town": "category", "age": "interval"},
        populations=[tc.Population(convert(people, ["town", "age"]), "people")],
        lookups=[tc.Lookup(convert(pd.DataFrame({"town": towns, "income": [3, 1, 4, 1, 5, 9]}), "town"))],
        standard=tc.Standard(convert(by_age.assign(rate=[0.002, 0.012, 0.07]), "age"), "rate"),
        neighbours=[tc.Neighbours(convert(pd.DataFrame({"one": towns[:-1], "other": towns[1:]}), "one"), "town")],
    ).fit("income + spatial(town)")
    standard = convert(by_age.assign(weight=[50, 35, 15]), "age")
    return fit.predict("town")[["estimate", "se"]], fit.standardised_rate(standard=standard, by="town")


@pytest.mark.parametrize("kind", KINDS)
def test_every_table_of_an_analysis(kind):
    for theirs, ours in zip(results(KINDS[kind]), results(lambda frame, keys: frame), strict=True):
        pd.testing.assert_frame_equal(theirs, ours)
