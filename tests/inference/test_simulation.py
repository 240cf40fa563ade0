"""Simulated tables against the moments of one body of events, from the explicit W."""

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc

RUNS = 2000


def cells():
    random = np.random.default_rng(1)
    frame = pd.MultiIndex.from_product([list("abc"), list("wxyz")], names=["g", "h"]).to_frame(index=False)
    frame["size"] = random.integers(300, 900, len(frame))
    frame["dead"] = random.binomial(frame["size"], 0.3)
    return frame.assign(alive=frame["size"] - frame["dead"])


def margins(kind, studies=("one", "one"), frame=None):
    frame = cells() if frame is None else frame
    options = {"count": "dead", kind: "size"}
    if kind == "outcome":
        options = {"count": {"status": {"dead": "dead", "alive": "alive"}}, "outcome": ["status"]}
    tables = [frame.groupby(name, as_index=False)[["size", "dead", "alive"]].sum()[::-1] for name in "gh"]
    sources = [tc.Source(t, name=n, study=s, **options) for t, n, s in zip(tables, "gh", studies, strict=True)]
    return tc.Analysis(sources, formula="0 + status + status:(g + h)" if kind == "outcome" else "g + h")


def assert_means(fit, counts):
    fitted = fit.residuals()["fitted"].to_numpy()
    assert np.abs((counts.mean(axis=1).to_numpy() - fitted) / np.sqrt(fitted / RUNS)).max() < 4


@pytest.mark.parametrize("kind", ["exposure", "trials", "outcome"])
def test_tables_of_one_study_are_sums_of_the_same_events(kind):
    fit = margins(kind).fit()
    counts = fit.simulate(RUNS)
    assert_means(fit, counts)
    dead = counts.xs("dead", level="status") if kind == "outcome" else counts
    assert dead.loc["g"].sum().equals(dead.loc["h"].sum())
    shared = cells()["size"].groupby(cells()["g"]).sum().to_numpy()[::-1, None] * 0.3 / cells()["size"].sum()
    shared = shared * cells()["size"].groupby(cells()["h"]).sum().to_numpy()[::-1] * (1 if kind == "exposure" else 0.7)
    np.testing.assert_allclose(np.cov(dead.to_numpy())[:3, 3:], shared, rtol=0.3)
    if kind == "outcome":
        lives = counts.loc["g"].groupby("g").sum()
        assert (cells().groupby("g")["size"].sum().to_numpy() == lives.to_numpy().T).all()


@pytest.mark.parametrize("kind", ["exposure", "trials", "outcome"])
def test_separate_studies_are_independent(kind):
    fit = margins(kind, ("one", "two")).fit()
    counts = fit.simulate(RUNS)
    assert_means(fit, counts)
    half = len(counts.loc["g"])
    assert np.abs(np.corrcoef(counts.to_numpy())[:half, half:]).max() < 4 / np.sqrt(RUNS)


def test_a_table_that_undercounts_has_some_of_the_events():
    frame = cells()
    whole = frame.groupby("g", as_index=False)[["size", "dead"]].sum()
    sources = [
        tc.Source(whole, "dead", exposure="size", name="whole", study="s"),
        tc.Source(frame.assign(dead=frame["dead"] // 2), "dead", name="part", study="s", undercount=True),
    ]
    fit = tc.Analysis(sources, populations=[tc.Population(frame, "size")]).fit("g + h")
    counts = fit.simulate(RUNS)
    assert_means(fit, counts)
    by_group = counts.groupby(["source", "g"]).sum()
    assert (by_group.loc["part"] < by_group.loc["whole"]).all(axis=None)
    assert np.corrcoef(by_group.loc["part"].sum(), by_group.loc["whole"].sum())[0, 1] == pytest.approx(0.707, abs=0.04)


def test_a_negative_binomial_has_its_own_variance():
    frame = pd.DataFrame(
        {"g": [f"g{i}" for i in range(80)], "y": np.random.default_rng(0).negative_binomial(3, 0.1, 80)}
    )
    fit = tc.Analysis([tc.Source(frame, "y", family="negative-binomial")], {"g": "category"}).fit("1")
    assert fit.simulate(200).to_numpy().var() == pytest.approx(frame["y"].var(), rel=0.25)


def test_a_seed_repeats():
    fit = margins("exposure").fit()
    assert fit.simulate(3, seed=1).iloc[:, :2].equals(fit.simulate(2, seed=1))
    assert not fit.simulate(seed=1).equals(fit.simulate(seed=2))


def test_refusals():
    with pytest.raises(tc.InputError, match="not their law"):
        margins("exposure").fit(dispersion=2).simulate()
    with pytest.raises(tc.InputError, match="must be whole"):
        margins("trials", frame=cells().assign(size=lambda own: own["size"] + 0.1)).fit().simulate()
    with pytest.raises(tc.InputError, match="n must be a whole number"):
        margins("exposure").fit().simulate(0)
