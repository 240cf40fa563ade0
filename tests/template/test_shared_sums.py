"""Tables of one study: the sums that they share, undercounts, unknown levels and rounding."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tablecombine as tc
from tablecombine.errors import InputError
from tablecombine.store.stored_inputs import needs_format_2

AGE = {"age": "interval"}


def source(table, name, **keys):
    return tc.Source(table, "n", name=name, **{"study": "register"} | keys)


def one_way(column, counts, **keys):
    return source(pd.DataFrame({column: list(counts), "n": list(counts.values())}), f"by_{column}", **keys)


def two_way(columns, rows, **keys):
    return source(pd.DataFrame(rows, columns=[*columns, "n"]), "_".join(columns), **keys)


def counts(fit, by):
    return fit.predict(by=by, measure="count")["estimate"].to_numpy(float)


def said(fit, code):
    return [warning.message for warning in fit.warnings if warning.code == code]


def scaled_totals(layout):
    return [float(s.limits()[0] @ factor) for s, factor in zip(layout.sources, layout.shortfalls(), strict=True)]


SEX = {"m": 520, "f": 480}


@pytest.mark.parametrize(("last", "warned", "noted"), [(400, False, False), (395, False, True), (394, True, False)])
def test_half_a_per_cent_is_a_note_and_more_is_a_warning(last, warned, noted):
    fit = tc.Analysis([one_way("sex", SEX), one_way("region", {"a": 600, "b": last})]).fit("sex + region")
    layout = fit.model.layout
    assert bool(said(fit, "totals-differ")) == bool(layout.contradictions) == warned
    assert any("within rounding" in note for _, note in layout.notes) == noted
    assert scaled_totals(layout) == pytest.approx([1000, 994 if warned else 1000])


def test_a_shared_sum_can_differ_where_the_totals_agree():
    fine = two_way(["sex", "age"], [(s, a, 50) for s in "mf" for a in ("0-9", "10-19", "20-39", "40-59")])
    coarse = two_way(["region", "age"], [(r, a, n) for r in "ab" for a, n in (("0-19", 110), ("20-59", 90))])
    (message,) = said(tc.Analysis([fine, coarse], AGE).fit("sex + region + age"), "totals-differ")
    assert all(part in message for part in ("'sex_age'", "'region_age'", "In the sum for age = ", "undercount"))


def test_counties_are_compared_with_their_states():
    states = tc.Lookup(pd.DataFrame({"county": list("wxyz"), "state": list("NNSS")}))
    sources = [one_way("county", dict.fromkeys("wxyz", 100)), one_way("state", {"N": 200, "S": 260})]
    (message,) = said(tc.Analysis(sources, {"county": "category"}, lookups=[states]).fit("county"), "totals-differ")
    assert "state = S" in message and "has 260 events" in message and "has 200" in message


@pytest.mark.parametrize(("part", "warned"), [(300, False), (600, True)])
def test_a_part_may_have_less_than_the_whole_but_not_more(part, warned):
    sources = [one_way("region", {"a": 500, "b": 500}), one_way("age", {"0-9": part}, where={"region": "a"})]
    sources.append(one_way("sex", SEX, where={"age": ["0-9", "10-19"]}))
    assert bool(said(tc.Analysis(sources, AGE).fit("region + sex + age"), "totals-differ")) == warned


def test_a_file_for_each_year_is_compared_as_one_table():
    years = [source(pd.DataFrame({"sex": list("mf"), "n": 100}), str(y), where={"year": y}) for y in (2020, 2021)]
    fit = tc.Analysis([*years, one_way("region", {"a": 300, "b": 200})], {"year": "interval"}).fit("sex + region")
    assert "'2020' + '2021' has 400" in said(fit, "totals-differ")[0]


def test_a_table_with_less_than_several_gets_one_message_and_other_studies_none():
    sources = [one_way("sex", SEX), one_way("region", {"a": 600, "b": 400}), one_way("race", {"p": 500, "q": 400})]
    sources.append(one_way("class", {"x": 5, "y": 7}, study="survey"))
    (message,) = said(tc.Analysis(sources).fit("study + sex + region + race + class"), "totals-differ")
    assert all(name in message for name in ("by_sex", "by_region", "by_race"))


def random_tables(rng):
    """Two tables of one body of events, with their own bands, gaps and hidden counts; and each row's cells."""
    cells = pd.DataFrame(itertools.product(range(5), "mf", "abc"), columns=["decade", "sex", "region"])
    events, tables = rng.poisson(rng.choice([3, 12]), len(cells)), []
    for _ in range(2):
        cuts = np.array([0, *np.flatnonzero(rng.random(4) < 0.6) + 1, 5])
        band = np.searchsorted(cuts, cells["decade"], side="right")
        labelled = cells.assign(age=[f"{10 * cuts[b - 1]}-{10 * cuts[b] - 1}" for b in band])
        by = ["age", *(name for name in ("sex", "region") if rng.random() < 0.6)]
        rows = labelled.groupby(by).ngroup().to_numpy()
        member = 1.0 * (rows == np.arange(rows.max() + 1)[:, None])
        table = labelled[by].iloc[member.argmax(axis=1)].assign(n=member @ events)
        kept = np.ones(len(table), bool)
        kept[rng.integers(len(table))] = len(table) < 3 or rng.random() < 0.7
        tables.append((table[kept].reset_index(drop=True), member[kept]))
    return tables


@pytest.mark.parametrize("seed", range(40))
def test_tables_are_said_to_differ_only_if_no_cells_give_both(seed):
    rng = np.random.default_rng(seed)
    (one, ours), (other, theirs) = random_tables(rng)
    one.loc[rng.integers(len(one)), "n"] += seed % 2 * 40
    printed = np.concatenate([one["n"], other["n"]])
    hidden = (printed >= 1) & (printed <= 5)
    rows = optimize.LinearConstraint(
        np.vstack([ours, theirs]), np.where(hidden, 1, printed), np.where(hidden, 5, printed)
    )
    possible = optimize.milp(np.zeros(30), constraints=rows).success
    sources = [
        source(
            t.assign(n=t["n"].astype(int).astype(str).mask(t["n"].between(1, 5), "Suppressed")), name, suppressed=[1, 5]
        )
        for t, name in ((one, "one"), (other, "other"))
    ]
    dimensions = {"age": "interval", "sex": list("mf"), "region": list("abc")}
    found = tc.Analysis(sources, dimensions).check("1").model.layout.contradictions
    assert not (found and possible)
    if ours.sum() == theirs.sum() == 30:
        assert bool(found) != possible


def test_an_undercount_gives_shares_within_each_sum_that_a_whole_table_gives():
    whole = two_way(["region", "sex"], [("a", "m", 300), ("a", "f", 200), ("b", "m", 100), ("b", "f", 100)])
    races = two_way(
        ["region", "race"], [("a", "p", 300), ("a", "q", 100), ("b", "p", 25), ("b", "q", 75)], undercount=True
    )
    fit = tc.Analysis([whole, races]).fit("region * (sex + race)")
    assert counts(fit, ["region", "race"]) == pytest.approx([375, 125, 50, 150])
    assert counts(fit, ["region", "sex"]) == pytest.approx([300, 200, 100, 100])
    shown = fit.model.layout.sources[1]
    assert shown.coverage.share == pytest.approx(np.array([0.8, 0.8, 0.5, 0.5])[shown.order])
    assert not said(fit, "totals-differ")


def test_an_undercount_has_the_error_of_the_events_that_it_shows():
    fit = tc.Analysis([one_way("sex", SEX), one_way("race", {"p": 300, "q": 200}, undercount=True)]).fit("sex + race")
    assert fit.bse["race[q]"] == pytest.approx(np.sqrt(1 / 300 + 1 / 200))
    assert fit.bse["sex[f]"] == pytest.approx(np.sqrt(1 / 520 + 1 / 480))
    total = fit.predict(measure="count")
    assert total["se"].item() == pytest.approx(np.sqrt(1000) * (1 + 0.5**0.5) / 1.5)  # the share is taken as known


def test_an_undercount_alone_gives_no_level_and_cannot_exceed_the_whole():
    alone = tc.Analysis([one_way("race", {"p": 300, "q": 100}, undercount=True)]).fit("race")
    assert np.isnan(counts(alone, "race")).all() and alone.params["race[q]"] == pytest.approx(np.log(1 / 3))
    more = [one_way("sex", SEX), one_way("race", {"p": 900, "q": 300}, undercount=True)]
    assert said(tc.Analysis(more).fit("sex + race"), "totals-differ")


def test_a_stacked_file_lists_the_margins_that_undercount():
    rows = [("Sex", "m", 520), ("Sex", "f", 480), ("Race", "p", 600), ("Race", "q", 200)]
    table = pd.DataFrame(rows, columns=["group", "level", "n"])
    fit = tc.Analysis([tc.Source(table, "n", stacked=["group", "level"], undercount=["Race"])]).fit("sex + race")
    assert counts(fit, "race") == pytest.approx([750, 250]) and counts(fit, "sex") == pytest.approx([520, 480])
    assert said(tc.Analysis([tc.Source(table, "n", stacked=["group", "level"])]).fit("sex + race"), "totals-differ")


UNSEXED, REGIONS = {"m": 450, "f": 450, "Unknown": 100}, {"a": 400, "b": 600}


def test_events_of_unknown_level_leave_the_other_table_as_it_is():
    fit = tc.Analysis([one_way("sex", UNSEXED), one_way("region", REGIONS)]).fit("sex + region")
    assert counts(fit, "region") == pytest.approx([400, 600]) and counts(fit, "sex") == pytest.approx([500, 500])
    assert not fit.warnings and scaled_totals(fit.model.layout) == pytest.approx([1000, 1000])


def test_unknown_levels_in_every_table_still_count():
    sources = [one_way("sex", UNSEXED), one_way("region", {"a": 200, "b": 600, "Not stated": 200})]
    fit = tc.Analysis(sources).fit("sex + region")
    assert counts(fit, "region") == pytest.approx([250, 750]) and counts(fit, "sex") == pytest.approx([500, 500])


def test_unknown_events_stay_in_the_level_that_is_known():
    rows = [("a", "m", 90), ("a", "f", 30), ("a", "Unknown", 80), ("b", "m", 100), ("b", "f", 100)]
    fit = tc.Analysis([two_way(["region", "sex"], rows), one_way("race", {"p": 300, "q": 100})]).fit(
        "region * sex + race"
    )
    assert counts(fit, ["region", "sex"]) == pytest.approx([150, 50, 100, 100])
    assert counts(fit, "race") == pytest.approx([300, 100])


def test_unknown_events_may_be_in_a_row_that_shows_none():
    rows = [("a", "m", 10), ("b", "m", 0), ("Unknown", "m", 5), ("a", "f", 10), ("b", "f", 10)]
    whole = [("a", "m", 10), ("b", "m", 5), ("a", "f", 10), ("b", "f", 10)]
    sources = [two_way(["region", "sex"], rows), source(pd.DataFrame(whole, columns=["region", "sex", "n"]), "whole")]
    fit = tc.Analysis(sources).fit("region * sex")
    assert counts(fit, ["region", "sex"]) == pytest.approx([10, 10, 5, 10]) and not said(fit, "totals-differ")


def test_a_rounded_unknown_count_takes_the_value_that_an_exact_table_suggests():
    sexes = one_way("sex", {"m": 20, "f": 20, "Unknown": 0}, rounded=10)  # 15 to 24 each, and 0 to 4
    fit = tc.Analysis([sexes, one_way("region", {"a": 21, "b": 21})]).fit("sex + region")
    assert fit.model.layout.sources[0].coverage.share == pytest.approx([2 * 19.5 / 42] * 2)


@pytest.mark.parametrize("size", ["exposure", "trials"])
def test_unknown_events_without_people_raise_the_rates(size):
    sexes = pd.DataFrame({"sex": list(UNSEXED), "n": list(UNSEXED.values()), "people": [4000, 6000, None]})
    regions = pd.DataFrame({"region": list(REGIONS), "n": list(REGIONS.values()), "people": 5000})
    fit = tc.Analysis([source(sexes, "s", **{size: "people"}), source(regions, "r", **{size: "people"})]).fit(
        "sex + region"
    )
    assert counts(fit, "sex") == pytest.approx([500, 500]) and counts(fit, "region") == pytest.approx([400, 600])


def test_one_table_or_an_explicit_omit_leaves_unknown_events_out():
    alone = tc.Analysis([one_way("sex", UNSEXED)]).fit("sex")
    assert counts(alone, "sex") == pytest.approx([450, 450]) and "10%" in said(alone, "events-left-out")[0]
    assert not needs_format_2(alone.model.layout.inputs)
    omitted = tc.Analysis([one_way("sex", UNSEXED, unknown="omit"), one_way("region", REGIONS)]).fit("sex + region")
    assert [warning.code for warning in omitted.warnings] == ["totals-differ"]


def test_a_rounded_count_stands_for_its_interval():
    printed = np.array([0, 0, 5, 10, 5])
    fit = tc.Analysis(
        [one_way("region", dict(zip("abcde", printed, strict=True)), rounded=5)], {"region": "category"}
    ).fit("1")

    def loss(mean):
        return -np.log(stats.poisson.cdf(printed + 2, mean) - stats.poisson.cdf(printed - 3, mean)).sum()

    best = optimize.minimize_scalar(loss, bounds=(1, 10), options={"xatol": 1e-8})
    assert counts(fit, "region")[0] == pytest.approx(best.x) and fit.log_likelihood == pytest.approx(-best.fun)


def test_rounding_explains_a_difference_and_must_fit_the_counts():
    tables = ("sex", {"m": 20, "f": 20}), ("region", {"a": 10, "b": 10, "c": 10})
    assert said(tc.Analysis([one_way(*table) for table in tables]).fit("sex + region"), "totals-differ")
    assert not said(tc.Analysis([one_way(*table, rounded=10) for table in tables]).fit("sex + region"), "totals-differ")
    with pytest.raises(InputError, match="row .*12 is not a multiple of 5"):
        tc.Analysis([one_way("sex", {"m": 10, "f": 12}, rounded=5)]).fit("sex")


def rounded_counties(mean):
    table = pd.DataFrame(itertools.product("mf", [f"c{i}" for i in range(200)]), columns=["sex", "county"])
    events = np.random.default_rng(0).poisson(mean, len(table))
    return source(table.assign(n=(events + 2) // 5 * 5), "counties", rounded=5), events.reshape(2, -1).sum(axis=1)


def test_the_errors_of_many_rounded_counts_cancel_unless_they_are_small():
    table, truth = rounded_counties(30)
    fit = tc.Analysis([table]).fit("sex")
    found = fit.predict(by="sex")
    assert found["estimate"].to_numpy() == pytest.approx(truth, abs=3 * np.sqrt(200 * 2))
    assert found["se"].to_numpy() == pytest.approx(np.sqrt(truth + 200 * 2), rel=0.1) and not fit.warnings
    assert "far too low" in said(tc.Analysis([rounded_counties(1)[0]]).fit("sex"), "coarse-rounding")[0]
    assert said(tc.Analysis([one_way("sex", {"m": 2000, "f": 3000}, rounded=1000)]).fit("1"), "coarse-rounding")


@pytest.mark.parametrize(
    "sources",
    [
        [one_way("sex", UNSEXED), one_way("region", REGIONS)],
        [one_way("sex", {"m": 300, "f": 200}, undercount=True), one_way("region", REGIONS)],
        [rounded_counties(30)[0]],
    ],
    ids=["unknown", "undercount", "rounded"],
)
def test_a_saved_fit_keeps_them(sources, tmp_path):
    fit = tc.Analysis(sources).fit("sex" + " + region" * (len(sources) > 1))
    fit.save(tmp_path / "fit.h5")
    loaded = tc.load(tmp_path / "fit.h5")
    pd.testing.assert_frame_equal(loaded.predict(by="sex"), fit.predict(by="sex"))
    assert loaded.model.layout.notes == fit.model.layout.notes and needs_format_2(loaded.model.layout.inputs)
    assert loaded.log_likelihood == pytest.approx(fit.log_likelihood, rel=1e-12)
