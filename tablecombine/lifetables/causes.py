"""Causes of death in a life table: which are asked for, which are deleted, and the chance of dying of one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from tablecombine.errors import InputError, listing
from tablecombine.inference.prediction import conditions
from tablecombine.lifetables.schedules import Schedule
from tablecombine.lifetables.survival import Survival, known, times
from tablecombine.template.causes import names_causes
from tablecombine.template.template import Template

Where = Mapping[str, tuple[str, ...]]
HOW_TO_DECLARE = 'Declare causes under [dimensions], as in cause = { type = "category", divides = "events" }.'


@dataclass(frozen=True)
class Request:
    """`by` and `where` of the people, apart from those of the causes."""

    by: list[str]
    where: Where
    causes: list[str]  # named in `by` or `where`
    left: Where  # the levels that are not deleted
    chosen: Where  # the levels in `where` that are not deleted
    deleted: Where

    @staticmethod
    def of(template: Template, by: Sequence[str], where: Where, without: Any) -> Request:
        if without is not None and not isinstance(without, Mapping):
            raise InputError(f"without must map names to levels, as in {{'cause': 'heart'}}, not {without!r}.")
        deleted, left = conditions(without), {}
        for name, labels in deleted.items():
            if not is_cause(template, name, "without"):
                raise InputError(f"without: {name} divides the people, so use `where`. {HOW_TO_DECLARE}")
            cause = template.attributes[name]
            left[name] = tuple(np.array(cause.levels, dtype=object)[~cause.chosen(labels, "without")])
            if not left[name]:
                raise InputError(f"without: every level of {name} is deleted, so nobody dies.")
        causes = [name for name in by if is_cause(template, name, "by")]
        chosen = dict(left)
        for name, labels in where.items():
            if is_cause(template, name, "where"):
                cause = template.attributes[name]
                asked = np.array(cause.levels, dtype=object)[cause.chosen(labels, "where")]
                if name in left and (both := set(asked) - set(left[name])):
                    raise InputError(f"where: {name} = {listing(sorted(both))} is also deleted by `without`.")
                causes, chosen[name] = [*causes, name], labels
        people = {name: labels for name, labels in where.items() if name not in causes}
        return Request([name for name in by if name not in causes], people, causes, left, chosen, deleted)


def is_cause(template: Template, name: str, place: str) -> bool:
    """Whether a dimension or grouping divides the events and not the people."""
    if not names_causes(template, name, place):
        return False
    if mixed := sorted({axis.dim for axis in template.attributes[name].axes} - set(template.causes)):
        raise InputError(f"{place}: {name} groups causes differently by {listing(mixed)}, so it has no life table.")
    return True


def deleted_probabilities(whole: Schedule, left: Schedule) -> Schedule:
    """Those spared by one cause may die of another. By Chiang's rule, log survival shrinks with the share of deaths."""
    with np.errstate(divide="ignore", invalid="ignore"):
        hazard = -np.log1p(-whole.value)
        each = np.where(whole.value == 0, 1.0, hazard / whole.value)
        value = -np.expm1(-times(left.value, each))
        slopes = (1 - value) * each, (1 - value) * left.value * (1 / (1 - whole.value) - each) / whole.value
    ties = tuple(
        (part, sparse.csr_array(sparse.diags_array(known(slope).ravel()) @ rows))
        for schedule, slope in zip((left, whole), slopes, strict=True)
        for part, rows in schedule.ties
    )
    return replace(left, value=value, ties=ties, by_prior=left.by_prior | whole.by_prior)


class Decrement:
    """One cause's part in each group's life table. Within a band, its share of the deaths is constant."""

    def __init__(self, survival: Survival, value: np.ndarray) -> None:
        self.survival, self.value = survival, value
        self._each = self._per_unit(survival.value)
        self.q = times(value, self._each)
        ahead = np.zeros((len(value), value.shape[1] + 1))
        for i in reversed(range(value.shape[1])):
            ahead[:, i] = self.q[:, i] + times(1 - survival.q[:, i], ahead[:, i + 1])
        self.risk = ahead[:, :-1]  # of dying of it, in this band or any later one
        below, above = survival.rules.around(survival.value)
        self._of_q = known(value * (self._per_unit(above) - self._per_unit(below)) / (above - below))
        self._of_risk = known(self._of_q - survival.q_slopes * ahead[:, 1:])

    def _per_unit(self, whole: np.ndarray) -> np.ndarray:
        """The band's q over its value."""
        rules = self.survival.rules
        whole = np.where(whole == 0, np.where(np.isfinite(rules.widths), 1e-300, np.nan), whole)
        return rules.band(whole)[0] / whole

    def q_slopes(self, band: int) -> tuple[np.ndarray, np.ndarray]:
        """Groups × ages: the derivatives of q with respect to the values of all causes, and to those of this one."""
        alone = np.arange(self.q.shape[1]) == band
        return self._of_q * alone, known(self._each) * alone

    def risk_slopes(self, start: int) -> tuple[np.ndarray, np.ndarray]:
        """The same of the risk."""
        return self.survival.carried(self._of_risk, start), self.survival.carried(known(self._each), start)
