"""What a section of the page is made of."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from typing import TypeAlias

from tablecombine.display.document import Block
from tablecombine.display.html import Html, tag
from tablecombine.report.plots.charts import Chart, svg_of

Piece: TypeAlias = Html | Block


def figures(charts: Sequence[Chart], subject: str) -> Html:
    made = []
    for chart in charts:
        address = "data:image/svg+xml;base64," + base64.b64encode(svg_of(chart)).decode()
        caption = [tag("figcaption", chart.caption)] if chart.caption else []
        made.append(tag("figure", tag("img", src=address, alt=f"{subject}: {chart.title}"), *caption))
    return tag("div", *made, css="figures") if made else Html()
