"""Further tables that cut across auto()'s groups, against the same table held as one unit."""

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.completion import further
from tablecombine.model.joint import plan


def completed(unit, formula="auto()"):
    """Urban class cuts across the states, by which one of the tables is given."""
    random, names = np.random.default_rng(0), ["county", "age", "sex"]
    table = pd.MultiIndex.from_product([list("abcdefghijkl"), ["0-39", "40-69", "70+"], ["f", "m"]], names=names)
    table = table.to_frame(False).assign(state=np.repeat(list("ABC"), 24), urban=np.tile(np.repeat(list("uv"), 6), 6))
    table["size"] = random.integers(500, 5_000, len(table))
    table["n"] = random.poisson(table["size"] * 0.01 * random.lognormal(0, 0.2, len(table)))
    sources = [
        tc.Source(table.groupby(by, as_index=False)["n"].sum(), "n", name=by[0], study="all")
        for by in (["county", "sex"], ["state", "age", "sex"])
    ]
    analysis = tc.Analysis(
        sources,
        {"county": "category", "age": "interval", "sex": "category"},
        lookups=[tc.Lookup(table[["county", "state", "urban"]].drop_duplicates())],
        populations=[tc.Population(table[[*names, "size"]], "size")],
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "choose_unit", lambda *_: unit)
        return analysis.fit(formula).complete()


@pytest.fixture(scope="module")
def grouped():
    done = completed(["county"])
    assert done._done.counts.joint.auto.group_of is not None
    return done


@pytest.mark.parametrize("by", ["county,age", "urban,age,sex"])
def test_a_table_across_the_groups_is_scored(grouped, by):
    found, whole = (done.further_tables(by).set_index("table").sort_index() for done in (grouped, completed([])))
    assert sum("urban" in name and "state" not in name for name in found.index) > 1
    pd.testing.assert_frame_equal(found, whole, rtol=0, atol=0.002)


@pytest.mark.parametrize("formula", ["auto()", "age + sex + urban + random(county)"])
def test_solves_give_what_a_new_factor_gives(formula, monkeypatch):
    done, tables = completed(["county"], formula), ["county,age", "state,urban,age", "state,age", "sex"]
    expected = done.further_tables(candidates=tables)
    monkeypatch.setattr(further, "_refactored", lambda *_: None)
    monkeypatch.setattr(further, "_AT_ONCE", 500)
    pd.testing.assert_frame_equal(done.further_tables(candidates=tables), expected, rtol=0, atol=0.001)


def test_a_slow_table_is_listed_with_a_note_unless_it_is_named(grouped, monkeypatch):
    monkeypatch.setattr(further, "_UNASKED", 0)
    found = grouped.further_tables("urban,age").set_index("table")
    assert found.loc["age, urban", "note"].startswith("not tried")
    assert (found["error_left"].isna() == (found["note"] != "")).all()
    named = grouped.further_tables("urban,age", candidates=["urban,age"])
    assert named.to_dict("records") == [{"table": "urban, age", "rows": 6, "error_left": 0}]
