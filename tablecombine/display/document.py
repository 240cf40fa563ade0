"""A result as headings, paragraphs, facts, tables and notes, each of which can be written as text or as HTML."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from tablecombine.display import html, text
from tablecombine.display.html import Html, tag

_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset a label such as $x$


class Block(Protocol):
    def lines(self) -> list[str]: ...

    def html(self) -> Html: ...


class Flag(str):
    """A cell that HTML highlights."""


class Share(str):
    """A cell that starts with a percentage, which HTML also draws as a bar."""

    fraction: float

    def __new__(cls, fraction: float, rest: str = "") -> Share:
        cell = super().__new__(cls, ("-" if math.isnan(fraction) else f"{fraction:.0%}") + rest)
        cell.fraction = 0.0 if math.isnan(fraction) else fraction
        return cell


@dataclass(frozen=True)
class Heading:
    """In text, the next block follows it with no blank line."""

    words: str

    def lines(self) -> list[str]:
        return [text.paragraph(self.words)]

    def html(self) -> Html:
        return tag("h3", self.words.removesuffix(":"))


class Paragraphs:
    """`details` are indented under them, and are broken only between their pieces."""

    def __init__(self, *texts: str, details: Iterable[Sequence[str]] = ()) -> None:
        self.texts, self.details = texts, list(details)

    def lines(self) -> list[str]:
        return [*map(text.paragraph, self.texts), *(line for pieces in self.details for line in text.packed(pieces))]

    def html(self) -> Html:
        return html.joined([*(tag("p", words) for words in self.texts), html.bullets(map(" ".join, self.details))])


@dataclass(frozen=True)
class Facts:
    pairs: Sequence[tuple[str, str]]

    def lines(self) -> list[str]:
        width = 2 + max((len(name) for name, _ in self.pairs), default=0)
        return [text.paragraph(value, name.ljust(width), " " * width) for name, value in self.pairs]

    def html(self) -> Html:
        return tag("dl", *(html.joined([tag("dt", name), tag("dd", value)]) for name, value in self.pairs))


@dataclass(frozen=True)
class Table:
    """`align` has `<` for each column of words and `>` for each of numbers. Columns past its end are numbers."""

    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    align: str = "<"
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, digits: int = 4, notes: Sequence[str] = ()) -> Table:
        """With numbers to so many significant figures."""

        def cell(name: object, value: Any) -> Any:
            if not isinstance(value, float):
                return value
            return text.p_value(value) if name == "p" or str(name).startswith("p_") else text.number(value, digits)

        rows = [list(map(cell, frame.columns, row)) for row in frame.itertuples(index=False, name=None)]
        align = "".join(">" if kind.kind in "iuf" else "<" for kind in frame.dtypes)
        return cls(list(frame.columns), rows, align, notes)

    @property
    def _sides(self) -> str:
        return self.align.ljust(len(self.headers), ">")[: len(self.headers)]

    def lines(self) -> list[str]:
        table = text.table(self.headers, self.rows, self._sides) if self.rows else []
        return [*table, *map(text.paragraph, self.notes)]

    def html(self) -> Html:
        rows = ([_marked(cell) for cell in row] for row in self.rows)
        table = html.table(self.headers, rows, self._sides) if self.rows else Html()
        return html.joined([table, *map(html.note, self.notes)])


def _marked(cell: object) -> object:
    if isinstance(cell, Share):
        return tag("span", cell, css="bar", style=f"--share:{cell.fraction:.0%}")
    return tag("span", cell, css="flag") if isinstance(cell, Flag) and cell else cell


@dataclass(frozen=True)
class Notes:
    texts: Sequence[str]

    def lines(self) -> list[str]:
        return [text.paragraph(words, "Note: ") for words in self.texts]

    def html(self) -> Html:
        return html.bullets(self.texts, css="note")


@dataclass(frozen=True)
class Warnings:
    cautions: Sequence[Any]  # each with a `code` and a `message`

    def lines(self) -> list[str]:
        return [text.paragraph(caution.message, f"Warning ({caution.code}): ") for caution in self.cautions]

    def html(self) -> Html:
        items = (html.joined([tag("strong", f"{caution.code}: "), caution.message]) for caution in self.cautions)
        return html.bullets(items, css="warnings")


class Document:
    """Blocks in order. A plain string is a paragraph, and a block with nothing in it is left out."""

    def __init__(self, *blocks: Block | str) -> None:
        self.blocks = [Paragraphs(block) if isinstance(block, str) else block for block in blocks]

    def lines(self) -> list[str]:
        lines: list[str] = []
        for block in self.blocks:
            own = block.lines()
            lines += own + [""] * (bool(own) and not isinstance(block, Heading))
        return lines[:-1] if lines[-1:] == [""] else lines

    def html(self) -> Html:
        return html.joined((block.html() for block in self.blocks), "\n")

    def text(self) -> text.Text:
        return text.Text("\n".join(self.lines()))

    def notebook(self) -> str:
        """The HTML with its styles, for `_repr_html_`."""
        return str(tag("div", html.styles("parts"), self.html(), css=f"tablecombine {_NO_MATHJAX}"))

    __str__ = text


class Summarised:
    """A result that shows its document as text and in notebooks."""

    def _document(self) -> Document:
        raise NotImplementedError

    def summary(self) -> str:
        """The result as text."""
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().notebook()


def shown(frame: pd.DataFrame, digits: int = 4) -> str:
    """A frame as a table of text."""
    return Document(Table.of(frame, digits)).text()
