"""The columns of a life table and their limits, as arrays of groups × the ages shown."""

from __future__ import annotations

import numpy as np

from tablecombine.engine.families.links import LOG, LOGIT
from tablecombine.inference.prediction import wald_limits
from tablecombine.lifetables.causes import Decrement
from tablecombine.lifetables.schedules import Schedule
from tablecombine.lifetables.spread import Slopes, Spread
from tablecombine.lifetables.survival import times
from tablecombine.lifetables.tables import Tables

_LIMITS = tuple(f"{name}_{end}" for name in ("ex", "qx", "lx") for end in ("lower", "upper"))
TABLE = ("age", "n", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex", "ex_se", *_LIMITS)
GAIN, RISK = ((name, f"{name}_se", f"{name}_lower", f"{name}_upper") for name in ("gain", "lifetime_risk"))
_NOTHING = 1e-11  # years

Columns = dict[str, np.ndarray]


def of_all_causes(tables: Tables, schedule: Schedule, shown: np.ndarray, multiplier: float, radix: float) -> Columns:
    """The ordinary table."""
    survival, rules, ages, later = tables.survival[schedule], tables.rules.of_bands(shown), len(tables.ages), shown > 0

    def slopes(groups: np.ndarray) -> Slopes:
        """Of each band's value, of e, and of l, which has none at the first age."""
        some = survival.take(groups)
        each = [np.broadcast_to(np.arange(ages) == age, some.q.shape) for age in shown]
        each += [some.expectancy_slopes(age) for age in shown]
        each += [some.log_alive_slopes(age) * np.nan_to_num(some.alive[:, [age]]) for age in shown[later]]
        return [(schedule, groups, np.stack(each, axis=1))]

    count = len(shown)
    spread = Spread.of(tables.provider, multiplier, (len(schedule.value), 2 * count + later.sum(), ages), slopes)
    of_value, of_e, of_l = spread[:count], spread[count : 2 * count], spread[2 * count :]
    arrays = (survival.value, survival.alive, survival.expectancy, survival.q, survival.ax, survival.years)
    value, alive, ex, q, ax, years = (array[:, shown] for array in arrays)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        se, span = np.where(np.isnan(ex), np.nan, of_e.se), tables.end - tables.given.limits[shown, 0]
        used = ex / span  # the limits are on the scale of log(ex), or of the logit of this if ex is temporary
        lower, upper = (
            np.where(se == 0, ex, ex / (used + (1 - used) * np.exp(-sign * se / (ex * (1 - used)))))
            for sign in (-multiplier, multiplier)
        )
        limits = [of_e.shrink(ex, lower), of_e.widen(ex, lower, upper, span)[1]]
        ends = wald_limits(rules.link, value, rules.link.of(value), multiplier * of_value.se)
        ends = of_value.widen(value, *ends, rules.link.most)
        limits += [rules.band(np.maximum(end, 0))[0] for end in ends]
        left = alive[:, later]
        lower, upper = (  # on the scale of log(-log(lx))
            left ** np.exp(np.where(of_l.se == 0, 0, sign * of_l.se / (left * np.log(left))))
            + np.where(np.isnan(of_l.se) | (left == 0), np.nan, 0)
            for sign in (-multiplier, multiplier)
        )
        for end in (of_l.shrink(left, lower), of_l.widen(left, lower, upper, 1.0)[1]):
            limits.append(radix * np.hstack([alive[:, ~later], end]))
        return {
            "age": np.array(tables.ages, dtype=object)[shown],
            "n": np.where(np.isfinite(rules.widths), rules.widths, np.nan),
            "mx": value if rules.link.for_rates else np.where(value == 0, 0.0, q / years),
            "qx": q,
            "ax": np.where(np.isfinite(ax), ax, np.nan),
            "lx": radix * alive,
            "dx": radix * alive * q,
            "Lx": radix * alive * years,
            "Tx": radix * alive * ex,
            "ex": ex,
            "ex_se": se,
            **dict(zip(_LIMITS, limits, strict=True)),
        }


def gain(tables: Tables, schedule: Schedule, whole: Schedule, shown: np.ndarray, multiplier: float) -> Columns:
    """What deleting causes adds to life expectancy. It would give away their deaths, so it is masked as they are."""
    after, before = tables.survival[schedule], tables.survival_of(whole)

    def slopes(groups: np.ndarray) -> Slopes:
        sides = (schedule, after.take(groups), 1), (whole, before.take(groups), -1)
        return [
            (own, groups, sign * np.stack([some.expectancy_slopes(age) for age in shown], axis=1))
            for own, some, sign in sides
        ]

    spread = Spread.of(tables.provider, multiplier, (len(whole.value), len(shown), 2 * len(tables.ages)), slopes)
    years = (after.expectancy - before.expectancy)[:, shown]
    years[np.abs(years) < _NOTHING] = 0
    few = ((whole.value - schedule.value) * whole.weight < (tables.options.mask_below or -np.inf)) & (whole.weight > 0)
    years[tables.onward(few, shown)] = np.nan
    se = np.where(np.isnan(years) | ((years == 0) & (spread.reach is not None)), np.nan, spread.se)
    lower, upper = spread.widen(years, *wald_limits(LOG, years, LOG.of(years), multiplier * se))
    return dict(zip(GAIN, (years, se, np.maximum(lower, 0), upper), strict=True))


def of_a_cause(
    tables: Tables,
    whole: Schedule,
    causes: Schedule,
    places: np.ndarray,
    shown: np.ndarray,
    multiplier: float,
    radix: float,
) -> Columns:
    """The columns in which a multiple-decrement table differs. `places` has each cause's group in `whole`."""
    survival, ages, count = tables.survival[whole].take(places), len(tables.ages), len(shown)

    def slopes(groups: np.ndarray) -> Slopes:
        some = Decrement(survival.take(groups), causes.value[groups, :ages])
        each = [*map(some.q_slopes, shown), *map(some.risk_slopes, shown)]
        of_whole, of_cause = (np.stack(own, axis=1) for own in zip(*each, strict=True))
        return [(whole, places[groups], of_whole), (causes, groups, of_cause)]

    spread = Spread.of(tables.provider, multiplier, (len(places), 2 * count, 2 * ages), slopes)
    decrement = Decrement(survival, causes.value[:, :ages])
    value, q, risk = decrement.value[:, shown], *(np.minimum(own[:, shown], 1) for own in (decrement.q, decrement.risk))

    def limits(chance: np.ndarray, own: Spread) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        certain = chance > 1 - 1e-9  # the only cause: the slopes cancel, but for rounding
        se = np.where(np.isnan(chance) | ((chance == 0) & (own.reach is not None)), np.nan, own.se * ~certain)
        lower, upper = own.widen(chance, *wald_limits(LOGIT, chance, LOGIT.of(chance), multiplier * se), 1.0)
        return se, np.maximum(lower, 0), upper

    with np.errstate(divide="ignore", invalid="ignore"):
        rate = value if tables.rules.link.for_rates else times(q, 1 / survival.years[:, shown])
    columns = {"mx": rate, "qx": q, "dx": radix * survival.alive[:, shown] * q}
    _, columns["qx_lower"], columns["qx_upper"] = limits(q, spread[:count])
    return columns | dict(zip(RISK, (risk, *limits(risk, spread[count:])), strict=True))
