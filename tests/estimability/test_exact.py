import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from random_analyses import random_analysis

import tablecombine as tc
from tablecombine.design.terms.polynomials import monic_polynomials, orthonormal_polynomials
from tablecombine.design.terms.splines import natural_spline, truncated_powers
from tablecombine.estimability.exact.design import rationals
from tablecombine.estimability.exact.rank import exact_ranks
from tablecombine.estimability.exact.weights import PRIME, ExactStudy, residues

RANKS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "ranks.py"))
SCORES = np.array([0.5, 3, 7.5, 12.5, 20, 30, 45, 70.25])


def ages(count=8):
    return pd.DataFrame({"age": range(count), "y": 5, "n": 100})


def test_the_prime_is_safe():
    assert sympy.isprime(PRIME) and sympy.isprime(PRIME // 2) and PRIME < 2**31


def test_the_papers_search_space():
    check = tc.example().check("0 + status + status:(study + alcohol + smoking + sex + poly(age, 5))^2", exact=True)
    assert (check.exact.flat_rank, check.exact.rank, check.exact_agrees) == (46, 51, True)


@pytest.mark.parametrize("seed", range(28))
def test_random_analyses_have_their_exact_ranks_and_are_mended(seed):
    (record,) = RANKS["run"]([seed])
    assert record["agrees"] and not record["too_close"]
    assert record["mended"] == record["suggested"] and not record["not_found"]


def test_the_papers_terms_are_mended():
    model = tc.example()._model("0 + status + sex + status:(study + alcohol + smoking + sex)^2")
    record = RANKS["trial"](model)
    assert record["mended"] == record["suggested"] >= 6


def test_exact_ranks_do_not_use_the_floating_point_ones():
    model = random_analysis(1)._model()
    assert exact_ranks(model).rank == exact_ranks(model, seed=1).rank
    assert "ranks" not in vars(model) and "flat" not in vars(model)


def test_monic_polynomials_are_multiples_of_the_orthonormal_ones():
    monic = monic_polynomials(rationals(SCORES), [1, 2, 5]).astype(float)
    expected = orthonormal_polynomials(SCORES, 5)[:, [0, 1, 4]]
    np.testing.assert_allclose(monic / np.linalg.norm(monic, axis=0), expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_truncated_powers_span_the_natural_spline(size):
    powers, spline = truncated_powers(rationals(SCORES), size).astype(float), natural_spline(SCORES, size)
    assert powers.shape == spline.shape
    np.testing.assert_allclose(powers @ np.linalg.lstsq(powers, spline)[0], spline, atol=1e-10)


def test_nested_raking_is_exact():
    fine = pd.DataFrame({"age": ["0", "1-3"], "y": 1, "n": [10, 30]})
    coarse = pd.DataFrame({"sex": ["m", "f"], "y": 1, "n": [10, 30]})
    sources = [tc.Source(frame, count="y", exposure="n", study="all") for frame in (fine, coarse)]
    study = ExactStudy(tc.Analysis(sources, {"age": "interval"})._model("age + sex").layout, "all")
    assert study.settled and list(study.weights) == list(residues(np.array([2.5, 7.5, 7.5, 22.5])))


def test_cyclic_raking_is_declared():
    frame = pd.DataFrame(np.indices((2, 2, 2)).reshape(3, -1).T, columns=list("abc")).map("k{}".format)
    frame = frame.assign(y=3, n=[11, 23, 37, 41, 59, 61, 79, 183])
    sources = [
        tc.Source(frame.groupby(list(by))[["y", "n"]].sum().reset_index(), count="y", exposure="n", study="all")
        for by in ("ab", "bc", "ac")
    ]
    check = tc.Analysis(sources).check("a*b*c", exact=True)
    assert check.exact_agrees and check.exact.rank == 7 and "Raking" in check.exact.note


@pytest.mark.parametrize("size_kind", ["exposure", "trials"])
@pytest.mark.parametrize(("rates", "flat_rank"), [([0.1, 0.2, 0.1, 0.2], 1), ([0.1, 0.2, 0.1, 0.3], 2)])
def test_a_standard_table_enters_the_flat_point(size_kind, rates, flat_rank):
    standard = pd.DataFrame({"place": list("aabb"), "sex": list("mfmf"), "rate": rates})
    source = tc.Source(pd.DataFrame({"place": ["a", "b"], "y": 5, "n": 100}), count="y", **{size_kind: "n"})
    dimensions = {"place": "category", "sex": ["m", "f"]}
    check = tc.Analysis([source], dimensions, standard=tc.Standard(standard, "rate")).check("sex", exact=True)
    assert (check.exact.flat_rank, check.exact.rank, check.exact_agrees) == (flat_rank, flat_rank, True)


@pytest.mark.parametrize("coding", ["treatment", "orthogonal"])
def test_a_spline_holds_the_straight_line(coding):
    analysis = tc.Analysis([tc.Source(ages(), count="y", exposure="n")], {"age": "interval"}, coding=coding)
    check = analysis.check("poly(age, 2) + spline(age, 3)", exact=True)
    assert (check.n_parameters, check.exact.rank, check.exact_agrees) == (6, 5, True)


@pytest.mark.parametrize(("count", "formula", "words"), [(8, "smooth(age)", "irrational"), (600, "age", "limited to")])
def test_refusals(count, formula, words):
    analysis = tc.Analysis([tc.Source(ages(count), count="y", exposure="n")], {"age": "interval"})
    with pytest.raises(tc.InputError, match=words):
        analysis.check(formula, exact=True)
