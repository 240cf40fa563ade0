"""HTML from pieces. Any text that is not already `Html` is escaped, so a label can never become markup."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence
from pathlib import Path

from tablecombine.display.text import printable

_LONG_LABEL = 22  # characters from which a cell may wrap
_MOST_PRINTED = 130  # rows of a folded table


class Html(str):
    """Markup that is safe as it stands."""


def joined(pieces: Iterable[object], between: str = "") -> Html:
    return Html(between.join(p if isinstance(p, Html) else html.escape(printable(p), quote=False) for p in pieces))


def tag(name: str, *children: object, **attributes: str) -> Html:
    """`css` stands for the attribute `class`. Empty attributes are left out."""
    pairs = {"class" if key == "css" else key: html.escape(printable(value)) for key, value in attributes.items()}
    opening = name + "".join(f' {key}="{value}"' for key, value in pairs.items() if value)
    return Html(f"<{opening}>" if name in ("img", "input") else f"<{opening}>{joined(children)}</{name}>")


def table(headers: Sequence[object], rows: Iterable[Sequence[object]], align: str) -> Html:
    """`align` has `<` or `>` for each column. A table that is too wide scrolls by itself."""

    def line(cell: str, values: Sequence[object]) -> Html:
        return tag("tr", *(tag(cell, v, css=_cell_kind(v, side == "<")) for v, side in zip(values, align, strict=True)))

    body = tag("tbody", joined((line("td", row) for row in rows), "\n"))
    return tag("div", tag("table", tag("thead", line("th", headers)), body), css="scroll")


def _cell_kind(value: object, label: bool) -> str:
    long = not isinstance(value, Html) and len(str(value)) > _LONG_LABEL
    return " ".join(["label"] * label + ["long"] * long)


def bullets(items: Iterable[object], css: str = "") -> Html:
    listed = [tag("li", item) for item in items]
    return tag("ul", *listed, css=css) if listed else Html()


def note(*text: object) -> Html:
    return tag("p", *text, css="note")


def folded(title: str, *children: object) -> Html:
    """Closed on screen. On paper it is open, unless it would run to many pages."""
    body = joined(children)
    return tag("details", tag("summary", title), body, css="printed" * (body.count("<tr>") <= _MOST_PRINTED))


def verbatim(text: str) -> Html:
    return tag("pre", joined((line.expandtabs(4) for line in text.splitlines()), "\n"))


def styles(*sheets: str) -> Html:
    texts = (Path(__file__).with_name(f"{sheet}.css").read_text(encoding="utf-8") for sheet in sheets)
    return tag("style", Html("".join(texts)))
