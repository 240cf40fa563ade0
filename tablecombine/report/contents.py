"""The results that the page and the plots show, each worked out once, with what is masked already gone."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.diagnostics.disagreement import disagreement
from tablecombine.errors import InputError
from tablecombine.estimability.check import Check
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.prediction import conditions, names
from tablecombine.lifetables.life_tables import life_table
from tablecombine.report.answer import Answer
from tablecombine.report.plots import masking
from tablecombine.report.plots.observed_fitted import ObservedFitted
from tablecombine.report.roles import roles_of
from tablecombine.tables.core.bands import band_limits
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.neighbours import read_shapes
from tablecombine.template.declared import STUDY

_MOST_TESTED = 600  # coefficients; the tests of disagreement cost the cube of their number
_MOST_CELLS = 200_000  # beyond which each error costs too much, being a pass over the cells
_OF_TABLES = ("by", "where", "at", "level", "radix")  # options of `life_table` that change no life expectancy


class Contents:
    """`life` has the options for `life_table`. The other arguments are those of `Fit.report`."""

    def __init__(
        self,
        fit: Fitted,
        mask_below: float | None = None,
        life: Mapping[str, Any] | None = None,
        *,
        shapes: Any = None,
        rank_by: str | None = None,
        standard: Any = None,
    ) -> None:
        self.fit, self.layout, self._standard = fit, fit.model.layout, standard
        self.below = masking.threshold(fit, mask_below)
        self.life_options = {name: value for name, value in (life or {}).items() if value is not None}
        attributes = self.layout.template.attributes
        if shapes is not None:
            places = [self.layout.template.attribute(rank_by, "rank_by")] if rank_by else attributes.values()
            named = {a.name: a.levels for a in places if a.name != STUDY and a.limits is None and a.values is None}
            rank_by, shapes = read_shapes(TableSpec(shapes), named)
        self.roles = roles_of(self.layout, self.life_options.get("age_dimension"), rank_by)
        mapped = (own.shapes for own in self.layout.inputs.neighbours if own.dimension == self.roles.place)
        self.shapes: dict[str, Any] | None = shapes or next(filter(None, mapped), None)

    @cached_property
    def answer(self) -> Answer:
        given, known = self.life_options, inspect.signature(life_table).parameters
        where = {**given.get("where", {}), **{name: value for name, value in given.items() if name not in known}}
        rules = {name: value for name, value in given.items() if name in known and name not in _OF_TABLES}
        return Answer(self.fit, self.roles, self.below, conditions(where), rules, self._standard)

    @property
    def large(self) -> bool:
        return self.fit.n_cells > _MOST_CELLS

    @property
    def only_auto(self) -> bool:
        """Whether the model has no coefficient to show."""
        return self.fit.model.formula.auto is not None and self.fit.n_parameters <= 1

    @cached_property
    def check(self) -> Check:
        return Check(self.fit.model)

    @cached_property
    def withheld(self) -> list[str]:
        return masking.withheld_terms(self.fit, self.below) if self.fit.converged else []

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """Of the terms that are not withheld, with whether the term's columns come `in_order`."""
        frame, attributes = self.fit.coefficients, self.layout.template.attributes
        ordered = [
            term.name
            for term in self.fit.model.design.terms
            if all(attributes[p.variable].limits is not None or p.matrix.shape[1] < 4 for p in term.parts)
        ]
        return frame.assign(in_order=frame["term"].isin(ordered))[~frame["term"].isin(self.withheld)]

    @cached_property
    def comparisons(self) -> list[ObservedFitted]:
        """One for each source that has rows."""
        return [ObservedFitted(self.fit, i, self.below) for i, s in enumerate(self.layout.sources) if len(s.rows)]

    @cached_property
    def disagreement(self) -> pd.DataFrame | str:
        """`Fit.disagreement`, or why there is nothing to compare."""
        sources, groups = self.layout.sources, self.layout.same_events
        if len(sources) == 1:
            return "There is only one source, so there is nothing to compare it with."
        if groups and len(groups[0]) == len(sources):
            return "All the sources count the same events, so they are no independent check on one another."
        if self.fit.n_parameters > _MOST_TESTED:
            return (
                f"The sources are not tested against one another, because that is slow with over {_MOST_TESTED:,} "
                "coefficients. The diagnose command does it."
            )
        try:
            frame = disagreement(self.fit)
        except InputError as error:
            return str(error)
        small = frame["source"].isin([rows.source.name for rows in self.comparisons if not rows.unmasked.any()])
        frame.loc[small, ["deviance", "pearson", "shift", "shift_p", "chi2", "p"]] = np.nan
        frame.loc[small, "note"] = "All its rows are masked, and so are its tests."
        return frame

    @cached_property
    def life_frame(self) -> pd.DataFrame | str:
        """`Fit.life_table`, by sex unless asked otherwise; or why there is none. Options that fail are an error."""
        if self.answer.too_few_deaths and "by" not in self.life_options:
            return "The events are too few to be all deaths. The lifetable command treats them as if they were."
        options = {**self.life_options, "by": names(self.life_options.get("by", self.roles.sex))}
        if self.roles.year not in options["by"]:
            options["where"] = {**options.get("where", {}), **self.answer.latest}
        try:
            return self._life_table({**options, "mask_below": self.below or None})
        except InputError as error:
            if self.life_options.keys() - {"where"} or self.roles.age and self.life_options:
                raise
            return str(error)

    def _life_table(self, options: dict[str, Any]) -> pd.DataFrame:
        if not self.large or "at" in options:
            return life_table(self.fit, **options)
        frame = life_table(self.answer.without_errors, **options)
        first = life_table(self.fit, **options, at=band_limits(frame["age"].iloc[0])[0])
        limits, starts = ["ex_lower", "ex_upper"], frame["age"] == frame["age"].iloc[0]
        if starts.sum() == len(first):  # or else studies differ in their errors alone
            frame.loc[starts, limits] = first[limits].to_numpy()
        frame.attrs["notes"] = [*first.attrs["notes"], "The lifetable command gives limits at the later ages too."]
        return frame

    @cached_property
    def life_tables(self) -> list[tuple[str, pd.DataFrame]]:
        """Each group's name and table."""
        if isinstance(frame := self.life_frame, str):
            return []
        labels = list(frame.columns[: frame.columns.get_loc("age")])
        groups = frame.groupby(labels, sort=False) if labels else [(["all"], frame)]
        return [(" / ".join(levels), table) for levels, table in groups]
