"""Life tables from a fit, with intervals, and differences in life expectancy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tablecombine import progress
from tablecombine.engine.arrays import memory
from tablecombine.errors import InputError
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import provider_of
from tablecombine.inference.prediction import across_studies, names, quantile, refuse_clashes
from tablecombine.inference.providers import Provider
from tablecombine.lifetables import columns, differences
from tablecombine.lifetables.causes import Request
from tablecombine.lifetables.schedules import Schedule, merged
from tablecombine.lifetables.tables import FLAGS, INFANT_RULE, Options, Tables, joined
from tablecombine.template.declared import STUDY, is_number


def life_table(
    fit: Fitted | Provider,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    at: float | Sequence[float] | None = None,
    without: Mapping[str, Any] | None = None,
    level: float = 0.95,
    method: str = "constant",
    probabilities: str | None = None,
    death: str | Sequence[str] | None = None,
    infant_ax: float | str | None = INFANT_RULE,
    age_dimension: str | None = None,
    radix: float = 100_000,
    mask_below: float | None = None,
    **conditions: Any,
) -> pd.DataFrame:
    """One table for each group of `by`, over the cells in `where` or in keywords such as `sex="male"`.

    A cause in `by` or `where` gives its rows of a multiple-decrement table, and `without` deletes causes.
    Within a band the hazard is "constant", or deaths are "uniform" (`method`). `probabilities` says whether the fit's
    are "annual" or for the whole "band", and `death` which level of an outcome is death. `mask_below` empties each
    band with fewer expected deaths, and all that depends on it. What was assumed is in `attrs["notes"]`.
    """
    provider = provider_of(fit)
    multiplier = quantile(level, provider.df)
    if not is_number(radix) or radix <= 0:
        raise InputError(f"radix must be a positive number, such as 100000, not {radix!r}.")
    request = Request.of(provider.layout.template, names(by), merged(where, conditions), without)
    options = Options(method, probabilities, death, infant_ax, age_dimension, mask_below)
    with progress.shown():
        progress.report("computing life tables")
        tables = Tables(provider, request, options)
        listed = [name for name in names(by) if name != tables.given.age]
        refuse_clashes(
            listed,
            (*columns.TABLE, *FLAGS, *columns.GAIN * bool(request.deleted), *columns.RISK * bool(request.causes)),
        )
        shown, causes = tables.positions(at), None
        if request.causes:
            causes = tables.schedules(listed, request.chosen)
            tables.notes.append("mx, qx, dx and lifetime_risk are of the row's causes, while all causes act.")
        made = {}
        for study, schedule in tables.studies.items():
            if schedule not in made:
                own = None if causes is None else causes.studies[study]
                made[schedule] = _frame(tables, study, own, shown, multiplier, radix)
    frame = across_studies({study: made[schedule] for study, schedule in tables.studies.items()}, listed)
    frame.attrs["notes"] = tables.notes
    return frame


def life_expectancy_difference(
    fit: Fitted | Provider,
    between: str,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    reference: str | None = None,
    at: float | None = None,
    decompose: str | Sequence[str] | None = None,
    without: Mapping[str, Any] | None = None,
    level: float = 0.95,
    method: str = "constant",
    probabilities: str | None = None,
    death: str | Sequence[str] | None = None,
    infant_ax: float | str | None = INFANT_RULE,
    age_dimension: str | None = None,
    mask_below: float | None = None,
    **conditions: Any,
) -> pd.DataFrame:
    """Life expectancy at age `at` in each level of `between`, less that in `reference`, within each group of `by`.

    The defaults are the first age and the first level. Errors allow for the covariance of the two groups. `decompose`
    splits each gap over age, causes or both. The other arguments are those of `life_table`.
    """
    provider = provider_of(fit)
    multiplier = quantile(level, provider.df)
    if not isinstance(between, str):
        raise InputError(f"between must name one dimension or grouping, not {between!r}.")
    provider.layout.template.attribute(between, "between")
    within = [name for name in names(by) if name != between]
    request = Request.of(provider.layout.template, [*within, between], merged(where, conditions), without)
    if request.causes:
        raise InputError(
            f"{request.causes[0]} divides the deaths and not the people, so its levels have no life expectancy. Split "
            "the gap with decompose (--decompose), or delete a cause with without (--without)."
        )
    options = Options(method, probabilities, death, infant_ax, age_dimension, mask_below, between == STUDY)
    tables = Tables(provider, request, options)
    listed = tables.given.by
    if between not in listed:
        raise InputError(f"between: {between!r} is the age. Name the groups to compare, and give the age as `at`.")
    refuse_clashes([*listed, *(name for name in names(decompose) if name != "age")], (*differences.COLUMNS, *FLAGS))
    labels = [name for name in listed if name != STUDY or between == STUDY]
    frames = differences.frames(tables, labels, reference, tables.position(at), names(decompose), multiplier)
    frame = across_studies(frames, [] if between == STUDY else listed)
    frame.attrs["notes"] = tables.notes
    return frame


def _frame(
    tables: Tables,
    study: str,
    causes: Schedule | None,
    shown: np.ndarray,
    multiplier: float,
    radix: float,
) -> pd.DataFrame:
    schedule = tables.studies[study]
    groups = (causes or schedule).groups
    memory.require(
        60.0 * len(groups) * len(shown), f"{len(groups):,} life tables", "Use fewer groups, `where` or `at`."
    )
    found, flags = columns.of_all_causes(tables, schedule, shown, multiplier, radix), tables.flags(schedule, shown)
    if tables.undeleted is not None:
        found |= columns.gain(tables, schedule, tables.undeleted.studies[study], shown, multiplier)
    if causes is not None:
        places = schedule.places_of(groups)
        found = {name: own[places] if own.ndim == 2 else own for name, own in found.items()}
        found |= columns.of_a_cause(tables, schedule, causes, places, shown, multiplier, radix)
        flags = joined({name: own[places] for name, own in flags.items()}, tables.cause_flags(causes, shown))
    labels = groups.take(np.repeat(np.arange(len(groups)), len(shown)))
    values = {name: np.broadcast_to(own, (len(groups), len(shown))).ravel() for name, own in (found | flags).items()}
    return pd.concat([labels.reset_index(drop=True), pd.DataFrame(values)], axis=1)
