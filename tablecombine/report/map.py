"""A map of places as inline SVG, coloured by an estimate and hatched where it is uncertain."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from tablecombine.display.html import Html, joined, tag
from tablecombine.display.text import fixed
from tablecombine.report.answer import Measure

_COLOURS = ("#ffffcc", "#a1dab4", "#41b6c4", "#2c7fb8", "#253494")  # ColorBrewer's YlGnBu, which also prints in grey
_NONE = "#d5dade"
_UNCERTAIN = 2  # colours that a place's range must be wider than
_GRID, _MOST_POINTS = 2_400, 150_000  # steps along the longer side, halved until the points are few enough
_HATCH = Html(
    '<defs><pattern id="hatch" width="{0}" height="{0}" patternUnits="userSpaceOnUse" patternTransform="rotate(45)">'
    '<path d="M{1} 0v{0}" stroke="#fff" stroke-width="{2}"/><path d="M{1} 0v{0}" stroke="#333" stroke-width="{3}"/>'
    "</pattern></defs>"
)


def place_map(shapes: Mapping[str, Any], ranking: pd.DataFrame, measure: Measure) -> Html:
    """`shapes` has GeoJSON geometries by place. The colours divide the range of the middle 95% of places evenly."""
    paths, (width, height) = outlines(shapes)
    low, high = ranking["estimate"].quantile([0.025, 0.975])
    edges = np.linspace(low, high, len(_COLOURS) + 1)
    frame = ranking.reindex(list(paths))
    uncertain = frame["upper"] - frame["lower"] > _UNCERTAIN * (edges[1] - edges[0])
    places = []
    for (place, row), colour in zip(frame.iterrows(), np.searchsorted(edges[1:-1], frame["estimate"]), strict=True):
        known = pd.notna(row["estimate"])
        title = tag("title", f"{place}: {measure.phrase(row) if known else 'no figure'}")
        fill = _COLOURS[colour] if known else _NONE
        places.append(tag("path", title, d=paths[str(place)], fill=fill, **{"data-place": str(place)}))
    step = max(width, height) / 130
    hatched = tag("path", d="".join(paths[place] for place in frame.index[uncertain]), fill="url(#hatch)", css="hatch")
    pattern = Html(_HATCH.format(*(f"{step * part:.3g}" for part in (1, 0.5, 0.3, 0.12))))
    label = {"aria-label": f"Map: {measure.name}", "viewBox": f"-2 -2 {width + 4} {height + 4}"}
    drawing = tag("svg", pattern, tag("g", joined(places, "\n")), hatched, role="img", **label)
    decimals = measure.decimals + int(edges[1] - edges[0] < 2 * 10.0**-measure.decimals)
    cuts = [fixed(edge, decimals) for edge in edges[1:-1]]
    names = [f"under {cuts[0]}", *map("{} to {}".format, cuts, cuts[1:]), f"over {cuts[-1]}"]
    keys = list(zip(names, _COLOURS, strict=True)) + [("no figure", _NONE)] * bool(frame["estimate"].isna().any())
    keys += [("uncertain", "repeating-linear-gradient(135deg, #333 0 1px, #fff 1px 4px)")] * bool(uncertain.any())
    legend = tag("p", *(tag("span", tag("i", style=f"background:{fill}"), name) for name, fill in keys), css="key")
    remarks = f"{uncertain.sum():,} hatched places are uncertain: their range is wider than {_UNCERTAIN} colours. "
    remarks *= bool(uncertain.any())
    if undrawn := len(ranking.index.difference(frame.index)):
        remarks += f"{undrawn:,} of the places have no shape."
    heading = tag("h3", ", ".join(filter(None, [measure.name, measure.unit])))
    return tag("figure", heading, drawing, legend, tag("figcaption", remarks), css="map")


def outlines(shapes: Mapping[str, Any]) -> tuple[dict[str, str], tuple[int, int]]:
    """Each place's SVG path, and the size of the whole. Points snap to a grid, so that shared borders stay shared."""
    rings = [
        (place, np.array(ring, dtype=float)[:, :2])
        for place, shape in shapes.items()
        for polygon in ([shape["coordinates"]] if shape["type"] == "Polygon" else shape["coordinates"])
        for ring in polygon
    ]
    starts = np.cumsum([0, *(len(ring) for _, ring in rings)])
    points = _projected(np.concatenate([ring for _, ring in rings]))
    points -= points.min(axis=0)
    grid = _GRID
    while True:
        snapped = np.rint(points * (grid / (points.max() or 1))).astype(int)
        steps = np.diff(snapped, axis=0, prepend=snapped[:1])
        moved = steps.any(axis=1)
        if moved.sum() <= _MOST_POINTS or grid < 200:
            break
        grid = grid * 2 // 3
    paths = dict.fromkeys(shapes, "")
    for (place, _), start, stop in zip(rings, starts, starts[1:], strict=False):
        own = steps[start + 1 : stop][moved[start + 1 : stop]]
        if len(own) > 2 or not paths[place]:  # a place too small to see keeps a speck
            line = " ".join(map(str, own[:-1].ravel().tolist())).replace(" -", "-") if len(own) > 2 else "1 0 0 1"
            paths[place] += "M{} {}l{}z".format(*snapped[start], line)
    return paths, tuple(snapped.max(axis=0).tolist())


def _projected(points: np.ndarray) -> np.ndarray:
    """Degrees become true to scale at the middle latitude, also across the date line. Other coordinates are kept."""
    x, y = points.T
    if np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
        x = min(x, x % 360, key=lambda values: np.ptp(values).round(6)) * np.cos(np.radians(np.median(y)))
    return np.column_stack([x, -y])
