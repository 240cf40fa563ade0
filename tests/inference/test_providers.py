"""A provider that knows only about cells gives what the coefficients give."""

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import provider_of
from tablecombine.inference.draws import draws
from tablecombine.inference.prediction import predictions
from tablecombine.inference.providers import CellProvider
from tablecombine.inference.ratios import ratio
from tablecombine.lifetables.life_tables import life_expectancy_difference, life_table
from tablecombine.lifetables.standardised import standardised_rate
from tablecombine.model.margins import Grid

AGES = ["0", "1-39", "40-69", "70+"]


class DenseCells:
    """Values with a dense covariance."""

    def __init__(self, value, covariance):
        self.value, self.covariance, self.calls = value, covariance, []

    def values(self, study):
        return self.value

    def variances(self, slopes):
        rows = sum(slopes.values()).toarray()
        self.calls.append(len(rows))
        return np.einsum("ij,jk,ik->i", rows, self.covariance, rows)

    def draws(self, random, count):
        return {"s": random.multivariate_normal(self.value, self.covariance, count)}


def fitted(kind):
    random = np.random.default_rng(1)
    table = pd.MultiIndex.from_product([list("xyz"), AGES, ["f", "m"]], names=["place", "age", "sex"]).to_frame(False)
    table["size"] = random.integers(2_000, 9_000, len(table))
    table["n"] = random.poisson(
        table["size"] * table["age"].map(dict(zip(AGES, [0.01, 0.003, 0.02, 0.1], strict=True)))
    )
    keys = {"outcome": ["place"]} if kind == "outcome" else {kind: "size"}
    source = tc.Source(table, "n", study="s", **keys)
    return tc.Analysis([source], {"place": "category", "age": "interval"}).fit("place * sex + age")


def cells_of(fit, measure):
    provider, layout = provider_of(fit), fit.model.layout
    names = [name for name in layout.template.dimensions if name != "study"]
    part = provider.margin("s", Grid.of(layout, names, {}, measure), measure)
    scale = 1 / part.margin.weight if measure == "count" else np.ones(len(part.value))
    slopes = provider.gradient(part.margin).scaled(part.slope * scale).dense()
    beta = fit.estimate.beta
    covariance = fit.estimate.covariance.block(np.arange(len(beta)))
    return DenseCells(part.margin.value(beta) * scale, slopes @ covariance @ slopes.T)


@pytest.mark.parametrize("kind", ["exposure", "trials", "outcome"])
def test_cells_give_what_coefficients_give(kind):
    fit = fitted(kind)
    measure = {"exposure": "rate", "trials": "probability", "outcome": "count"}[kind]
    provider = CellProvider(fit.model.layout, cells_of(fit, measure))
    rules = {"exposure": {}, "trials": {"probabilities": "annual"}}.get(kind, {"probabilities": "annual", "death": "x"})
    results = [
        lambda source: predictions(source, ["sex", "age"], {"place": ["x", "z"]}),
        lambda source: ratio(source, {"sex": "m"}, {"sex": "f"}, "age"),
        lambda source: life_table(source, "sex", **rules),
        lambda source: life_expectancy_difference(source, "sex", **rules),
        lambda source: standardised_rate(source, "esp2013", "sex", death=rules.get("death")),
    ]
    for result in results:
        pd.testing.assert_frame_equal(result(provider), result(fit), rtol=1e-8)
    assert np.allclose(draws(provider, 2_000, by="sex").std(), fit.predict("sex")["se"], rtol=0.06)


@pytest.mark.parametrize("kind", ["exposure", "trials"])
def test_cells_give_the_same_by_cause(kind):
    table = pd.MultiIndex.from_product([["f", "m"], AGES, list("xyz")], names=["sex", "age", "cause"]).to_frame(False)
    table["size"] = np.repeat(np.arange(8) * 500 + 3_000, 3)
    table["n"] = np.random.default_rng(1).integers(10, 60, len(table))
    dimensions = {"age": "interval", "cause": {"type": "category", "divides": "events"}}
    fit = tc.Analysis([tc.Source(table, "n", study="s", **{kind: "size"})], dimensions).fit("sex * cause + age")
    provider = CellProvider(fit.model.layout, cells_of(fit, fit.model.layout.measure))
    rules = {"probabilities": "annual"} if kind == "trials" else {}
    for result in (
        lambda source: predictions(source, "age", {"cause": ["x", "z"]}),
        lambda source: life_table(source, "cause,sex", **rules),
        lambda source: life_table(source, without={"cause": "y"}, **rules),
        lambda source: life_expectancy_difference(source, "sex", decompose="age,cause", **rules),
    ):
        pd.testing.assert_frame_equal(result(provider), result(fit), rtol=1e-8)


def test_a_known_zero_has_limits_and_one_age_costs_two_functions_a_group():
    fit = fitted("exposure")
    cells = cells_of(fit, "rate")
    cells.all_determined = True
    cells.value[2] = cells.covariance[2] = cells.covariance[:, 2] = 0
    provider = CellProvider(fit.model.layout, cells)
    assert predictions(provider, "place,age,sex").loc[2, ["estimate", "se", "lower", "upper"]].tolist() == [0] * 4
    whole = life_table(provider, "place,sex")
    assert whole.drop(columns="n").notna().all().all()
    assert whole.loc[1, ["qx", "qx_lower", "qx_upper"]].tolist() == [0] * 3
    cells.calls.clear()
    life_table(provider, "place,sex", at=0)
    assert cells.calls == [12]
    some = life_table(provider, "place,sex", at=[70, 1])
    pd.testing.assert_frame_equal(some, whole[whole["age"].isin(["1-39", "70+"])].reset_index(drop=True))


def test_a_fit_that_has_cells_gets_the_same_limits_for_no_events():
    table = pd.MultiIndex.from_product([list("xyz"), AGES], names=["place", "age"]).to_frame(False)
    table = table.assign(size=np.arange(12) * 50 + 20, n=[0, 0, 0, 0, 3, 5, 20, 40, 4, 2, 31, 66])
    fit = tc.Analysis([tc.Source(table, "n", exposure="size", study="s")], {"age": "interval"}).fit("place + age")

    class WithCells(type(fit.estimate)):
        cells = cells_of(fit, "rate")

    other = Fitted(fit.model, WithCells(**vars(fit.estimate) | {"limits": None}))
    for result in (
        lambda source: predictions(source, "place,age"),
        lambda source: ratio(source, {"place": "x"}, {"place": "y"}),
        lambda source: standardised_rate(source, "esp2013", "place"),
    ):
        pd.testing.assert_frame_equal(result(other), result(fit), rtol=1e-8)
    assert WithCells.cells.calls and predictions(other, "place").upper[0] == pytest.approx(1.92073 / 380)
    assert draws(other, 5, by="place")["x"].eq(0).all()
