"""Causes of death: margins, multiple decrements, deletion and Arriaga's decomposition."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tablecombine as tc
from tablecombine.cli.main import main
from tablecombine.lifetables import spread

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "causes.json").read_text())
ROWS = pd.read_csv(REFERENCE / "causes.csv")
DIMENSIONS = {"age": "interval", "cause": {"type": "category", "divides": "events"}}
FORMULA = "age * cause + place * cause + place * age"


def fitted(rows=ROWS, formula=FORMULA, size="exposure", **settings):
    return tc.Analysis([tc.Source(rows, "deaths", **{size: "years"})], DIMENSIONS, **settings).fit(formula)


def agrees(frame, columns, want):
    assert_allclose(frame[columns[0]], want["value"], rtol=1e-6)
    assert_allclose(frame[columns[1]], want["se"], rtol=1e-5)


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize("kind", ["rates", "probabilities"])
def test_tables_against_r(kind):
    fit, want = fitted(size="exposure" if kind == "rates" else "trials"), R[kind]
    options = {"place": "south"} | ({} if kind == "rates" else {"probabilities": "annual"})
    agrees(fit.predict("age", {"place": "south"}), ["estimate", "se"], want["all"])
    whole = fit.life_table(**options)
    agrees(whole, ["ex", "ex_se"], want["ex"])
    deleted = fit.life_table(without={"cause": "heart"}, **options)
    agrees(deleted, ["ex", "ex_se"], want["deleted"])
    agrees(deleted, ["gain", "gain_se"], want["gain"])
    table = fit.life_table("cause", **options)
    agrees(table, ["lifetime_risk", "lifetime_risk_se"], want["risk"])
    q, se = np.array(list(want["qx"].values()))
    assert_allclose(table.qx, q, rtol=1e-6)
    assert_allclose(table.qx_upper, 1 / (1 + (1 - q) / q * np.exp(-1.959964 * se / q / (1 - q))), rtol=1e-5)
    assert_allclose(table.groupby("age", sort=False)[["mx", "qx", "dx"]].sum(), whole[["mx", "qx", "dx"]])
    assert_allclose(table.ex, np.tile(whole.ex, 3))


@pytest.mark.parametrize("parts", ["age,cause", "age", "cause"])
def test_decomposition_against_r(fit, parts):
    frame = fit.life_expectancy_difference("place", decompose=parts)
    agrees(frame, ["contribution", "se"], R["arriaga"][parts])
    assert list(frame)[: 3 + parts.count(",")] == ["place", "reference", *parts.split(",")]


@pytest.mark.parametrize("options", [{}, {"method": "uniform", "at": 1}, {"without": {"cause": "other"}}])
def test_contributions_add_up_even_where_causes_cancel_and_infant_rules_differ(options, monkeypatch):
    index = pd.MultiIndex.from_product(
        [["x", "y"], ["male", "female"], ["0", "1-4", "5-9", "10+"], ["heart", "cancer", "other"]],
        names=["place", "sex", "age", "cause"],
    )
    rows = index.to_frame(index=False).assign(years=4000, deaths=np.random.default_rng(0).integers(20, 90, len(index)))
    rows.loc[[0, 1, 2, 12, 13, 14], "deaths"] = [30, 60, 40, 60, 30, 40]
    fit = fitted(rows, "place * sex * age * cause")
    gaps = fit.life_expectancy_difference("sex", "place", **options)
    parts = fit.life_expectancy_difference("sex", "place", decompose=["age", "cause"], **options)
    assert_allclose(parts.groupby("place").contribution.sum(), gaps.difference, rtol=1e-7)
    assert parts.se.between(1e-3, 5).all()
    if not options:
        assert parts.contribution[0] < -0.1 and parts.contribution[0] == pytest.approx(-parts.contribution[1], abs=1e-3)
    monkeypatch.setattr(spread, "_SLOPES_AT_ONCE", 1)
    again = fit.life_expectancy_difference("sex", "place", decompose=["age", "cause"], **options)
    pd.testing.assert_frame_equal(again, parts)


def test_studies_are_decomposed_as_groups_are():
    sources = [tc.Source(own, "deaths", exposure="years", name=name, study=name) for name, own in ROWS.groupby("place")]
    fit = tc.Analysis(sources, DIMENSIONS).fit(FORMULA.replace("place", "study"))
    agrees(fit.life_expectancy_difference("study", decompose="cause"), ["contribution", "se"], R["arriaga"]["cause"])


def test_every_result_is_that_of_the_summed_table():
    fit = fitted(formula="place * age * cause")
    summed = ROWS.groupby(["place", "age"], as_index=False).agg({"deaths": "sum", "years": "first"})
    plain = tc.Analysis([tc.Source(summed, "deaths", exposure="years")], {"age": "interval"}).fit("place * age")
    for result in (
        lambda own: own.predict(),
        lambda own: own.predict("place", mask_below=1),
        lambda own: own.predict("age", measure="count"),
        lambda own: own.ratio({"place": "south"}, {"place": "north"}),
        lambda own: own.standardised_rate("esp2013", "place"),
        lambda own: own.life_table("place"),
    ):
        pd.testing.assert_frame_equal(result(fit), result(plain), rtol=1e-6)
    by_cause = fit.standardised_rate("esp2013", "cause").estimate
    assert by_cause.sum() == pytest.approx(plain.standardised_rate("esp2013").estimate[0])
    deaths = ROWS.groupby("cause").deaths.sum()
    two = fit.ratio({"cause": ["heart", "cancer"]}, {"cause": "other"}).estimate[0]
    assert two == pytest.approx((deaths.heart + deaths.cancer) / deaths.other)


def test_a_cause_in_where_is_its_part_of_the_whole_table(fit):
    table = fit.life_table("cause", place="south")
    two = fit.life_table(place="south", cause=["heart", "cancer"])
    assert_allclose(two.ex, table.ex[:5])
    assert_allclose(two.lifetime_risk, table.lifetime_risk[:5].to_numpy() + table.lifetime_risk[5:10].to_numpy())
    left = fit.life_table(["cause", "place"], at=0, without={"cause": "heart"})
    assert left.cause.tolist() == ["cancer"] * 2 + ["other"] * 2
    assert_allclose(left.groupby("place").lifetime_risk.sum(), 1)
    assert left.ex[1] == pytest.approx(R["rates"]["deleted"]["value"][0])


def test_groupings_of_causes():
    kinds = pd.DataFrame({"cause": ["heart", "cancer", "other"], "kind": ["disease", "disease", "rest"]})
    early = ROWS[["age", "cause"]].drop_duplicates()
    early["early"] = np.where((early.cause == "heart") & (early.age < "70"), "yes", "no")
    fit = fitted(formula="place * age * cause", lookups=[tc.Lookup(kinds), tc.Lookup(early)])
    grouped, listed = (
        fit.life_table(without={"kind": "disease"}),
        fit.life_table(without={"cause": ["heart", "cancer"]}),
    )
    pd.testing.assert_frame_equal(grouped, listed)
    rows = ROWS.merge(early)
    people = rows.drop_duplicates(["early", "place", "age"]).groupby("early").years.sum()
    assert_allclose(
        fit.predict("early").set_index("early").estimate[people.index], rows.groupby("early").deaths.sum() / people
    )
    with pytest.raises(tc.InputError, match="differently by age"):
        fit.life_table("early")


def test_all_causes_are_known_where_each_is_not():
    national = ROWS.groupby(["age", "cause"], as_index=False).deaths.sum()
    local = ROWS.groupby(["place", "age"], as_index=False).agg({"deaths": "sum", "years": "first"})
    sources = [
        tc.Source(national, "deaths", name="a", study="s"),
        tc.Source(local, "deaths", exposure="years", study="s"),
    ]
    table = tc.Analysis(sources, DIMENSIONS).fit("place * age * cause").life_table(["place", "cause"], at=0)
    assert table.ex.notna().all() and table.lifetime_risk.isna().all() and not table.estimable.any()


def test_a_cause_with_no_deaths_and_one_that_cannot_occur():
    north = (ROWS.place == "north") & (ROWS.cause == "heart")
    rows = ROWS.assign(deaths=ROWS.deaths * ~north)
    unseen = fitted(rows, "place * age * cause")
    row = unseen.life_table(place="north", cause="heart").iloc[-1]
    assert (row.lifetime_risk, row.lifetime_risk_lower) == (0, 0)
    assert row.lifetime_risk_upper == pytest.approx(1.92073 / rows.deaths[12:15].sum(), rel=1e-4)
    row = unseen.life_table(place="north", without={"cause": "heart"}).iloc[-1]
    assert (row.gain, row.gain_lower) == (0, 0)
    assert row.gain_upper == pytest.approx(row.ex * 1.92073 / rows.deaths[12:15].sum(), rel=1e-3)
    spared = fitted(rows.assign(years=rows.years * ~north), "age + cause + place")
    assert spared.predict(["place", "cause"]).loc[0, ["estimate", "lower", "upper"]].tolist() == [0, 0, 0]
    assert spared.life_table(["place", "cause"], at=0).lifetime_risk[:3].sum() == pytest.approx(1)
    assert spared.predict("place").estimate[0] == pytest.approx(rows.deaths[:15].sum() / ROWS.years[:15:3].sum())


def test_a_masked_cause_is_not_given_away(fit):
    table = fit.life_table(place="south", cause="heart", mask_below=7)
    hidden = (fit.predict("age", {"place": "south", "cause": "heart"}, measure="count").estimate < 7).to_numpy()
    assert hidden[0] and (table.dx.isna() == hidden).all() and table.masked[0] and np.isnan(table.lifetime_risk[0])
    deleted = fit.life_table(place="south", without={"cause": "heart"}, mask_below=7)
    assert deleted.gain.isna()[0] and deleted.gain.notna().iloc[-1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.life_table(without="heart"), "must map"),
        (lambda fit: fit.life_table(without={"place": "north"}), "divides the people"),
        (lambda fit: fit.life_table(without={"cause": "hart"}), "Did you mean 'heart'"),
        (lambda fit: fit.life_table(without={"cause": ["heart", "cancer", "other"]}), "nobody dies"),
        (lambda fit: fit.life_table(cause="heart", without={"cause": "heart"}), "also deleted"),
        (lambda fit: fit.life_expectancy_difference("cause"), "no life expectancy"),
        (lambda fit: fit.life_expectancy_difference("place", cause="heart"), "no life expectancy"),
        (lambda fit: fit.life_expectancy_difference("place", decompose="place"), "neither"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(tc.InputError, match=message):
        call(fit)


def test_command_on_a_saved_fit(fit, tmp_path, capsys):
    fit.save(path := str(tmp_path / "fit.h5"))

    def run(*flags):
        assert main(["lifetable", path, *flags]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    agrees(run("--where", "place=south", "--without", "cause=heart"), ["gain", "gain_se"], R["rates"]["gain"])
    agrees(run("--difference", "place", "--decompose", "cause"), ["contribution", "se"], R["arriaga"]["cause"])
    for flags in (
        ["--without", "heart"],
        ["--decompose", "age"],
        ["--standard", "esp2013", "--without", "cause=heart"],
    ):
        assert main(["lifetable", path, *flags]) == 2
