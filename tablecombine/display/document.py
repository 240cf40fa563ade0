"""Frames of results as text, for the `summary` methods."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd


def shown(frame: pd.DataFrame, digits: int = 4) -> str:
    """Labels to the left, and numbers to the right, to so many significant figures."""
    from tablecombine.display import text

    def cell(name: object, value: Any) -> Any:
        if not isinstance(value, float):
            return value
        if name == "p" or str(name).startswith("p_"):
            return text.p_value(value)
        return text.number(value, digits)

    rows = [list(map(cell, frame.columns, row)) for row in frame.itertuples(index=False, name=None)]
    align = "".join(">" if kind.kind in "iuf" else "<" for kind in frame.dtypes)
    return "\n".join(text.table(list(frame.columns), rows, align))


def joined(paragraphs: Iterable[str]) -> str:
    """Paragraphs as one text, which an interactive session shows without quotes."""
    from tablecombine.display.text import Text

    return Text("\n\n".join(paragraphs))
