"""The search. Its steps on a complete table are compared with R's in test_search_reference.py."""

from pathlib import Path

import pandas as pd
import pytest

import tablecombine as tc

DATA = pd.read_csv(Path(__file__).parent.parent / "reference" / "glm.csv")
CANDIDATES = "0 + status + status:(study + alcohol + smoking + sex + poly(age, 5))^2"


def analysis(data=DATA, **options):
    source = tc.Source(data[["age", "sex", "town", "deaths", "lives"]], "deaths", exposure="lives")
    lookups = [tc.Lookup(DATA[["town", "region"]].drop_duplicates())]
    return tc.Analysis([source], {"town": "category", "sex": "category", "age": "interval"}, lookups=lookups, **options)


def reasons(found):
    return dict(zip(found.skipped["term"], found.skipped["reason"], strict=True))


def test_the_papers_candidates():
    found = tc.example().select(CANDIDATES)
    assert found.steps["aic"].is_monotonic_decreasing and "curvature" not in set(found.fit.coefficients["status"])
    assert len(found.steps) - 1 + len(found.skipped) == 15
    assert found.fit.aic == pytest.approx(found.steps["aic"].iloc[-1])
    (note,) = found.notes
    assert "status:alcohol, status:study" in note and found.fit.test("status:alcohol", "lr").p is None
    for term, reason in reasons(found).items():
        larger = tc.example().check(f"{found.formula} + {term}")
        assert reason == ("curvature" if larger.rank > larger.flat_rank else "not estimable")
        assert (larger.rank > found.fit.rank) == (reason == "curvature")


def test_screening_saves_fits_and_changes_no_step():
    screened, whole = (analysis().select("(age + sex + town)^2", screen=screen) for screen in (True, False))
    pd.testing.assert_frame_equal(screened.steps, whole.steps)
    pd.testing.assert_frame_equal(screened.skipped, whole.skipped)
    assert screened.n_fits < whole.n_fits


def test_marginality():
    crossed = (DATA["sex"] == "m") ^ DATA["age"].isin(["40-49", "50-59"])
    interaction = analysis(DATA.assign(lives=1000, deaths=20 + 10 * crossed), coding="orthogonal")
    assert reasons(interaction.select("age*sex")) == {"age": "no gain", "sex": "no gain", "age:sex": "marginality"}
    assert interaction.select("age*sex", marginality=False).formula == "age:sex"
    assert interaction.select("age*sex", start="age*sex", drop=True).fit.rank == 8


def test_keep_and_redundant_terms():
    found = analysis().select("age + region", start="age*town", keep="town", criterion="bic", drop=True)
    assert list(found.steps["action"]) == ["start", "drop"] and found.formula == "age + town"
    assert reasons(found) == {"region": "redundant", "age:town": "no gain"}


def test_columns_are_tried_in_order_of_degree_and_joined_again():
    found = analysis().select("sex + poly(age, 3)", columns=True)
    assert found.formula == "poly(age, 1) + sex"
    assert reasons(found) == {"poly(age, [2])": "no gain", "poly(age, [3])": "marginality"}
    curved = analysis(DATA.assign(deaths=DATA["deaths"] + 20 * (DATA["age"] == "40-49")))
    assert curved.select("poly(age, 2)", columns=True).formula == "poly(age, 2)"


def test_an_estimated_dispersion_gives_f_tests():
    quasi = analysis(dispersion="estimate")
    found = quasi.select("age + sex + town", criterion="p")
    assert found.steps["p"].iloc[-1] == pytest.approx(quasi.fit("age + sex + town").anova()["p"].iloc[-1])
    strict = quasi.select("age + sex + town", criterion="p", alpha=found.steps["p"].iloc[-1] / 2)
    assert reasons(strict) == {"town": "no gain"} and strict.steps["aic"].isna().all()


def test_a_level_without_events_does_not_stop_the_search():
    empty = analysis(DATA.assign(deaths=DATA["deaths"] * (DATA["town"] != "e")))
    found = empty.select("age + sex + town")
    assert found.skipped.empty and found.fit.aic == pytest.approx(empty.fit("age + sex + town").aic)


def test_a_smooth_takes_the_place_of_its_straight_line():
    regional = tc.example("regional-mortality")
    found = regional.select("smooth(age) + sex", start="poly(age, 1)")
    assert set(found.formula.split(" + ")) == {"sex", "smooth(age)"}
    assert found.steps["aic"].iloc[-1] == pytest.approx(regional.fit("sex + smooth(age)").aic, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no scope"),
        ({"scope": "age", "criterion": "AIC"}, "criterion cannot be"),
        ({"scope": "age", "alpha": 5}, "between 0 and 1"),
        ({"scope": "age", "start": "0 + sex"}, "intercept"),
        ({"scope": "age", "keep": "sx"}, "sex"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(tc.InputError, match=message):
        analysis().select(**options)
