"""How the information on each term divides among the sources, before any fit.

The information H is a sum of one matrix H_s a source: the flat point's Jacobian, with each row weighted by its
count. A term's own information is what is left once the other terms are fitted, I = ((H⁻¹)_TT)⁻¹.

A source's *share* is tr((H⁻¹ − H_RR⁻¹) H_s) over the term's number of columns, R being all the other columns. Shares
sum to one, and for one column a share is the part of the variance that comes from that source's counts.

A source's *loss* is 1 − tr(I⁻¹ I_s) over the number of columns, where I_s is I without the source. It is one if the
term cannot be estimated without it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg

from tablecombine import progress
from tablecombine.engine import memory
from tablecombine.engine.jacobian import Jacobian
from tablecombine.engine.likelihoods import FixedTotals
from tablecombine.engine.newton import damped
from tablecombine.engine.surface import inverse_link, link
from tablecombine.engine.symmetric import Symmetric
from tablecombine.model.model import Model
from tablecombine.template.observed import Observed

COUNTS, ROWS = "counts", "rows"
_PLANNED_RISK = 0.1  # the probability that is assumed when no source has counts
_RIDGE = 1e-11  # share of the diagonal added to an information matrix that may be singular
_MOST_DENSE = 5e7  # entries of all the sources' information matrices, up to which they are held
_MOST_SOLVED = 500  # columns of a term for which, beyond that, its columns of H⁻¹ are found
_PROBES = 32


def share_basis(source: Observed) -> str:
    """What a source's rows are weighted by."""
    table = source.input.table
    hidden = table.bounds is not None and not np.isnan(table.bounds).all()
    if hidden or not np.isnan(table.count).all():
        return COUNTS
    if source.input.outcome:
        return ROWS
    return {"exposure": "exposures", "trials": "trials", None: "cell weights"}[source.input.size_kind]


def _expected_counts(model: Model) -> list[np.ndarray]:
    """The counts, a little padded. A source that has none gets the crude rate of the others, or their typical row."""
    sources, means = model.layout.sources, model.flat[0].means
    counts = {}
    for i, source in enumerate(sources):
        if share_basis(source) == COUNTS and len(source.rows):
            count = source.likelihood.completed()
            counts[i] = count + min(0.5, max(float(count.mean()) / 100, 1e-9))
    free = [i for i in counts if not sources[i].input.outcome]
    rate = _PLANNED_RISK / 0.5 if model.layout.measure == "probability" else 1.0
    rate = sum(counts[i].sum() for i in free) / sum(means[i].sum() for i in free) if free else rate
    typical = float(np.quantile(np.concatenate([*counts.values()]), 0.25)) if counts else 1.0
    return [
        counts.get(i, np.full(len(mean), typical) if source.input.outcome else rate * mean)
        for i, (source, mean) in enumerate(zip(sources, means, strict=True))
    ]


def _rooted(model: Model) -> list[Jacobian]:
    """For each source, a matrix whose Gram matrix is its information."""
    point, jacobians = model.flat
    roots = []
    parts = zip(model.problem.tables, point.means, jacobians, _expected_counts(model), strict=True)
    for (table, mean, jacobian, count), dispersion in zip(parts, model.given_dispersions, strict=True):
        likelihood, weight = table.likelihood, count
        if isinstance(likelihood, FixedTotals):
            jacobian = jacobian.scaled(count).combine(likelihood.centring(count)) if len(count) else jacobian
        elif likelihood.trials is not None:
            name, trials = table.surface.link, likelihood.trials
            risk = np.minimum(count / trials, 1 - 0.5 / (trials + 1))
            flat = np.clip(mean / trials, 1e-12, 1 - 1e-12)
            slopes = [inverse_link(name, link(name, q), 1) / q for q in (risk, flat)]
            weight = trials * risk / (1 - risk) * (slopes[0] / slopes[1]) ** 2
        roots.append(jacobian.scaled(np.sqrt(weight * table.weight / dispersion)))
    return roots


class Information:
    """Over the columns that are estimable at the flat point. Results are terms × sources, NaN for a term with none."""

    def __init__(self, model: Model) -> None:
        self.model, self.kept = model, model.ranks.flat_kept
        positions = np.arange(len(self.kept))
        self._columns = [positions[span][self.kept[span]] for span in model.design.spans.values()]
        self._shape = len(self._columns), len(model.layout.sources)

    @cached_property
    def _roots(self) -> list[Jacobian]:
        progress.report("sharing the information among the sources")
        return _rooted(self.model)

    def _summed(self, roots: list[Jacobian]) -> Symmetric:
        total = Symmetric(len(self.kept))
        for root in roots:
            root.add_gram(total)
        return total

    def _undefined(self) -> np.ndarray:
        return np.where([[len(columns) > 0] for columns in self._columns], np.ones(self._shape), np.nan)

    @property
    def approximate(self) -> bool:
        """Whether the shares of long terms come from random probes, which leave an error of a point or two."""
        return self._shape[1] * len(self.kept) ** 2 > _MOST_DENSE and max(map(len, self._columns)) > _PROBES

    @cached_property
    def shares(self) -> np.ndarray:
        shares = self._undefined()
        if self._shape[1] == 1:
            return shares
        traces = self._by_solving if self._shape[1] * len(self.kept) ** 2 > _MOST_DENSE else self._by_inverting
        for i, trace in traces():
            shares[i] = np.maximum(trace, 0) / np.maximum(trace, 0).sum()
        return shares

    def _by_inverting(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each term's traces, from one inverse. A term that is most of the model is done through the other columns."""
        kept = np.flatnonzero(self.kept)
        parts = [self._summed([root]).dense() for root in self._roots]
        whole = Symmetric(len(self.kept))
        whole.add_block(np.arange(len(self.kept)), np.arange(len(self.kept)), sum(parts), False)
        covariance = damped(whole, self.kept, 1e-15 * whole.diagonal()).inverse()
        for i, columns in enumerate(self._columns):
            if 2 * len(columns) > len(kept):
                rest = np.ix_(*[np.setdiff1d(kept, columns)] * 2)
                root = _inverse_root(np.sum([part[rest] for part in parts], axis=0))
                yield i, np.array([np.vdot(covariance, part) - np.vdot(root, part[rest] @ root) for part in parts])
            elif len(columns):
                root = covariance[:, columns] @ _inverse_root(covariance[np.ix_(columns, columns)])
                yield i, np.array([np.vdot(root, part @ root) for part in parts])

    def _by_solving(self) -> Iterator[tuple[int, np.ndarray]]:
        """The same, up to a factor, from directions whose covariance is H⁻¹ − H_RR⁻¹. No inverse is formed."""
        whole, random = self._summed(self._roots), np.random.default_rng(0)
        ridge = 1e-15 * whole.diagonal()
        solver = damped(whole, self.kept, ridge)
        for i, columns in enumerate(self._columns):
            if len(columns) > _MOST_SOLVED:
                rest = self.kept.copy()
                rest[columns] = False
                scores = np.column_stack([self._score(random) for _ in range(_PROBES // 4)])
                directions = solver.solve(scores) - damped(whole, rest, ridge).solve(scores)
            elif len(columns):
                units = np.zeros((len(self.kept), len(columns)))
                units[columns, np.arange(len(columns))] = 1.0
                solved = solver.solve(units)
                root = _inverse_root(solved[columns])
                directions = solved @ (
                    root if len(root) <= _PROBES else root @ random.normal(size=(len(root), _PROBES))
                )
            else:
                continue
            yield (
                i,
                np.array([sum(np.square(root.times(d[:, None])).sum() for d in directions.T) for root in self._roots]),
            )

    def _score(self, random: np.random.Generator) -> np.ndarray:
        """A random vector whose covariance is H."""
        return np.sum([root.transposed_times(random.normal(size=root.shape[0])) for root in self._roots], axis=0)

    @cached_property
    def losses(self) -> np.ndarray:
        losses = self._undefined()
        if self._shape[1] == 1 or not self.kept.any():
            return losses
        memory.require(5.0 * len(self.kept) ** 2, "the loss of information without each source", "See `shares`.")
        whole = self._summed(self._roots)
        ridge = _RIDGE * whole.diagonal()
        covariance = damped(whole, self.kept, ridge).inverse()
        for s in range(self._shape[1]):
            without = damped(self._summed(self._roots[:s] + self._roots[s + 1 :]), self.kept, ridge).inverse()
            for i, columns in enumerate(self._columns):
                if len(columns):
                    block = np.ix_(columns, columns)
                    root = _inverse_root(without[block])
                    losses[i, s] = 1 - np.vdot(root, covariance[block] @ root) / len(columns)
        return np.clip(losses, 0, 1)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """V with V V' the inverse of a positive definite matrix."""
    if not matrix.size:
        return matrix
    scale = np.sqrt(matrix.diagonal())
    scaled = matrix / scale / scale[:, None]
    try:
        root = linalg.solve_triangular(linalg.cholesky(scaled), np.eye(len(scaled)))
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(scaled)
        root = vectors / np.sqrt(np.maximum(values, 1e-16 * values[-1]))
    return root / scale[:, None]
