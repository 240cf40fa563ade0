"""Suppressed counts whose sum is known, from a published total less its published parts.

A pool's likelihood is P(ΣY = S, and each Y within its bounds). That is a convolution of the members' truncated
distributions. Multiplying every member's odds, or mean, by one factor changes the result by a known amount, so the
factor is chosen to make S the expected sum. The convolution is then read at its centre, where a Fourier transform is
accurate to rounding error however unlikely S is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from tablecombine.engine.arrays import threads
from tablecombine.engine.families import censoring
from tablecombine.engine.families.base import Curvature

MOST_MEMBERS, WIDEST = 200, 1_000  # beyond these a pool is too dear, and its members are left as intervals
_ENTRIES = 1_000_000
_EM_STEPS = 60


class Given(NamedTuple):
    """Pools of one size, given their sums. The moments are pools × members, and pools × members × members."""

    log_probability: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray | None


def given_sum(terms: np.ndarray, total: np.ndarray, covariances: bool) -> Given:
    """For independent counts of 0, 1, 2, …, whose log probabilities `terms` are pools × members × values."""
    values = np.arange(terms.shape[2])
    tilt = _tilt(terms, total)
    shares, log_norm = _normalised(terms + tilt[:, None, None] * values)
    centre = shares @ values
    spread = float(np.sqrt(((shares * (values - centre[..., None]) ** 2).sum(axis=(1, 2))).max()))
    # The transform is circular, so it need only be long enough for the sum's tails to be rounding error.
    length = max(len(values), min(terms.shape[1] * (len(values) - 1) + 1, int(10 * spread) + 2 * len(values) + 20)) | 1
    frequencies = np.arange(length // 2 + 1)
    reading = (
        np.exp(2j * np.pi * (np.outer(total, frequencies) % length) / length) * np.where(frequencies, 2, 1) / length
    )
    own = np.fft.rfft(shares, length)
    own[np.abs(own) < 1e-30] = 1e-30
    whole = own.prod(axis=1) * reading
    chance = whole.sum(axis=1).real
    whole /= chance[:, None]
    deviations = values - centre[..., None]
    first = np.fft.rfft(shares * deviations, length) / own
    shift = np.einsum("pmf,pf->pm", first, whole).real
    covariance = None
    if covariances:
        covariance = ((first * whole[:, None, :]) @ first.transpose(0, 2, 1)).real
        members = np.arange(terms.shape[1])
        covariance[:, members, members] = np.einsum(
            "pmf,pf->pm", np.fft.rfft(shares * deviations**2, length) / own, whole
        ).real
        covariance -= shift[:, :, None] * shift[:, None, :]
    return Given(np.log(chance) + log_norm.sum(axis=1) - tilt * total, centre + shift, covariance)


def _normalised(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    top = terms.max(axis=2, keepdims=True)
    shares = np.exp(terms - top)
    total = shares.sum(axis=2, keepdims=True)
    return shares / total, (top + np.log(total))[..., 0]


def _tilt(terms: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The log of a factor under which each expected sum is close to its total: Newton's method, within a bracket."""
    values = np.arange(terms.shape[2])
    tilt, low, high = np.zeros(len(total)), np.full(len(total), -800.0), np.full(len(total), 800.0)
    active = np.arange(len(total))
    for _ in range(200):
        shares = _normalised(terms[active] + tilt[active, None, None] * values)[0]
        means = shares @ values
        excess, variance = means.sum(axis=1) - total[active], (shares @ values**2 - means**2).sum(axis=1)
        far = np.abs(excess) > 0.1 + 0.2 * np.sqrt(np.maximum(variance, 0))
        active, excess, variance = active[far], excess[far], variance[far]
        if not len(active):
            break
        now = tilt[active]
        low[active], high[active] = np.where(excess < 0, now, low[active]), np.where(excess > 0, now, high[active])
        longest = 2 + np.abs(now)
        wanted = now - np.clip(excess / np.maximum(variance, 1e-12), -longest, longest)
        tilt[active] = np.where((wanted > low[active]) & (wanted < high[active]), wanted, (low + high)[active] / 2)
    return tilt


@dataclass(frozen=True, eq=False, kw_only=True)
class CensoredSums(censoring.Censored):
    """Independent counts, of which the hidden ones with the same `pool` add up to its entry of `pool_counts`."""

    pool: np.ndarray = field()
    pool_counts: np.ndarray = field()
    _last: list[tuple[np.ndarray, list[Given]]] = field(default_factory=list, init=False, repr=False)

    @cached_property
    def _members(self) -> np.ndarray:
        return np.flatnonzero(self.pool >= 0)

    @cached_property
    def _possible(self) -> np.ndarray:
        """Members × 2: the bounds, narrowed by what the sum leaves."""
        pool, (lower, upper) = self.pool[self._members], self.bounds[self._members].T
        upper = upper if self.trials is None else np.minimum(upper, np.floor(self.trials[self._members]))
        total = self.pool_counts[pool]
        least, most = total - np.bincount(pool, upper)[pool] + upper, total - np.bincount(pool, lower)[pool] + lower
        return np.c_[np.maximum(lower, least), np.minimum(upper, most)]

    @cached_property
    def _batches(self) -> list[np.ndarray]:
        """Arrays of pools × members, of positions in `_members`."""
        pool = self.pool[self._members]
        sizes = np.bincount(pool)[pool]
        order, width = np.lexsort((pool, sizes)), int(np.diff(self._possible).max(initial=0)) + 1
        batches = []
        for size in np.unique(sizes).tolist():
            alike = order[sizes[order] == size].reshape(-1, size)
            batches += [
                alike[part] for part in threads.pieces(len(alike), max(1, _ENTRIES // (size * (size + 8 * width))))
            ]
        return batches

    def _given(self, mean: np.ndarray, covariances: bool = False) -> Iterator[tuple[np.ndarray, Given]]:
        """Each batch's rows, and their distribution at these means. The last one asked for is remembered."""
        mean = self.law.inside(mean)[self._members]
        last, found = self._last[0] if self._last else (None, [])
        if last is None or not np.array_equal(last, mean) or (covariances and found and found[0].covariance is None):
            found = [self._convolved(batch, mean[batch], covariances) for batch in self._batches]
            self._last[:] = [(mean, found)]
        return zip((self._members[batch] for batch in self._batches), found, strict=True)

    def _convolved(self, batch: np.ndarray, mean: np.ndarray, covariances: bool) -> Given:
        rows, lower, upper = self._members[batch], self._possible[batch, :1], self._possible[batch, 1:]
        counts = lower + np.arange(int((upper - lower).max()) + 1)
        terms = self.law.take(rows[..., None]).log_density(np.minimum(counts, upper), mean[..., None])
        terms[counts > upper] = -np.inf
        found = given_sum(terms, self.pool_counts[self.pool[rows[:, 0]]] - lower.sum(axis=(1, 2)), covariances)
        return found._replace(mean=found.mean + lower[..., 0])

    @cached_property
    def _even(self) -> np.ndarray:
        """The members' counts if each took the same part of its range."""
        pool, (lower, upper) = self.pool[self._members], self._possible.T
        spare, room = self.pool_counts[pool] - np.bincount(pool, lower)[pool], np.bincount(pool, upper - lower)[pool]
        return lower + (upper - lower) * spare / np.maximum(room, 1)

    def take(self, rows: np.ndarray) -> Self:
        """A member that is left out must have no events."""
        return replace(self, law=self.law.take(rows), bounds=self.bounds[rows], pool=self.pool[rows])

    def observing(self, count: np.ndarray) -> CensoredSums:
        alone = super().observing(count)
        pool = np.where(np.isnan(alone.count), self.pool, -1)
        sums = np.bincount(pool + 1, count, len(self.pool_counts) + 1)[1:]
        return replace(self, law=alone.law, bounds=alone.bounds, pool=pool, pool_counts=sums)

    def _of_hidden(self, mean: np.ndarray) -> censoring.Within:
        """A pool's log probability is shared equally, and its variances are in `_covariances`."""
        alone, results = self.hidden[self.pool[self.hidden] < 0], np.zeros((3, len(mean)))
        results[:, alone] = censoring.within(self.law.take(alone), self.bounds[alone], mean[alone])
        for rows, given in self._given(mean):
            results[0, rows], results[1, rows] = given.log_probability[:, None] / rows.shape[1], given.mean
        return censoring.Within(*results[:, self.hidden])

    @cached_property
    def _greatest(self) -> np.ndarray:
        """A pool's is found by the EM algorithm. Poisson members with equal bounds need no step."""
        alone, greatest = self.hidden[self.pool[self.hidden] < 0], np.zeros(len(self.count))
        greatest[alone] = censoring.greatest_log_probability(self.law.take(alone), self.bounds[alone])
        for batch in self._batches:
            mean, reached = self._even[batch], np.full(len(batch), -np.inf)
            active = np.arange(len(batch))
            for _ in range(_EM_STEPS):
                rows = self._members[batch[active]]
                most = None if self.trials is None else self.trials[rows] * (1 - 1e-15)
                given = self._convolved(batch[active], np.clip(mean[active], 1e-150, most), covariances=False)
                moving = np.abs(given.mean - mean[active]).max(axis=1) > 1e-6
                mean[active], reached[active] = given.mean, given.log_probability
                if not len(active := active[moving]):
                    break
            greatest[self._members[batch]] = reached[:, None] / batch.shape[1]
        return greatest[self.hidden]

    def completed(self, mean: np.ndarray | None = None) -> np.ndarray:
        count = super().completed(mean)
        if mean is None and len(self._members):
            count[self._members] = self._even
        return count

    def _covariances(self, mean: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each batch's rows, their standard deviations, and their covariance given the sum, in units of those."""
        deviation = np.sqrt(self.variance(mean))
        for rows, given in self._given(mean, covariances=True):
            assert given.covariance is not None
            yield rows, deviation[rows], given.covariance / deviation[rows][:, :, None] / deviation[rows][:, None, :]

    def _lost(self, mean: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Orthonormal combinations of each pool's standardised counts, and the variance left in each by its sum."""
        parts, values = [sparse.csr_array((0, len(mean)))], [np.zeros(0)]
        for rows, _, covariance in self._covariances(mean):
            own, vectors = np.linalg.eigh(covariance)
            size, columns = rows.shape[1], np.repeat(rows[:, None, :], rows.shape[1], axis=1)
            entries = vectors.transpose(0, 2, 1).ravel(), columns.ravel(), np.arange(rows.size + 1) * size
            used = np.flatnonzero(own.ravel() > 1e-13)
            parts.append(sparse.csr_array(entries, shape=(rows.size, len(mean)))[used])
            values.append(own.ravel()[used])
        return sparse.vstack(parts, format="csr"), np.concatenate(values)

    def curvature(self, mean: np.ndarray, observed: bool) -> Curvature:
        """That of the complete counts, less the covariance that is left within each pool."""
        vectors, lost = self._lost(mean)
        rows = super().curvature(mean, observed).rows
        if not len(lost):
            return Curvature(rows)
        mix = sparse.csr_array(vectors * self.variance(mean) ** -0.5)
        return Curvature(rows, mix, -(lost if observed else np.minimum(lost, 1)))

    def information_kept(self, mean: np.ndarray) -> np.ndarray:
        """The share that did survive, since the expected one would be a sum over every pattern of suppression."""
        kept = np.maximum(self._kept(mean), 0)
        for rows, _, covariance in self._covariances(mean):
            kept[rows] -= covariance.diagonal(axis1=1, axis2=2)
        return np.maximum(kept, 0)

    def passed_on(self, mean: np.ndarray) -> tuple[sparse.csr_array, Curvature]:
        (vectors, lost), kept, deviation = (
            self._lost(mean),
            np.maximum(self._kept(mean), 0),
            np.sqrt(self.variance(mean)),
        )
        lost, mix = np.minimum(lost, 1), sparse.csr_array(vectors * deviation)
        regression = sparse.diags_array(kept) - (vectors / deviation).T @ sparse.diags_array(lost) @ mix
        return sparse.csr_array(regression), Curvature(kept * (1 - kept) * deviation**2, mix, lost * (1 - lost))

    def extremes(self) -> np.ndarray:
        extremes, (lower, upper) = super().extremes(), self._possible.T
        full = np.zeros(len(lower), dtype=bool) if self.trials is None else lower >= self.trials[self._members]
        extremes[self._members] = full.astype(int) - (upper == 0)
        return extremes

    def may_vanish(self) -> np.ndarray:
        possible = self.extremes() < 0
        possible[self._members] = self._possible[:, 0] == 0
        return possible
