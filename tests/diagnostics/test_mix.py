"""The mix that a fit implies and a stated one, against sums over the explicit template."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import tablecombine as tc
from tablecombine.errors import InputError

LEVELS = {"drink": ["no", "yes"], "sex": ["m", "f"]}
EVERYONE = pd.DataFrame({"sex": ["m", "f"], "y": [300, 180], "n": 10_000})
ABSTAINERS = pd.DataFrame({"sex": ["m", "f"], "y": [40, 30], "n": 2_500})


def analysis(size="exposure", **options):
    sources = [
        tc.Source(EVERYONE, "y", name="everyone", study="everyone", **{size: "n"}),
        tc.Source(ABSTAINERS, "y", name="abstainers", study="abstainers", where={"drink": "no"}, **{size: "n"}),
    ]
    return tc.Analysis(sources, LEVELS, formula="drink + sex", **options)


def population(share):
    table = pd.DataFrame({"drink": ["no", "yes"] * 2, "sex": list("mmff"), "n": 1e4 * np.tile([1 - share, share], 2)})
    return [tc.Population(table, "n", study="everyone")]


@pytest.fixture(scope="module")
def paper():
    return tc.example("fellingham-tolley").fit()


def test_the_share_of_drinkers_in_the_paper(paper):
    matrices = tc.example("fellingham-tolley").matrices()
    cells, rows, W, Z = matrices.cells, matrices.rows, matrices.W, matrices.Z
    value = np.exp(matrices.X @ paper.coefficients["estimate"].to_numpy())
    drinkers, totals = value * (cells["alcohol"] == "yes").to_numpy(), Z @ rows["count"].to_numpy()
    found = paper.mix().query("level == 'yes'").set_index(["source", "among"])[["share", "lowest", "highest"]]
    assert "church" not in found.index
    for name in ("national", "cps1"):
        own = (rows["source"] == name).to_numpy()
        shares, inside = (Z @ W @ drinkers) / (Z @ W @ value), Z @ own > 0
        expected = np.average(shares[inside], weights=totals[inside]), shares[inside].min(), shares[inside].max()
        assert_allclose(found.loc[name, "at risk"], expected)
        scale = (Z.T @ (totals / (Z @ W @ value))) * own * (W @ (cells["status"] == "dead").to_numpy() > 0)
        assert_allclose(found.loc[(name, "status=dead"), "share"], scale @ W @ drinkers / (scale @ W @ value))


@pytest.mark.parametrize("share", [None, 0.7])
def test_rates_mix_lives_by_weight_and_events_by_rate(share):
    fit = analysis(populations=population(share) if share else []).fit()
    share, ratio = share or 0.5, np.exp(fit.coefficients["estimate"].iloc[1])
    found = fit.mix().query("level == 'yes'")
    assert list(found["source"]) == ["everyone"] * 2 and list(found["among"]) == ["at risk", "events"]
    assert_allclose(found["share"], [share, share * ratio / (share * ratio + 1 - share)])


def test_a_mix_that_the_tables_leave_open_has_no_number():
    fit = tc.Analysis([tc.Source(EVERYONE, "y", exposure="n")], LEVELS).fit("sex + drink")
    assert_allclose(fit.mix().query("level == 'yes'")["share"], [0.5, np.nan])


def test_nothing_is_mixed_in_a_glm():
    assert tc.Analysis([tc.Source(EVERYONE, "y", exposure="n")], LEVELS).fit("sex").mix().empty


@pytest.mark.parametrize("size", ["exposure", "trials"])
def test_a_stated_mix_is_a_population_in_those_proportions(size):
    found = analysis(size).fit().mix({"drink": {"yes": 0.7}})
    given = analysis(size, populations=population(0.7)).fit()
    assert_allclose(found[["stated_estimate", "stated_se"]], given.coefficients[["estimate", "se"]], rtol=1e-7)
    assert_allclose(found.attrs["stated_deviance"], given.deviance)
    assert found["change"].iloc[1] < -0.1


def test_a_stated_mix_in_the_paper_maximises_the_mixed_binomial(paper):
    matrices = tc.example("fellingham-tolley").matrices()
    cells, X, count = matrices.cells, matrices.X.toarray(), matrices.rows["count"].to_numpy()
    dead = (cells["status"] == "dead").to_numpy()
    rows = matrices.W @ dead > 0
    mixing = matrices.W[rows].toarray()[:, dead] * np.where(cells["alcohol"][dead] == "yes", 0.6, 0.4)
    mixing /= mixing.sum(axis=1, keepdims=True)
    design, deaths, lives = X[dead] - X[~dead], count[rows], (matrices.Z.T @ (matrices.Z @ count))[rows]

    def residuals(beta):
        fitted = lives * (mixing @ special.expit(design @ beta))
        half = special.kl_div(deaths, fitted) + special.kl_div(lives - deaths, lives - fitted)
        return np.sign(deaths - fitted) * np.sqrt(2 * half)

    best = optimize.least_squares(residuals, paper.coefficients["estimate"], jac="3-point", ftol=1e-15, xtol=1e-15)
    found = paper.mix({"alcohol": {"yes": 0.6}})
    assert_allclose(found["stated_estimate"], best.x, atol=1e-5)
    assert_allclose(found.attrs["stated_deviance"], 2 * best.cost, rtol=1e-9)


def test_under_a_stated_mix_the_coding_does_not_matter():
    paper, ratios = tc.example("fellingham-tolley"), []
    for formula, coding, scale in (("0 + status + ", "orthogonal", 4), ("status + ", "treatment", 1)):
        found = paper.fit(formula + "status:(alcohol + sex + age)", coding=coding).mix({"alcohol": {"yes": 0.6}})
        row = found[found["name"].str.contains("alcohol")].iloc[0]
        ratios.append(scale * row[["stated_estimate", "stated_se"]].abs().to_numpy(float))
    assert_allclose(*ratios, rtol=1e-6)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"drink": 0.6}, "by dimension and level"),
        ({"drinks": {"yes": 0.6}}, "not a dimension"),
        ({"drink": {"yess": 0.6}}, "yess"),
        ({"drink": {"yes": 60}}, "between 0 and 1"),
        ({"drink": {"yes": 0.6, "no": 0.6}}, "add up to 1.2"),
        ({"sex": {"m": 0.6}}, "no mix of sex is assumed"),
    ],
)
def test_bad_mixes(stated, words):
    with pytest.raises(InputError, match=words):
        analysis().fit().mix(stated)


def test_bare_counts_have_nobody_at_risk():
    with pytest.raises(InputError, match="nobody at risk"):
        tc.Analysis([tc.Source(EVERYONE, "y")], LEVELS).fit("sex").mix({"drink": {"yes": 0.6}})


def test_a_long_mix_is_cut_in_print():
    from tablecombine.diagnostics.document import mix_document

    labels = [("a", "county", f"c{i}", among) for among in ("at risk", "events") for i in range(70)]
    frame = pd.DataFrame(labels, columns=["source", "dimension", "level", "among"])
    text = mix_document(frame.assign(share=0.5, lowest=0.1, highest=0.9)).text()
    assert text.count("events 0.500") == 60 and "c59" in text and "c60" not in text and "and 10 more" in text


def by_cause(zeros, male_share=None):
    """Deaths by sex and cause in one study, and of all causes and both sexes in another."""
    causes = pd.DataFrame({"sex": list("mmff"), "cause": list("abab"), "y": [200, 0 if zeros else 90, 120, 60]})
    sources = [
        tc.Source(pd.DataFrame({"y": [520], "n": 2e4}), "y", exposure="n", name="all", study="all"),
        tc.Source(causes.assign(n=1e4), "y", exposure="n", name="causes", study="causes"),
    ]
    people = pd.DataFrame({"sex": ["m", "f"], "n": 2e4 * np.array([male_share or 0, 1 - (male_share or 0)])})
    return tc.Analysis(
        sources,
        {"sex": ["m", "f"], "cause": {"type": "category", "divides": "events"}},
        populations=[tc.Population(people, "n", study="all")] if male_share else [],
        structural_zeros=zeros,
    ).fit("sex + cause")


ZEROS = [[], [{"sex": "m", "cause": "b"}]]


@pytest.mark.parametrize("zeros", ZEROS)
def test_a_stated_mix_counts_people_once_however_many_causes_they_have(zeros):
    stated, given = by_cause(zeros).mix({"sex": {"m": 0.7}}), by_cause(zeros, 0.7)
    assert_allclose(stated["stated_estimate"], given.coefficients["estimate"], atol=1e-6)
    assert stated.attrs["stated_deviance"] == pytest.approx(given.deviance, abs=1e-6)


@pytest.mark.parametrize("zeros", ZEROS)
def test_causes_do_not_divide_those_at_risk(zeros):
    at_risk = by_cause(zeros, 0.7).mix().query("among == 'at risk'")
    assert at_risk["dimension"].tolist() == ["sex", "sex"]
    assert_allclose(at_risk["share"], [0.7, 0.3])


def test_an_undercount_has_the_populations_mix_at_risk():
    by_sex = pd.DataFrame({"sex": ["m", "f"], "y": [400, 100], "n": 1e4})
    people = pd.DataFrame({"drink": ["no", "yes"], "n": 1e4})
    sources = [
        tc.Source(by_sex, "y", exposure="n", name="whole", study="whole"),
        tc.Source(people.assign(y=[60, 90]), "y", exposure="n", name="part", study="part", undercount=True),
    ]
    shares = tc.Analysis(sources, LEVELS).fit("sex + drink").mix().query("source == 'part' and level == 'm'")
    assert dict(zip(shares["among"], shares["share"], strict=True)) == pytest.approx({"at risk": 0.5, "events": 0.8})
