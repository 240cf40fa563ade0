"""Which dimensions' levels are the units of the tree: those that make a round of the fit cheapest.

With no such dimension auto() is whole. With one, that dimension's curve may be cut short. With two, of which auto()
then keeps only the independent effects of their crossing, even very large tables can be fitted.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence

from tablecombine.design import auto
from tablecombine.engine.arrays import memory
from tablecombine.engine.arrays.axes import join, ordered, size
from tablecombine.template.declared import STUDY
from tablecombine.template.layout import Layout

Kinds = Mapping[str, Sequence[auto.Effect]]
_SPARE = 1.5e10  # operations that may always go to a unit's other kinds of effect
_PRICES = (0.0, 2e9, 3e10)  # of what auto() loses with no, one or two dimensions, in operations
_PAIR = 12.0  # times cheaper that two dimensions must be, for all that they lose


def cost(layout: Layout, unit: Sequence[str], arrays: int) -> float:
    """Rough floating-point operations, with this many arrays at the top. Without auto() there are none."""
    template = layout.template
    whole = ordered(template.dimensions[name].axis for name in unit)
    units, rows = size(whole), [len(source.rows) for source in layout.sources]
    cells = template.n_cells / units
    if not unit:
        return 2.0 * sum(rows) ** 3 + 6.0 * sum(rows) ** 2 * cells + bool(arrays) * (2.0 * sum(rows) + 900) * cells**2
    study = ordered([template.dimensions[STUDY].axis])
    grids = [tuple(axis for axis in join(source.rows.axes, study) if axis.dim in unit) for source in layout.sources]
    wide = [(grid, count) for grid, count in zip(grids, rows, strict=True) if grid != whole]
    groups = join(*(grid for grid, _ in wide))
    own = (sum(rows) - sum(count for _, count in wide)) / units
    middle = sum(count for grid, count in wide if grid and grid == groups)
    top, count = sum(count for _, count in wide) - middle, size(groups)
    ports, border = cells * (bool(wide) + bool(arrays)), top + arrays * cells
    total = units * (2 * own**3 + 6 * own**2 * (cells + ports) + 4 * own * ports**2 + 300 * own * cells + 2e5)
    total += count * (4 * (middle / count + border) ** 2 * (middle / count + cells) + 1e8) + 4 * border**3
    return total + (arrays > 1) * units * (300 * ports**2 + 4 * (arrays * cells) ** 2)


def require_memory(layout: Layout, unit: Sequence[str], arrays: int) -> None:
    """Refuse a study that is plainly too large, before anything of its size is made."""
    count, rows = layout.template.n_cells, sum(len(source.rows) for source in layout.sources)
    units = math.prod(len(layout.template.dimensions[name].levels) for name in unit)
    cells, own = count / units, rows / units
    memory.require(
        90.0 * count + 6.0 * (arrays * cells) ** 2 + own * (6.0 * cells + rows),
        f"the joint likelihood of {rows:,} rows over {count:,} cells",
        'Use coarser bands or fewer dimensions. A formula with shared_events = "composite" needs far less to fit.',
    )


def most_arrays(layout: Layout, unit: Sequence[str], kinds: Kinds) -> int:
    """How many arrays the top can afford for the units' kinds of effect. Levels that no table resolves need all."""
    own = [effect for name in unit for effect in kinds.get(name, ()) if len(unit) > 1 or not effect.independent]
    wanted = 1 + sum(effect.rank for effect in own)
    if any(effect.kind == auto.CURVE and auto.evidence([(effect,)], layout) != auto.SHOWN for effect in own):
        return wanted
    least = 1 + sum(effect.kind in (auto.LINE, auto.INFANT, auto.CURVE) for effect in own)
    allowed = 2 * cost(layout, unit, 1) + _SPARE
    return next((arrays - 1 for arrays in range(least + 1, wanted + 1) if cost(layout, unit, arrays) > allowed), wanted)


def choose_unit(layout: Layout, kinds: Kinds) -> list[str]:
    def price(unit: list[str]) -> float:
        if not unit or not kinds:
            return cost(layout, unit, bool(kinds))
        own = [effect for name in unit for effect in kinds.get(name, ())]
        arrays = most_arrays(layout, unit, kinds) if any(effect.kind == auto.CURVE for effect in own) else 1
        cut = any(effect.kind != auto.LEVEL and arrays <= effect.rank + 1 for effect in own)
        aged = any(auto.is_age(effect.dimension) for effect in own)
        return (
            cost(layout, unit, arrays) * (1 + cut) * (1 + aged) * (_PAIR if len(unit) > 1 else 1) + _PRICES[len(unit)]
        )

    names = sorted(name for name, dimension in layout.template.dimensions.items() if len(dimension.levels) > 1)
    options = (itertools.combinations(names, count) for count in range(3 if kinds else 2))
    return min(map(list, itertools.chain(*options)), key=price)
