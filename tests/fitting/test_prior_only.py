"""A shrunken factor beside its intercept rests on no prior, however the terms are laid out."""

import itertools

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc


@pytest.mark.parametrize("unseen", [False, True])
def test_only_an_unseen_level_is_warned_of(both_paths, unseen):
    counties = [f"c{i}" for i in range(8)]
    table = pd.DataFrame(itertools.product(counties, "mf", "abc"), columns=["county", "sex", "group"])
    rng = np.random.default_rng(0)
    table["n"] = rng.poisson(50 * np.repeat(rng.lognormal(0, 0.4, 8), 6))
    analysis = tc.Analysis([tc.Source(table, "n")], {"county": counties + ["new"] * unseen})
    codes = [warning.code for warning in analysis.fit("sex * group + random(county)").warnings]
    assert ("prior-only" in codes) == unseen
