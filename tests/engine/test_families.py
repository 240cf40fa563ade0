"""What every likelihood in the registry must do, however its counts are published."""

import numpy as np
import pytest

from tablecombine.engine.families.links import LINKS
from tablecombine.engine.families.registry import FAMILIES, likelihood_for

MEAN = np.array([0.7, 2.0, 3.5, 5.0, 9.0, 14.0])
COUNT = np.array([0.0, 3, 2, 4, 12, 11])
NEEDS = {"trials": {"trials": np.full(6, 30.0)}, "an outcome": {"group": np.array([0, 1, 0, 1, 1, 0])}}
SUPPRESSED = {"bounds": np.tile([1.0, 4.0], (6, 1))}
PUBLISHED = {
    "whole": {},
    "suppressed": SUPPRESSED,
    "pooled": SUPPRESSED | {"pool": np.array([-1, 0, 0, 0, -1, -1]), "pool_counts": np.array([9.0])},
    "rounded": SUPPRESSED | {"rounded": 5},
}


@pytest.fixture(
    params=[(name, how) for name in FAMILIES for how in PUBLISHED if how == "whole" or name != "multinomial"],
    ids=" ".join,
)
def likelihood(request):
    name, how = request.param
    return likelihood_for(name, COUNT, **NEEDS.get(FAMILIES[name][1], {}), **PUBLISHED[how]).observing(COUNT)


def differences(function, at, step=1e-5):
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in step * np.eye(len(at))])


def test_derivatives_by_differences(likelihood):
    score = likelihood.score(MEAN)
    np.testing.assert_allclose(differences(likelihood.log_likelihood, MEAN), score, atol=1e-7)
    np.testing.assert_allclose(differences(likelihood.total_deviance, MEAN), -2 * score, atol=1e-7)
    rows, mix, mixed = likelihood.curvature(MEAN, observed=True)
    matrix = np.diag(rows) + (0 if mix is None else mix.T @ (mix.toarray() * mixed[:, None]))
    np.testing.assert_allclose(-differences(likelihood.score, MEAN), matrix, atol=1e-7)
    assert likelihood.log_likelihood(MEAN) == pytest.approx(
        likelihood.saturated() - likelihood.total_deviance(MEAN) / 2
    )


def test_simulated_scores_have_mean_zero(likelihood):
    random = np.random.default_rng(1)
    scores = np.array([likelihood.observing(likelihood.sample(random, MEAN)).score(MEAN) for _ in range(400)])
    assert (np.abs(scores.mean(axis=0)) < 3.5 * scores.std(axis=0) / 20).all()


@pytest.mark.parametrize("link", LINKS.values(), ids=list(LINKS))
def test_links(link):
    eta = np.linspace(-4, 1.5, 7)
    np.testing.assert_allclose(link.of(link.inverse(eta)), eta, atol=1e-12)
    np.testing.assert_allclose(link.complement(eta), 1 - link.inverse(eta))
    for order in (1, 2):
        slopes = differences(lambda at, order=order: link.inverse(at, order - 1), eta)
        np.testing.assert_allclose(slopes.diagonal(), link.inverse(eta, order), atol=1e-8)


@pytest.mark.parametrize("change", [0.0, 0.5, 1e7], ids=["small whole counts", "a fraction", "a large count"])
def test_a_long_tables_sums_are_those_of_its_rows(change):
    random = np.random.default_rng(3)
    count, mean = random.poisson(4.0, 300_000).astype(float), random.uniform(1, 9, 300_000)
    count[7] += change
    law = likelihood_for("poisson", count)
    assert law.saturated() == pytest.approx(law.log_density(count, count).sum(), rel=1e-11)
    assert law.pearson(mean) == pytest.approx(((count - mean) ** 2 / mean).sum(), rel=1e-12)
