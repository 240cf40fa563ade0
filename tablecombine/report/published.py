"""What one table shows by itself, to set beside what all the tables give together."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tablecombine.engine.arrays.axes import join, shape
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import margin
from tablecombine.engine.families.links import LOG
from tablecombine.inference.prediction import quantile
from tablecombine.lifetables.standards import standard_weights
from tablecombine.lifetables.survival import Rules, Survival
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout
from tablecombine.template.source_rows import Observed

Where = Mapping[str, Sequence[str]]
_SAME_PEOPLE = 0.02  # the most by which a table's population may differ from the study's, to be compared with it
_FEWEST_BANDS = 3  # for a life expectancy


def by_levels(layout: Layout, study: str, names: Sequence[str], values: Factor) -> np.ndarray:
    """Sums of `values`, with an axis for the levels of each dimension or grouping."""
    sums = np.zeros([len(layout.template.attributes[name].levels) for name in names])
    codes = [
        np.broadcast_to(level_codes(layout, study, name).expand(values.axes), values.values.shape) for name in names
    ]
    index = np.ravel_multi_index([own.ravel().astype(np.intp) for own in codes], sums.shape) if names else [0]
    return np.bincount(index, values.values.ravel(), sums.size).reshape(sums.shape)


def level_codes(layout: Layout, study: str, name: str) -> Factor:
    """The level of a dimension or grouping that each of a study's cells has."""
    attribute = layout.template.attributes[name]
    codes = Factor(attribute.codes.reshape(shape(attribute.axes)) * 1.0, attribute.axes)
    return codes.at(STUDY, layout.studies.index(study))


def population(layout: Layout, study: str, names: Sequence[str], where: Where) -> np.ndarray:
    """The exposure in `where`, by the levels of `names`. People count once, however many causes divide their events."""
    template, weights, repeats = layout.template, layout.weights[study], 1
    factors = [factor for factor in weights.factors if factor not in weights.impossible]
    for name, labels in where.items():
        if name != STUDY and not {axis.dim for axis in template.attributes[name].axes} & set(template.causes):
            codes = level_codes(layout, study, name)
            chosen = template.attributes[name].chosen(labels, "where")
            factors.append(Factor(chosen[codes.values.astype(np.intp)] * 1.0, codes.axes))
    for name in set(template.causes) - set(names):
        repeats *= len(template.dimensions[name].levels)
    axes = join(*(level_codes(layout, study, name).axes for name in names))
    return by_levels(layout, study, names, margin(factors, axes)) / repeats


def cause_repeats(layout: Layout, source: Observed, names: Sequence[str]) -> np.ndarray:
    """For each row, the number of its people's rows, one for each cause, that a sum by `names` adds together."""
    causes, labels = set(layout.template.causes), source.input.table.labels
    key = np.zeros(len(source.order), dtype=np.intp)
    if not causes:
        return key + 1
    for name, column in labels.items():
        if name in names or not {axis.dim for axis in layout.template.attributes[name].axes} & causes:
            key = np.unique(key * len(column.levels) + column.codes[source.order], return_inverse=True)[1]
    return np.bincount(key)[key]


def people_of(layout: Layout, source: Observed) -> np.ndarray | None:
    """Each row's exposure or trials."""
    return source.weight_sums if source.size is None and layout.measure == "rate" else source.size


@dataclass(frozen=True, eq=False)
class Published:
    """A source's counts by the levels of one name and its own bands of another. Arrays are levels × bands."""

    source: Observed
    bands: np.ndarray  # bands × levels of the second name: which are in each. One band, if the table lacks the name.
    least: np.ndarray  # these differ where counts are suppressed, and are NaN where the table has no row
    most: np.ndarray
    people: np.ndarray | None

    @staticmethod
    def finest(layout: Layout, name: str, across: str | None, where: Where, below: float) -> Published | None:
        """Of the sources that give levels of `name` one by one, that which has the most levels and bands."""
        sources = [s for s in layout.sources if name in s.input.table.labels and not s.input.undercount]
        sources = [s for s in sources if len(s.rows) and s.study in where.get(STUDY, [s.study])]
        found = [own for source in sources if (own := _summed(layout, source, name, across, where, below))]
        return max(found, key=lambda own: (np.isfinite(own.most).sum(), (own.least == own.most).sum()), default=None)

    @property
    def middle(self) -> np.ndarray:
        return (self.least + self.most) / 2

    def life_expectancy(self, limits: np.ndarray) -> np.ndarray:
        """Three rows: the estimate and its limits, from the second name's bands. The hazard is constant in each."""
        starts, ends = self._ends(limits)
        if len(starts) < _FEWEST_BANDS or self.people is None or (starts[1:] != ends[:-1]).any():
            return np.full((3, len(self.least)), np.nan)
        infant = "andreev-kingkade" if (starts[0], ends[0]) == (0, 1) else None
        rules, found = Rules(ends - starts, LOG, True, False, infant, np.full(len(self.least), 0.5)), []
        for deaths, side in ((self.middle, 0), (self.most, -1), (self.least, 1)):
            with np.errstate(divide="ignore", invalid="ignore"):
                table = Survival(rules, deaths / self.people)
                variance = ((table.expectancy_slopes(0) / self.people) ** 2 * deaths).sum(axis=1)
                years = table.expectancy[:, 0]
                found.append(years * np.exp(side * quantile(0.95) * np.sqrt(variance) / years))
        return np.array(found)

    def rate(self, limits: np.ndarray | None = None, standard: object = None) -> np.ndarray:
        """Three rows, likewise: crude, or standardised in the finest bands that the table and the standard share."""
        joined, weights = np.ones((len(self.bands), 1), dtype=bool), np.ones(1)
        if limits is not None and len(self.bands) > 1:
            (starts, ends), (theirs, given) = self._ends(limits), standard_weights(standard)
            cuts = np.intersect1d([*starts, *ends], theirs)
            joined = (starts[:, None] >= cuts[:-1]) & (ends[:, None] <= cuts[1:])
            weights = given @ ((theirs[:, :1] >= cuts[:-1]) & (theirs[:, 1:] <= cuts[1:]))
        if self.people is None or not len(weights):
            return np.full((3, len(self.least)), np.nan)
        found = []
        for events, side in ((self.middle, 0), (self.least, -1), (self.most, 1)):
            with np.errstate(divide="ignore", invalid="ignore"):
                each = weights / weights.sum() / (self.people @ joined)
                rate, variance = ((each**power * (events @ joined)).sum(axis=1) for power in (1, 2))
                found.append(rate * np.exp(side and side * quantile(0.95) * np.sqrt(variance) / rate))
        return np.array(found)

    def _ends(self, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.array([limits[band].min() for band in self.bands]), np.array([limits[b].max() for b in self.bands])


def _summed(
    layout: Layout, source: Observed, name: str, across: str | None, where: Where, below: float
) -> Published | None:
    """A level is left out unless its rows cover all its people. A count under `below` is known only to be that."""
    table, attributes = source.input.table, layout.template.attributes
    kept = np.ones(len(source.order), dtype=bool)
    for other in {*where, *layout.template.causes} - {STUDY}:
        attribute = attributes[other]
        chosen = attribute.chosen(where.get(other, attribute.levels), "where")
        own = table.labels[other].levels if other in table.labels else table.where.get(other, attribute.levels)
        members = attribute.membership(own)
        inside = members @ ~chosen == 0
        if other in table.labels:
            kept &= inside[table.labels[other].codes[source.order]]
        if not (other in table.labels or inside.all()) or ((inside @ members > 0) != chosen).any():
            return None
    members = attributes[name].membership(table.labels[name].levels)
    single = np.where(np.diff(members.indptr) == 1, members.argmax(axis=1), -1)
    level = single[table.labels[name].codes[source.order]]
    if not (kept := kept & (level >= 0)).any():
        return None
    band, bands = np.zeros(kept.sum(), dtype=np.intp), np.ones((1, len(attributes[across].levels) if across else 1))
    if across in table.labels:
        used, band = np.unique(table.labels[across].codes[source.order][kept], return_inverse=True)
        bands = attributes[across].membership(table.labels[across].levels).toarray()[used]
        order = bands.argmax(axis=1).argsort()
        band, bands = order.argsort()[band], bands[order]
        if bands.sum(axis=0).max() > 1:
            return None
    size = len(attributes[name].levels), len(bands)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(level[kept] * size[1] + band, values[kept], size[0] * size[1]).reshape(size)

    count = table.count[source.order]
    bounds = np.full((len(count), 2), np.nan) if table.bounds is None else table.bounds[source.order]
    least, most = (total(np.where(np.isnan(count), bound, count)) for bound in bounds.T)
    small = (least == most) & (most > 0) & (most < below)
    least[small], most[small] = 1, np.ceil(below) - 1
    absent, people = (total(np.ones(len(count))) == 0) | np.isinf(most), people_of(layout, source)
    if people is not None:
        people = total(people / cause_repeats(layout, source, [name, across or name]))
    if people is not None and layout.measure == "rate" and across not in layout.template.causes:
        whole = population(layout, source.study, [name], where)
        absent |= (np.abs(people.sum(axis=1) - whole) > _SAME_PEOPLE * whole)[:, None]
    least[absent] = most[absent] = np.nan
    return None if absent.all() else Published(source, bands > 0, least, most, people)
