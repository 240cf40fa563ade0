"""Whether the sources tell one story: each source against the others, and the fit without each in turn.

A source is tested by giving it coefficients of its own, β + Dδ, and testing δ = 0 with the score at the fit. D holds
only directions that the source and the others both estimate at the flat point, so no test rests on curvature. With
K = (H + P)⁻¹ H_own D, the score D'u_own has the variance (D − K)' B_own (D − K) + K' (B_others + P) K.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine import progress
from tablecombine.engine.linalg.base import Factorisation, Information, damped
from tablecombine.engine.linalg.covariance import units
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.linalg.jacobian_blocks import Block
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.engine.objective.problem import Point
from tablecombine.engine.objective.score_variance import score_variance
from tablecombine.engine.solve.newton import maximise
from tablecombine.errors import InputError, listing
from tablecombine.fitting.estimation import estimate
from tablecombine.fitting.fitted import Fitted
from tablecombine.fitting.goodness import goodness
from tablecombine.fitting.tails import tail
from tablecombine.fitting.uncertainty import unsupported_overlap
from tablecombine.model.model import BOUNDARY, CURVATURE, ESTIMABLE, ESTIMATE, NOT_ESTIMABLE, Model

_NEW = 1e-9  # the share of a direction's sum of squares that must be left for it to count
_MOST_WHOLE = 4_000  # columns of a model whose every effect is tested, which takes dense matrices
_MOST_TESTED = 500  # columns that are tested in a larger one
_TESTS = ("shift", "shift_p", "chi2", "df", "p")
_LEFT_OUT = ("without", "name", "term", "estimate", "se", "status", "change", "note")


def disagreement(fit: Fitted) -> pd.DataFrame:
    """See `Fit.disagreement`. A joint fit is tested by a composite refit."""
    fit.require_convergence()
    layout = fit.model.layout
    frame = fit.sources[["source", "study", "rows", "deviance", "pearson"]].copy()
    results: dict[int, dict[str, Any]] = {}
    sides: _Sides | None = None
    with progress.shown():
        if (joint := fit.estimate.joint) is None:
            frame["pearson_df"] = (sides := _Sides(fit)).pearson_df()
        else:
            frame["pearson_df"] = _less_parameters(fit.goodness.information, fit.pearson_df, joint.state.traces)
        for i, source in enumerate(layout.sources):
            if i not in results:
                own = next((group for group in layout.same_events if i in group), [i])
                if why := _untestable(fit.model, own):
                    results |= dict.fromkeys(own, {"note": why})
                    continue
                progress.report(f"testing {source.name} against the other sources")
                sides = sides or _Sides(_composite(fit))
                results |= dict.fromkeys(own, sides.compare(own))
    for name in _TESTS:
        frame[name] = [float(results[i].get(name, np.nan)) for i in frame.index]
    frame["note"] = [results[i]["note"] for i in frame.index]
    return frame


def _untestable(model: Model, own: Sequence[int]) -> str | None:
    sources = model.layout.sources
    if len(own) == len(sources):
        alone = (
            f"{listing(source.name for source in sources)} count the same events, so they are no check on one another."
        )
        return alone if len(own) > 1 else "There is no other source."
    if model.formula.auto is not None:
        return (
            "There is no test under auto(), whose effects take up what the sources differ in. See the sizes of its "
            "interactions with study, or fit a formula without it."
        )
    return unsupported_overlap(model.layout)


def _composite(fit: Fitted) -> Fitted:
    """The same model by the composite likelihood, on which the tests are built."""
    layout = fit.model.layout
    model = replace(fit.model, layout=replace(layout, inputs=replace(layout.inputs, shared_events="composite")))
    refit = Fitted(model, estimate(model))
    refit.require_convergence()
    return refit


def _less_parameters(rows: np.ndarray, left: float | None, shares: np.ndarray) -> np.ndarray:
    """Each source's rows less its share of the parameters, when `left` degrees of freedom remain in all."""
    trace = np.nan if left is None else rows.sum() - left
    return np.asarray(np.maximum(rows - trace * shares / max(shares.sum(), 1e-300), 0).round(9))


class _Sides:
    """The finite part of a fit, ready to be split into one body of events and the rest."""

    def __init__(self, fit: Fitted) -> None:
        if fit.model.rebased is not None:  # the tests are the same on either basis, and keep their digits on this one
            inner, rebasing = fit.model.rebased
            fit = Fitted(inner, estimate(inner, rebasing.to_gamma(fit.estimate.beta) * inner.free, restarts=0))
        self.fit, self.model, self.found = fit, fit.model, fit.estimate
        self.problem, self.free = self.model.tuned(self.found.tuning), self.found.status != NOT_ESTIMABLE
        if self.found.limits is not None:
            self.problem, self.free = self.problem.keeping(self.found.limits.kept), self.free & ~self.found.limits.held
        self.point = self.problem.at(self.found.beta)
        self.solver = damped(self.point.information(observed=False), self.free, self.problem.penalty.shift())

    def pearson_df(self) -> np.ndarray:
        """Each source's rows that have not vanished, less its share of the parameters."""
        positions, inverse = range(len(self.problem.tables)), self.solver.sketch()
        shares = np.array([inverse.diagonal_times(self.point.information(False, [i])).sum() for i in positions])
        return _less_parameters(goodness(self.point).information, self.fit.pearson_df, shares)

    def compare(self, own: list[int]) -> dict[str, Any]:
        sources = self.model.layout.sources
        together = listing([sources[i].name for i in own])
        notes = [f"{together} count the same events, and are tested as one."] if len(own) > 1 else []
        levels = _level_directions(self.model, sources[own[0]].input.outcome)
        tested, too_long = _tested(self.model, np.count_nonzero(levels, axis=1) > 0)
        if too_long:
            notes.append(f"The model is large, so the test of its own effects leaves out {listing(too_long, 4)}.")
        overlap, sizes = self._overlap(own, tested), self.model.ranks.flat.scale[tested] ** 2
        columns = tested[_independent(overlap, sizes)]
        if not len(columns):
            return {"note": " ".join([*notes, "No overlap: it estimates nothing that the other sources estimate."])}
        effects = units(len(self.free), columns)
        result: dict[str, Any] = dict(zip(("chi2", "df", "p"), self._score_test(own, effects), strict=True))
        levels = levels[:, _independent(levels[tested].T @ overlap @ levels[tested], sizes @ levels[tested] ** 2)]
        if levels.size:
            result["shift_p"] = self._score_test(own, levels)[2]
            if levels.shape[1] > 1:
                notes.append("The outcome has several log odds, so there is a test of its level but no single shift.")
            elif np.isnan(shift := self._shift(own, levels)):
                notes.append("Its shift has no estimate: it is infinite, or the fit with it did not converge.")
            else:
                result["shift"] = shift
        else:
            notes.append("Its level cannot be checked: the model has no common level, or an effect that absorbs it.")
        return result | {"note": " ".join(notes)}

    @cached_property
    def _flat(self) -> tuple[list[Jacobian], np.ndarray, Factorisation]:
        """At the flat point: the log Jacobians, the columns that they determine, and the factor of J'J on those."""
        jacobians, both = self.problem.at(np.zeros(self.problem.order)).log_jacobians(), self.problem.new_matrix()
        for jacobian in jacobians:
            jacobian.add_gram(both)
        kept = self.model.ranks.flat_kept & self.free
        return jacobians, kept, damped(both, kept, np.zeros(len(kept)))

    def _overlap(self, own: Sequence[int], tested: np.ndarray) -> np.ndarray:
        """At the flat point, the sums of squares of these own columns that the common columns do not explain."""
        (jacobians, kept, solver), ours = self._flat, self.problem.new_matrix()
        for i in own:
            jacobians[i].add_gram(ours)
        gram = ours.dense() if len(tested) == len(kept) else ours.times(units(len(kept), tested))
        return np.asarray((gram[tested] - gram.T @ solver.solve(gram)) * np.outer(kept[tested], kept[tested]))

    def _part(self, wanted: Sequence[int]) -> Point:
        tables = tuple(self.problem.tables[i] for i in wanted)
        return replace(self.problem, tables=tables).under(Penalty.none(self.problem.order)).at(self.found.beta)

    def _variability(self, wanted: list[int]) -> Information:
        point, groups = self._part(wanted), self.model.layout.same_events
        if not groups:
            return point.information(observed=False)
        together = [[wanted.index(i) for i in group] for group in groups if group[0] in wanted]
        return score_variance(point, together, [self.found.tuning.dispersions[i] for i in wanted])

    def _score_test(self, own: list[int], directions: np.ndarray) -> tuple[float, int, float]:
        others = [i for i in range(len(self.problem.tables)) if i not in own]
        point = self._part(own)
        pulled = self.solver.solve(point.information(observed=False).times(directions))
        left, penalty = directions - pulled, self.problem.penalty.scaled(self.found.tuning.design_effect)
        variance = left.T @ self._variability(own).times(left)
        variance += pulled.T @ (self._variability(others).times(pulled) + penalty.times(pulled))
        score = directions.T @ point.gradient - pulled.T @ self.point.gradient
        kept = _independent(variance, variance.diagonal())
        if not len(kept):
            return np.nan, 0, np.nan
        chi2 = float(score[kept] @ np.linalg.solve(variance[np.ix_(kept, kept)], score[kept]))
        df, residual = len(kept), self.found.dispersion_df
        pooled = set(self.model.dispersion_rules) == {ESTIMATE} and not self.model.layout.same_events
        if math.isinf(residual) or not pooled or (self.fit.likelihood_weights != 1).any():
            return chi2, df, tail(chi2, df, residual)
        if residual - df < 0.5:
            return chi2, df, np.nan
        # The disagreement is part of the χ² that gave the dispersion, so it is taken out of that.
        return chi2, df, tail(chi2 * (residual - df) / max(residual - chi2, 1e-300), df, residual - df)

    def _shift(self, own: Sequence[int], direction: np.ndarray) -> float:
        """The estimate of δ, when only the own sources have it. NaN if it is infinite."""
        tables = []
        for i, table in enumerate(self.problem.tables):
            added = sparse.csr_array(direction * (i in own))
            blocks = [
                Block(b.axes, sparse.hstack([b.matrix, b.matrix @ added], format="csr")) for b in table.surface.blocks
            ]
            tables.append(replace(table, surface=replace(table.surface, blocks=tuple(blocks))))
        wider = replace(self.problem, tables=tuple(tables)).under(self.problem.penalty.padded(1))
        result = maximise(wider, np.append(self.found.beta, 0.0), np.append(self.free, True))
        return float(result.point.beta[-1]) if result.status == "converged" else np.nan


def _tested(model: Model, needed: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The columns of which a source may have its own values, and the long terms that a large model leaves out."""
    design = model.design
    chosen, left_out = np.ones(len(needed), dtype=bool), []
    for term in sorted(design.terms, key=lambda term: -len(term.columns)) if len(needed) > _MOST_WHOLE else ():
        if chosen.sum() > _MOST_TESTED and not needed[design.spans[term.name]].any():
            chosen[design.spans[term.name]] = False
            left_out.append(term.name)
    return np.flatnonzero(chosen), left_out


def _independent(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The positions of the columns that are not combinations of those before them, by Cholesky's method."""
    left = gram.diagonal().copy()
    kept: list[int] = []
    factor = np.zeros((int((left > _NEW * sizes).sum()), len(left)))
    for column in range(len(left)):
        if left[column] > _NEW * sizes[column] > 0:
            earlier = factor[: len(kept)]
            factor[len(kept)] = (gram[column] - earlier[:, column] @ earlier) / np.sqrt(left[column])
            left -= factor[len(kept)] ** 2
            kept.append(column)
    return np.array(kept, dtype=np.intp)


def _level_directions(model: Model, outcome: Sequence[str]) -> np.ndarray:
    """Coefficients × directions that raise η by one everywhere, or under fixed totals the log odds of the outcome."""
    design, found = model.design, []
    positions = np.arange(len(design.columns))
    for term in design.terms:
        columns = positions[design.spans[term.name]]
        if outcome and term.parts and {part.variable for part in term.parts} <= set(outcome):
            for column in columns:
                direction = 1.0 * (positions == column)
                rise = sum((effect := block.matrix @ direction)[-1] - effect[0] for block in design.blocks)
                found.append(direction / (rise if abs(rise) > 1e-9 else 1.0))
        elif not outcome:
            direction = 1.0 * np.isin(positions, columns)
            effects = [block.matrix @ direction for block in design.blocks]
            if max(map(np.ptp, effects)) < 1e-12 and abs(rise := sum(effect[0] for effect in effects)) > 1e-9:
                return direction[:, None] / rise
    return np.array(found).reshape(len(found), len(positions)).T


def leave_one_out(fit: Fitted) -> pd.DataFrame:
    """See `Fit.leave_one_out`."""
    fit.require_convergence()
    sources, frames = fit.model.layout.sources, []
    with progress.shown():
        for source in sources if len(sources) > 1 else ():
            progress.report(f"fitting without {source.name}")
            layout = replace(fit.model.layout, sources=tuple(other for other in sources if other is not source))
            frames.append(_refitted(fit, replace(fit.model, layout=layout)).assign(without=source.name))
    return pd.concat(frames, ignore_index=True)[list(_LEFT_OUT)] if frames else pd.DataFrame(columns=list(_LEFT_OUT))


def _refitted(whole: Fitted, model: Model) -> pd.DataFrame:
    try:
        part = Fitted(model, estimate(model))
    except InputError as error:
        blank = dict.fromkeys(("estimate", "se", "change"), np.nan)
        return whole.coefficients.assign(**blank, status="not fitted", note=str(error))
    frame, full = part.coefficients, whole.model
    # An earlier column absorbs a dropped one, and then no longer means what it does in the whole fit.
    fragile = model.unshrunk(model.ranks.flat.fixing(~full.ranks.flat_kept)).involved()
    frame.loc[fragile & (frame["status"] == ESTIMABLE), "status"] = CURVATURE
    lost = model.undetermined.fixing(~full.free).involved() | ~full.free
    frame.loc[lost, ["estimate", "se", "status"]] = np.nan, np.nan, NOT_ESTIMABLE
    return frame.assign(change=frame["estimate"] - whole.coefficients["estimate"], note=" ".join(_notes(whole, part)))


def _notes(whole: Fitted, part: Fitted) -> Iterator[str]:
    found = part.estimate
    if not part.converged:
        yield f"The fit did not converge: {found.cause}."
        return
    left = part.model.layout.sources
    checked = {source.study for source in left if not source.input.undercount}
    if scaled := [s.name for s in left if s.input.undercount and s.coverage is not None and s.study not in checked]:
        yield f"The level is not checked: {listing(scaled)} misses events, and stays scaled up to the table left out."
    if len(found.maxima) > 1:
        gap = abs(found.maxima[1].objective)
        yield f"The likelihood has rival maxima; the next is {'just as high' if gap < 1e-4 else f'{gap:.3g} lower'}."
    newly = (found.status == BOUNDARY) & (whole.estimate.status != BOUNDARY)
    if newly.any() and not all(table.resolved for table in part.model.problem.tables):
        yield "Some effects run to a boundary. The other errors take it as known, and can be far too small."
