"""Gaussian priors on coefficients. With a standard table, a prior at zero pulls the fit towards that table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from tablecombine.design.blocks import Design
from tablecombine.design.level_order import term_name
from tablecombine.engine.objective.penalty import Penalty
from tablecombine.errors import InputError, suggest
from tablecombine.template.declared import is_number


class Prior(TypedDict):
    """One `[[prior]]`, checked. With neither `term` nor `coefficient` it applies to every coefficient."""

    term: NotRequired[str]
    coefficient: NotRequired[str]
    mean: NotRequired[float]
    sd: float


_KEYS = tuple(Prior.__annotations__)


def checked_priors(priors: Sequence[Mapping[str, Any]]) -> tuple[Prior, ...]:
    for number, prior in enumerate(priors, 1):
        place = f"[[prior]] {number}"
        if not isinstance(prior, Mapping):
            raise InputError(f"{place}: expected keys such as term and sd, not {prior!r}.")
        for key in prior:
            if key not in _KEYS:
                raise InputError(f"{place}: unknown key {key!r}.{suggest(key, _KEYS)}")
        if "term" in prior and "coefficient" in prior:
            raise InputError(f"{place}: give a term or a coefficient, not both.")
        if not isinstance(prior.get("term", prior.get("coefficient", "")), str):
            raise InputError(f"{place}: the term or coefficient must be text.")
        if not is_number(prior.get("sd")) or not 1e-100 < prior["sd"] < 1e100:
            raise InputError(f"{place}: sd must be a positive number.")
        if not is_number(prior.get("mean", 0)):
            raise InputError(f"{place}: mean must be a number.")
    return tuple(cast(Prior, {key: v if isinstance(v, str) else float(v) for key, v in p.items()}) for p in priors)


def prior_columns(design: Design, prior: Prior) -> slice | None:
    """The columns that a prior applies to, or None if the model lacks them."""
    if "term" in prior:
        name = term_name(design.formula, prior["term"])
        return None if name is None else design.spans[name]
    if "coefficient" not in prior:
        return slice(None)
    if prior["coefficient"] not in design.columns:
        return None
    position = design.columns.index(prior["coefficient"])
    return slice(position, position + 1)


def prior_penalty(design: Design, priors: Sequence[Prior]) -> Penalty:
    """A later prior replaces an earlier one."""
    precision, mean = np.zeros(len(design.columns)), np.zeros(len(design.columns))
    for number, prior in enumerate(priors, 1):
        columns = prior_columns(design, prior)
        if columns is None:
            key, options = ("term", design.spans) if "term" in prior else ("coefficient", design.columns)
            name = prior.get("term", prior.get("coefficient", ""))
            raise InputError(f"[[prior]] {number}: the model has no {key} {name!r}.{suggest(name, options)}")
        precision[columns], mean[columns] = prior["sd"] ** -2.0, prior.get("mean", 0.0)
    return Penalty(precision, mean)
