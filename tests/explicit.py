"""The likelihood and its Newton step on explicit sparse W, Z and X, written for clarity. Tests compare with this."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.engine.families.links import LOG, LOGIT, Link


@dataclass(frozen=True)
class Explicit:
    """Rows in some row of Z are multinomial; other rows are binomial if they have `trials`, and else Poisson."""

    W: sparse.csr_array
    Z: sparse.csr_array
    X: sparse.csr_array
    weights: np.ndarray  # w, one a cell
    offset: np.ndarray
    count: np.ndarray
    exposure: np.ndarray  # NaN where a row has none
    trials: np.ndarray  # NaN where a row has none
    trials_link: Link = LOGIT

    def derivatives(self, beta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood without its constants, its gradient and its Hessian."""
        value, gradient, hessian = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
        binomial = ~np.isnan(self.trials)
        for rows, link in ((~binomial, LOG), (binomial, self.trials_link)):
            W, Z, y, N = self.W[rows], self.Z[:, rows], self.count[rows], self.trials[rows]
            size = self.exposure[rows] if link.for_rates else N
            W = sparse.diags_array(np.where(np.isnan(size), 1.0, size / (W @ self.weights))) @ W
            m, slope, bend = (self.weights * link.inverse(self.X @ beta + self.offset, k) for k in range(3))
            mean, D = W @ m, (W @ sparse.diags_array(slope) @ self.X).toarray()
            value += y @ np.log(mean)
            score = y / mean
            hessian -= D.T @ ((y / mean**2)[:, None] * D)
            if link.for_rates:
                Z = Z[Z.sum(axis=1) > 0]
                poisson = Z.sum(axis=0) == 0
                value -= mean[poisson].sum() + (Z @ y) @ np.log(Z @ mean)
                score -= poisson + Z.T @ (Z @ y / (Z @ mean))
                hessian += (Z @ D).T @ ((Z @ y / (Z @ mean) ** 2)[:, None] * (Z @ D))
            else:
                value += (N - y) @ np.log(N - mean)
                score -= (N - y) / (N - mean)
                hessian -= D.T @ (((N - y) / (N - mean) ** 2)[:, None] * D)
            gradient += D.T @ score
            hessian += (self.X.T @ sparse.diags_array(bend * (W.T @ score)) @ self.X).toarray()
        return value, gradient, hessian

    def newton_step(self, beta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Equation 5.9 of Fellingham and Tolley, on the free columns."""
        _, gradient, hessian = self.derivatives(beta)
        step = np.zeros(len(beta))
        step[free] = np.linalg.solve(-hessian[np.ix_(free, free)], gradient[free])
        return beta + step
