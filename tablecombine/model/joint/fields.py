"""The terms of auto() as fields of the tree, by the effect that each has on the units."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from tablecombine.design import auto
from tablecombine.engine.joint.fields import Field, KroneckerSum
from tablecombine.model.joint.cells import CellSpace
from tablecombine.model.joint.plan import Kinds

Home = tuple[Literal["unit", "group", "top"], sparse.csr_array]
_FIRST = (auto.LINE, auto.INFANT, auto.LEVEL, auto.CURVE, auto.SPATIAL, auto.ROUGH)  # to be given the top's arrays


@dataclass(frozen=True, eq=False)
class Arrangement:
    terms: list[auto.Term]
    fields: tuple[Field, ...]  # their sizes are positions in `terms`
    group_of: np.ndarray | None
    as_columns: list[auto.Effect]  # of the units, too dear to cross with others: main effects alone


def arrange(
    kinds: Kinds,
    shares: Mapping[str, np.ndarray],
    space: CellSpace,
    alike: np.ndarray,
    arrays: int,
    spanned: Callable[[auto.Term], bool],
) -> Arrangement:
    """`alike` labels the units that lie in the same wider rows. The top may have this many arrays.

    A term that the formula's own columns have `spanned` is in no field, and has a size only for its heirs' sake.
    """
    homes, group_of, as_columns = _homes(kinds, shares, space, alike, arrays - 1)

    def on_unit(term: auto.Term) -> auto.Term:
        """A cell's own term lives with the finest effects."""
        found = [effect for name in space.unit for effect in term if effect.dimension.name == name]
        if not found or found[0].kind != auto.CELL:
            return tuple(found)
        plain = [effect for own in kinds.values() for effect in own if effect.kind in (auto.LEVEL, auto.ROUGH)]
        return tuple(next(other for other in plain if other.axis is effect.axis) for effect in found)

    terms = [t for t in auto.terms(list(kinds.values())) if on_unit(t) in homes or (len(t) == 1 and t[0] in as_columns)]
    used = list(dict.fromkeys(effect for term in terms for effect in term))
    inner = [[effect for effect in used if effect.dimension.name == name] for name in space.inner]
    covariances = tuple(
        np.array([np.ones((space.sizes[name],) * 2), *((root := e.root(shares[name])) @ root.T for e in own)])
        for name, own in zip(space.inner, inner, strict=True)
    )
    fields = []
    for key, (level, loadings) in homes.items():
        sizes = [i for i, term in enumerate(terms) if on_unit(term) == key and not spanned(term)]
        codes = [[next((1 + j for j, e in enumerate(kind) if e in terms[i]), 0) for kind in inner] for i in sizes]
        fields += [Field(level, loadings, KroneckerSum(covariances, np.array(codes)), np.array(sizes))] if sizes else []
    return Arrangement(terms, tuple(fields), group_of, [effect for effect in as_columns if not spanned((effect,))])


def _homes(
    kinds: Kinds, shares: Mapping[str, np.ndarray], space: CellSpace, alike: np.ndarray, spare: int
) -> tuple[dict[auto.Term, Home], np.ndarray | None, list[auto.Effect]]:
    """Where the terms go that have each effect on the units; the groups that this needs; and what has no place."""
    homes: dict[auto.Term, Home] = {
        (): ("top" if space.unit else "unit", sparse.csr_array(np.ones((space.shape[0], 1))))
    }
    effects, group_of, as_columns = [effect for name in space.unit for effect in kinds.get(name, ())], None, []
    own = tuple(effect for effect in effects if effect.independent)
    if own and len(own) == len(space.unit):
        scales = [effect.scale(shares[effect.dimension.name])[space.levels(effect.dimension.name)] for effect in own]
        homes[own] = "unit", sparse.csr_array(sparse.diags_array(np.prod(scales, axis=0)))
    for effect in sorted(effects, key=lambda e: (_FIRST.index(e.kind), -e.rank, e.variable)):
        if (effect,) in homes:
            continue
        weights, level = shares[effect.dimension.name], space.levels(effect.dimension.name)
        codes = effect.axis.codes[level]
        if (
            effect.kind == auto.LEVEL
            and group_of is None
            and len(np.unique(codes * len(alike) + alike)) == effect.axis.size
        ):
            homes[effect,], group_of = ("group", sparse.eye_array(effect.axis.size, format="csr")[codes]), codes
        elif effect.kind in (auto.LEVEL, auto.SPATIAL, auto.ROUGH) and effect.rank > spare:
            as_columns.append(effect)
        else:
            count = max(1, min(effect.rank, spare))
            homes[effect,] = "top", sparse.csr_array(_leading(effect.root(weights), weights, count)[level])
            spare -= count
    return homes, group_of, as_columns


def _leading(root: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """The root's first principal components."""
    return root @ np.linalg.svd(root * np.sqrt(shares)[:, None], full_matrices=False)[2][:count].T
