import io
import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tablecombine as tc
from tablecombine.api.examples import example_folder
from tablecombine.cli.main import main
from tablecombine.lifetables import spread
from tablecombine.lifetables.standards import standard_weights

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "mortality.json").read_text())
CLOSED = pd.read_csv(REFERENCE / "mortality.csv").query("study == 'a'")[["sex", "age", "deaths", "years"]]
OPEN = CLOSED.assign(age=CLOSED.age.astype(str).replace("69", "69+"))
BANDS = ["60-64", "65-69", "70-79", "80+"]
LIMITS = [f"{name}_{end}" for name in ("ex", "qx", "lx") for end in ("lower", "upper")]


def fitted(rows, formula="sex + age", size="exposure", dimensions=None, **settings):
    source = tc.Source(rows, "deaths", **{size: "years"})
    return tc.Analysis([source], dimensions or {"age": "interval"}, **settings).fit(formula)


def saturated(ages, deaths, years=1000, size="exposure"):
    return fitted(pd.DataFrame({"age": ages, "deaths": deaths, "years": years}), "age", size)


def with_totals(rows, formula="sex * age + status * (sex + age)", **columns):
    columns = columns or {"alive": rows.years - rows.deaths, "dead": rows.deaths}
    count = {"status": {name: name for name in columns}}
    source = tc.Source(rows[["sex", "age"]].assign(**columns), count, outcome=["status"])
    return tc.Analysis([source], {"age": "interval"}).fit(formula)


def said(frame, words):
    return any(words in note for note in frame.attrs["notes"])


@pytest.fixture(scope="module")
def fit():
    return fitted(OPEN)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("open", lambda: fitted(OPEN)),
        ("temporary", lambda: fitted(CLOSED)),
        ("dispersed", lambda: fitted(OPEN, dispersion="estimate")),
        ("probabilities", lambda: fitted(OPEN, size="trials")),
        ("probabilities", lambda: with_totals(OPEN, "status * (sex + age)")),
    ],
)
def test_against_r(name, make, both_paths):
    fit, want = make(), R[name]
    table = fit.life_table(sex="female")
    assert_allclose(table.ex, want["ex"]["value"], rtol=1e-7)
    assert_allclose(table.ex_se, want["ex"]["se"], rtol=1e-5)
    assert_allclose(table[["lx_lower", "lx_upper"]][1:].T, want["lx"], rtol=1e-6)
    assert_allclose(table[["qx_lower", "qx_upper"]][:-1].T, want["qx"], rtol=1e-6)
    gap = fit.life_expectancy_difference("sex", at=62).iloc[0]
    assert (gap.sex, gap.reference, gap.age) == ("female", "male", "62")
    assert_allclose([gap.difference, gap.se], [want["gap"]["value"], want["gap"]["se"]], rtol=1e-5)
    rate = fit.standardised_rate(dict(zip(table.age, range(10, 0, -1), strict=True)), sex="female").iloc[0]
    assert_allclose([rate.estimate, rate.se], list(want["standardised"].values()), rtol=1e-5)


@pytest.mark.parametrize("method", ["constant", "uniform"])
def test_published_life_tables(method):
    published = pd.read_csv(REFERENCE / "uk_female_life_tables.csv", comment="#")
    rows = published[["year", "age"]].assign(deaths=(published.mx * 1e5).round(), years=1e5, sex="female")
    table = fitted(rows, "year * age", dimensions={"sex": "category", "age": "interval"}).life_table(
        "year", method=method
    )
    assert np.abs(table.ex - published.ex).max() < 0.01
    assert table.ax[table.age == "0"].round(2).tolist() == [0.31, 0.14]


def test_published_standardised_rates():
    """United States death rates per 100,000 and their age-adjusted totals, from the National Center for Health
    Statistics."""
    ages = ["0", "1-4", *(f"{x}-{x + 9}" for x in range(5, 85, 10)), "85+"]
    for rates, adjusted in (
        ([553.0, 23.3, 13.4, 69.7, 128.8, 199.2, 392.4, 883.3, 1764.6, 4308.3, 13228.6], 715.2),
        ([524.3, 22.7, 13.7, 84.2, 159.5, 248.0, 473.5, 1038.9, 2072.3, 4997.0, 15210.9], 835.4),
    ):
        frame = saturated(ages, np.round(np.array(rates) * 10), 1e6).standardised_rate("us2000")
        assert round(frame.estimate[0] * 1e5, 1) == adjusted
        assert said(frame, "joined")


@pytest.mark.parametrize(("name", "total"), [("esp2013", 100_000), ("us2000", 1_000_000), ("who2000", 100_035)])
def test_standards_sum_to_their_published_totals(name, total):
    limits, weights = standard_weights(name)
    assert (len(limits), weights.sum()) == (len(weights), total)


@pytest.mark.parametrize("seed", range(12))
def test_columns_agree_with_each_other(seed):
    random = np.random.default_rng(seed)
    cuts = np.cumsum([0, 1, *random.integers(1, 8, 6)])
    ages = [f"[{low},{high})" for low, high in zip(cuts, cuts[1:], strict=False)] + [f"{cuts[-1]}+"] * (seed % 2)
    size, period = [("exposure", None), ("trials", "annual"), ("trials", "band")][seed % 3]
    fit = saturated(ages, random.integers(1, 200, len(ages)), size=size)
    table = fit.life_table(method="uniform" if seed > 5 else "constant", probabilities=period, radix=1)
    assert_allclose(table.lx[1:], (table.lx - table.dx)[:-1])
    assert_allclose(table.Tx, table.Lx[::-1].cumsum()[::-1])
    assert_allclose(table.mx, table.dx / table.Lx)
    assert_allclose(table.Lx, table.n.fillna(0) * (table.lx - table.dx) + table.ax * table.dx)
    for name in ("ex", "qx", "lx"):
        assert ((table[f"{name}_lower"] <= table[name]) & (table[name] <= table[f"{name}_upper"])).all()


def test_a_constant_rate_gives_its_reciprocal_and_the_rate_s_own_limits():
    fit = fitted(pd.DataFrame({"age": BANDS, "deaths": 20, "years": 1000}), "1")
    table, rate = fit.life_table(level=0.9), fit.predict(level=0.9).iloc[0]
    assert_allclose(table[["ex", "ex_lower", "ex_upper"]], [[50, 1 / rate.upper, 1 / rate.lower]] * 4, rtol=1e-7)


def test_temporary_life_expectancy_is_said_and_bounded():
    table = saturated(BANDS[:2], [1, 1]).life_table()
    assert table.ex[0] == pytest.approx(-np.expm1(-0.01) / 0.001)
    assert said(table, "temporary") and (table.to_age == 70).all() and table.ex_upper[0] < 10
    cut = saturated(BANDS, [1, 1, 5, 90])
    assert_allclose(cut.life_table(age="60-69").ex, table.ex)
    assert "to_age" not in cut.life_table()


def test_probabilities_in_bands_need_their_period():
    fit = saturated(BANDS, [10, 20, 40, 100], size="trials")
    with pytest.raises(tc.InputError, match="60-64 is not one year wide"):
        fit.life_table()
    annual, whole = (fit.life_table(probabilities=period) for period in ("annual", "band"))
    assert_allclose(annual.qx, [1 - 0.99**5, 1 - 0.98**5, 1 - 0.96**10, 1])
    assert annual.ex[3] == pytest.approx(-1 / np.log(0.9))
    assert_allclose(whole.qx, [0.01, 0.02, 0.04])
    assert said(whole, "80+ is left out") and (whole.to_age == 80).all()


def test_infant_rules():
    fit = saturated(["0", "1-4", "5+"], [50, 5, 20])
    assert fit.life_table().ax[0] == pytest.approx((0.02832 + 0.04667 + (3.26021 + 3.88089) * 0.05) / 2)
    assert fit.life_table(infant_ax=0.1).qx[0] == pytest.approx(0.05 / 1.045)
    assert fit.life_table(infant_ax=None).qx[0] == pytest.approx(1 - np.exp(-0.05))
    again = saturated(["0", "1+"], [round(fit.life_table().qx[0] * 1e9), 1000], 1e9, "trials").life_table()
    assert again.mx[0] == pytest.approx(0.05)
    assert said(saturated(["0-4", "5+"], [50, 20]).life_table(), "infant deaths")


def test_the_infant_rule_follows_sex():
    rows = pd.DataFrame({"sex": ["M", "M", "F", "F"], "age": ["0", "1+"] * 2, "deaths": 100, "years": 1000})
    fit = fitted(rows)
    assert_allclose(fit.life_table("sex").ax[::2], [0.29915, 0.31411])
    assert_allclose([fit.life_table(sex="F").ax[0], fit.life_table().ax[0]], [0.31411, 0.30663])


def test_a_population_that_was_split_evenly_is_said():
    people = tc.Population(OPEN.groupby("age", as_index=False)["years"].sum(), "years")
    fit = tc.Analysis([tc.Source(OPEN.drop(columns="years"), "deaths")], populations=[people]).fit("sex + age")
    assert said(fit.life_table(sex="male"), "population by sex") and not fit.life_table().attrs["notes"]


def test_which_level_is_death():
    want = fitted(OPEN, size="trials").life_table("sex")
    assert said(with_totals(OPEN, "status * (sex + age)").life_table(status="dead"), "status = dead")
    fit = with_totals(OPEN, "status * (sex + age)", no=OPEN.years - OPEN.deaths, yes=OPEN.deaths)
    with pytest.raises(tc.InputError, match="which level of status is death"):
        fit.life_table()
    assert_allclose(fit.life_table("sex", death="yes").ex, want.ex, rtol=1e-7)
    for wrong in ({"by": "status"}, {"status": "no"}):
        with pytest.raises(tc.InputError, match="is the outcome"):
            fit.life_table(death="yes", **wrong)


def test_several_causes_of_death_add_up():
    heart = OPEN.deaths // 3
    fit = with_totals(OPEN, "status:sex:age", alive=OPEN.years - OPEN.deaths, heart=heart, other=OPEN.deaths - heart)
    want = fitted(OPEN, "sex * age", "trials").life_table("sex")
    columns = ["ex", "ex_se", *LIMITS]
    assert_allclose(fit.life_table("sex", death=["heart", "other"])[columns], want[columns], rtol=1e-6)


def test_an_unknown_rate_empties_just_what_rests_on_it():
    fit = fitted(OPEN[(OPEN.sex == "male") | (OPEN.age != "64")], "sex * age")
    table = fit.life_table(sex="female")
    assert table.ex.isna().tolist() == table.ex_lower.isna().tolist() == [True] * 5 + [False] * 5
    assert table.lx.isna().tolist() == table.lx_upper.isna().tolist() == [False] * 5 + [True] * 5
    assert table.estimable.tolist() == table.ex.notna().tolist() and table.qx.isna().sum() == 1
    assert said(table, "do not determine mortality at age 64")
    assert_allclose(table.ex_se[5:], fitted(OPEN, "sex * age").life_table(sex="female").ex_se[5:], rtol=1e-6)
    gaps = [fit.life_expectancy_difference("sex", at=age).iloc[0] for age in (64, 65)]
    assert [(gap.estimable, np.isnan(gap.difference), np.isnan(gap.se)) for gap in gaps] == [(0, 1, 1), (1, 0, 0)]
    assert fit.standardised_rate({"64": 1, "65+": 1}, "sex").estimable.tolist() == [True, False]
    assert fit.standardised_rate({"65+": 1}, "sex").estimable.all()
    assert said(fit.standardised_rate({"60-64": 1}, "sex"), "age 64 has no exposure")


def test_rates_at_the_boundary():
    table, later = saturated(BANDS, [0, 20, 40, 100]).life_table(), saturated(BANDS[1:], [20, 40, 100]).life_table()
    assert (table.mx[0], table.qx[0], table.ax[0]) == (0, 0, 2.5)
    assert_allclose(table.qx_upper[0], -np.expm1(-5 * 1.92073 / 1000), rtol=1e-5)
    assert_allclose([table.ex[0], table.ex_se[0]], [later.ex[0] + 5, later.ex_se[0]], rtol=1e-6)
    assert said(table, "estimated as zero at age 60-64")
    immortal = saturated(BANDS, [10, 20, 40, 0]).life_table()
    assert immortal.ex.isna().all() and not immortal.estimable.any() and said(immortal, "no finite estimate")
    extinct = saturated([98, 99, 100], [500, 1000, 300], size="trials").life_table(method="uniform")
    assert_allclose(extinct[["lx", "ex"]], [[1e5, 1], [5e4, 0.5], [0, 0.85]])
    assert said(extinct, "Everybody dies at age 99")


def test_nothing_shown_depends_on_a_masked_count():
    def shown(hidden):
        fit = saturated(BANDS, [30, hidden, 40, 100])
        return fit.life_table(mask_below=10), fit.standardised_rate("esp2013", mask_below=10)

    for hidden in (0, 7):
        for one, other in zip(shown(3), shown(hidden), strict=True):
            pd.testing.assert_frame_equal(one, other, rtol=1e-6)
            assert one.attrs == other.attrs
    table, rate = shown(3)
    assert table.masked.tolist() == table.ex.isna().tolist() == [True, True, False, False]
    assert rate.masked[0] and table.qx.notna().sum() == 3


def test_studies_that_differ_are_kept_apart():
    sources = [
        tc.Source(rows, "deaths", exposure="years", study=name)
        for name, rows in (("a", OPEN), ("b", OPEN.assign(deaths=OPEN.deaths * 2)))
    ]
    analysis = tc.Analysis(sources, {"age": "interval"})
    assert "study" not in analysis.fit("sex + age").life_table("sex")
    fit = analysis.fit("study * (sex + age)")
    first = fit.life_table(sex="male").query("age == '60'")
    assert first.study.tolist() == ["a", "b"]
    gap = fit.life_expectancy_difference("study", "sex").iloc[0]
    assert_allclose([gap.difference, gap.se], [np.diff(first.ex)[0], np.hypot(*first.ex_se)], rtol=1e-6)
    assert fit.life_expectancy_difference("sex").study.tolist() == ["a", "b"]
    assert fit.standardised_rate("esp2013").study.tolist() == ["a", "b"]


def test_age_is_found_or_stated(fit):
    want = fit.life_table().ex
    assert_allclose(fitted(OPEN[::-1], dimensions={"age": "category"}).life_table().ex, want)
    rows = OPEN.rename(columns={"age": "alder"}).assign(year=2020)
    table = fitted(rows, "sex + alder", dimensions={"alder": "interval", "year": "interval"}).life_table()
    assert said(table, "'alder'")
    both = fitted(rows.assign(year=3), "sex + alder", dimensions={"alder": "interval", "year": "interval"})
    with pytest.raises(tc.InputError, match="which dimension is age"):
        both.life_table()
    assert_allclose(both.life_table(age_dimension="alder").ex, want)


def test_finer_ages_mix_by_their_own_exposure_within_a_standard_s_band():
    men = CLOSED[CLOSED.sex == "male"]
    bands = men.groupby(men.age // 5)[["deaths", "years"]].sum()
    frame = fitted(men, "age").standardised_rate("esp2013")
    shares = np.array([6000, 5500]) / 11500
    assert frame.estimate[0] == pytest.approx(shares @ (bands.deaths / bands.years))
    assert frame.se[0] == pytest.approx(np.sqrt(shares**2 @ (bands.deaths / bands.years**2)))
    assert said(frame, "Only ages 60-69")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.life_table(age=["60", "62"]), "gap at 61"),
        (lambda fit: saturated(["60-64", "70+"], [5, 9]).life_table(), "gap at 65-69"),
        (lambda fit: tc.Analysis([tc.Source(OPEN.drop(columns="years"), "deaths")]).fit("age").life_table(), "bare"),
        (lambda fit: fit.life_table(sx="male"), "Did you mean 'sex'"),
        (lambda fit: fit.life_table(where={"sex": "male"}, sex="male"), "twice"),
        (lambda fit: fit.life_table(method="linear"), "not a method"),
        (lambda fit: fit.life_table(probabilities="annual"), "gives rates"),
        (lambda fit: fit.life_table(death="dead"), "no source has one"),
        (lambda fit: fit.life_table(infant_ax=2), "infant_ax"),
        (lambda fit: fit.life_table(radix=0), "radix"),
        (lambda fit: fit.life_table(mask_below=float("nan")), "mask_below"),
        (lambda fit: fit.life_table(age_dimension="sex"), "not a band"),
        (lambda fit: fit.life_expectancy_difference("age"), "is the age"),
        (lambda fit: fit.life_expectancy_difference("sex", at=59), "no band starts"),
        (lambda fit: fit.life_expectancy_difference("sex", reference="mal"), "Did you mean 'male'"),
        (lambda fit: fit.life_expectancy_difference("sex", sex="male"), "nothing to compare"),
        (lambda fit: fit.standardised_rate("esp"), "neither a file"),
        (lambda fit: fit.standardised_rate({"0-9": 1}), "outside"),
        (lambda fit: fit.standardised_rate({"60-64": 1, "66+": 1}), "does not start"),
        (lambda fit: fit.standardised_rate({"60-64": -1, "65+": 1}), "negative"),
        (lambda fit: fit.standardised_rate({"60-64": 0}), "zero"),
        (lambda fit: fit.standardised_rate({"60-74": 1}), "cut the fit's band 69"),
        (lambda fit: fit.standardised_rate("us2000", age="62+"), "cut the standard's band 60-64"),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(tc.InputError, match=message):
        call(fit)


def test_the_bundled_study_is_its_generator_s_and_covers_its_truth(monkeypatch):
    folder = example_folder("regional-mortality")
    script = runpy.run_path(str(folder / "generate.py"))
    truth = script["cells"](np.random.default_rng(script["SEED"]))
    for name, table in script["tables"](truth).items():
        assert table.to_csv(index=False, lineterminator="\n") == (folder / f"synthetic_{name}.csv").read_text()
    fit = tc.example("regional-mortality").fit("sex * age + district")
    table = fit.life_table("region")
    birth, true = table[table.age == "0"].set_index("region"), script["life_expectancies"](truth)
    assert ((birth.ex_lower < true) & (true < birth.ex_upper)).all()
    monkeypatch.setattr(spread, "_SLOPES_AT_ONCE", 60)
    pd.testing.assert_frame_equal(fit.life_table("region"), table)


def test_command(fit, tmp_path, capsys):
    path, weights = str(tmp_path / "fit.h5"), tmp_path / "weights.csv"
    fit.save(path)
    weights.write_text("age,weight\n60-64,3\n65+,1\n")

    def run(*flags):
        assert main(["lifetable", path, *flags]) == 0
        captured = capsys.readouterr()
        return pd.read_csv(io.StringIO(captured.out)), captured.err

    table, notes = run("--by", "sex", "--where", "age=60-64")
    assert_allclose(table.ex, fit.life_table("sex", age="60-64").ex)
    assert "temporary" in notes
    gap, _ = run("--difference", "sex", "--reference", "female", "--at", "62")
    assert gap.difference[0] == pytest.approx(-R["open"]["gap"]["value"])
    rate, _ = run("--standard", str(weights))
    assert rate.estimate[0] == pytest.approx(fit.standardised_rate({"60-64": 3, "65+": 1}).estimate[0])
    assert main(["lifetable", path, "-o", str(tmp_path / "table.parquet"), "--infant-ax", "none"]) == 0
    assert_allclose(pd.read_parquet(tmp_path / "table.parquet").ex, fit.life_table().ex)
    for flags in (["--at", "62,x"], ["--standard", "esp2013", "--radix", "1"], ["-o", path], ["--infant-ax", "x"]):
        assert main(["lifetable", path, *flags]) == 2
