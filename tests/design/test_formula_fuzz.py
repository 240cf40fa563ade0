"""Seeded fuzzing: any text gives well-formed terms or an InputError."""

import math
import random

import numpy as np
import pytest

from tablecombine.design.formula.formula import parse
from tablecombine.design.terms.base import Variable
from tablecombine.design.terms.coding import CODINGS, build_terms
from tablecombine.errors import InputError

VARIABLES = {
    "a": Variable("a", ("p", "q", "r"), contrasts={"k": np.array([1.0, -1, 0])}),
    "one": Variable("one", ("only",)),
    "é b": Variable("é b", ("u", "v")),
    "t": Variable("t", tuple("012345"), np.array([0.5, 3, 7.5, 12.5, 20, 90])),
    "x": Variable("x", tuple("1234"), np.array([-1e9, 0, 0, 5e8]), covariate=True),
}
FACTORS = ["a", "one", "`é b`", "t", "x", "a[k]", "poly(t, 2)", "poly(x, [2])", "spline(t, 3)", "smooth(t)"]
FACTORS += ["smooth(t, x, [4, 3])", "random(a)", "random(one)"]
NOISE = [*"+-:*^()[],~`01239. \n\t\0'\\=|²٣\u0301\ud800😀", "poly(", "smooth(", "y ~", "-1", "9" * 30, "1e3"]


def expression(rng, depth):
    if depth == 0:
        return rng.choice(FACTORS)
    shape = rng.choice(["{} + {}", "{}:{}", "{}*{}", "({}):({})", "({} + {})^2", "{0} + {1} - {1}", "0 + {} + {}"])
    return shape.format(expression(rng, depth - 1), expression(rng, rng.randrange(depth)))


def damaged(rng, text):
    for _ in range(rng.choice([0, 1, 1, 3])):
        place = rng.randint(0, len(text))
        text = text[:place] + rng.choice(["", *NOISE]) + text[place + rng.choice([0, 0, 1, 4, 99]) :]
    return text


def check(formula, terms):
    assert set(formula.with_terms(formula.terms).terms) == set(formula.terms)
    assert all(parse(term.label).terms == (term,) for term in formula.terms)
    assert [term.name for term in terms[formula.intercept :]] == [term.label for term in formula.terms]
    for term in terms:
        assert len(set(term.columns)) == len(term.columns) == math.prod(part.matrix.shape[1] for part in term.parts)
        for part in term.parts:
            assert part.matrix.shape[0] == len(VARIABLES[part.variable].levels) and np.isfinite(part.matrix.data).all()
        for penalty in term.penalties:
            diagonal = penalty.matrix.diagonal()
            assert len(diagonal) == len(term.columns) and diagonal.max() == 1 and diagonal.min() >= 0
            assert penalty.matrix.count_nonzero() == np.count_nonzero(diagonal)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_only_results_or_input_errors(seed):
    rng = random.Random(seed)
    built = 0
    for _ in range(600):
        try:
            formula = parse(damaged(rng, expression(rng, rng.randrange(3))))
            terms = build_terms(formula, VARIABLES, rng.choice(CODINGS))
        except InputError:
            continue
        check(formula, terms)
        built += 1
    assert 100 < built < 500
