"""Numbers, tables and paragraphs as plain text."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

WIDTH = 110


class Text(str):
    """Text that an interactive session shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def number(value: float | None, digits: int = 5) -> str:
    """To so many significant figures; a dash for what is not known."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def fixed(value: float | None, places: int = 2) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:,.{places}f}"


def p_value(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def p_phrase(value: float | None) -> str:
    """For a sentence: `p = 0.0312` or `p < 0.0001`."""
    return f"p = {p_value(value)}".replace("= <", "< ")


def printable(text: object) -> str:
    """A user's label, without characters that would move a terminal's cursor."""
    words = str(text)
    return words if words.isprintable() else "".join(c if c.isprintable() else " " for c in words)


def table(headers: Sequence[str], rows: Sequence[Sequence[Any]], align: str) -> list[str]:
    """Lines of columns; `align` has `<` or `>` for each."""
    cells = [[printable(cell) for cell in row] for row in (headers, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(f"{c:{a}{w}}" for c, a, w in zip(row, align, widths, strict=True)).rstrip() for row in cells]


def paragraph(text: str, first: str = "", rest: str = "  ") -> str:
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )


def packed(pieces: Sequence[str]) -> list[str]:
    """Indented lines, none of which ends inside a piece."""
    lines = [" "]
    for piece in map(printable, pieces):
        if lines[-1].strip() and len(lines[-1]) + len(piece) >= WIDTH:
            lines.append("   ")
        lines[-1] += f" {piece}"
    return lines
