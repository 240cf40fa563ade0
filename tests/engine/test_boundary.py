"""Infinite estimates. R's values are of glm on the rows that remain."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tablecombine as tc

R = json.loads((Path(__file__).parents[1] / "reference" / "diagnostics.json").read_text())["boundary"]
CELLS = pd.DataFrame(R["cells"])
LEVELS = {"g": list("abcd"), "s": ["m", "f"], "k": list("uvw")}


def with_counts(**by_level):
    cells = CELLS.astype({"y": object})
    for level, value in by_level.items():
        cells.loc[cells["g"] == level, "y"] = cells["n"] if value == "all" else value
    return cells.infer_objects()


def fitted(cells, formula="g + s + k", link=None, dispersion=1, **source):
    analysis = tc.Analysis([tc.Source(cells, "y", **source)], LEVELS, link=link, dispersion=dispersion)
    return analysis.fit(formula)


def assert_finite_part(fit, reference, boundary):
    table = fit.coefficients.set_index("name")
    assert fit.converged and list(table.index[table["status"] == "boundary"]) == boundary
    assert table.loc[boundary, ["estimate", "se"]].isna().all(axis=None)
    for name, row in table.drop(boundary).iterrows():
        theirs = name.replace("[", "").replace("]", "")
        assert_allclose([row["estimate"], row["se"]], [reference[key][theirs] for key in ("estimate", "se")], rtol=1e-6)


def assert_predictions(fit, reference, limits):
    found = CELLS[list(LEVELS)].merge(fit.predict(list(LEVELS)))
    gone = found["g"].isin(list(limits))
    assert found["estimable"].all() and found.loc[gone, "se"].isna().all()
    assert list(found.loc[gone, "estimate"]) == list(found.loc[gone, "g"].map(limits))
    assert_allclose(found.loc[~gone, ["estimate", "se"]].T, [reference["estimate"], reference["se"]], rtol=1e-6)


@pytest.mark.parametrize("count", [0, "Suppressed"])
@pytest.mark.parametrize(("level", "boundary"), [("c", ["g[c]"]), ("a", ["(Intercept)", "g[b]", "g[c]", "g[d]"])])
def test_a_level_with_no_events(both_paths, level, boundary, count):
    options = {"suppressed": [0, 9]} if count else {}
    fit, reference = fitted(with_counts(**{level: count}), exposure="n", **options), R[f"poisson_{level}"]
    assert_finite_part(fit, reference, boundary)
    assert_predictions(fit, reference["predicted"], {level: 0})
    assert_allclose(fit.deviance, reference["deviance"], rtol=1e-8)
    assert "boundary" in [warning.code for warning in fit.warnings]


def test_vanished_rows_give_no_degrees_of_freedom_to_the_dispersion():
    assert_finite_part(fitted(with_counts(c=0), exposure="n", dispersion="estimate"), R["poisson_c"]["quasi"], ["g[c]"])


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_quasi_separation(both_paths, link):
    fit = fitted(with_counts(c=0, d="all"), trials="n", link=link)
    table = fit.coefficients.set_index("name")
    assert list(table.index[table["status"] == "boundary"]) == ["g[c]", "g[d]"]
    assert_allclose(table["estimate"].dropna(), list(R[link]["estimate"].values()), rtol=1e-6)
    # R's errors come from the expected information, which is the observed one only under the logit link.
    if link == "logit":
        assert_finite_part(fit, R[link], ["g[c]", "g[d]"])
        assert_predictions(fit, R[link]["predicted"], {"c": 0, "d": 1})
    rest = CELLS[CELLS["g"].isin(["a", "b"])]
    alone = tc.Analysis([tc.Source(rest, "y", trials="n")], LEVELS | {"g": ["a", "b"]}, link=link).fit("g + s + k")
    assert_allclose(table["se"].dropna(), alone.coefficients["se"], rtol=1e-6)


def test_a_certain_event_alone_under_cloglog():
    fit = fitted(with_counts(d="all"), trials="n", link="cloglog")
    assert list(fit.coefficients.query("status == 'boundary'")["name"]) == ["g[d]"]
    assert fit.predict("g")["estimate"].iloc[3] == 1


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_complete_separation_leaves_the_gap_open(link):
    table = pd.DataFrame({"age": ["1", "2", "3", "4-5", "6", "7"], "y": [0, 0, 0, None, 8, 8], "n": 8})
    ages = {"age": {"type": "interval", "step": 1}}
    fit = tc.Analysis([tc.Source(table, "y", trials="n")], ages, link=link).fit("poly(age, 1)")
    assert fit.converged and set(fit.coefficients["status"]) == {"boundary"} and fit.deviance < 1e-9
    assert_allclose(fit.predict("age")["estimate"], [0, 0, 0, np.nan, np.nan, 1, 1])


def test_fixed_totals_equal_the_binomial():
    cells = with_counts(c=0, d="all").eval("alive = n - y")
    source = tc.Source(cells.drop(columns="n"), {"status": {"alive": "alive", "dead": "y"}}, outcome="status")
    fit = tc.Analysis([source], LEVELS | {"status": ["alive", "dead"]}).fit("status * (g + s + k)")
    table = fit.coefficients.query("status != 'not estimable'")
    assert [name[-4:] for name in table.query("status == 'boundary'")["name"]] == ["g[c]", "g[d]"]
    for key in ("estimate", "se"):
        assert_allclose(table[key].dropna(), list(R["logit"][key].values()), rtol=1e-6)


def test_a_zero_margin_in_a_model_from_its_margins(both_paths):
    cells = CELLS.assign(y=CELLS["y"].where((CELLS["g"] != "b") | (CELLS["s"] != "f"), 0))
    margins = [cells.groupby(by, as_index=False)["y"].sum() for by in (["g", "s"], ["s", "k"])]
    sources = [tc.Source(margin, "y", name=f"m{i}", study="all") for i, margin in enumerate(margins)]
    combined = tc.Analysis(sources, LEVELS).fit("g * s + s * k")
    whole = fitted(cells.drop(columns="n"), "g * s + s * k")
    assert list(combined.coefficients.query("status == 'boundary'")["name"]) == ["g[b]:s[f]"]
    assert_allclose(combined.coefficients[["estimate", "se"]], whole.coefficients[["estimate", "se"]], atol=1e-7)
    ours, theirs = (fit.predict(list(LEVELS))[["estimate", "se"]] for fit in (combined, whole))
    assert_allclose(ours, theirs, rtol=1e-6)
    assert (ours["estimate"] == 0).sum() == 3


def test_a_hidden_level_that_runs_to_zero():
    """The sum over both levels is less than the count of the first alone."""
    first = pd.DataFrame({"k": list("uvw"), "y": [30, 50, 70]})
    sources = [
        tc.Source(first, "y", name="first", study="first", where={"s": "m"}),
        tc.Source(first.assign(y=[28, 44, 66]), "y", name="both", study="both"),
    ]
    fit = tc.Analysis(sources, {"s": ["m", "f"], "k": list("uvw")}).fit("s + k")
    assert list(fit.coefficients["status"]) == ["estimable", "boundary", "estimable", "estimable"]
    assert_allclose(fit.predict(["s", "k"])["estimate"], [29, 47, 68, 0, 0, 0])
    assert_allclose(fit.predict("k")["se"], np.sqrt([58, 94, 136]) / 2)


def counties(number):
    rng = np.random.default_rng(3)
    names, ages = [f"c{i}" for i in range(number)], [f"{age}-{age + 9}" for age in range(40, 90, 10)]
    cells = pd.DataFrame([(name, age) for name in names for age in ages], columns=["county", "age"])
    cells["n"] = np.repeat(np.where(np.arange(number) % 3, 8000, 10), 5) * rng.uniform(0.5, 1.5, len(cells))
    cells["y"] = rng.poisson(cells["n"] * np.tile(0.002 * 1.5 ** np.arange(5), number))
    cells.loc[cells["county"] == "c0", "y"] = 0  # the reference level
    local = cells.groupby("county", as_index=False, sort=False)["y"].sum()
    empty = list(local.loc[local["y"] == 0, "county"])

    def fit(kept):
        own = cells[cells["county"].isin(kept)]
        sources = [
            tc.Source(own.groupby("age", as_index=False)["y"].sum(), "y", name="national", study="all"),
            tc.Source(local[local["county"].isin(kept)], "y", name="local", study="all"),
        ]
        population = tc.Population(own.drop(columns="y"), "n")
        return tc.Analysis(sources, populations=[population]).fit("county + age")

    return fit(names), fit([name for name in names if name not in empty]), empty


def test_many_counties_with_no_events(both_paths, tmp_path):
    fit, rest, empty = counties(60)
    assert fit.converged and len(empty) > 10 and "c0" in empty
    ours = fit.predict(["county", "age"])
    assert (ours.loc[ours["county"].isin(empty), "estimate"] == 0).all()
    numbers = ["estimate", "se"]
    assert_allclose(ours.loc[~ours["county"].isin(empty), numbers], rest.predict(["county", "age"])[numbers], rtol=1e-6)
    assert_allclose(fit.coefficients[numbers].tail(4), rest.coefficients[numbers].tail(4), rtol=1e-6)
    fit.save(tmp_path / "fit.h5")
    loaded = tc.load(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(loaded.predict(["county", "age"]), ours)
    pd.testing.assert_frame_equal(loaded.coefficients, fit.coefficients)


def test_a_cell_that_could_go_anywhere_spoils_every_sum_that_holds_it():
    """The effect of f goes to zero, so the zero at (b, f) says nothing of b; and (b, m) was never observed."""
    table = pd.DataFrame({"g": list("aabc"), "s": list("mffm"), "y": [20, 0, 0, 9]})
    fit = tc.Analysis([tc.Source(table, "y")], {"g": list("abc"), "s": ["m", "f"]}).fit("g + s")
    assert_allclose(fit.predict(["g", "s"])["estimate"], [20, 0, np.nan, 0, 9, 0])
    assert_allclose(fit.predict("s")["estimate"], [np.nan, 0])
    assert_allclose(fit.predict("g")["estimate"], [20, np.nan, 9])


def test_a_sum_with_an_open_cell_that_happens_to_be_negligible():
    """The rate of (c, w) is that of (c, u) times (a, w) over (a, u), and all three go to zero."""
    table = pd.DataFrame({"g": list("aabbcc"), "k": list("uwvuuv"), "y": [0, 0, 7, 0, 0, 5]})
    fit = tc.Analysis([tc.Source(table, "y")], {"g": list("abc"), "k": list("uvw")}).fit("g + k")
    cells = fit.predict(["g", "k"]).set_index(["g", "k"])["estimate"]
    assert np.isnan(cells["c", "w"]) and cells["c", "v"] == pytest.approx(5)
    assert not fit.predict("g")["estimable"].any()


def test_small_suppressed_counts_that_are_not_at_a_boundary():
    cells = with_counts(c="Suppressed")
    cells.loc[cells.index[cells["g"] == "c"][0], "y"] = 10
    fit = fitted(cells, exposure="n", suppressed=[0, 9])
    assert set(fit.coefficients["status"]) == {"estimable"}


def test_a_suppressed_level_beside_an_aggregated_table():
    other = CELLS.query("g != 'c'").groupby("s", as_index=False)[["y", "n"]].sum()
    sources = [
        tc.Source(with_counts(c="Suppressed"), "y", exposure="n", suppressed=[0, 9], name="fine", study="fine"),
        tc.Source(other, "y", exposure="n", where={"g": list("abd")}, name="coarse", study="coarse"),
    ]
    fit = tc.Analysis(sources, LEVELS).fit("g + s + k")
    assert fit.converged and list(fit.coefficients.query("status == 'boundary'")["name"]) == ["g[c]"]


def test_a_count_that_could_be_anything_is_left_out():
    cells = with_counts(c=0).astype({"y": object})
    cells.loc[2, ["y", "n"]] = "Suppressed", 6
    fit = fitted(cells, trials="n", suppressed=[0, 9])
    assert fit.n_observations == 23 and list(fit.coefficients.query("status == 'boundary'")["name"]) == ["g[c]"]
