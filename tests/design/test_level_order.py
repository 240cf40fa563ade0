"""No fit depends on the order of a file's rows, although levels that are not listed come in that order."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tablecombine as tc
from tablecombine.api.fit import Fit
from tablecombine.design.formula.formula import parse
from tablecombine.design.level_order import settled_terms
from tablecombine.design.terms.base import Variable
from tablecombine.fitting.estimation import estimate

LEVELS = {"sex": ["m", "f"], "area": ["west", "east", "north", "south"], "age": [str(age) for age in range(60, 68)]}
TABLE = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS)).assign(years=1000.0)
TABLE["deaths"] = np.random.default_rng(0).poisson(
    50 * np.exp(np.sin(TABLE.index // 8 + (TABLE.index % 8) * np.where(TABLE["sex"] == "m", 0.7, 0.3)) / 2)
)
ZONES = pd.DataFrame({"area": LEVELS["area"], "zone": ["wet", "dry", "cold", "dry"], "income": [1, 3, 2, 7]})
PAIRS = pd.DataFrame({"area": ["west", "east"], "neighbour": ["east", "north"]})


def analysis(step=1, listed=False, **options):
    kinds = {name: LEVELS[name] if listed else "category" for name in ("sex", "area")}
    return tc.Analysis(
        [tc.Source(TABLE[::step], "deaths", exposure="years")],
        kinds | {"age": "interval"},
        lookups=[tc.Lookup(ZONES[::step])],
        neighbours=[tc.Neighbours(PAIRS[::step], dimension="area")],
        **options,
    )


def rates(fit):
    return fit.predict(list(LEVELS)).set_index(list(LEVELS)).sort_index()[["estimate", "se"]]


@pytest.mark.parametrize("coding", ["treatment", "orthogonal"])
@pytest.mark.parametrize(
    ("formula", "priors"),
    [
        ("sex * smooth(age)", []),
        ("zone * rw2(age)", []),
        ("sex * random(area)", []),
        ("age + sex * spatial(area)", []),
        ("sex:area:income + area:poly(age, 1)", []),
        ("sex * area", [{"term": "area", "sd": 0.02}]),
        ("zone + sex", [{"sd": 0.05}]),
    ],
)
def test_reversed_files_give_the_same_fit(formula, priors, coding):
    one, other = (analysis(step, priors=priors).fit(formula, coding=coding) for step in (1, -1))
    np.testing.assert_allclose(rates(one), rates(other), rtol=1e-5)
    assert "level-order" not in [warning.code for warning in one.warnings]


def prior_covariance(formula, coding, priors, orders):
    """The projection on what is free in the cells' η, and the covariance of the rest with every λ at one."""
    names = {"a": ["p", "q"], "b": ["r", "s", "t"], "c": ["u", "v", "w"], "x": ["0", "1", "2", "4"]}
    known = {name: Variable(name, tuple(np.array(names[name])[orders[name]]), listed=False) for name in "abc"}
    known["x"] = Variable("x", tuple(names["x"]), np.array([0.0, 1, 2, 4]), covariate=True)
    cells = dict(zip(names, np.indices([2, 3, 3, 4]).reshape(4, -1), strict=True))
    free, covariance = np.zeros((72, 1)), np.zeros((72, 72))
    for term in settled_terms(parse(formula), known, coding, priors)[0]:
        columns = np.ones((72, 1))
        for part in term.parts:
            own = part.matrix.toarray()[np.argsort(orders.get(part.variable, range(4)))][cells[part.variable]]
            columns = (own[:, :, None] * columns[:, None]).reshape(72, -1)
        precision = np.full(columns.shape[1], 1.0 * any(prior["term"] == term.name for prior in priors))
        precision += sum(penalty.matrix.diagonal() for penalty in term.penalties)
        held = precision > 0
        free = np.hstack([free, columns[:, ~held]])
        covariance += columns[:, held] / precision[held] @ columns[:, held].T
    rest = np.eye(72) - free @ np.linalg.pinv(free, 1e-10)
    return rest, rest @ covariance @ rest


def test_random_formulas_give_the_same_model_in_any_order():
    random = np.random.default_rng(0)
    factors = [["a"], ["b", "b", "random(b)"], ["c"], ["x", "poly(x, 2)", "smooth(x)", "rw2(x)"]]
    for _ in range(150):
        chosen = (random.permutation(4)[: random.integers(1, 4)] for _ in range(random.integers(1, 5)))
        terms = [random.choice([":", ":", "*"]).join(random.choice(factors[i]) for i in own) for own in chosen]
        formula, coding = random.choice(["", "0 + "]) + " + ".join(terms), random.choice(["treatment", "orthogonal"])
        priors = [{"term": term.label, "sd": 1.0} for term in parse(formula).terms if random.random() < 0.2]
        orders = ({"a": [0, 1], "b": [0, 1, 2], "c": [1, 0, 2]}, {"a": [1, 0], "b": [2, 0, 1], "c": [2, 1, 0]})
        one, other = (prior_covariance(formula, coding, priors, order) for order in orders)
        np.testing.assert_allclose(one, other, atol=1e-6, err_msg=f"{formula}, {coding}, {priors}")


def test_other_terms_keep_the_first_level_as_reference():
    assert analysis().check("sex * area").columns["name"].tolist()[1:3] == ["sex[f]", "area[east]"]


def test_listed_levels_and_older_saved_fits_keep_their_order(tmp_path):
    listed = analysis(listed=True).fit("sex * smooth(age)")
    assert "sex[f]:smooth(age)[2]" in listed.coefficients["name"].tolist()
    model = analysis().fit("sex * smooth(age)").model
    older = replace(model, sort_levels=False)
    Fit(older, estimate(older)).save(tmp_path / "fit.h5")
    np.testing.assert_allclose(rates(tc.load(tmp_path / "fit.h5")), rates(listed), rtol=1e-6)
    assert "sex[m]:smooth(age)[2]" in model.design.columns


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("area[coast]", {"contrasts": {"area": {"coast": [1, 1, -1, -1]}}}),
        ("area", {"priors": [{"coefficient": "area[north]", "mean": 0.3, "sd": 0.1}]}),
        ("sex", {"priors": [{"term": "sex", "mean": -0.3, "sd": 0.1}]}),
    ],
)
def test_what_is_written_for_one_order_keeps_it_with_a_warning(formula, options):
    unlisted, listed = (analysis(listed=listed, **options) for listed in (False, True))
    np.testing.assert_allclose(rates(unlisted.fit(formula)), rates(listed.fit(formula)), rtol=1e-8)
    for ask in ("check", "fit"):
        assert "level-order" in [warning.code for warning in getattr(unlisted, ask)(formula).warnings]
        assert "level-order" not in [warning.code for warning in getattr(listed, ask)(formula).warnings]
