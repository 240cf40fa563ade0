"""Life tables from a fit, with delta-method intervals, and differences in life expectancy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from tablecombine import progress
from tablecombine.engine.arrays import memory, threads
from tablecombine.engine.objective.cell_means import link
from tablecombine.errors import InputError, listing, suggest
from tablecombine.fitting.fitted import Fitted
from tablecombine.inference.coefficients import provider_of
from tablecombine.inference.prediction import across_studies, names, quantile, refuse_clashes, wald_limits
from tablecombine.inference.providers import Predicted, Provider, Terms
from tablecombine.lifetables.schedules import Schedule, Schedules, merged, schedules
from tablecombine.lifetables.survival import Rules, Survival
from tablecombine.template.declared import STUDY, as_labels, is_number

METHODS = ("constant", "uniform")
PROBABILITIES = ("annual", "band")
INFANT_RULE = "andreev-kingkade"
_SLOPES_AT_ONCE = 12_000_000
_FLAGS = ("to_age", "estimable", "by_prior", "masked")
_TABLE = ("age", "n", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex", "ex_se")
_LIMITS = tuple(f"{name}_{end}" for name in ("ex", "qx", "lx") for end in ("lower", "upper"))
_DIFFERENCE = ("reference", "age", "ex", "ex_reference", "difference", "se", "lower", "upper", "p")


def life_table(
    fit: Fitted | Provider,
    by: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    at: float | Sequence[float] | None = None,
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

    Within a band the hazard is "constant", or deaths are "uniform" (`method`). `probabilities` says whether the fit's
    are "annual" or for the whole "band", and `death` which level of an outcome is death. `mask_below` empties each
    band with fewer expected deaths, and all that depends on it. What was assumed is in `attrs["notes"]`.
    """
    provider = provider_of(fit)
    multiplier = quantile(level, provider.df)
    if not is_number(radix) or radix <= 0:
        raise InputError(f"radix must be a positive number, such as 100000, not {radix!r}.")
    with progress.shown():
        progress.report("computing life tables")
        given = schedules(provider, by, merged(where, conditions), age_dimension, death, mask_below)
        refuse_clashes(given.by, (*_TABLE, *_LIMITS, *_FLAGS))
        tables = _Tables.of(provider, given, method, probabilities, infant_ax, mask_below)
        shown = tables.positions(at)
        made = {schedule: _frame(tables, schedule, shown, multiplier, radix) for schedule in tables.survival}
    frame = across_studies({study: made[schedule] for study, schedule in given.studies.items()}, given.by)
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

    The defaults are the first age and the first level. Errors allow for the covariance of the two groups. The other
    arguments are those of `life_table`.
    """
    provider = provider_of(fit)
    multiplier = quantile(level, provider.df)
    if not isinstance(between, str):
        raise InputError(f"between must name one dimension or grouping, not {between!r}.")
    provider.layout.template.attribute(between, "between")
    within = [name for name in names(by) if name != between]
    given = schedules(provider, [*within, between], merged(where, conditions), age_dimension, death, mask_below)
    if between not in given.by:
        raise InputError(f"between: {between!r} is the age. Name the groups to compare, and give the age as `at`.")
    refuse_clashes(given.by, (*_DIFFERENCE, *_FLAGS))
    tables = _Tables.of(provider, given, method, probabilities, infant_ax, mask_below)
    start = tables.position(at)
    parts = {study: _expectancies(tables, schedule, start) for study, schedule in given.studies.items()}
    if between == STUDY:
        stacked = pd.concat([own.assign(study=study) for study, (own, _) in parts.items()], ignore_index=True)
        each = [term for _, terms in parts.values() for term in terms]
        ends = np.cumsum([slopes.shape[0] for _, slopes in each])
        placed = [
            (part, sparse.eye_array(len(stacked), slopes.shape[0], k=slopes.shape[0] - end, format="csr") @ slopes)
            for (part, slopes), end in zip(each, ends, strict=True)
        ]
        parts = {"": (stacked, placed)}
    labels = [name for name in given.by if name != STUDY or between == STUDY]
    frames = {study: _differences(provider, *part, labels, reference, multiplier) for study, part in parts.items()}
    frame = across_studies(frames, [] if between == STUDY else given.by)
    frame.attrs["notes"] = tables.notes
    return frame


@dataclass(frozen=True, eq=False)
class _Tables:
    """Each distinct schedule's life tables, over the first `len(rules.widths)` ages."""

    provider: Provider
    given: Schedules
    rules: Rules
    survival: dict[Schedule, Survival]
    masking: bool
    notes: list[str]

    @staticmethod
    def of(
        provider: Provider,
        given: Schedules,
        method: str,
        probabilities: str | None,
        infant_ax: Any,
        mask_below: float | None,
    ) -> _Tables:
        notes = list(given.notes)
        rules = _rules(given, method, probabilities, infant_ax, notes)
        used = slice(len(rules.widths))
        survival = {own: Survival(rules, own.value[:, used]) for own in dict.fromkeys(given.studies.values())}
        tables = _Tables(provider, given, rules, survival, mask_below is not None, notes)
        if np.isfinite(tables.end):
            notes.append(
                f"The table stops at age {tables.end:g}, with no open band, so ex is a temporary life expectancy: "
                f"the years lived before age {tables.end:g}."
            )
        notes += _about_values(tables, mask_below)
        if provider.no_errors is not None:
            notes.append(f"There are no intervals. {provider.no_errors}")
        return tables

    @property
    def ages(self) -> list[str]:
        return self.given.ages[: len(self.rules.widths)]

    @property
    def end(self) -> float:
        return float(self.given.limits[len(self.ages) - 1, 1])

    def position(self, age: float | None) -> int:
        """Of the band that starts at this age."""
        starts = self.given.limits[: len(self.ages), 0].tolist()
        if age is not None and (not is_number(age) or age not in starts):
            raise InputError(f"at: no band starts at age {age!r}. Choose from {listing(f'{x:g}' for x in starts)}.")
        return 0 if age is None else starts.index(age)

    def positions(self, ages: Any) -> np.ndarray:
        """Of the bands that start at these ages, or of all."""
        if ages is None:
            return np.arange(len(self.ages))
        listed = [ages] if np.ndim(ages) == 0 else list(ages)
        if not listed:
            raise InputError("at: give at least one age.")
        return np.unique([self.position(age) for age in listed])

    def flags(self, schedule: Schedule) -> dict[str, np.ndarray]:
        """Groups × ages: what is to be said of each ex, which rests on its own band and all later ones."""

        def onward(marked: np.ndarray) -> np.ndarray:
            return np.logical_or.accumulate(marked[:, : len(self.ages)][:, ::-1], axis=1)[:, ::-1]

        survival = self.survival[schedule]
        unknown = onward(np.isnan(survival.years) & ~schedule.masked[:, : len(self.ages)])
        flags = {"to_age": np.full(unknown.shape, self.end)} if np.isfinite(self.end) else {}
        flags["estimable"] = ~(unknown & np.isnan(survival.expectancy))
        flags |= {"by_prior": onward(schedule.by_prior)} if self.provider.penalised else {}
        return flags | ({"masked": onward(schedule.masked)} if self.masking else {})


def _rules(given: Schedules, method: str, probabilities: str | None, infant_ax: Any, notes: list[str]) -> Rules:
    if method not in METHODS:
        raise InputError(f"method: {method!r} is not a method.{suggest(method, METHODS)}")
    if probabilities not in (None, *PROBABILITIES):
        raise InputError(
            f"probabilities: {probabilities!r} is not a period.{suggest(str(probabilities), PROBABILITIES)}"
        )
    if infant_ax not in (None, INFANT_RULE) and not (is_number(infant_ax) and 0 < infant_ax < 1):
        raise InputError(f"infant_ax must be {INFANT_RULE!r}, a number between 0 and 1, or none, not {infant_ax!r}.")
    widths = given.widths
    if given.link == "log" and probabilities is not None:
        raise InputError("probabilities does not apply: this fit gives rates, which are taken to be per person-year.")
    if given.link != "log" and probabilities is None:
        other = ~np.isclose(widths, 1) & (np.isfinite(widths) | (len(widths) == 1))
        if other.any():
            raise InputError(
                f"The band {given.ages[other.argmax()]} is not one year wide. Say what the probabilities are, with "
                'probabilities (--probabilities): "annual" if each life was followed for one year, or "band" if '
                "through the whole band."
            )
        notes.append("Ages are single years, so the probabilities are taken to be annual.")
    if probabilities == "band" and np.isinf(widths[-1]):
        if len(widths) == 1:
            raise InputError(f"A probability of dying in the whole of {given.ages[0]} gives no life expectancy.")
        notes.append(f"{given.ages[-1]} is left out: a probability for a whole open band does not say when lives end.")
        widths = widths[:-1]
    infant = infant_ax if given.limits[0].tolist() == [0, 1] else None
    if infant == INFANT_RULE:
        notes.append("ax at age 0 is by the Andreev-Kingkade rule.")
    if given.limits[0, 0] == 0 and 1 < widths[0] < np.inf:
        notes.append(f"Age 0 is not apart from the rest of {given.ages[0]}, so infant deaths are placed too late.")
    return Rules(widths, given.link, probabilities != "band", method == "uniform", infant, given.female)


def _about_values(tables: _Tables, mask_below: float | None) -> list[str]:
    """Masked values are already missing, so that no note can give one away."""
    value = np.concatenate([own.value for own in tables.survival.values()])
    masked = np.concatenate([own.masked[:, : len(tables.ages)] for own in tables.survival])
    q = np.concatenate([own.q for own in tables.survival.values()])
    closed, rates = np.isfinite(tables.rules.widths), tables.rules.link == "log"
    unknown, zero, certain = np.isnan(value) & ~masked, value == 0, ((q == 1) & closed) | ((value == 1) & (not rates))
    at_limit = np.concatenate([own.at_limit[:, : len(tables.ages)] for own in tables.survival])
    zero &= at_limit | ~closed
    findings = {
        "The tables do not determine mortality at {}: later lx, and ex up to there, are empty.": unknown,
        "Mortality is estimated as zero at {}. Intervals leave out its uncertainty, so are too narrow.": zero & closed,
        "Mortality is estimated as zero at {}, so life expectancy has no finite estimate.": zero & ~closed,
        "Everybody dies at {}. Intervals leave out the uncertainty of that.": certain,
        f"Under {mask_below or 0:g} deaths are expected at {{}}: later lx, and ex up to there, are masked too.": masked,
    }
    notes = []
    for text, found in findings.items():
        if found.any():
            ages = listing(np.array(tables.ages)[found.any(axis=0)], most=4)
            some = f" in {found.any(axis=1).sum():,} of {len(found):,} tables" if len(found) > 1 else ""
            notes.append(text.format(f"age {ages}{some}"))
    return notes


def _errors(tables: _Tables, schedule: Schedule, shown: np.ndarray) -> np.ndarray:
    """3 × groups × ages shown: the errors of each band's value, of e and of log l. l has none at the first age."""
    survival, (count, width) = tables.survival[schedule], schedule.value.shape
    errors = np.zeros((3, count, len(shown)))
    wanted = np.ones((3, len(shown)), dtype=bool)
    wanted[2] = shown > 0
    kinds, places = np.nonzero(wanted)
    for groups in threads.pieces(count, max(1, _SLOPES_AT_ONCE // (len(kinds) * width))):
        numbers = np.arange(count)[groups]
        slopes = np.zeros((len(numbers), len(kinds), width))
        for i, (kind, age) in enumerate(zip(kinds, shown[places], strict=True)):
            if kind == 0:
                slopes[:, i, age] = 1
            else:
                function = survival.expectancy_slopes if kind == 1 else survival.log_alive_slopes
                slopes[:, i, : len(tables.ages)] = function(age, groups)
        term = schedule.term(slopes.reshape(-1, width), np.repeat(numbers, len(kinds)))
        del slopes
        found = tables.provider.errors([term])
        if schedule.at_limit[groups].any():  # what rests only on values at their limits has no error to show
            found[np.diff(term[1].indptr) == 0] = np.nan
        errors[kinds, groups, places] = found.reshape(len(numbers), -1).T
    return errors


def _frame(tables: _Tables, schedule: Schedule, shown: np.ndarray, multiplier: float, radix: float) -> pd.DataFrame:
    survival, rules, shape = tables.survival[schedule], tables.rules.of_bands(shown), (len(schedule.value), len(shown))
    memory.require(60.0 * shape[0] * shape[1], f"{shape[0]:,} life tables", "Use fewer groups, `where` or `at`.")
    own, of_e, of_log_l = _errors(tables, schedule, shown)
    arrays = (survival.value, survival.alive, survival.expectancy, survival.q, survival.ax, survival.years)
    value, alive, ex, q, ax, years = (array[:, shown] for array in arrays)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        of_e[np.isnan(ex)] = np.nan
        columns = {
            "age": np.array(tables.ages, dtype=object)[shown],
            "n": np.where(np.isfinite(rules.widths), rules.widths, np.nan),
            "mx": value if rules.link == "log" else np.where(value == 0, 0.0, q / years),
            "qx": q,
            "ax": np.where(np.isfinite(ax), ax, np.nan),
            "lx": radix * alive,
            "dx": radix * alive * q,
            "Lx": radix * alive * years,
            "Tx": radix * alive * ex,
            "ex": ex,
            "ex_se": of_e,
        }
        ends = {"lower": -multiplier, "upper": multiplier}
        used = ex / (tables.end - tables.given.limits[shown, 0])  # of the years that could be lived
        for end, sign in ends.items():  # on the scale of log(ex), or of the logit of `used` if ex is temporary
            limit = ex / (used + (1 - used) * np.exp(-sign * of_e / (ex * (1 - used))))
            columns[f"ex_{end}"] = np.where(of_e == 0, ex, limit)
        for end, limit in zip(
            ends, wald_limits(rules.link, value, link(rules.link, value), multiplier * own), strict=True
        ):
            columns[f"qx_{end}"] = rules.band(limit)[0]
        for end, sign in ends.items():  # on the scale of log(-log(lx))
            limit = alive ** np.exp(np.where(of_log_l == 0, 0, sign * of_log_l / np.log(alive)))
            columns[f"lx_{end}"] = np.where(np.isnan(of_log_l) | (alive == 0), np.nan, radix * limit)
    labels = {name: np.repeat(schedule.groups[name].to_numpy(), len(shown)) for name in schedule.groups}
    columns |= {name: values[:, shown] for name, values in tables.flags(schedule).items()}
    return pd.DataFrame(labels | {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()})


def _expectancies(
    tables: _Tables, schedule: Schedule, start: int
) -> tuple[pd.DataFrame, list[tuple[Predicted, sparse.csr_array]]]:
    """Each group's ex at one age, and its gradient."""
    survival, slopes = tables.survival[schedule], np.zeros(schedule.value.shape)
    slopes[:, : len(tables.ages)] = survival.expectancy_slopes(start)
    flags = {name: values[:, start] for name, values in tables.flags(schedule).items()}
    frame = schedule.groups.assign(age=tables.ages[start], ex=survival.expectancy[:, start], **flags)
    return frame, [schedule.term(slopes)]


def _differences(
    provider: Provider, groups: pd.DataFrame, terms: Terms, labels: list[str], reference: Any, multiplier: float
) -> pd.DataFrame:
    """The last of the labels is the one compared."""
    from scipy.special import stdtr

    *within, between = labels
    levels = list(dict.fromkeys(groups[between]))
    base = levels[0] if reference is None else ", ".join(as_labels(reference, "reference"))
    if base not in levels:
        raise InputError(f"reference: {base!r} is not among the levels of {between} asked for.{suggest(base, levels)}")
    key = groups.groupby([*within, "age"]).ngroup().to_numpy()
    is_base, base_of = (groups[between] == base).to_numpy(), np.full(len(groups), -1)
    base_of[key[is_base]] = np.flatnonzero(is_base)
    rows = np.flatnonzero(~is_base & (base_of[key] >= 0))
    if not len(rows):
        raise InputError(f"No other level of {between} shares a group with {base!r}, so there is nothing to compare.")
    bases = base_of[key[rows]]
    own, other = (groups.iloc[positions].reset_index(drop=True) for positions in (rows, bases))
    frame = own[labels].assign(reference=base, age=own["age"], ex=own["ex"], ex_reference=other["ex"])
    difference = (own["ex"] - other["ex"]).to_numpy()
    se = provider.errors([(part, slopes[rows] - slopes[bases]) for part, slopes in terms])
    se[np.isnan(difference) | (se < 1e-8)] = np.nan  # the model makes the two equal: there is nothing to test
    frame = frame.assign(difference=difference, se=se, lower=difference - multiplier * se)
    frame = frame.assign(upper=difference + multiplier * se)
    frame["p"] = 2 * stdtr(provider.df, -np.abs(difference / se))
    for name in _FLAGS:
        if name in own:
            frame[name] = (np.minimum if name == "estimable" else np.maximum)(own[name], other[name])
    return frame
