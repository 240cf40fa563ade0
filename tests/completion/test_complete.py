"""The completed table against exact conditional laws, and against what it promises."""

import itertools

import numpy as np
import pandas as pd
import pytest
from random_analyses import random_analysis
from scipy import optimize, special, stats

import tablecombine as tc
from tablecombine.cli.main import main


def margin(name, counts, **keys):
    table = pd.DataFrame({name: [f"{name}{i}" for i in range(len(counts))], "n": counts})
    return tc.Source(table, "n", name=name, study="all", **keys)


def two_way(rows, columns, **keys):
    return tc.Analysis([margin("a", rows, **keys), margin("b", columns)], {"a": "category", "b": "category"})


def test_two_margins_give_the_hypergeometric_law():
    found = two_way([40, 25, 60], [70, 55]).fit("a + b").complete().table()
    law = stats.hypergeom(125, np.tile([70, 55], 3), np.repeat([40, 25, 60], 2))
    np.testing.assert_allclose(found["estimate"], law.mean(), rtol=1e-6)
    np.testing.assert_allclose(found["se"], law.std(), rtol=0.01)
    np.testing.assert_allclose(found[["lower", "upper"]].T, law.ppf([[0.025], [0.975]]), atol=1)


def test_suppressed_rows_match_enumeration():
    done = two_way(["Suppressed", "Suppressed", "30"], [25, 18], suppressed=[1, 9]).fit("b").complete()
    tables = np.array([[i, j, k, m, 25 - i - k, 18 - j - m] for i, j, k, m in itertools.product(range(10), repeat=4)])
    sums = tables.reshape(-1, 3, 2).sum(axis=2)
    tables = tables[
        (tables >= 0).all(axis=1) & (sums[:, 2] == 30) & ((sums[:, :2] >= 1) & (sums[:, :2] <= 9)).all(axis=1)
    ]
    chance = special.softmax(-special.gammaln(tables + 1).sum(axis=1))
    mean = chance @ tables
    np.testing.assert_allclose(done.table()["estimate"], mean, rtol=0.02)
    np.testing.assert_allclose(done.table()["se"], np.sqrt(chance @ (tables - mean) ** 2), rtol=0.1)
    assert not done.warnings or done.warnings[0].code == "lack-of-fit"


@pytest.mark.parametrize("total", [31, 35, 39])
def test_a_count_that_the_tables_force_is_given_and_warned_of(total):
    done = two_way(["Suppressed", "30"], [20, total - 20], suppressed=[1, 9]).fit("auto()").complete()
    assert done.table("a").loc[0, ["estimate", "se"]].tolist() == pytest.approx([total - 30, 0], abs=1e-5)
    assert [warning.code for warning in done.warnings] == ["suppression-revealed"]
    assert done.table("a", mask_below=10)["masked"].tolist() == [True, False]
    assert done.draws(2, by="a", mask_below=10).isna().all().tolist() == [True, False]


def test_limits_keep_within_what_the_rows_allow():
    rows, columns = [30, 4, 66], [91, 6, 3]
    found = two_way(rows, columns).fit("auto()").complete().table()
    sums = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
    for cell, row in zip(np.eye(9), found.itertuples(), strict=True):
        least, most = (sign * optimize.linprog(sign * cell, A_eq=sums, b_eq=rows + columns).fun for sign in (1, -1))
        assert least - 1e-6 <= row.lower <= row.estimate <= row.upper <= most + 1e-6


def test_draws_add_up_and_have_the_stated_errors():
    done = two_way([400, 250, 600], [700, 550]).fit("a + b").complete()
    drawn, table = done.draws(300, 1), done.table()
    np.testing.assert_allclose(drawn.T.groupby("a").sum().T, np.tile([400, 250, 600], (300, 1)), atol=1e-4)
    np.testing.assert_allclose(drawn.std(), table["se"], rtol=0.15)
    np.testing.assert_allclose(drawn.mean(), table["estimate"], rtol=0.01)
    pd.testing.assert_frame_equal(done.draws(3, 1), done.draws(3, 1))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("formula", [None, "auto()"])
def test_any_fit_completes_to_its_published_rows(seed, formula):
    analysis = random_analysis(seed, same_events=True) if seed < 5 else random_analysis(seed, "trials")
    fit = analysis.fit(formula)
    done, matrices = fit.complete(), analysis.matrices("1")
    labels = list(matrices.cells)
    table = done.table(labels)
    assert (table["lower"].dropna() >= 0).all()
    counts = matrices.cells.merge(table, on=labels, how="left")["estimate"].to_numpy()
    sums, published = matrices.W @ counts, matrices.rows["count"].to_numpy(float)
    assert np.isfinite(sums).all() or formula is None
    np.testing.assert_allclose(sums[np.isfinite(sums)], published[np.isfinite(sums)], atol=1e-3)


def test_what_the_formula_leaves_open_gets_no_number():
    sources = [margin("a", [30, 70]), margin("b", [60, 40])]
    done = tc.Analysis(sources, {"a": "category", "b": "category"}).fit("a * b").complete()
    assert done.table()["estimate"].isna().all()
    assert done.table("a", published=True)[["estimate", "published"]].values.tolist() == [[30, True], [70, True]]


def test_an_undercount_is_scaled_up_with_an_error():
    found = two_way([540, 270, 90], [520, 480], undercount=True).fit("a + b").complete().table("a")
    np.testing.assert_allclose(found["estimate"], [600, 300, 100], rtol=1e-5)
    np.testing.assert_allclose(found["se"], np.sqrt(1000 / 9 * np.array([0.24, 0.21, 0.09])), rtol=0.1)


def test_an_undercount_alone_has_no_level():
    done = tc.Analysis([margin("a", [54, 27], undercount=True)], {"a": "category"}).fit("auto()").complete()
    assert done.table()["estimate"].isna().all()


def test_tables_that_contradict_each_other_are_refused():
    fit = two_way([510, 500], [1000, 1020]).fit("auto()")
    assert "totals-differ" in [warning.code for warning in fit.warnings]
    with pytest.raises(tc.InputError, match="cannot be completed"):
        fit.complete()


def test_three_tables_that_agree_in_pairs_but_not_together_are_refused():
    def pair(one, other, counts):
        rows = pd.DataFrame({one: ["x", "x", "y", "y"], other: ["x", "y", "x", "y"], "n": counts})
        return tc.Source(rows, "n", name=one + other, study="all")

    sources = [pair("a", "b", [48, 2, 2, 48]), pair("b", "c", [48, 2, 2, 48]), pair("a", "c", [2, 48, 48, 2])]
    fit = tc.Analysis(sources, dict.fromkeys("abc", "category")).fit("auto()")
    assert "totals-differ" in [warning.code for warning in fit.warnings]
    with pytest.raises(tc.InputError, match="no counts were found"):
        fit.complete()


def test_an_infant_peak_is_found_inside_a_band():
    rates = 2e-4 + 3e-5 * np.exp(0.095 * np.arange(90)) + np.r_[4e-3, np.zeros(89)]
    counts = np.random.default_rng(0).poisson(2e5 * rates)
    bands = pd.DataFrame({"age": [f"{a}-{a + 4}" for a in range(0, 90, 5)], "n": counts.reshape(-1, 5).sum(axis=1)})
    people = tc.Population(pd.DataFrame({"age": range(90), "people": 2e5}), "people")
    found = (
        tc.Analysis([tc.Source(bands, "n")], {"age": "interval"}, populations=[people]).fit("auto()").complete().table()
    )
    assert found["estimate"][0] > 0.5 * counts[:5].sum()
    assert np.mean((found["lower"] <= counts) & (counts <= found["upper"])) > 0.9


def test_the_table_that_gives_a_margin_is_ranked_first():
    done = tc.example("regional-mortality").fit("auto()").complete()
    ranked = done.further_tables("district,sex").set_index("table")["error_left"]
    assert ranked.index[0] == "district, sex" and ranked.iloc[0] == 0
    assert 0.8 < ranked["district, age"] <= 1


def test_the_command_writes_the_table_and_its_draws(tmp_path):
    two_way([40, 25], [30, 35]).fit("auto()").save(tmp_path / "fit.h5")
    assert main(["complete", str(tmp_path / "fit.h5"), "--draws", "2", "-o", str(tmp_path / "out.csv")]) == 0
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == ["a", "b", "estimate", "se", "lower", "upper", "draw_1", "draw_2"]
    np.testing.assert_allclose(written.groupby("b")[["estimate", "draw_2"]].sum(), [[30, 30], [35, 35]], atol=1e-4)


def test_rates_have_students_limits_if_the_dispersion_was_estimated():
    cells = pd.DataFrame(itertools.product(["0-39", "40-69", "70+"], "mf", "ab"), columns=["age", "sex", "place"])
    cells = cells.assign(people=1e4, n=np.random.default_rng(0).poisson(200, len(cells)))
    tables = [cells.groupby([name, "sex"], as_index=False)["n"].sum() for name in ("age", "place")]
    sources = [tc.Source(table, "n", name=f"t{i}", study="all") for i, table in enumerate(tables)]
    analysis = tc.Analysis(sources, {"age": "interval"}, populations=[tc.Population(cells.drop(columns="n"), "people")])
    fit = analysis.fit("age + sex + place", dispersion="estimate")
    rates = fit.complete().standardised_rate({"0-39": 5, "40-69": 2, "70+": 1}, by="place")
    multiplier = np.log(rates["upper"] / rates["estimate"]) * rates["estimate"] / rates["se"]
    np.testing.assert_allclose(multiplier, stats.t.ppf(0.975, fit.estimate.dispersion_df))
