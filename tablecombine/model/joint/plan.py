"""Which dimension's levels are the units of the tree: the one that makes a round of the fit cheapest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from tablecombine.design import auto
from tablecombine.engine.arrays.axes import join, on
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout

_SPARE = 1.5e10  # operations that may always go to a unit's other kinds of effect
_LOSS = 4.0  # how much dearer a plan may be, and still be chosen, if it keeps every kind of effect whole


def cost(layout: Layout, unit: str | None, arrays: int) -> float:
    """Rough floating-point operations, with this many arrays at the top. Without auto() there are none."""
    template = layout.template
    units = len(template.dimensions[unit].levels) if unit else 1
    cells, rows = template.n_cells / units, [len(source.rows) for source in layout.sources]
    if unit is None:
        return 2.0 * sum(rows) ** 3 + 6.0 * sum(rows) ** 2 * cells + bool(arrays) * (2.0 * sum(rows) + 900) * cells**2
    axes = [template.dimensions[STUDY].axis if unit == STUDY else on(s.rows.axes, unit) for s in layout.sources]
    wide = [(axis, count) for axis, count in zip(axes, rows, strict=True) if axis is None or not axis.full]
    groups = next(iter(join(*((axis,) for axis, _ in wide if axis is not None))), None)
    own = (sum(rows) - sum(count for _, count in wide)) / units
    middle = sum(count for axis, count in wide if axis is not None and axis is groups)
    top, count = sum(count for _, count in wide) - middle, 1 if groups is None else groups.size
    ports, border = cells * (bool(wide) + bool(arrays)), top + arrays * cells
    total = units * (2 * own**3 + 6 * own**2 * (cells + ports) + 4 * own * ports**2 + 300 * own * cells + 2e5)
    total += count * (4 * (middle / count + border) ** 2 * (middle / count + cells) + 1e8) + 4 * border**3
    return total + (arrays > 1) * units * (300 * ports**2 + 4 * (arrays * cells) ** 2)


def most_arrays(layout: Layout, unit: str, kinds: Sequence[auto.Effect]) -> int:
    """How many arrays the top can afford for the unit's kinds of effect. Levels that no table resolves need all."""
    wanted = 1 + sum(effect.rank + (effect.kind == auto.LEVEL) for effect in kinds if not effect.independent)
    resolved = any((axis := on(source.rows.axes, unit)) is not None and axis.full for source in layout.sources)
    if not resolved and any(effect.kind == auto.CURVE for effect in kinds):
        return wanted
    least = 1 + sum(effect.kind in (auto.LINE, auto.INFANT, auto.CURVE) for effect in kinds)
    allowed = 2 * cost(layout, unit, 1) + _SPARE
    return next((arrays - 1 for arrays in range(least + 1, wanted + 1) if cost(layout, unit, arrays) > allowed), wanted)


def choose_unit(layout: Layout, kinds: Mapping[str, Sequence[auto.Effect]]) -> str | None:
    def price(unit: str | None) -> float:
        if unit is None or not kinds:
            return cost(layout, unit, bool(kinds))
        own = kinds.get(unit, ())
        curves = [effect for effect in own if effect.kind == auto.CURVE]
        arrays = most_arrays(layout, unit, own) if curves else 1
        whole = all(effect.kind == auto.LEVEL or arrays > effect.rank + 1 for effect in own)
        return cost(layout, unit, arrays) * (1 if whole else _LOSS) + 2e9  # its own kind is left uncentred

    names = sorted(name for name, dimension in layout.template.dimensions.items() if len(dimension.levels) > 1)
    return min([None, *names], key=price)
