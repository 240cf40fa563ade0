"""A study by cause and sex, whose pieces are raked and conditioned apart, against the same study taken whole."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.engine.joint import bundles, climb, rakers
from tablecombine.engine.joint.raking import Unraked
from tablecombine.engine.joint.tree import Bundle
from tablecombine.model.joint import cells, plan

FORMULA = "cause * sex * poly(age, 1) + region + random(town) + random(town):poly(age, 1)"
DIMENSIONS = {
    "town": "category",
    "sex": "category",
    "age": "interval",
    "cause": {"type": "category", "divides": "events"},
}


def study(totals=False):
    random, towns = np.random.default_rng(5), [f"t{i:02}" for i in range(15)]
    levels = {"town": towns, "sex": "fm", "age": [f"{a}-{a + 9}" for a in range(40, 80, 10)] + ["80+"]}
    people = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    people["people"] = random.integers(300, 3000, len(people))
    level, slope = random.normal(0, 0.3, (2, 15))[:, people.index // 10]
    rates = np.exp(-5 + level + (0.5 + slope) * (people.index % 5 - 2))
    deaths = pd.concat(
        people.assign(cause=c, n=random.poisson(people["people"] * rates * k)) for c, k in (("x", 1), ("y", 0.2))
    )
    regions = pd.DataFrame({"town": towns, "region": np.repeat(["north", "south", "west"], 5)})
    deaths = deaths.merge(regions).assign(band=lambda rows: np.where(rows["age"] < "60", "40-59", "60+"))
    sources = []
    for by in (["sex", "age"], ["region", "sex", "age"], ["town", "sex"], ["town", "sex", "band"]):
        rows = deaths.groupby(["cause", *by], as_index=False)["n"].sum().rename(columns={"band": "age"})
        shown = rows.assign(n=rows["n"].astype(str).mask(rows["n"].between(1, 14), "Suppressed"))
        if totals and by == ["town", "sex"]:
            shown = pd.concat([shown, rows.groupby(["cause", "town"], as_index=False)["n"].sum().assign(sex="Total")])
        sources.append(tc.Source(shown, "n", name=" ".join(by), study="all", suppressed=[1, 14]))
    given = {"populations": [tc.Population(people, "people")], "lookups": [tc.Lookup(regions)]}
    return tc.Analysis(sources, DIMENSIONS, shared_events="joint", **given)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(plan, "choose_unit", lambda *_: ["town"])
    monkeypatch.setattr(cells, "_PIECE", 1)
    monkeypatch.setattr(rakers, "_WORTH_IT", 1)
    monkeypatch.setattr(climb.Tolerances, "of", lambda _: climb.Tolerances(1e-11, 1e-9, 1e-6))


def results(fit):
    done = fit.complete()
    frames = [fit.coefficients, *(fit.predict(by) for by in ("town,sex,age,cause", "town,sex", "age"))]
    frames += [done.table(), done.table("town,age"), done.table("town,age,cause")]
    life = [own.life_table("town", at=40)[["ex", "ex_se"]] for own in (fit, done)]
    return np.vstack([*(frame[["estimate", "se"]] for frame in frames), *life])


@pytest.mark.parametrize(("totals", "pieces"), [(False, 4), (True, 2)])
def test_pieces_apart_give_the_fit_of_the_whole(totals, pieces, monkeypatch):
    apart = study(totals).fit(FORMULA)
    group, found = apart.estimate.joint.problem.tree.groups[0], results(apart)
    assert isinstance(group, Bundle) and len(group.pieces) == pieces  # a total of both sexes joins them
    monkeypatch.setattr(bundles, "is_cheaper", lambda *_: False)
    monkeypatch.setattr(cells, "_PIECE", 1000)
    whole = study(totals).fit(FORMULA)
    assert not isinstance(whole.estimate.joint.problem.tree.groups[0], Bundle)
    assert apart.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(found, results(whole), rtol=1e-4, atol=1e-5)


def test_auto_rakes_pieces_apart_though_its_fields_tie_them(monkeypatch):
    apart = study().fit("auto()").complete().table()
    monkeypatch.setattr(rakers, "_WORTH_IT", 10**9)
    whole = study().fit("auto()").complete().table()
    np.testing.assert_allclose(apart[["estimate", "se"]], whole[["estimate", "se"]], rtol=1e-3, atol=1e-5)


def test_pieces_on_dask_workers_give_the_same_fit():
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        spread = study().fit(FORMULA, scheduler=client)
    np.testing.assert_allclose(results(spread), results(study().fit(FORMULA)), rtol=1e-6, atol=1e-7)


def test_a_row_that_cannot_be_met_is_numbered_among_all_the_pieces_rows():
    problem = study().fit(FORMULA).estimate.joint.problem
    first, last = problem.tables[:-1], problem.tables[-1]
    row = np.flatnonzero(last.lower == last.upper)[-1]
    dead = replace(problem.cells, weight=problem.cells.weight * (last.row != row))
    with pytest.raises(Unraked) as failure:
        replace(problem, cells=dead).raker.rake(np.ones(len(dead.weight)), None, 1e-6)
    assert failure.value.row == sum(map(len, first)) + row


def test_the_number_of_blas_threads_is_left_as_it_was():
    from threadpoolctl import threadpool_info, threadpool_limits

    with threadpool_limits(2):
        before = [library["num_threads"] for library in threadpool_info()]
        study().fit(FORMULA)
        assert [library["num_threads"] for library in threadpool_info()][: len(before)] == before


def test_a_curve_that_is_smoothed_away_is_not_called_undetermined():
    levels = {"town": "abc", "age": range(40, 60)}
    rows = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels)).assign(n=10, years=1000.0)
    dimensions = {"town": "category", "age": "interval"}
    analysis = tc.Analysis([tc.Source(rows, "n", exposure="years")], dimensions, shared_events="joint")
    fit = analysis.fit("smooth(age)")
    assert set(fit.coefficients["status"]) == {"estimable"}
