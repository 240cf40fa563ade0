"""The likelihoods by their names in an analysis file, and the choice of one for a table."""

from __future__ import annotations

import numpy as np

from tablecombine.engine.families.base import Likelihood
from tablecombine.engine.families.binomial import Binomial
from tablecombine.engine.families.censored_sums import CensoredSums
from tablecombine.engine.families.censoring import Censored
from tablecombine.engine.families.counts import Counts
from tablecombine.engine.families.multinomial import Multinomial
from tablecombine.engine.families.negative_binomial import NegativeBinomial
from tablecombine.engine.families.poisson import Poisson
from tablecombine.errors import InputError, suggest

_PLAIN, _TRIALS, _TOTALS = "neither trials nor an outcome", "trials", "an outcome"

# With what each is for. The first for each is the default.
FAMILIES: dict[str, tuple[type[Counts] | type[Multinomial], str]] = {
    "poisson": (Poisson, _PLAIN),
    "binomial": (Binomial, _TRIALS),
    "multinomial": (Multinomial, _TOTALS),
    "negative-binomial": (NegativeBinomial, _PLAIN),
}


def likelihood_for(
    family: str | None,
    count: np.ndarray,
    *,
    origin: str = "the table",
    trials: np.ndarray | None = None,
    group: np.ndarray | None = None,
    bounds: np.ndarray | None = None,
    pool: np.ndarray | None = None,
    pool_counts: np.ndarray | None = None,
    rounded: int | None = None,
) -> Likelihood:
    """The arrays are those of `Likelihood`. With no family, they choose it."""
    given = _TOTALS if group is not None else _PLAIN if trials is None else _TRIALS
    suitable = [name for name, (_, wanted) in FAMILIES.items() if wanted == given]
    name = (family or suitable[0]).strip().lower().replace("_", "-").replace(" ", "-")
    if name not in FAMILIES:
        raise InputError(f"{origin}: there is no family {family!r}.{suggest(name, FAMILIES)}")
    kind, wanted = FAMILIES[name]
    if wanted != given:
        raise InputError(
            f"{origin}: the family {family!r} is for a source with {wanted}, and this one has {given}. "
            f"Leave `family` out, or use {' or '.join(map(repr, suitable))}."
        )
    if issubclass(kind, Multinomial):
        assert group is not None
        return kind(count, group)
    law = kind(count, trials)
    if bounds is None:
        return law
    if pool is not None and pool_counts is not None and (pool >= 0).any():
        return CensoredSums(law, bounds, rounded or 0, pool=pool, pool_counts=pool_counts)
    return Censored(law, bounds, rounded or 0)
