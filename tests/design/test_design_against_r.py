"""Columns, their order and their names against R (tests/reference/design.R)."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from tablecombine.design.formula.formula import parse
from tablecombine.design.terms.base import Variable
from tablecombine.design.terms.coding import build_terms

R = json.loads((Path(__file__).parents[1] / "reference" / "design.json").read_text())
GRID = {
    "a": Variable("a", ("a1", "a2")),
    "b": Variable("b", ("b1", "b2", "b3")),
    "c": Variable("c", ("c1", "c2", "c3", "c4"), contrasts={"k": np.array([3.0, -1, -1, -1])}),
    "d": Variable("d", ("d1", "d2")),
    "x": Variable("x", ("-1", "0.5", "3"), np.array([-1, 0.5, 3]), covariate=True),
    "z": Variable("z", ("1", "2", "4", "8"), np.array([1.0, 2, 4, 8])),
}
SHAPE = [len(variable.levels) for variable in GRID.values()]
CODES = dict(zip(GRID, np.unravel_index(np.arange(np.prod(SHAPE)), SHAPE, order="F"), strict=True))
AGE = {"age": Variable("age", tuple(map(str, R["bands"])), np.array(R["bands"]))}


def on_grid(term):
    matrix = np.ones((np.prod(SHAPE), 1))
    for part in term.parts:
        rows = part.matrix.toarray()[CODES[part.variable]]
        matrix = (rows[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)
    return matrix


def as_r_spells(name):
    return re.sub(r"[\[\]]", "", name.replace("poly(z, 2)", "P").replace("c[k]", "K"))


@pytest.mark.parametrize("case", R["matrices"], ids=lambda case: case["formula"])
def test_treatment_coding_is_model_matrix(case):
    formula = parse(case["formula"].replace("P", "poly(z, 2)").replace("K", "c[k]"))
    terms = build_terms(formula, GRID, "treatment")
    assert [as_r_spells(term.label) for term in formula.terms] == case["terms"]
    assert [as_r_spells(name) for term in terms for name in term.columns] == case["columns"]
    matrix = np.hstack([on_grid(term) for term in terms])
    np.testing.assert_allclose(np.sin(np.arange(len(matrix)) + 1) @ matrix, case["products"], atol=1e-8, rtol=0)


def test_orthogonal_coding_is_contr_helmert():
    (term,) = build_terms(parse("0 + v"), {"v": Variable("v", tuple("pqrst"))}, "orthogonal")
    np.testing.assert_array_equal(term.parts[0].matrix.toarray(), R["helmert"])
    assert term.columns[:2] == ("v[q vs p]", "v[r vs earlier]")


@pytest.mark.parametrize("columns", R["natural"], ids=lambda columns: len(columns[0]))
def test_spline_is_ns(columns):
    expected = np.array(columns)
    formula = parse(f"spline(age, {expected.shape[1]})")
    plain, centred = (build_terms(formula, AGE, coding)[1].parts[0].matrix for coding in ("treatment", "orthogonal"))
    np.testing.assert_allclose(plain.toarray(), expected, atol=1e-12)
    np.testing.assert_allclose(centred.toarray(), expected - expected.mean(axis=0), atol=1e-12)


@pytest.mark.parametrize("case", R["smooths"], ids=lambda case: case["k"])
def test_smooth_is_mgcv_p_spline_at_equal_degrees_of_freedom(case):
    _, term = build_terms(parse(f"smooth(age, {case['k']})"), AGE, "treatment")
    x = np.column_stack([np.ones(len(R["y"])), term.parts[0].matrix.toarray()])
    penalty = np.diag(np.r_[0, term.penalties[0].matrix.diagonal()])

    def hat(log_lambda):
        return x @ np.linalg.solve(x.T @ x + np.exp(log_lambda) * penalty, x.T)

    log_lambda = brentq(lambda value: np.trace(hat(value)) - case["edf"], -20, 20)
    np.testing.assert_allclose(hat(log_lambda) @ R["y"], case["fitted"], atol=1e-9)
