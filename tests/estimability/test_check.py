import itertools

import numpy as np
import pandas as pd
import pytest
from planned import planned
from random_analyses import random_analysis

import tablecombine as tc
from tablecombine.engine.linalg import bordered, jacobian
from tablecombine.engine.solve import rank
from tablecombine.estimability import information_shares as shares
from tablecombine.estimability.check import Check

SEARCH_SPACE = "0 + status + status:(study + alcohol + smoking + sex + poly(age, 5))^2"
STUDY_AND_ALCOHOL = "0 + status + status:(study + alcohol)"


def grid(**levels):
    frame = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    return frame.assign(y=10 + 7 * np.arange(len(frame)) % 13, years=100.0 + 31 * np.arange(len(frame)) % 47)


def rates(frame, **options):
    return tc.Analysis([tc.Source(frame, count="y", exposure="years", name="t")], **options)


def term(check, name):
    return check.terms.set_index("term").loc[name]


def disconnected():
    frame = grid(age=["young", "old"], city=["A", "B", "C", "D"])
    return rates(frame[(frame["age"] == "young") == frame["city"].isin(["A", "B"])], formula="age + city")


def test_the_papers_search_space_has_ranks_46_and_51():
    check = tc.example().check(SEARCH_SPACE)
    assert (check.n_parameters, check.flat_rank, check.rank) == (65, 46, 51)
    assert check.columns["status"].value_counts().to_dict() == {"estimable": 46, "not estimable": 14, "curvature": 5}
    assert not check.gap.too_close and check.gap.smallest_kept > 1e8 * check.gap.largest_dropped
    failing = check.terms[check.terms["estimable"] < check.terms["columns"]]
    assert set(failing["term"]) == set(check.mends) and (failing["explanation"] != "").all()
    assert len(check.null_space) == 19


def test_alcohol_is_explained_and_mended():
    check = tc.example().check(STUDY_AND_ALCOHOL)
    assert term(check, "status:alcohol")["explanation"] == (
        "status:alcohol cannot be told apart from status:study: "
        "only church reports alcohol, and only at one level (no)."
    )
    mend = check.mends["status:alcohol"]
    assert (mend.by, mend.outcome, mend.studies, mend.rows) == (("alcohol",), ("status",), ("national",), 4)


def test_check_and_fit_agree_also_after_saving(tmp_path):
    fit = tc.example().fit(STUDY_AND_ALCOHOL)
    fit.save(tmp_path / "fit.h5")
    check = Check(tc.load(tmp_path / "fit.h5").model)
    assert list(check.columns["status"]) == list(fit.coefficients["status"])
    by = ["study", "alcohol"]
    assert list(check.predictions(by)["estimable"]) == list(fit.predict(by)["estimable"])


def test_no_table_mends_age_period_and_cohort():
    frame = grid(age=range(4), period=range(3))
    cohorts = frame[["age", "period"]].assign(cohort=[f"c{c}" for c in frame["period"] - frame["age"]])
    dimensions = {"age": "category", "period": "category"}
    check = rates(frame, dimensions=dimensions, lookups=[tc.Lookup(cohorts)]).check("age + period + cohort", exact=True)
    assert (check.n_parameters, check.rank, check.exact.rank) == (11, 10, 10)
    assert "cannot be told apart from age, period" in term(check, "cohort")["explanation"]
    assert term(check, "cohort")["remedy"].startswith("No table can")
    assert not check.mends and list(check.null_space["unseen_by"]) == ["any table"]


def test_a_grouping_is_aliased_with_its_dimension():
    lookup = tc.Lookup(pd.DataFrame({"county": list("abcd"), "state": list("XXYY")}))
    check = rates(grid(county="abcd"), dimensions={"county": "category"}, lookups=[lookup]).check("county + state")
    assert "each county has just one state" in term(check, "state")["explanation"]
    assert check.null_space["combination"][0] == {"state[Y]": 1, "county[c]": -1, "county[d]": -1}
    assert list(check.columns["absorbs"]) == [False, False, True, True, False]


def test_a_disconnected_design():
    check = disconnected().check()
    assert "2 groups that share no city and no age" in term(check, "city")["explanation"]
    assert check.mends["city"].by == ("city",)
    verdicts = check.contrasts(["city[D] - city[C]", "city[C] - city[B]", {"city[B]": 1e-9}, {"city[C]": 1e-9}])
    assert list(verdicts["estimable"]) == [True, False, True, False]
    predictions = check.predictions("age,city")
    assert list(predictions["estimable"]) == [True, True, False, False, False, False, True, True]


def test_two_margins_need_their_crossing():
    frame = grid(a="pq", b="xyz", c="12345")
    sources = [
        tc.Source(frame.groupby(name)["y"].sum().reset_index(), count="y", name=name, study="all") for name in "abc"
    ]
    check = tc.Analysis(sources).check("a*b + c")
    assert "no source is classified by a × b" in term(check, "a:b")["explanation"]
    assert (check.mends["a:b"].by, check.mends["a:b"].rows) == (("a", "b"), 6)


def test_a_term_without_the_outcome_needs_free_totals():
    check = tc.example().check("0 + status + sex")
    assert "every source fixed its totals" in term(check, "sex")["explanation"]
    assert (check.mends["sex"].by, check.mends["sex"].outcome) == (("sex",), ())


def test_structural_zeros_cannot_be_mended_and_empty_cells_only_by_new_people():
    frame = grid(a="pq", b="xy").iloc[:3]
    check = rates(frame, structural_zeros=[{"a": "q", "b": "y"}]).check("a*b")
    assert term(check, "a:b")["remedy"].startswith("No table can")
    people = tc.Population(grid(a="pq", b="xy").assign(years=[5, 6, 7, 0]).drop(columns="y"), count="years")
    check = tc.Analysis([tc.Source(frame.drop(columns="years"), count="y")], populations=[people]).check("a*b")
    assert "no source covers a = q with b = y" in term(check, "a:b")["explanation"]
    assert "no population or exposure" in term(check, "a:b")["remedy"]


def test_predictions_and_contrasts_that_rest_on_curvature_or_a_penalty():
    check = tc.example().check(SEARCH_SPACE.replace("poly(age, 5)", "poly(age, 2)").replace(" + alcohol", ""))
    curved = check.columns.query("status == 'curvature'")["name"].iloc[0]
    assert "curvature" in set(check.predictions("sex", {"study": "national"})["verdict"])
    assert check.contrasts({curved: 1})["verdict"][0] != "estimable"
    check = rates(grid(county="abc"), dimensions={"county": list("abcd")}).check("random(county)")
    assert list(check.predictions("county")["verdict"]) == ["estimable"] * 3 + ["prior"]
    assert [caution.code for caution in check.warnings] == ["prior-only"]


@pytest.mark.parametrize("seed", range(12))
def test_combinations_are_null_vectors_of_the_explicit_matrices(seed):
    analysis = random_analysis(seed, kind="population")
    check, matrices = analysis.check(), analysis.matrices()
    assert len(check.null_space) == check.n_parameters - check.flat_rank
    for row in check.null_space.itertuples():
        vector = np.array([row.combination.get(name, 0.0) for name in matrices.columns])
        eta, beta = matrices.X @ vector, np.random.default_rng(seed).normal(0, 0.2, len(vector))
        cells = matrices.weights * np.exp(matrices.X @ beta * (row.unseen_by != "the flat point"))
        change = eta if row.unseen_by == "any table" else (matrices.W @ (cells * eta)) / (matrices.W @ cells)
        assert np.abs(change).max() < 1e-7 * np.abs(vector).max()


def test_verdicts_do_not_depend_on_scale(both_paths):
    def verdicts(counts, covariate):
        frame = grid(region="abcd", sex="mf")
        frame = frame.assign(y=frame["y"] * counts, years=frame["years"] * counts)
        x = np.array([1.0, 2.5, 4.0, 7.0])
        lookup = tc.Lookup(pd.DataFrame({"region": list("abcd"), "x": x * covariate, "z": 3 * x + 1}))
        check = rates(frame, dimensions={"region": "category"}, lookups=[lookup]).check("x + z + sex + region")
        return list(check.columns["status"]), list(check.terms["explanation"]), list(check.terms["remedy"])

    assert verdicts(1, 1) == verdicts(10**6, 1) == verdicts(1, 1e-6)
    assert verdicts(1, 1)[0].count("not estimable") == 2


@pytest.mark.parametrize(("nudge", "code"), [(3e-9, "rank-unclear"), (1e-13, "exact-rank")])
def test_a_near_alias_is_flagged(nudge, code):
    contrasts = {"region": {"x": [1, 2, 4], "z": [1, 2 + nudge, 4]}}
    analysis = rates(grid(region="abc"), dimensions={"region": list("abc")}, contrasts=contrasts)
    check = analysis.check("region[x] + region[z]", exact=True)
    assert check.exact.rank == 3 and code in [caution.code for caution in check.warnings]


@pytest.mark.parametrize(("nudge", "codes"), [(3e-9, []), (1e-13, ["not-estimable", "exact-rank"])])
def test_a_covariate_is_judged_by_its_residual(nudge, codes):
    lookup = tc.Lookup(pd.DataFrame({"region": list("abc"), "x": [1, 2, 4], "z": [1, 2 + nudge, 4]}))
    check = rates(grid(region="abc"), dimensions={"region": "category"}, lookups=[lookup]).check("x + z", exact=True)
    assert check.exact.rank == 3 and [caution.code for caution in check.warnings] == codes


def test_alcohol_rests_on_church():
    check = tc.example().check()
    assert check.shares.loc["status:alcohol", "church"] > 0.95
    assert check.losses.loc["status:alcohol", "church"] == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(check.shares.sum(axis=1), 1)


@pytest.mark.parametrize("sampling", ["exposure", "trials", "outcome"])
def test_shares_of_a_ratio_are_its_inverse_variance_weights(sampling):
    """Woolf's variances of a log rate ratio and a log odds ratio."""
    sources, weights = [], []
    for name, dead, lives in (("one", [400, 900], [2000, 3000]), ("two", [5000, 2000], [9000, 8000])):
        frame = pd.DataFrame({"sex": ["m", "f"], "dead": dead, "lives": lives}).eval("alive = lives - dead")
        if sampling == "outcome":
            count = {"status": {"alive": "alive", "dead": "dead"}}
            sources.append(tc.Source(frame.drop(columns="lives"), count=count, outcome="status", name=name))
        else:
            sources.append(tc.Source(frame.drop(columns="alive"), count="dead", name=name, **{sampling: "lives"}))
        weights.append(1 / (1 / frame["dead"] + (sampling != "exposure") / frame["alive"]).sum())
    formula = "0 + status + status:(study + sex)" if sampling == "outcome" else "study + sex"
    check = tc.Analysis(sources).check(formula, coding="orthogonal")
    for frame in (check.shares, check.losses):
        np.testing.assert_allclose(frame.iloc[-1], np.divide(weights, sum(weights)), atol=1e-3)


def counties():
    frame = grid(county=[f"c{i}" for i in range(60)], age=range(4), sex="mf")
    frame["state"] = "s" + (frame["county"].str[1:].astype(int) ** 2 % 7).astype(str)
    sources = [
        tc.Source(frame.groupby(by)["y"].sum().reset_index(), count="y", study=by[0])
        for by in (["county", "sex"], ["state", "age"], ["sex", "age"])
    ]
    return tc.Analysis(
        sources,
        {"county": "category", "age": "interval", "sex": "category"},
        lookups=[tc.Lookup(frame[["county", "state"]].drop_duplicates())],
        populations=[tc.Population(frame.drop(columns=["y", "state"]), count="years")],
    )


def plain_shares(analysis, formula):
    """From the definition, on explicit matrices."""
    matrices, columns = analysis.matrices(formula), analysis.check(formula).columns
    kept, rows = (columns["status"] == "estimable").to_numpy(), matrices.rows
    slopes = matrices.W @ (matrices.weights[:, None] * matrices.X.toarray()[:, kept])
    roots = (
        slopes
        * (
            np.sqrt(
                rows["count"].to_numpy()
                + rows.groupby("source")["count"].transform(lambda count: min(0.5, count.mean() / 100)).to_numpy()
            )
            / (matrices.W @ matrices.weights)
        )[:, None]
    )
    found = {}
    for name in columns["term"][kept].unique():
        rest = roots[:, (columns["term"][kept] != name).to_numpy()]
        leverage = np.square(np.linalg.qr(roots).Q).sum(axis=1) - np.square(np.linalg.qr(rest).Q).sum(axis=1)
        found[name] = pd.Series(leverage).groupby(rows["source"].to_numpy()).sum() / leverage.sum()
    return pd.DataFrame(found).T


@pytest.mark.parametrize("form", ["held", "dense", "bordered"])
@pytest.mark.parametrize("formula", ["age*sex + county + state", "age + county*sex"])
def test_shares_are_differences_of_leverages_in_every_form(formula, form, monkeypatch):
    expected = plain_shares(counties(), formula)
    if form != "held":
        monkeypatch.setattr(shares, "_MOST_HELD", 0)
    if form == "bordered":
        for module, name, value in (
            *((bordered, "_PACKED", 8), (bordered.Bordered, "widest", 20)),
            *((rank, "_DIRECT_WORK", 0), (jacobian, "_ALWAYS_DENSE", 0), (bordered.Bordered, "dense", None)),
        ):
            monkeypatch.setattr(module, name, value)
    check = planned(counties(), solver="bordered" if form == "bordered" else None).check(formula)
    assert isinstance(check.model.problem.new_matrix(), bordered.Bordered) == (form == "bordered")
    np.testing.assert_allclose(check.shares.dropna(), expected[check.shares.columns], atol=1e-7)


def test_a_large_models_shares_are_exact_for_short_terms_and_sampled_for_long_ones(monkeypatch):
    formula = "age*sex + county + state"
    expected = plain_shares(counties(), formula)
    monkeypatch.setattr(shares, "_MOST_EXACT", 0)
    np.testing.assert_allclose(
        counties().check(formula).shares.dropna(), expected[counties().check("1").shares.columns], atol=1e-7
    )
    monkeypatch.setattr(shares, "_SAMPLES", 1_000)
    found = counties().check(formula).shares.dropna()
    gaps = (found - expected).abs().max(axis=1)
    assert 1e-7 < gaps.pop("county") < 3 * (0.5 / 1_000) ** 0.5 and gaps.max() < 1e-7


def test_tables_of_the_same_events_have_no_losses():
    frame = grid(sex="mf")
    sources = [
        tc.Source(frame, count="y", exposure="years", name=n, study=s) for n, s in zip("abc", "xxy", strict=True)
    ]
    check = tc.Analysis(sources).check("sex")
    assert list(check.losses.loc["sex"].isna()) == [True, True, False]
    assert "(a, b) are credited to each" in check.summary()


def test_a_cohort_column_is_noticed():
    frame = grid(age=range(4), period=range(3))
    frame["cohort"] = [f"c{c}" for c in frame["period"] - frame["age"]]
    cohort = term(rates(frame).check("age + period + cohort"), "cohort")
    assert cohort["explanation"].endswith("in every row, cohort follows from age and period.")
    assert "no table can mend it: give cohort in a [[lookup]]" in cohort["remedy"]


def test_a_mend_sums_over_a_terms_variable_only_where_the_joint_weights_are_given():
    fine = grid(age=range(4), sex="mf")
    banded = fine.assign(age=np.where(fine["age"] < 2, "0-1", "2-3")).groupby(["age", "sex"], as_index=False).sum()
    by_age = fine.groupby("age", as_index=False)[["y", "years"]].sum()
    sources = [tc.Source(frame, count="y", exposure="years", study=s) for frame, s in ((banded, "a"), (by_age, "b"))]
    assert set(tc.Analysis(sources, {"age": "interval"}).check("age*sex").mends["age:sex"].by) == {"age", "sex"}
    check = rates(grid(a="pq", b="xy").assign(y=[1, 2, 3, np.nan])).check("a*b")
    assert check.mends["a:b"].rows == 1 and "one by a × b would be more precise" in term(check, "a:b")["remedy"]


@pytest.mark.parametrize("empty_column", [False, True])
def test_planning_needs_no_counts(empty_column):
    def planned(name, years, **levels):
        frame = grid(**levels).assign(years=years, y=np.nan)
        if empty_column:
            return tc.Source(frame, count="y", exposure="years", study=name)
        return tc.Source(frame.drop(columns="y"), exposure="years", study=name)

    check = tc.Analysis([planned("small", 100, sex="mf"), planned("large", 300, sex="mf")]).check("study * sex + 0")
    assert check.rank == 4 and set(check.share_basis.values()) == {"exposures"}
    check = tc.Analysis([planned("small", 100, sex="mf"), planned("large", 300, sex="mf")]).check("sex")
    np.testing.assert_allclose(check.shares.loc["sex"], [0.25, 0.75])
    assert "no counts yet" in check.summary()
