"""The two passes of the rank test in a prime field, with no rounding.

X and the weights are rational, so the Jacobian at the flat point is too, and can be reduced modulo a prime p.

Elsewhere exp(xβ) is a monomial in the numbers t = exp(β / d), d being a common denominator of X. The Jacobian's minors
are then polynomials in t, and the generic rank is the order of the largest that is not identically zero. So t may be
given any values in the field. They are random powers of a number g of prime order q = (p − 1) / 2, which makes
exp(xβ) = g^(xb), with xb worked out modulo q. Under the cloglog link each distinct exp(−exp(xβ)) is algebraically
independent of those and of the others, and gets a random value of its own.

A minor that is not zero in the field is not zero. So a rank found here is never too high, and it is too low only if
a minor happens to be a multiple of p, which has a chance of about one in a million or less.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from tablecombine import progress
from tablecombine.engine.families.links import CLOGLOG, LOGIT
from tablecombine.errors import InputError
from tablecombine.estimability.exact.design import ExactDesign
from tablecombine.estimability.exact.weights import PRIME, ExactStudy, divided, power, row_sums
from tablecombine.model.model import Model

MOST_COLUMNS = 300
MOST_ENTRIES = 30_000_000  # of X, which is written out
_ORDER, _GENERATOR = (PRIME - 1) // 2, 4
_SPARE_ROWS = 4
_UNSETTLED = (
    "Raking to these tables has no exact end, so the weights are those of a late sweep, with the same zeros and form."
)


@dataclass(frozen=True, eq=False)
class ExactRanks:
    rank: int
    flat_rank: int
    kept: np.ndarray
    flat_kept: np.ndarray
    same_columns: bool  # false if a spline has another basis here, so that only the ranks can be compared
    note: str | None
    prime: int = PRIME


def exact_ranks(model: Model, seed: int = 0) -> ExactRanks:
    """It uses the model's rows and columns, and none of its floating-point weights or derivatives."""
    layout, columns = model.layout, len(model.design.columns)
    if columns > MOST_COLUMNS or layout.template.n_cells * columns > MOST_ENTRIES:
        raise InputError(
            f"Exact arithmetic is limited to {MOST_COLUMNS} columns, and {MOST_ENTRIES:,} cells × columns; this model "
            f"has {columns:,} columns on {layout.template.n_cells:,} cells. Check without --exact, or check a smaller "
            "model that has the terms in doubt."
        )
    progress.report("finding the rank in exact arithmetic")
    random, design = np.random.default_rng(seed), ExactDesign(model)
    studies = {study: ExactStudy(layout, study) for study in dict.fromkeys(source.study for source in layout.sources)}
    matrix, order = design.modulo(PRIME), np.argsort(model.penalised, kind="stable")
    exponents = np.zeros(len(matrix), dtype=np.int64)
    flat_kept = kept = _pivots(_jacobian(model, studies, matrix, exponents, random), order, random)
    if not flat_kept.all():
        exponents = (design.modulo(_ORDER) * random.integers(_ORDER, size=columns) % _ORDER).sum(axis=1) % _ORDER
        order = np.concatenate([order[flat_kept[order]], order[~flat_kept[order]]])
        kept = _pivots(_jacobian(model, studies, matrix, exponents, random), order, random)
    note = None if all(study.settled for study in studies.values()) else _UNSETTLED
    return ExactRanks(int(kept.sum()), int(flat_kept.sum()), kept, flat_kept, design.same_columns, note)


def _jacobian(
    model: Model, studies: dict[str, ExactStudy], matrix: np.ndarray, exponents: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Where exp(xβ) is g to these powers. Each row is a multiple of the log Jacobian's."""
    distinct, codes = np.unique(exponents, return_inverse=True)
    growth, survival = power(_GENERATOR, distinct)[codes], random.integers(1, PRIME, len(distinct))[codes]
    parts = []
    for source, table in zip(model.layout.sources, model.problem.tables, strict=True):
        study, rows = studies[source.study], len(source.rows)
        slope = growth[study.cells] * study.standard() % PRIME
        if table.surface.link == LOGIT:
            slope = divided(slope, (1 + slope) ** 2 % PRIME)
        elif table.surface.link == CLOGLOG:
            slope = slope * survival[study.cells] % PRIME
        slope, row_of = slope * study.weights % PRIME, study.row_of(source.rows)
        derivatives = row_sums(row_of, slope[:, None] * matrix[study.cells] % PRIME, rows)
        if source.likelihood.group is not None:
            group, totals, means = source.likelihood.group, source.likelihood.n_totals, row_sums(row_of, slope, rows)
            of_total = row_sums(group, derivatives, totals)[group] * means[:, None] % PRIME
            derivatives = (derivatives * row_sums(group, means, totals)[group, None] - of_total) % PRIME
        parts.append(derivatives)
    return np.vstack(parts)


def _pivots(jacobian: np.ndarray, order: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Whether each column is independent of those before it, in this order."""
    from sympy import GF
    from sympy.polys.matrices import DomainMatrix

    jacobian = np.unique(jacobian[jacobian.any(axis=1)][:, order], axis=0)
    if len(jacobian) > (wanted := len(order) + _SPARE_ROWS):
        # Random combinations of the rows have the same null space, and are fewer.
        slabs = np.array_split(jacobian, -(-len(jacobian) // 2**15))
        mixed = [random.integers(2**16, size=(wanted, len(slab))) @ slab % PRIME for slab in slabs]
        jacobian = np.sum(mixed, axis=0) % PRIME
    kept = np.zeros(len(order), dtype=bool)
    if jacobian.size:
        kept[order[list(DomainMatrix.from_list(jacobian.tolist(), GF(PRIME)).rref(method="GJ")[1])]] = True
    return kept
