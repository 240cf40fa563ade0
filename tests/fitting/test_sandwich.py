"""Standard errors when tables count the same events."""

import numpy as np
import pandas as pd
import pytest
from random_analyses import explicit, random_analysis
from uncertainty_reference import FORMULA, SMALL, R, assert_coefficients, small

import tablecombine as tc
from tablecombine.engine.families.links import LOG

POPULATION = [tc.Population(SMALL.drop(columns="deaths"), count="size")]
WITH_STATUS = pd.concat(
    [SMALL.assign(status="alive", deaths=SMALL["size"] - SMALL["deaths"]), SMALL.assign(status="dead")]
).drop(columns="size")


def copies(count, table=SMALL, **keys):
    return [tc.Source(table, "deaths", name=f"copy {i}", study="all", **keys) for i in range(count)]


def margins(kind=None, **keys):
    """The sufficient margins of `FORMULA`."""
    columns, size = (["deaths", "size"], {kind: "size"}) if kind else (["deaths"], {})
    tables = {by: SMALL.groupby(by, sort=False, as_index=False)[columns].sum() for by in ("sex", "region", "band")}
    return [tc.Source(t, "deaths", name=by, study="all", **size, **keys.get(by, {})) for by, t in tables.items()]


@pytest.mark.parametrize(("kind", "family"), [("exposure", "poisson"), ("trials", "binomial")])
@pytest.mark.parametrize("count", [2, 3])
def test_a_table_listed_again_has_r_s_errors_for_one(kind, family, count):
    fit, wanted = small(*copies(count, **{kind: "size"})).fit(), R["glms"][family]
    assert_coefficients(fit, wanted)
    assert fit.effective_parameters == pytest.approx(8 * count)
    assert fit.pearson_df == pytest.approx(52 * count)
    assert fit.aic == pytest.approx(count * (16 - 2 * wanted["log_likelihood"]))


def test_fixed_totals_listed_twice_have_r_s_binomial_errors(both_paths):
    analysis = tc.Analysis(copies(2, WITH_STATUS, outcome="status"), {"status": ["alive", "dead"], "part": "category"})
    found = analysis.fit("status * (sex + region + band)").coefficients
    found = found[found["name"].str.startswith("status")]
    np.testing.assert_allclose(found["se"], R["glms"]["binomial"]["se"], rtol=1e-6)


def test_sufficient_margins_have_r_s_errors_for_the_full_table(both_paths):
    assert_coefficients(small(*margins(), populations=POPULATION).fit(), R["glms"]["poisson"])


def test_sufficient_margins_of_trials_err_on_the_wide_side():
    """A row is taken to be binomial, though its cells differ in risk. That adds a little variance."""
    found, wanted = small(*margins("trials"), populations=POPULATION).fit().coefficients, R["glms"]["binomial"]
    np.testing.assert_allclose(found["estimate"], wanted["estimate"], atol=1e-6)
    ratio = found["se"] / wanted["se"]
    assert 1 <= ratio.min() < ratio.max() < 1.015


def dense_covariance(analysis, fit):
    """H⁻¹BH⁻¹ from explicit W, Z and X, for sources with one kind of likelihood and weights of one."""
    e, beta, free = explicit(analysis), fit.estimate.beta, fit.model.free
    W, Z, X = e.W.toarray(), e.Z.toarray(), e.X.toarray()
    binomial = not np.isnan(e.trials).all()
    link, size = (e.trials_link, e.trials) if binomial else (LOG, e.exposure)
    value, slope = (link.inverse(X @ beta + e.offset, order) for order in (0, 1))
    scale = np.where(np.isnan(size), 1.0, size / (W @ e.weights))
    mean, D = scale * (W @ (e.weights * value)), scale[:, None] * (W @ ((e.weights * slope)[:, None] * X))
    cells, variance = e.weights * value, mean
    if binomial:
        cells, variance = cells * (1 - value), mean * (1 - mean / size)
    A = D / variance[:, None]
    if len(Z):
        A -= Z.T @ (Z @ D / (Z @ mean)[:, None])
        variance = mean * (Z.T @ (Z @ e.count / (Z @ mean)))
        for _ in range(300):
            for covered, total in zip(Z @ W > 0, Z @ e.count, strict=True):
                cells[covered] *= total / cells[covered].sum()
    shared = (W * cells) @ W.T
    spread = np.sqrt(variance / shared.diagonal())
    B = (A.T @ (shared * np.outer(spread, spread)) @ A)[np.ix_(free, free)]
    inverse = np.linalg.inv(-e.derivatives(beta)[2][np.ix_(free, free)])
    return inverse @ B @ inverse, np.trace(inverse @ B)


SEEDS = {"counts": (1, 3, 9), "exposure": (1, 3), "trials": (1, 3), "totals": (2, 7, 15)}


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind, seeds in SEEDS.items() for seed in seeds])
def test_against_the_dense_formula(kind, seed, both_paths):
    analysis = random_analysis(seed, kind, same_events=True)
    fit = analysis.fit(restarts=0)
    assert fit.model.layout.same_events
    covariance, trace = dense_covariance(analysis, fit)
    found, scale = fit.estimate.covariance.block(np.flatnonzero(fit.model.free)), np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((found - covariance) / np.outer(scale, scale), 0, atol=1e-5)
    assert fit.effective_parameters == pytest.approx(trace, rel=1e-5)


def test_a_direction_that_is_flat_at_the_maximum_gets_no_small_error():
    found = random_analysis(27, "totals", same_events=True).fit(restarts=0).coefficients.set_index("name")
    assert not found.loc["b[b1 vs b0]:age[22-23 vs 20-21]", "se"] < 1e3


def test_likelihood_weights_and_a_separate_study_against_the_dense_formula():
    weights = {"sex": 0.5, "region": 2.0, "band": 1.0, "other": 0.3}
    table = (SMALL.groupby("band")[["deaths"]].sum() + 9).reset_index()
    other = tc.Source(table, "deaths", name="other", study="other", likelihood_weight=0.3)
    shared = margins(**{name: {"likelihood_weight": weight} for name, weight in weights.items()})
    analysis = small(*shared, other, populations=POPULATION)
    fit, matrices = analysis.fit(), analysis.matrices()
    W, X, y = matrices.W.toarray(), matrices.X.toarray(), matrices.rows["count"].to_numpy(float)
    weight, m = matrices.rows["source"].map(weights).to_numpy(float), matrices.weights * np.exp(X @ fit.estimate.beta)
    mean, D = W @ m, (W * m) @ X
    np.testing.assert_allclose(D.T @ (weight * (y / mean - 1)), 0, atol=1e-5)

    def parts(weight):
        A = D * (weight / mean)[:, None]
        H = A.T @ (D * (y / mean)[:, None]) - X.T @ (X * (m * (W.T @ (weight * (y / mean - 1))))[:, None])
        return np.linalg.inv(H), A.T @ (W * m) @ W.T @ A

    (inverse, B), plain = parts(weight), parts(np.ones(len(y)))
    np.testing.assert_allclose(fit.covariance(), inverse @ B @ inverse, atol=1e-10)
    assert fit.pearson_df == pytest.approx(len(y) - np.trace(plain[0] @ plain[1]))


def test_tables_of_one_study_that_share_no_cell_are_independent():
    halves = [
        tc.Source(half, "deaths", exposure="size", name=name, study="all") for name, half in SMALL.groupby("part")
    ]
    fit = small(*halves).fit()
    assert_coefficients(fit, R["glms"]["poisson"])
    assert fit.effective_parameters == 8


def test_the_same_events_under_different_likelihoods_get_no_errors():
    sources = [
        tc.Source(WITH_STATUS, "deaths", name="fixed", study="all", outcome="status"),
        tc.Source(WITH_STATUS, "deaths", name="free", study="all"),
    ]
    analysis = tc.Analysis(sources, {"part": "category"}, formula=f"status * ({FORMULA})")
    fit = analysis.fit()
    assert fit.coefficients["estimate"].notna().all() and fit.coefficients["se"].isna().all() and fit.aic is None
    assert "no-errors" in [caution.code for caution in fit.warnings]
    assert fit.predict("sex")["lower"].isna().all()
    for request in (fit.covariance, lambda: analysis.fit(dispersion="estimate")):
        with pytest.raises(tc.InputError, match="'fixed' .multinomial. and 'free' .Poisson. count the same events"):
            request()
