"""Coded terms, contrasts and penalties."""

import numpy as np
import pytest

from tablecombine.design.formula.formula import parse
from tablecombine.design.terms.base import Variable
from tablecombine.design.terms.coding import build_terms
from tablecombine.design.terms.contrasts import full_contrasts
from tablecombine.errors import InputError

SMOKING = {"ever": [-1, -1, 1, 1], "quit": [-1, 1, 0, 0], "heavy": [0, 0, -1, 1]}


def scored(name, scores):
    return Variable(name, tuple(map(str, scores)), np.array(scores, dtype=float))


def smoking(contrasts):
    return Variable("smoking", tuple("nflh"), contrasts={name: np.array(row) for name, row in contrasts.items()})


VARIABLES = {
    variable.name: variable
    for variable in (
        Variable("sex", ("male", "female")),
        Variable("study", ("only",)),
        Variable("county", tuple(map(str, range(30_000)))),
        Variable("odd", ("p", "q"), contrasts={"long": np.ones(3), "zero": np.zeros(2)}),
        Variable("income", ("1", "nan"), np.array([1, np.nan]), covariate=True),
        smoking(SMOKING),
        scored("age", range(101)),
        scored("year", range(2000, 2005)),
        scored("once", [7]),
    )
}


def build(text, coding="treatment", **variables):
    return build_terms(parse(text), VARIABLES | variables, coding)


def dense(term):
    return term.parts[0].matrix.toarray()


def test_names():
    terms = build("sex:poly(age, [1, 5]) + smoking[quit]")
    assert [term.name for term in terms] == ["(Intercept)", "smoking[quit]", "sex:poly(age, [1, 5])"]
    assert terms[1].columns == ("smoking[quit]",)
    assert terms[2].columns[1:3] == ("sex[female]:poly(age, [1, 5])[1]", "sex[male]:poly(age, [1, 5])[5]")
    assert [part.uses_scores for part in terms[2].parts] == [False, True]
    np.testing.assert_array_equal(terms[2].parts[1].matrix.toarray(), dense(build("poly(age, 5)")[1])[:, [0, 4]])


def test_a_single_level_has_no_contrast():
    assert [len(term.columns) for term in build("study*sex")] == [1, 0, 1, 0]
    assert [term.columns for term in build("0 + study + sex")] == [("study[only]",), ("sex[female]",)]
    assert build("study", "orthogonal")[1].parts[0].matrix.shape == (1, 0)
    assert build("study*smooth(age)")[-1].penalties == ()


def test_many_levels_stay_sparse():
    term = build("county")[1]
    assert term.parts[0].matrix.nnz == len(term.columns) == 29_999


def test_an_orthogonal_term_ignores_the_rest_of_the_model():
    alone, among = build("0 + sex:smoking", "orthogonal")[-1], build("sex*smoking", "orthogonal")[-1]
    assert alone.columns == among.columns == tuple(f"sex[female vs male]:smoking[{name}]" for name in SMOKING)
    np.testing.assert_array_equal(dense(alone), [[-1], [1]])
    np.testing.assert_array_equal(alone.parts[1].matrix.toarray().T, list(SMOKING.values()))


@pytest.mark.parametrize("contrasts", [{"ever": SMOKING["ever"]}, SMOKING | {"heavy": [-1, 0, 0, 1]}])
def test_named_contrasts_that_are_no_orthogonal_set_give_way_to_helmert(contrasts):
    assert build("smoking", "orthogonal", smoking=smoking(contrasts))[1].columns[0] == "smoking[f vs n]"


@pytest.mark.parametrize(
    ("variable", "names"),
    [
        (VARIABLES["study"], ()),
        (VARIABLES["once"], ()),
        (VARIABLES["sex"], ("female vs male",)),
        (smoking(SMOKING), tuple(SMOKING)),
        (smoking({"quit": [-1, 1, 0, 0], "again": [2, -2, 0, 0]}), ("quit", "other 1", "other 2")),
        (smoking(SMOKING | {"extra": [1, 0, 0, -1]}), tuple(SMOKING)),
        (VARIABLES["age"], tuple(f"degree {d}" for d in range(1, 101))),
    ],
)
def test_full_contrasts_are_the_sum_and_an_orthogonal_basis(variable, names):
    matrix, rows = full_contrasts(variable)
    assert rows == ("sum", *names) and (matrix[0] == 1).all()
    directions = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    np.testing.assert_allclose(directions @ directions.T, np.eye(len(variable.levels)), atol=1e-13)
    for name in set(names) & set(variable.contrasts):
        np.testing.assert_array_equal(matrix[rows.index(name)], variable.contrasts[name])


@pytest.mark.parametrize(
    "scores",
    [range(2), range(3), range(4), range(24), range(101), [0.5, 3, *np.arange(7.5, 90, 5)], [*range(40), 1000]],
    ids=len,
)
def test_a_smooth_is_orthonormal_and_centred_with_a_free_line(scores):
    _, line, term = build("poly(x, 1) + smooth(x)", x=scored("x", scores))
    basis = dense(term)
    assert basis.shape[1] == len(term.columns) < min(len(scores), 24)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-9)
    np.testing.assert_allclose(basis.sum(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(basis[:, :1], dense(line))
    assert len(term.penalties) == (len(scores) > 2)
    for penalty in term.penalties:
        diagonal = penalty.matrix.diagonal()
        assert diagonal[0] == 0 and diagonal[-1] == 1 and (np.diff(diagonal) > 0).all()


@pytest.mark.parametrize("size", [10, 24, 40, 70, 101])
def test_a_smooth_basis_does_not_hang_on_rounding(size):
    order = np.random.default_rng(size).permutation(101)
    plain, moved = (dense(build(f"smooth(x, {size})", x=scored("x", x))[1]) for x in (range(101), 0.1 * order + 3))
    np.testing.assert_allclose(moved, plain[order], atol=1e-7)


def test_penalties_follow_the_column_order():
    _, age, year, *_ = build("smooth(age, year, [6, 4])")
    along_age, along_year = (term.penalties[0].matrix.toarray() for term in (age, year))
    term = build("smooth(age, 6):sex:smooth(year, 4)")[1]
    first, second = (penalty.matrix.toarray() for penalty in term.penalties)
    np.testing.assert_array_equal(first, np.kron(np.eye(3 * 2), along_age))
    np.testing.assert_array_equal(second, np.kron(along_year, np.eye(2 * 5)))
    assert ["smooth(age, 6)[linear]" in name for name in term.columns] == list(np.diag(first) == 0)
    assert len({penalty.name for penalty in term.penalties}) == 2


@pytest.mark.parametrize("coding", ["treatment", "orthogonal"])
def test_random_shrinks_every_level(coding):
    _, *terms = build("random(smoking)*poly(year, 1) + random(smoking):random(sex)", coding)
    np.testing.assert_array_equal(dense(terms[0]), np.eye(4))
    for term, width in zip((terms[0], terms[2], terms[3]), (4, 4, 8), strict=True):
        (penalty,) = term.penalties
        np.testing.assert_array_equal(penalty.matrix.toarray(), np.eye(width))


@pytest.mark.parametrize(
    ("text", "coding", "says"),
    [
        ("age + conty", "treatment", "'conty'. Did you mean 'county'"),
        ("smoking[quti]", "treatment", "Did you mean 'quit'"),
        ("sex[f]", "treatment", r"\[contrasts.sex\]"),
        ("odd[long]", "treatment", "3 numbers for 2 levels"),
        ("odd[zero]", "treatment", "not all zero"),
        ("poly(sex, 1)", "treatment", "interval"),
        ("poly(year, 5)", "treatment", "at most 4"),
        ("spline(year, 5)", "treatment", "at most 4"),
        ("smooth(year, 6)", "treatment", "at most 5"),
        ("smooth(once)", "treatment", "only one value"),
        ("income", "treatment", "not a finite number"),
        ("county:age:year", "treatment", "15,150,000 columns"),
        ("county", "orthogonal", "treatment coding"),
        ("sex", "orthogonl", "Did you mean 'orthogonal'"),
    ],
)
def test_faults(text, coding, says):
    with pytest.raises(InputError, match=says):
        build(text, coding)


@pytest.mark.parametrize("size", [3, 4, 5, 19])
def test_equal_bsplines_are_those_of_scipy(size):
    from scipy.interpolate import BSpline

    from tablecombine.design.terms import splines

    x, degree, reach = np.linspace(-1, 1, 41), min(3, size - 1), 1 + 2 * splines._MARGIN
    knots = -reach + 2 * reach / (size - degree) * np.arange(-degree, size + 1)
    right = BSpline.design_matrix(x, knots, degree).toarray()
    np.testing.assert_allclose(splines._equal_bsplines(x, size), right, atol=1e-14)
