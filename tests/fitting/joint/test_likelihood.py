"""The joint likelihood against ordinary fits, exact probabilities and the dense form of its information."""

import functools
import itertools
import json

import numpy as np
import pandas as pd
import pytest
import random_analyses
from scipy import stats

import tablecombine as tc


def grid(**levels):
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def margins(cells, *tables, suppressed=(), **options):
    sources = []
    for by in tables:
        rows = cells.groupby(by.split(), as_index=False, sort=False)["n"].sum()
        keys = {"suppressed": [1, 4]} if by in suppressed else {}
        if keys:
            rows["n"] = rows["n"].astype(str).mask(rows["n"].between(1, 4), "Suppressed")
        sources.append(tc.Source(rows, "n", name=by, study="all", **keys))
    names = [name for name in cells if name not in ("n", "people", "x")]
    dimensions = {name: "interval" if name == "age" else "category" for name in names}
    people = [tc.Population(cells[[*names, "people"]], "people")]
    return tc.Analysis(sources, dimensions, populations=people, **options)


@pytest.fixture
def cells():
    random = np.random.default_rng(3)
    cells = grid(town=[f"t{i}" for i in range(12)], sex=["f", "m"], age=[f"{a}-{a + 9}" for a in range(30, 80, 10)])
    cells["people"] = random.integers(200, 3000, len(cells))
    eta = -6 + 0.5 * (cells.index % 5) + 0.3 * (cells["sex"] == "m") + random.normal(0, 0.3, 12)[cells.index // 10]
    return cells.assign(n=random.poisson(cells["people"] * np.exp(eta)))


@pytest.mark.parametrize("seed", [0, 3, 7, 9, 16, 24, 27, 28, 30, 64, 76, 78])
def test_tables_of_separate_studies_give_the_ordinary_fit(seed, monkeypatch):
    ordinary = random_analyses.random_analysis(seed).fit()
    monkeypatch.setattr(tc, "Analysis", functools.partial(tc.Analysis, shared_events="joint"))
    joint = random_analyses.random_analysis(seed).fit()
    assert joint.aic == pytest.approx(ordinary.aic, abs=5e-3)
    np.testing.assert_allclose(joint.predict("a,b")["estimate"], ordinary.predict("a,b")["estimate"], rtol=1e-3)


@pytest.mark.parametrize("formula", ["sex + poly(age, 2) + town", "sex + smooth(age) + random(town)"])
def test_one_suppressed_table_gives_the_censored_fit(cells, formula):
    ordinary, joint = (
        margins(cells, "town sex age", suppressed=["town sex age"], shared_events=way).fit(formula)
        for way in ("composite", "joint")
    )
    np.testing.assert_allclose(joint.params, ordinary.params, atol=5e-3)
    np.testing.assert_allclose(joint.predict("town")["se"], ordinary.predict("town")["se"], rtol=0.01)
    assert joint.log_likelihood == pytest.approx(ordinary.log_likelihood, abs=0.05)


def test_errors_come_from_the_information_of_all_rows_together(cells):
    analysis = margins(cells, "town sex", "town age", "sex age", shared_events="joint")
    fit, matrices = analysis.fit("sex * poly(age, 1) + town"), analysis.matrices("sex * poly(age, 1) + town")
    W, X = matrices.W.toarray(), matrices.X.toarray()
    mean = matrices.weights * np.exp(X @ fit.params.to_numpy())
    slopes = W * mean @ X
    information = slopes.T @ np.linalg.pinv(W * mean @ W.T, 1e-10) @ slopes
    np.testing.assert_allclose(fit.covariance(), np.linalg.inv(information), rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(fit.bse**2, np.diag(fit.covariance()), rtol=1e-6)


def test_the_log_likelihood_is_near_the_exact_probability_of_two_margins():
    cells = grid(a=["p", "q"], b=["r", "s"]).assign(people=[10.0, 30, 25, 12], n=[9, 14, 20, 5])
    fit = margins(cells, "a", "b", shared_events="joint").fit("1")
    mean = cells["people"].to_numpy() * np.exp(fit.params.iloc[0])
    exact = sum(stats.poisson.pmf([k, 23 - k, 29 - k, k - 4], mean).prod() for k in range(4, 24))
    assert fit.log_likelihood == pytest.approx(np.log(exact), abs=0.06)


def test_a_table_that_others_imply_changes_nothing(cells):
    fits = [
        margins(cells, *tables, suppressed=["town age"]).fit("auto()")
        for tables in (["town age", "sex age"], ["town age", "sex age", "age sex", "sex"])
    ]
    assert fits[1].aic == pytest.approx(fits[0].aic, abs=0.02)
    np.testing.assert_allclose(*(fit.predict("town,sex")[["estimate", "se"]] for fit in fits), rtol=5e-3)


def test_auto_does_not_depend_on_the_order_of_rows(cells):
    fits = [margins(own, "town age", "sex age").fit("auto()") for own in (cells, cells.sample(frac=1, random_state=1))]
    tables = [fit.complete().table().sort_values(["town", "sex", "age"])[["estimate", "se"]] for fit in fits]
    np.testing.assert_allclose(*tables, rtol=1e-6)


def test_interactions_say_what_the_tables_show(cells):
    broad = cells.assign(age=cells["age"].replace({"30-39": "30-49", "40-49": "30-49"}))
    rows = broad.groupby(["town", "age"], as_index=False)["n"].sum()
    sources = [tc.Source(cells.groupby(["sex", "age"], as_index=False)["n"].sum(), "n", study="all", name="national")]
    people = [tc.Population(cells.drop(columns="n"), "people")]
    dimensions = {"town": "category", "sex": "category", "age": "interval"}
    fit = tc.Analysis([*sources, tc.Source(rows, "n", study="all")], dimensions, populations=people).fit("auto()")
    found = fit.interactions.set_index("term")
    assert found.loc[["sex:age", "town:age", "town:sex"], "evidence"].tolist() == ["shown", "coarse bands", "not shown"]
    assert found.loc["town", "lower"] < 0.3 < found.loc["town", "upper"]
    assert fit.predict("town,sex")["by_prior"].all() and not fit.predict("sex,age")["by_prior"].any()


def test_a_term_beside_auto_keeps_its_own_error(cells):
    analysis = margins(cells, "town age", "sex age")
    fit = analysis.fit("sex + auto(town, sex)  + age")
    assert "sex" not in set(fit.interactions["term"])
    assert fit.bse["sex[m]"] < 3 * analysis.fit("sex + town + age").bse["sex[m]"]


@pytest.mark.parametrize("unit", [["town"], ["sex"], ["age"], ["sex", "town"]])
def test_every_choice_of_unit_gives_nearly_the_same_table(cells, unit, monkeypatch):
    from tablecombine.model.joint import plan

    tables = []
    for chosen in ([], unit):
        monkeypatch.setattr(plan, "choose_unit", lambda *_, chosen=chosen: chosen)
        tables.append(margins(cells, "town age", "town sex", "sex age").fit("auto()").complete().table())
    assert (abs(tables[1]["estimate"] - tables[0]["estimate"]) < 0.2 * tables[0]["se"] + 1e-6).all()
    np.testing.assert_allclose(tables[1]["se"], tables[0]["se"], rtol=0.15, atol=1e-6)


def test_limits_allow_for_scatter_that_the_formula_leaves():
    random = np.random.default_rng(0)
    cells = grid(town=[f"t{i}" for i in range(40)], sex=["f", "m"], age=[f"{a}-{a + 9}" for a in range(0, 100, 10)])
    rates = np.exp(-3 + random.normal(0, 0.2, 40)[cells.index // 20] + random.normal(0, 0.1, len(cells)))
    cells = cells.assign(people=20_000, n=random.poisson(20_000 * rates))
    fit = margins(cells, "town age", "town sex", shared_events="joint").fit("random(town)")
    found = fit.predict("town,sex,age")
    assert fit.estimate.joint.state.scatter == pytest.approx(0.1, rel=0.15)
    assert 0.92 < np.mean((found["lower"] < rates) & (rates < found["upper"])) < 0.98


@pytest.mark.parametrize(
    ("options", "words"), [({"dispersion": 2}, "dispersion"), ({"shared_events": "composite"}, "needs the joint")]
)
def test_what_auto_cannot_take_is_refused(cells, options, words):
    with pytest.raises(tc.InputError, match=words):
        margins(cells, "town age", "sex age", **options).fit("auto()")


def test_a_saved_fit_gives_the_same_results(cells, tmp_path):
    fit = margins(cells, "town age", "sex age", suppressed=["town age"]).fit("auto()")
    fit.save(tmp_path / "fit.h5")
    for result in (lambda f: f.predict("town,sex"), lambda f: f.complete().table(), lambda f: f.interactions):
        pd.testing.assert_frame_equal(result(tc.load(tmp_path / "fit.h5")), result(fit), rtol=1e-6)


def test_a_killed_fit_resumes_from_its_checkpoint(cells, tmp_path, monkeypatch):
    from tablecombine.engine.joint.climb import Climb
    from tablecombine.store.checkpoint import Checkpoint

    analysis, save = margins(cells, "town age", "sex age"), Checkpoint.save
    whole = analysis.fit("auto()")

    def killed(record, state):
        save(record, state)
        if record.steps == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", killed)
        analysis.fit("auto()", checkpoint=tmp_path / "state")
    reached, starts, run = json.loads((tmp_path / "state").read_text())["coefficients"], [], Climb.run
    monkeypatch.setattr(Climb, "run", lambda *given: starts.append(given[2].tolist()) or run(*given))
    resumed = analysis.fit("auto()", checkpoint=tmp_path / "state")
    assert starts == [reached[1:]]
    np.testing.assert_allclose(
        resumed.predict("town,age")["estimate"], whole.predict("town,age")["estimate"], rtol=5e-3
    )
    with pytest.raises(tc.InputError, match="another model"):
        analysis.fit("auto(town, age)", checkpoint=tmp_path / "state")


def test_groups_on_dask_workers_give_the_same_fit(monkeypatch):
    from distributed import Client

    from tablecombine.model.joint import plan

    monkeypatch.setattr(plan, "choose_unit", lambda *_: ["district"])
    analysis = tc.example("regional-mortality")
    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        spread = analysis.fit("auto()", scheduler=client)
    pd.testing.assert_frame_equal(
        spread.predict("district,sex"), analysis.fit("auto()").predict("district,sex"), rtol=1e-7
    )


@pytest.mark.parametrize("rest", ["sex", "auto(sex)"])
def test_raw_powers_of_the_year_fit_as_a_polynomial_does(rest, tmp_path):
    cells, year = grid(year=range(1990, 2020), sex=["f", "m"]), np.arange(1990.0, 2020)
    cells = cells.assign(n=np.random.default_rng(2).poisson(1000 * np.exp(-0.02 * (cells["year"] - 1990))), years=1e5)
    powers = tc.Lookup(pd.DataFrame({"year": year.astype(int), "t": year, "t2": year**2, "t3": year**3}))
    dimensions = {"year": "interval", "sex": "category"}
    analysis = tc.Analysis(
        [tc.Source(cells, "n", exposure="years")], dimensions, lookups=[powers], shared_events="joint"
    )
    analysis.fit(f"t + t2 + t3 + {rest}").save(tmp_path / "fit.h5")
    raw, plain = tc.load(tmp_path / "fit.h5"), analysis.fit(f"poly(year, 3) + {rest}")
    pd.testing.assert_frame_equal(raw.predict("year"), plain.predict("year"), rtol=1e-3)
    assert raw.coefficients["chi2"][3] == pytest.approx(plain.coefficients["chi2"][3], rel=1e-2)


def test_a_study_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("TABLECOMBINE_MEMORY_GB", "2")
    one_way = [pd.DataFrame({name: [f"{name}{i}" for i in range(100)], "n": 5}) for name in "abcde"]
    sources = [tc.Source(table, "n", name=table.columns[0], study="all") for table in one_way]
    with pytest.raises(tc.InputError, match="10,000,000,000 cells needs about"):
        tc.Analysis(sources, dict.fromkeys("abcde", "category")).fit("auto()")
