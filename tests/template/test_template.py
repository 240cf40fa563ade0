"""Levels, W, Z, X⁻¹ and the weights, against what the labels say directly."""

import numpy as np
import pandas as pd
import pytest
from random_analyses import random_analysis

import tablecombine as tc
from tablecombine.tables.core.bands import band_limits


def frame(**columns):
    return pd.DataFrame(columns)


def test_the_papers_matrices():
    matrices = tc.example().matrices()
    assert (matrices.W.shape, matrices.W.nnz, matrices.Z.shape) == ((210, 1056), 728, (105, 210))
    first = matrices.rows.query("source == 'national' and status == 'dead' and age == '30-34'").index.item()
    assert (matrices.W[[first]].indices + 1).tolist() == list(range(12, 343, 22))
    np.testing.assert_allclose((matrices.X_inverse @ matrices.X).toarray(), np.eye(11), atol=1e-12)
    assert matrices.totals["count"][0] == 669 + 480_417


def test_the_whole_inverse_is_a_kronecker_product():
    matrices = tc.example().matrices()
    operator, values = matrices.contrast_operator(), np.random.default_rng(0).normal(size=1056)
    rows = matrices.contrast_rows(range(1056)).toarray()
    np.testing.assert_allclose(operator @ values, rows @ values, atol=1e-10)
    np.testing.assert_allclose(operator.T @ values, rows.T @ values, atol=1e-10)
    assert rows[11].tolist() == ([-1] * 11 + [1] * 11) * 48
    assert matrices.contrast_labels.iloc[11]["status"] == "dead vs alive"


@pytest.mark.parametrize("seed", range(20))
def test_w_agrees_with_the_labels(seed):
    analysis = random_analysis(seed)
    matrices, request = analysis.matrices(), analysis._request
    cells = matrices.cells.astype(str).merge(request.lookups[0].data, how="left")
    low, high = np.array([band_limits(label) for label in cells["age"]]).T
    where = {source.name: source.where for source in request.sources}
    for row, covered in zip(matrices.rows.to_dict("records"), matrices.W.toarray(), strict=True):
        wanted = cells["study"] == row["source"]
        for name in ("a", "b", "c", "region"):
            if isinstance(row.get(name), str):
                wanted &= cells[name].isin(["b0", "b1"] if row[name] == "first two" else [row[name]])
        if isinstance(row.get("age"), str):
            wanted &= (low >= band_limits(row["age"])[0]) & (high <= band_limits(row["age"])[1])
        if "b" in where[row["source"]]:
            wanted &= cells["b"].isin(where[row["source"]]["b"])
        assert covered.tolist() == wanted.tolist()


@pytest.mark.parametrize(
    "declared, levels",
    [
        ("interval", ["0-2", "3-4", "5-9", "20-21", "22+"]),
        ({"step": 5, "open_from": 30}, ["0-2", "3-4", "5-9", "20-21", "22-24", "25-29", "30+"]),
    ],
)
def test_bands_are_refined_and_gaps_stay_gaps(declared, levels):
    tables = frame(age=["0-4", "5-9", "20+"], n=1), frame(age=["22+", "0-2", "3-9"], n=1)
    analysis = tc.Analysis([tc.Source(table, "n", study="s") for table in tables], {"age": declared})
    assert analysis.matrices("1").cells["age"].tolist() == levels


def test_a_coarse_table_borrows_its_mix_from_a_finer_one():
    fine = frame(age=["0-4", "5-9"], n=[1, 2], years=[100, 300])
    coarse = frame(sex=["m", "f"], n=[2, 1], years=[240, 160])
    sources = [tc.Source(table, "n", exposure="years", study="s") for table in (fine, coarse)]
    np.testing.assert_allclose(tc.Analysis(sources).matrices("age + sex").weights, [60, 40, 180, 120])


@pytest.mark.parametrize("total, refused", [(400, False), (401, False), (410, True)])
def test_exposures_of_one_study_must_agree_to_rounding(total, refused):
    tables = frame(age=["0-4", "5-9"], n=[1, 2], years=[100, 300]), frame(age=["0-9"], n=[3], years=[total])
    analysis = tc.Analysis([tc.Source(table, "n", exposure="years", study="s") for table in tables])
    if refused:
        with pytest.raises(tc.InputError, match=r"410.*400.*difference of 10.*population"):
            analysis.fit("age")
    else:
        assert analysis.fit("age").converged


def test_a_source_by_a_grouping_of_two_dimensions():
    cells = frame(age=["0", "0", "1", "1"], year=["0", "1", "0", "1"], cohort=["b", "c", "a", "b"])
    analysis = tc.Analysis(
        [tc.Source(frame(cohort=["a", "b", "c"], n=[1, 2, 3]), "n")],
        {"age": "interval", "year": "interval"},
        lookups=[tc.Lookup(cells)],
    )
    assert analysis.matrices("cohort").W.toarray().tolist() == [[0, 0, 1, 0], [1, 0, 0, 1], [0, 1, 0, 0]]


TABLE = frame(sex=["m", "f"], n=[3, 4], size=[50, 60])


def source(**options):
    return tc.Source(TABLE if {"exposure", "trials"} & set(options) else TABLE[["sex", "n"]], "n", **options)


@pytest.mark.parametrize(
    "sources, options, words",
    [
        ([source(name="a"), source(name="b")], {}, "same events"),
        ([source(study="a"), source(study="b", exposure="size")], {}, "cannot join the rates"),
        ([source(study="a", trials="size"), source(study="b", exposure="size")], {}, "cloglog"),
        ([source(name="a"), source(name="a")], {}, "Two sources are named"),
        ([source()], {"link": "logit"}, "no source has trials"),
        ([source()], {"dimensions": {"sex": "categroy"}}, "Did you mean 'category'"),
        ([source()], {"dimensions": {"town": "category"}}, "no table has this column"),
        ([source(name="c")], {"dimensions": {"study": ["a", "b"]}}, "not a declared level of study"),
        ([source()], {"groups": {"sxe": {"all": ["m", "f"]}}}, "Did you mean 'sex'"),
        ([source()], {"lookups": [tc.Lookup(frame(sex=["m"], kind=["x"]))]}, "no row for sex = 'f'"),
        ([source()], {"populations": [tc.Population(frame(sex=["m"], p=[9]), "p")]}, "no population"),
        ([source()], {"dispersion": -1}, "positive number"),
    ],
)
def test_refusals(sources, options, words):
    with pytest.raises(tc.InputError, match=words):
        tc.Analysis(sources, **options).fit("sex")


def test_disjoint_sources_need_no_study():
    sources = [tc.Source(frame(n=[n]), "n", where={"sex": sex}) for sex, n in (("m", 3), ("f", 4))]
    fit = tc.Analysis(sources, {"sex": ["m", "f"]}).fit("sex")
    assert fit.predict("sex")["estimate"].tolist() == pytest.approx([3, 4])


def test_an_analysis_too_large_for_memory_is_refused_with_its_size():
    levels = [str(level) for level in range(1000)]
    dimensions = dict.fromkeys("abcd", levels)
    with pytest.raises(tc.InputError, match=r"too large for memory.* GB"):
        tc.Analysis([tc.Source(frame(**dict.fromkeys("abcd", levels), n=1), "n")], dimensions).fit("a")


@pytest.mark.parametrize(
    "formula, declared, warned",
    [("age", "interval", False), ("poly(age, 1)", "interval", True), ("poly(age, 1)", {"open_width": 15}, False)],
)
def test_an_assumed_open_width_warns_where_it_matters(formula, declared, warned):
    table = frame(age=["60-69", "70-79", "80+"], n=[10, 20, 40], years=1000)
    fit = tc.Analysis([tc.Source(table, "n", exposure="years")], {"age": declared}).fit(formula)
    assert ("open-band" in [caution.code for caution in fit.warnings]) == warned


@pytest.mark.parametrize("formula, study, warned", [("age", "b", True), ("age", "a", False), ("1", "b", False)])
def test_an_assumed_mix_warns_where_it_matters(formula, study, warned):
    tables = frame(age=["0-4", "5-9"], n=[10, 20], years=[100, 300]), frame(age=["0-9"], n=[33], years=[400])
    sources = [tc.Source(t, "n", exposure="years", study=s) for t, s in zip(tables, ("a", study), strict=True)]
    assert ("assumed-mix" in [caution.code for caution in tc.Analysis(sources).fit(formula).warnings]) == warned


@pytest.mark.parametrize(
    "formula, warned", [("age + sex", False), ("0 + sex + age", False), ("random(age) + sex", True), ("auto()", True)]
)
def test_bare_counts_depend_on_an_open_width_only_if_its_effect_is_shrunken(formula, warned):
    tables = frame(age=["60-69", "70-79", "80+"], n=[10, 20, 40]), frame(sex=["m", "f"], n=[30, 40])
    sources = [tc.Source(table, "n", name=table.columns[0], study="all") for table in tables]
    fit, wider = (
        tc.Analysis(sources, {"age": age, "sex": "category"}).fit(formula) for age in ("interval", {"open_width": 30})
    )
    assert ("open-band" in [caution.code for caution in fit.warnings]) == warned
    assert warned or "open-band" in [caution.code for caution in fit.constrain("age[80+] = 1").warnings]
    assert (
        fit.predict("age")["estimate"].tolist() != pytest.approx(wider.predict("age")["estimate"].tolist())
    ) == warned


@pytest.mark.parametrize(
    "formula, crossed, warned", [("a + b", False, True), ("a", False, False), ("a + b", True, False)]
)
def test_a_population_raked_from_margins_warns_where_the_model_has_both(formula, crossed, warned):
    people = frame(a=list("xxyy"), b=list("uvuv"), n=[9, 2, 8, 40], years=[900, 100, 200, 800])
    margins = [people.groupby(name, as_index=False)[["n", "years"]].sum() for name in "ab"]
    sources = [tc.Source(table, "n", exposure="years", name=table.columns[0], study="all") for table in margins]
    populations = [tc.Population(people.drop(columns="n"), "years")] * crossed
    fit = tc.Analysis(sources, dict.fromkeys("ab", "category"), populations=populations).fit(formula)
    found = [caution.message for caution in fit.warnings if caution.code == "raked-population"]
    assert len(found) == warned and all("population by a and b" in message for message in found)
