"""The terms of auto() as fields of the tree, by the kind of effect that each has on the unit's dimension."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from tablecombine.design import auto
from tablecombine.engine.arrays.axes import partition, refines
from tablecombine.engine.joint.fields import Field, KroneckerSum
from tablecombine.model.joint.cells import CellSpace

Home = tuple[Literal["unit", "group", "top"], sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Arrangement:
    terms: list[auto.Term]
    fields: tuple[Field, ...]  # their sizes are positions in `terms`
    group_of: np.ndarray | None
    as_columns: list[auto.Effect]  # of the unit's dimension, too dear to cross with others: main effects alone


def arrange(
    kinds: Mapping[str, Sequence[auto.Effect]],
    shares: Mapping[str, np.ndarray],
    space: CellSpace,
    alike: np.ndarray,
    arrays: int,
    spanned: Callable[[auto.Term], bool],
) -> Arrangement:
    """`alike` labels the units that lie in the same wider rows. The top may have this many arrays.

    A term that the formula's own columns have `spanned` is in no field, and has a size only for its heirs' sake.
    """
    homes: dict[auto.Effect | None, Home] = {
        None: ("top" if space.unit else "unit", sparse.csr_array(np.ones((space.shape[0], 1))))
    }
    group_of, as_columns, spare = None, [], arrays - 1
    own = kinds.get(space.unit or "", ())
    for effect in sorted(
        own, key=lambda e: (e.kind == auto.CURVE, e.kind != auto.LEVEL, -e.rank * (e.kind == auto.LEVEL))
    ):
        weights = shares[effect.dimension.name]
        if effect.independent:
            homes[effect] = "unit", sparse.csr_array(sparse.diags_array(effect.scale(weights)))
        elif (
            effect.kind == auto.LEVEL
            and group_of is None
            and refines((effect.axis,), (partition(effect.axis.dim, alike),))
        ):
            group_of = effect.axis.codes
            homes[effect] = "group", sparse.eye_array(effect.axis.size, format="csr")[group_of]
        elif effect.kind in (auto.LEVEL, auto.SPATIAL) and effect.rank > spare:
            as_columns.append(effect)
        else:
            count = max(1, min(effect.rank, spare))
            homes[effect], spare = (
                ("top", sparse.csr_array(_leading(effect.root(weights), weights, count))),
                spare - count,
            )
    crossed = [[effect for effect in own if effect not in as_columns] for own in kinds.values()]
    terms = auto.terms([own for own in crossed if own]) + [(effect,) for effect in as_columns]
    used = list(dict.fromkeys(effect for term in terms for effect in term))
    inner = [[effect for effect in used if effect.dimension.name == name] for name in space.inner]

    def on_unit(term: auto.Term) -> auto.Effect | None:
        """A cell's own term lives with the unit's finest effect."""
        found = next((effect for effect in term if effect.dimension.name == space.unit), None)
        if found is None or found.kind != auto.CELL:
            return found
        return next(effect for effect in own if effect.axis is found.axis and effect.kind in (auto.LEVEL, auto.ROUGH))

    covariances = tuple(
        np.array([np.ones((space.sizes[name],) * 2), *((root := e.root(shares[name])) @ root.T for e in own)])
        for name, own in zip(space.inner, inner, strict=True)
    )
    fields = []
    for key, (level, loadings) in homes.items():
        sizes = [i for i, term in enumerate(terms) if on_unit(term) is key and not spanned(term)]
        codes = [[next((1 + j for j, e in enumerate(kind) if e in terms[i]), 0) for kind in inner] for i in sizes]
        fields += [Field(level, loadings, KroneckerSum(covariances, np.array(codes)), np.array(sizes))] if sizes else []
    return Arrangement(terms, tuple(fields), group_of, [effect for effect in as_columns if not spanned((effect,))])


def _leading(root: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """The root's first principal components."""
    return root @ np.linalg.svd(root * np.sqrt(shares)[:, None], full_matrices=False)[2][:count].T
