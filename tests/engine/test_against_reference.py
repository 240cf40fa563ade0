"""The structured engine against the likelihood on explicit sparse matrices."""

import numpy as np
import pytest
from random_analyses import explicit, random_analysis
from scipy import sparse

from tablecombine.engine.objective.score_variance import score_variance
from tablecombine.engine.solve.rank import generic_point

pytestmark = pytest.mark.usefixtures("both_paths")


def close(got, wanted, tolerance=1e-9):
    np.testing.assert_allclose(got, wanted, rtol=tolerance, atol=tolerance * max(np.abs(wanted).max(initial=0), 100))


@pytest.mark.parametrize("seed", range(35))
def test_value_gradient_and_hessian(seed):
    analysis = random_analysis(seed)
    problem, reference = analysis._model().problem, explicit(analysis)
    one, other = (generic_point(problem, k) / 3 for k in (1, 2))
    value, gradient, hessian = reference.derivatives(one)
    point = problem.at(one)
    close(point.value - problem.at(other).value, value - reference.derivatives(other)[0], 1e-8)
    close(point.gradient, gradient)
    close(point.information().dense(), -hessian)


@pytest.mark.parametrize("seed", range(100, 121))
def test_the_fit_is_a_fixed_point_of_the_explicit_newton_step(seed):
    analysis = random_analysis(seed)
    fit = analysis.fit(restarts=0)
    status = fit.coefficients["status"]
    assert fit.converged or "curvature" in set(status)
    if fit.converged and "boundary" not in set(status):
        reference, beta, free = explicit(analysis), fit.estimate.beta, (status != "not estimable").to_numpy()
        se = np.sqrt(np.diag(np.linalg.inv(-reference.derivatives(beta)[2][np.ix_(free, free)])))
        np.testing.assert_allclose(fit.coefficients["se"][free], se, rtol=1e-4)
        assert (np.abs(reference.newton_step(beta, free) - beta)[free] <= 1e-6 * se).all()


@pytest.mark.parametrize("seed", range(200, 216))
def test_flat_rank_and_aliased_columns_follow_formula_order(seed):
    analysis = random_analysis(seed, kind=("counts", "population")[seed % 2])
    reference = explicit(analysis)
    jacobian = (reference.W @ sparse.diags_array(reference.weights) @ reference.X).toarray()
    jacobian /= (reference.W @ reference.weights)[:, None]
    ranks = [np.linalg.matrix_rank(jacobian[:, : j + 1], tol=1e-9) for j in range(jacobian.shape[1])]
    assert analysis._model().ranks.flat_kept.tolist() == (np.diff(ranks, prepend=0) == 1).tolist()


@pytest.mark.parametrize("seed", range(300, 315))
def test_score_variance_is_the_dense_formula(seed):
    analysis = random_analysis(seed, kind=("counts", "population", "exposure")[seed % 3], same_events=True)
    model, reference = analysis._model(), explicit(analysis)
    beta = generic_point(model.problem, 1) / 3
    cells = sparse.diags_array(reference.weights * np.exp(reference.X @ beta))
    W = reference.W
    A = (W @ cells @ reference.X).toarray() / (W @ cells).sum(axis=1)[:, None]
    variance = score_variance(model.problem.at(beta), model.layout.same_events, model.given_dispersions)
    close(variance.dense(), A.T @ (W @ cells @ W.T) @ A, 1e-8)
