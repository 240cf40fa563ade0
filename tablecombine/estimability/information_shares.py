"""How the information on each term divides among the sources, before any fit.

The information H is a sum of one matrix H_s a source: the flat point's Jacobian, with each row weighted by its
count. A term's own information is what is left once the other terms are fitted, I = ((H⁻¹)_TT)⁻¹.

A source's *share* is tr((H⁻¹ − H_RR⁻¹) H_s) over the term's number of columns, R being all the other columns. Shares
sum to one, and for one column a share is the part of the variance that comes from that source's counts.

A source's *loss* is 1 − tr(I⁻¹ I_s) over the number of columns, where I_s is I without the source. It is one if the
term cannot be estimated without it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from tablecombine import progress
from tablecombine.engine.arrays import memory
from tablecombine.engine.linalg.base import Information as Matrix
from tablecombine.engine.linalg.base import damped
from tablecombine.engine.linalg.dense import Symmetric
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.linalg.term_traces import TermTraces, inverse_root
from tablecombine.model.model import Model
from tablecombine.template.source_rows import Observed

COUNTS, ROWS = "counts", "rows"
_PLANNED_RISK = 0.1  # the probability that is assumed when no source has counts
_RIDGE = 1e-11  # share of the diagonal added to an information matrix that may be singular
_MOST_EXACT = 4_000  # estimable columns up to which every share is exact
_SAMPLES = 100_000  # a long term's columns × random vectors: a share's standard error is about 0.002 at most
_BATCH = 32  # vectors that are taken through a table's rows at once
_MOST_HELD = 3e7  # entries of all the sources' information matrices, up to which they are dense and held together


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
        if likelihood.group is not None:
            jacobian = jacobian.scaled(count).through(likelihood.observable(count)) if len(count) else jacobian
        elif likelihood.trials is not None:
            link, trials = table.surface.link, likelihood.trials
            risk = np.minimum(count / trials, 1 - 0.5 / (trials + 1))
            flat = np.clip(mean / trials, 1e-12, 1 - 1e-12)
            slopes = [link.inverse(link.of(q), 1) / q for q in (risk, flat)]
            weight = trials * risk / (1 - risk) * (slopes[0] / slopes[1]) ** 2
        roots.append(jacobian.scaled(np.sqrt(weight * table.weight / dispersion)))
    return roots


class Information:
    """Over the columns that are estimable at the flat point. Results are terms × sources, NaN for a term with none."""

    def __init__(self, model: Model) -> None:
        self.model = model if model.rebased is None else model.rebased[0]
        self._rebasing = None if model.rebased is None else model.rebased[1]
        self.kept = model.ranks.flat_kept
        positions = np.arange(len(self.kept))
        spans = enumerate(model.design.spans.values())
        self._columns = {i: positions[span][self.kept[span]] for i, span in spans if self.kept[span].any()}
        self._sources = len(model.layout.sources)

    @cached_property
    def _roots(self) -> list[Jacobian]:
        progress.report("sharing the information among the sources")
        return _rooted(self.model)

    def _of(self, roots: Sequence[Jacobian], out: Matrix | None = None) -> Matrix:
        out = self.model.problem.new_matrix() if out is None else out
        for root in roots:
            root.add_gram(out)
        return out

    def _sum(self, parts: Sequence[Matrix]) -> Matrix:
        """Of dense matrices."""
        total, every = Symmetric(len(self.kept)), np.arange(len(self.kept))
        for part in parts:
            total.add_block(every, every, part.dense(), mirrored=False)
        return total

    def _whole_and_parts(self) -> tuple[Matrix, Iterable[Matrix]]:
        """H, and each H_s. Large ones are made again one at a time, so that they are not all held."""
        if self._sources * len(self.kept) ** 2 > _MOST_HELD:
            return self._of(self._roots), (self._of([root]) for root in self._roots)
        parts = [self._of([root], Symmetric(len(self.kept))) for root in self._roots]
        return self._sum(parts), parts

    def _blank(self) -> np.ndarray:
        values = np.full((len(self.model.design.spans), self._sources), np.nan)
        values[list(self._columns)] = 1.0
        return values

    @cached_property
    def shares(self) -> np.ndarray:
        shares = self._blank()
        if self._sources == 1 or not self._columns:
            return shares
        plain = self.kept.sum() <= _MOST_EXACT and self._rebasing is None
        shares[list(self._columns)] = self._traces() if plain else self._sampled_traces()
        shares = np.maximum(shares, 0)
        return shares / shares.sum(axis=1, keepdims=True)

    def _traces(self) -> np.ndarray:
        whole, parts = self._whole_and_parts()
        traces = TermTraces(whole, self.kept, list(self._columns.values()))
        del whole
        return np.column_stack([*map(traces.of, parts)])

    def _sampled_traces(self) -> np.ndarray:
        """Each term's, up to a factor, from solves alone.

        With V V' = H⁻¹ − H_RR⁻¹, a source's trace is the sum of squares of its root times V. A short term's V is
        exact. A long term's is that difference times random vectors of covariance H.
        """
        whole, terms = self._of(self._roots), list(self._columns.values())
        ridge = 1e-15 * whole.diagonal()
        solver, traces = damped(whole, self.kept, ridge), []
        long = [len(columns) for columns in terms if len(columns) ** 2 > _SAMPLES]
        noise = self._noise(-(-_SAMPLES // min(long))) if long else None
        for columns in terms:
            if noise is not None and len(columns) in long:
                rest = self.kept.copy()
                rest[columns] = False
                directions = solver.solve(noise) - damped(whole, rest, ridge).solve(noise)
            else:
                own = solver.solve(contrasts := self._contrasts(columns))
                directions = own @ inverse_root(contrasts.T @ own)
            batches = np.array_split(directions, -(-directions.shape[1] // _BATCH), axis=1)
            traces.append([sum(np.square(root.times(batch)).sum() for batch in batches) for root in self._roots])
        return np.array(traces)

    def _contrasts(self, columns: np.ndarray) -> np.ndarray:
        """A basis of these coefficients, as combinations of those that are fitted."""
        if self._rebasing is None:
            return np.asarray(1.0 * (np.arange(len(self.kept))[:, None] == columns))
        scale = self.model.ranks.flat.scale[:, None]
        return np.asarray(np.linalg.qr(self._rebasing.transform[columns].T.toarray() / scale).Q * scale)

    def _own_block(self, covariance: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self._rebasing is None:
            return covariance[np.ix_(columns, columns)]
        return np.asarray((contrasts := self._contrasts(columns)).T @ covariance @ contrasts)

    def _noise(self, count: int) -> np.ndarray:
        random, noise = np.random.default_rng(0), np.zeros((len(self.kept), count))
        for root in self._roots:
            for batch in np.array_split(noise, -(-count // _BATCH), axis=1):
                signs = random.choice([-1.0, 1.0], (root.shape[0], batch.shape[1])) * root.scale[:, None]
                batch += sum(panel.expansion.matrix.T @ (panel.by_cell().T @ signs) for panel in root.panels)
        return noise

    @cached_property
    def losses(self) -> np.ndarray:
        losses, order = self._blank(), len(self.kept)
        if self._sources == 1 or not self._columns:
            return losses
        what = f"the loss of information on {order:,} coefficients without each source"
        memory.require((5.0 + self._sources) * order**2, what, "See `shares`.")
        parts = [self._of([root], Symmetric(order)) for root in self._roots]
        whole = self._sum(parts)
        ridge = _RIDGE * whole.diagonal()
        covariance = damped(whole, self.kept, ridge).inverse()
        for s in range(self._sources):
            without = damped(self._sum(parts[:s] + parts[s + 1 :]), self.kept, ridge).inverse()
            for i, columns in self._columns.items():
                root = inverse_root(self._own_block(without, columns))
                losses[i, s] = 1 - np.vdot(root, self._own_block(covariance, columns) @ root) / len(columns)
        return np.clip(losses, 0, 1)
