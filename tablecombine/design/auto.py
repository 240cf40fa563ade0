"""auto(): every interaction of up to three dimensions, shrunken, with the unseen ones sized from the seen ones.

Each dimension has a few kinds of effect, each a covariance over its levels. A term is a product of kinds from
different dimensions, times τ². An interaction's τ is expected to be near the product of its main effects' τ.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from tablecombine.design.blocks import Design
from tablecombine.design.formula.formula import Formula, fault
from tablecombine.engine.arrays.axes import Axis, on, ordered, partition, refines, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.errors import suggest
from tablecombine.tables.core.words import usual_name
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.source_rows import Observed
from tablecombine.template.template import Dimension, Template

LEVEL, SPATIAL, LINE, CURVE, ROUGH, INFANT, CELL = "level", "spatial", "line", "curve", "rough", "infant", "cell"
SHOWN, COARSE, NOT_SHOWN = "shown", "coarse bands", "not shown"
_ORDER = 3
_MAIN, _MAIN_SD = np.log(0.15), 1.5
_RATIO, _RATIO_SD = np.log(0.4), 0.5
_OWN_SD = 0.8
_LESS, _LESS_SD = 0.3, 0.3
_ROUGH, _ROUGH_SD = np.log(0.04), 1.0
_CELL, _CELL_SD = np.log(0.01), 1.0
_TAPER, _CHILD = -1.75, 5


@dataclass(frozen=True, eq=False)
class Effect:
    """One kind of effect of a dimension, or of a grouping of it."""

    variable: str
    kind: str
    dimension: Dimension
    axis: Axis  # the levels that it tells apart
    neighbours: sparse.csr_array | None = None  # over the groups of the axis

    @property
    def label(self) -> str:
        return self.variable if self.kind == LEVEL else f"{self.kind}({self.variable})"

    @property
    def rank(self) -> int:
        return 1 if self.kind in (LINE, INFANT) else self.axis.size - 1 - (self.kind in (CURVE, ROUGH))

    @property
    def independent(self) -> bool:
        """Whether, but for its centring, each level of the dimension has its own."""
        return self.kind in (LEVEL, ROUGH) and self.axis.full

    def _taper(self) -> np.ndarray:
        """Rates bend most in the first years of life, where the ages include those."""
        limits, scores = self.dimension.limits, self.dimension.scores
        if limits is None or scores is None or not is_age(self.dimension) or limits[0, 0] >= _CHILD:
            return np.ones(len(self.dimension.levels))
        return (scores + 5) ** _TAPER

    def scale(self, shares: np.ndarray) -> np.ndarray:
        """Each level's standard deviation, for an independent effect that is left uncentred."""
        taper = self._taper() if self.kind == ROUGH else np.ones(len(shares))
        return taper / np.sqrt(shares @ taper**2)

    def root(self, shares: np.ndarray) -> np.ndarray:
        """Levels × anything: R, where the covariance RR' is centred and has unit variance under these shares."""
        scores, taken_out = self.dimension.scores, np.ones((len(shares), 1))
        if self.kind == CELL:
            return np.eye(self.axis.size)[self.axis.codes]
        if self.kind in (LEVEL, INFANT):
            root = np.eye(self.axis.size)[self.axis.codes]
        elif self.kind == SPATIAL:
            values, vectors = np.linalg.eigh(self._laplacian().toarray())
            root = (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))[self.axis.codes]
        else:
            assert scores is not None
            root = scores[:, None]
            if self.kind != LINE:
                taken_out, root = np.c_[taken_out, scores - scores.mean()], np.diag(self._taper())
            if self.kind == CURVE:
                steps = self._taper() * np.sqrt(np.gradient(scores))
                root = np.maximum(scores[:, None] - scores[1:-1], 0) * steps[1:-1]
        weighted = taken_out.T * shares
        root = root - taken_out @ np.linalg.solve(weighted @ taken_out, weighted @ root)
        return root / np.sqrt(shares @ (root**2).sum(axis=1))

    def _laplacian(self) -> sparse.csr_array:
        assert self.neighbours is not None
        return sparse.csr_array(sparse.diags_array(self.neighbours.sum(axis=1).astype(float)) - self.neighbours)

    def precision(self) -> sparse.csr_array:
        """Over the groups of the axis, with about unit variance, for a main effect that is too large for a root."""
        if self.neighbours is None:
            return sparse.eye_array(self.axis.size, format="csr")
        return sparse.csr_array(self._laplacian() / 2 + sparse.diags_array(0.003 + (self.neighbours.sum(axis=1) == 0)))


Term = tuple[Effect, ...]


def is_age(dimension: Dimension) -> bool:
    named = usual_name(dimension.name) == "age" or "age" in dimension.name.casefold().replace("_", " ").split()
    return named and dimension.limits is not None and dimension.limits[0, 0] >= 0


def effects(formula: Formula, template: Template) -> dict[str, list[Effect]]:
    """The kinds of effect of each dimension that auto() takes in."""
    for name in formula.auto or ():
        attribute = template.attributes.get(name)
        if attribute is None:
            raise fault(
                formula, name, f"{name!r} is not a dimension or a grouping.{suggest(name, template.attributes)}"
            )
        if attribute.values is not None or len(attribute.axes) > 1:
            raise fault(
                formula, name, f"auto() takes dimensions and their groupings. Write {name} as a term beside it."
            )
    found: dict[str, list[Effect]] = {}
    for name, attribute in template.attributes.items() if formula.auto is not None else ():
        if attribute.values is not None or len(attribute.axes) != 1:
            continue
        dimension, codes = template.dimensions[attribute.axes[0].dim], attribute.codes[attribute.axes[0].codes]
        own, axis = found.get(dimension.name, []), partition(dimension.name, codes)
        curved = dimension.limits is not None and len(dimension.levels) >= 4
        wanted = name in (formula.auto or ()) or not formula.auto or dimension.name in formula.auto
        if not wanted or axis.size < 2 or (curved and name != dimension.name and name not in (formula.auto or ())):
            continue
        if curved and name == dimension.name:
            own += [Effect(name, kind, dimension, axis) for kind in (LINE, CURVE, ROUGH)]
            if is_age(dimension) and dimension.limits is not None and (first := dimension.limits[:, 1] <= 1).any():
                own += [Effect(name, INFANT, dimension, partition(name, first))] if not first.all() else []
        elif all(effect.axis is not axis for effect in own):
            own.append(Effect(name, LEVEL, dimension, axis))
        if (
            name in template.neighbours
            and (near := template.neighbours[name][codes[axis.first]][:, codes[axis.first]]).nnz
        ):
            own.append(Effect(name, SPATIAL, dimension, axis, near))
        found[dimension.name] = own
    return found


def terms(kinds: Sequence[Sequence[Effect]]) -> list[Term]:
    """All products of one kind from each of up to three dimensions, main effects first; then a cell's own."""
    chosen = itertools.chain.from_iterable(itertools.combinations(kinds, order) for order in range(1, _ORDER + 1))
    finest = [max(own, key=lambda effect: effect.axis.size) for own in kinds]
    cell = tuple(Effect(effect.variable, CELL, effect.dimension, effect.axis) for effect in finest)
    return [term for dimensions in chosen for term in itertools.product(*dimensions)] + [cell] * bool(kinds)


def spanned(design: Design, term: Term) -> bool:
    """Whether the formula's unpenalised columns can already give any effect of this term."""
    pairs = list(zip(design.terms, design.term_axes, strict=True))
    if len(term) == 1 and term[0].kind == LINE:
        curves = [own.parts[0] for own, _ in pairs if len(own.parts) == 1 and not any(p.shrinks for p in own.penalties)]
        if any(part.uses_scores and part.variable == term[0].variable for part in curves):
            return True
    plain, wanted = [(own, axes) for own, axes in pairs if not own.penalties], ordered(effect.axis for effect in term)
    grids = [grid for _, grid in plain if refines(grid, wanted)]
    return any(sum(len(own.columns) for own, axes in plain if refines(grid, axes)) >= size(grid) for grid in grids)


def label(term: Term) -> str:
    return ":".join(effect.label for effect in term)


def heredity(listed: Sequence[Term], guess: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the terms' log τ.

    An interaction may grow less than in proportion to its main effects. That needs a `guess` at the terms' log τ.
    """
    mains = [term[0] for term in listed if len(term) == 1 and term[0].kind != CELL]
    parents = np.array([[main in term for main in mains] for term in listed], dtype=float).reshape(
        len(listed), len(mains)
    )
    mean, sd = (
        np.array([(_ROUGH, _ROUGH_SD) if main.kind == ROUGH else (_MAIN, _MAIN_SD) for main in mains]).reshape(-1, 2).T
    )
    cell, crossings = parents.sum(axis=1) == 0, np.maximum(parents.sum(axis=1) - 1, 0)
    covariance = (parents * sd**2) @ parents.T + _RATIO_SD**2 * np.outer(crossings, crossings)
    covariance += np.diag(_OWN_SD**2 * (crossings > 0) + _CELL_SD**2 * cell)
    large = np.zeros(len(listed))
    if guess is not None:
        large = (parents @ np.maximum(guess[[listed.index((main,)) for main in mains]] - _MAIN, 0)) * (crossings > 0)
    covariance += _LESS_SD**2 * np.outer(large, large)
    return parents @ mean + crossings * _RATIO + cell * _CELL - _LESS * large, covariance


def interactions(listed: Sequence[Term]) -> dict[str, list[int]]:
    """The positions of the terms that cross the same variables, by a name such as "county:age"."""
    found: dict[str, list[int]] = {}
    for i, term in enumerate(listed):
        found.setdefault(":".join(effect.variable for effect in term), []).append(i)
    return found


def _covered(sources: Sequence[Observed], axis: Axis) -> np.ndarray:
    """Whether each group of the axis lies in some row."""
    if any(source.rows.complete for source in sources):
        return np.ones(axis.size, dtype=bool)
    covers = (source.rows.spread(1.0) * Factor(np.ones(axis.size), (axis,)) for source in sources)
    return np.any([cover.sum_to((axis,)).values for cover in covers], axis=0)


def evidence(members: Sequence[Term], layout: Layout) -> str:
    """What the tables show of an interaction. A difference between studies needs two that show the rest."""

    def shows(source: Observed, term: Term, fully: bool) -> bool:
        """Broad bands show something of a curve. Groups of categories show only the effects of those groups."""
        if source.input.outcome and not any(effect.axis.dim in source.input.outcome for effect in term):
            return False
        for effect in (effect for effect in term if effect.axis.dim != STUDY):
            own, banded = on(source.rows.axes, effect.axis.dim), effect.dimension.limits is not None
            coarse = own is not None and banded and not fully and own.size > 1 + (effect.kind in (CURVE, ROUGH))
            if not coarse and (own is None or not refines((own,), (effect.axis,))):
                return False
        return True

    def seen(term: Term, fully: bool) -> bool:
        sources = [source for source in layout.sources if shows(source, term, fully)]
        if len({source.study for source in sources}) <= any(effect.axis.dim == STUDY for effect in term):
            return False
        axes = [effect.axis for effect in term if effect.axis.dim != STUDY]
        if fully:
            return all(_covered(sources, axis).all() for axis in axes)
        # A study of one level alone differs from other studies in more than that level.
        fellows = [source for source in layout.sources if any(source.study == own.study for own in sources)]
        return all(_covered(fellows, axis).sum() > 1 for axis in axes)

    if all(seen(term, True) for term in members):
        return SHOWN
    return COARSE if any(seen(term, False) for term in members) else NOT_SHOWN
