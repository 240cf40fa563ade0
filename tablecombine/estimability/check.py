"""What the tables can and cannot determine, before any fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.display.json import plain
from tablecombine.engine.arrays import threads
from tablecombine.engine.solve.rank import TOLERANCE
from tablecombine.errors import listing
from tablecombine.estimability.aliasing import Aliasing
from tablecombine.estimability.explanations import Explainer
from tablecombine.estimability.information_shares import Information, share_basis
from tablecombine.estimability.remedies import Mend, Mender
from tablecombine.fitting.warnings import Caution, about_weights
from tablecombine.inference.estimable import Times, moves_along
from tablecombine.inference.prediction import across_studies, conditions, label_frame, names, refuse_clashes
from tablecombine.model.builder import ModelBuilder
from tablecombine.model.margins import Grid, Margin, Weighting, checked_measure, split_study
from tablecombine.model.model import CURVATURE, ESTIMABLE, NOT_ESTIMABLE, PRIOR, Model
from tablecombine.model.source_coverage import Coverage

if TYPE_CHECKING:
    from tablecombine.estimability.exact.rank import ExactRanks

MOST_FOR_LOSSES = 400  # columns up to which the summary and the JSON have `losses`, which costs an inverse a source
_CLEAR = 100.0  # a singular value within this factor of the tolerance is too close to call
_WARNINGS = {
    NOT_ESTIMABLE: ("not-estimable", "The tables do not determine all of {}. A fit holds such columns at zero."),
    CURVATURE: ("curvature", "Only the form of the model identifies some of {}, so those estimates will be fragile."),
    PRIOR: ("prior-only", "Only a prior or penalty determines some of {}."),
}


class Gap(NamedTuple):
    """Singular values of the scaled Jacobian on each side of the cut, at the flat and the generic point together."""

    smallest_kept: float
    largest_dropped: float  # zero if none was dropped
    tolerance: float
    too_close: bool


def check(
    builder: ModelBuilder, formula: str | None = None, *, coding: str | None = None, exact: bool = False
) -> Check:
    """Which effects the tables determine, why the others fail, and which table would mend them. It needs no counts.

    `exact` also finds the ranks in exact arithmetic, for models of up to a few hundred columns.
    """
    with progress.shown():
        model = builder.model(formula, coding, planning=True)
        if model.joint:
            from tablecombine.fitting.joint.estimation import require_plain

            require_plain(model)
        with threads.alone(model.problem.expensive):
            return Check(model, exact)


class Check:
    """The verdicts are those that `fit` acts on. Explanations, remedies and shares are worked out when first used."""

    def __init__(self, model: Model, exact: bool = False) -> None:
        self.model = model
        self.exact: ExactRanks | None = None
        if exact:
            from tablecombine.estimability.exact.rank import exact_ranks

            self.exact = exact_ranks(model)
        self.formula = model.formula.text
        self.n_parameters = len(model.design.columns)
        self.rank, self.flat_rank = int(model.ranks.kept.sum()), int(model.ranks.flat_kept.sum())

    def summary(self, full: bool = False, warnings: bool = True) -> str:
        """The ranks, each term's verdict, why terms fail, and the sources' shares, as text.

        Parameters
        ----------
        full : bool
            List every column and every combination.
        warnings : bool
            End with the warnings.

        Examples
        --------
        >>> tc.example("fellingham-tolley").check().summary().splitlines()[1]
        'Columns: 11. Rank: 11. Rank at the flat point: 11.'
        """
        from tablecombine.estimability.document import check_document

        return check_document(self, full, warnings).text()

    def _repr_html_(self) -> str:
        from tablecombine.estimability.document import check_document

        return check_document(self).notebook()

    def __repr__(self) -> str:
        return f"<Check of {self.formula}: {self.n_parameters} columns, rank {self.rank}, flat rank {self.flat_rank}>"

    @cached_property
    def _aliasing(self) -> Aliasing:
        return Aliasing(self.model)

    @cached_property
    def _mender(self) -> Mender:
        return Mender(self._aliasing, Coverage(self.model.layout))

    @cached_property
    def _information(self) -> Information:
        return Information(self.model)

    @cached_property
    def _term_of(self) -> np.ndarray:
        terms = self.model.design.terms
        return np.repeat(np.array([term.name for term in terms], dtype=object), [len(term.columns) for term in terms])

    @property
    def gap(self) -> Gap:
        """How clear the ranks are."""
        spaces = self.model.ranks.flat, self.model.ranks.generic
        kept, dropped = min(s.smallest_kept for s in spaces), max(s.largest_dropped for s in spaces)
        return Gap(kept, dropped, TOLERANCE, kept < TOLERANCE * _CLEAR or dropped > TOLERANCE / _CLEAR)

    @property
    def exact_agrees(self) -> bool | None:
        """Whether exact arithmetic gave the same ranks and kept the same columns. None unless it was asked for."""
        if self.exact is None:
            return None
        exact, ranks = self.exact, self.model.ranks
        if (exact.rank, exact.flat_rank) != (self.rank, self.flat_rank):
            return False
        same = np.array_equal(exact.kept, ranks.kept) and np.array_equal(exact.flat_kept, ranks.flat_kept)
        return same or not exact.same_columns

    @property
    def columns(self) -> pd.DataFrame:
        """`name`, `term`, `status`, and `absorbs`: whether its estimate takes in a column that is not estimable."""
        model = self.model
        absorbs = model.undetermined.involved() & model.free
        columns = {"name": model.design.columns, "term": self._term_of, "status": model.status, "absorbs": absorbs}
        return pd.DataFrame(columns)

    @cached_property
    def interactions(self) -> pd.DataFrame:
        """Each `term` of auto(), and the `evidence` for it: "shown", "coarse bands" or "not shown"."""
        if self.model.formula.auto is None:
            return pd.DataFrame(columns=["term", "evidence"])
        from tablecombine.fitting.joint.posterior import planned_interactions

        return planned_interactions(self.model)

    @cached_property
    def mends(self) -> dict[str, Mend]:
        """The smallest table that would mend each term that some table can."""
        found = {name: self._mender.smallest(span) for name, span in self.model.design.spans.items()}
        return {name: mend for name, mend in found.items() if mend is not None}

    @cached_property
    def terms(self) -> pd.DataFrame:
        """For each `term`, its number of `columns`, how many have each status, an `explanation` and a `remedy`."""
        model, rows = self.model, []
        explainer = Explainer(self._aliasing, self._mender.coverage)
        for term in model.design.terms:
            span = model.design.spans[term.name]
            statuses = (ESTIMABLE, CURVATURE, NOT_ESTIMABLE, PRIOR)
            row = {"term": term.name, "columns": len(term.columns)}
            row |= {status.replace(" ", "_"): int((model.status[span] == status).sum()) for status in statuses}
            remedy = self._mender.remedy(span, self.mends.get(term.name))
            rows.append(row | {"explanation": explainer.explanation(term), "remedy": remedy})
        return pd.DataFrame(rows)

    @cached_property
    def null_space(self) -> pd.DataFrame:
        """For each `column` that fails, a `combination`: changes in coefficients, by name, that together show nothing.

        `unseen_by` says where that holds: in "any table", in "these tables", or only at "the flat point".
        """
        columns, rows = self.model.design.columns, []
        for column in np.flatnonzero(self._aliasing.failing).tolist():
            vector, unseen_by = self._aliasing.combination(column)
            others = [i for i in np.flatnonzero(vector).tolist() if i != column]
            combination = {columns[i]: float(f"{vector[i]:.10g}") for i in (column, *others)}
            rows.append((columns[column], self._term_of[column], unseen_by, combination))
        return pd.DataFrame(rows, columns=["column", "term", "unseen_by", "combination"])

    def _by_source(self, values: np.ndarray) -> pd.DataFrame:
        terms = pd.Index(list(self.model.design.spans), name="term")
        return pd.DataFrame(values.copy(), index=terms, columns=[source.name for source in self.model.layout.sources])

    @property
    def shares(self) -> pd.DataFrame:
        """Terms × sources: each source's share of the information on the term's estimable columns. Rows sum to one."""
        with threads.alone(self.model.problem.expensive):
            return self._by_source(self._information.shares)

    @property
    def losses(self) -> pd.DataFrame:
        """Terms × sources: the part of the term's information that is lost without the source.

        It is missing for a source whose events another also counts, since their information does not add up.
        """
        losses = self._by_source(self._information.losses)
        losses[self.overlapping] = np.nan
        return losses

    @property
    def overlapping(self) -> list[str]:
        """The sources whose events another also counts."""
        layout = self.model.layout
        positions = {i for pair in layout.same_events for i in pair}
        return [source.name for i, source in enumerate(layout.sources) if i in positions]

    @property
    def share_basis(self) -> dict[str, str]:
        """What stands for each source's size: "counts", or else "exposures", "trials", "cell weights" or "rows"."""
        return {source.name: share_basis(source) for source in self.model.layout.sources}

    @cached_property
    def warnings(self) -> list[Caution]:
        model, found = self.model, []
        for status, (code, message) in _WARNINGS.items():
            if status in model.status:
                terms = dict.fromkeys(self._term_of[model.status == status])
                found.append(Caution(code, message.format(listing(terms, most=4))))
        if self.exact is not None and not self.exact_agrees:
            message = (
                f"Exact arithmetic gives rank {self.exact.rank} and flat rank {self.exact.flat_rank}, and does not "
                "keep the same columns as floating point, which is what a fit uses. Some columns are aliased to "
                "within rounding error: treat them as not estimable."
            )
            found.append(Caution("exact-rank", message))
        elif self.gap.too_close:
            advice = "Some columns are so nearly aliased that" if self.exact else "Settle it with --exact; either way,"
            message = f"The rank is too close to call in floating point. {advice} a fit will be ill-conditioned."
            found.append(Caution("rank-unclear", message))
        return [*found, *about_weights(model)]

    def _verdicts(self, at_flat: Times, at_generic: Times) -> np.ndarray:
        model, ranges = self.model, self.model.problem.column_ranges
        tests = (at_generic, model.undetermined), (at_generic, model.ranks.generic), (at_flat, model.ranks.flat)
        moving = [moves_along(times, space, ranges) for times, space in tests]
        return np.select(moving, [NOT_ESTIMABLE, PRIOR, CURVATURE], ESTIMABLE).astype(object)

    def _published(self, study: str, grid: Grid, measure: str) -> np.ndarray:
        """Whether each prediction follows from one table's rows. Under auto(), any other rests on the prior."""
        from tablecombine.fitting.joint.posterior import of_one_table
        from tablecombine.model.joint.cells import CellSpace

        space, weighting = CellSpace(self.model.layout, ()), Weighting(self.model.layout, study, grid, measure)
        slopes = weighting.cell_slopes(np.full(len(space.place[study]), 0.5))
        return of_one_table(space.flat({study: slopes}), space.cells.weight, space.published[0])

    def predictions(
        self, by: str | Sequence[str] | None = None, where: Mapping[str, Any] | None = None, measure: str | None = None
    ) -> pd.DataFrame:
        """The rows that `Fit.predict` would give, with each one's `verdict`, and whether it is `estimable` at all.

        Parameters
        ----------
        by, where, measure
            As for `Fit.predict`.

        Examples
        --------
        >>> tc.example("fellingham-tolley").check().predictions("sex")["verdict"].unique().tolist()
        ['estimable']
        """
        model, asked = self.model, names(by)
        measure = checked_measure(model.layout, measure)
        studies, plain, fixed = split_study(model.layout, asked, conditions(where))
        grid = Grid.of(model.layout, plain, fixed, measure)
        refuse_clashes(sorted(grid.codes), ("verdict", "estimable"))
        frames, done = {}, {}
        for study in studies:
            if (surface := model.surface(study)) not in done:
                margin = Margin(model, study, grid, measure)
                gradients = (margin.gradient(beta).times for beta in (0 * model.ranks.point, model.ranks.point))
                done[surface] = np.where(margin.undefined, NOT_ESTIMABLE, self._verdicts(*gradients))
            verdict = done[surface]
            if model.formula.auto is not None:
                verdict = np.where((verdict == NOT_ESTIMABLE) | self._published(study, grid, measure), verdict, PRIOR)
            frame = label_frame(model, grid).assign(verdict=verdict, estimable=verdict != NOT_ESTIMABLE)
            # `across_studies` compares the numeric columns only.
            frames[study] = frame.assign(**{"": pd.Index([ESTIMABLE, CURVATURE, PRIOR]).get_indexer(verdict) * 1.0})[
                grid.shown
            ]
        return across_studies(frames, asked).drop(columns="")

    def contrasts(self, hypothesis: Any) -> pd.DataFrame:
        """The `verdict` on linear combinations of coefficients, and whether each is `estimable` at all.

        Parameters
        ----------
        hypothesis
            Text such as "city[Vejle] - city[Horsens]", a mapping of column names to weights, or a list of either.

        Examples
        --------
        >>> tc.example("fellingham-tolley").check().contrasts("status:alcohol")["verdict"].tolist()
        ['estimable']
        """
        from tablecombine.model.hypothesis_parser import combinations

        matrix, _, labels = combinations(self.model.design, hypothesis)
        sizes = np.abs(matrix / self.model.problem.column_ranges).max(axis=1, keepdims=True)
        matrix = matrix / np.where(sizes > 0, sizes, 1.0)
        verdict = self._verdicts(matrix.__matmul__, matrix.__matmul__)
        return pd.DataFrame({"contrast": list(labels), "verdict": verdict, "estimable": verdict != NOT_ESTIMABLE})

    def to_dict(self) -> dict[str, Any]:
        """What `check --json` prints.

        Examples
        --------
        >>> tc.example("fellingham-tolley").check().to_dict()["rank"]
        11
        """
        record: dict[str, Any] = {"formula": self.formula, "n_parameters": self.n_parameters, "rank": self.rank}
        record |= {"flat_rank": self.flat_rank, "gap": self.gap, "exact": None}
        if self.exact is not None:
            record["exact"] = {name: getattr(self.exact, name) for name in ("rank", "flat_rank", "prime", "note")}
            record["exact"]["agrees"] = self.exact_agrees
        record |= {"columns": self.columns, "terms": self.terms, "null_space": self.null_space}
        record["interactions"] = self.interactions
        record["mends"] = {name: asdict(mend) for name, mend in self.mends.items()}
        record |= {"shares": self.shares.to_dict("index"), "share_basis": self.share_basis}
        record["losses"] = self.losses.to_dict("index") if self.n_parameters <= MOST_FOR_LOSSES else None
        return dict(plain(record | {"warnings": self.warnings}))
