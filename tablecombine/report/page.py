"""A fit as one HTML page, with nothing to fetch."""

from __future__ import annotations

import base64
import hashlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from tablecombine import progress
from tablecombine.display.html import Html, joined, styles, tag
from tablecombine.errors import InputError, listing
from tablecombine.report import completed, opening, sections, sources
from tablecombine.report.contents import Contents
from tablecombine.report.pieces import Piece
from tablecombine.store.atomic import replacing

_HEAD = (
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{}'\">"
    '<link rel="icon" href="data:,">'
)


class _Section(NamedTuple):
    """One that yields nothing is left out."""

    anchor: str
    heading: str
    pieces: Callable[[Contents], Iterator[Piece]]
    needs_estimates: bool = True


_SECTIONS = (
    _Section("answer", "The answer", opening.answer, False),
    _Section("rates", "By age", opening.rates, False),
    _Section("causes", "Causes", opening.causes, False),
    _Section("completed", "The completed table", completed.section, False),
    _Section("findings", "How far to trust it", sections.trust, False),
    _Section("life-tables", "Life tables", sections.life_tables),
    _Section("coverage", "Sources", sources.section, False),
    _Section("estimability", "Estimability", sections.estimability, False),
    _Section("coefficients", "Coefficients", sections.coefficients),
    _Section("fitted", "Observed against fitted", sections.fitted),
    _Section("residuals", "Residuals", sections.residuals),
    _Section("disagreement", "Disagreement", sections.disagreement),
    _Section("provenance", "How it was made", sections.provenance, False),
)


def write_page(contents: Contents, path: str | os.PathLike[str], title: str | None) -> Path:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{os.fspath(path)}: a report's name must end in .html.")
    with replacing(path) as scratch, progress.shown():
        scratch.write_text(_page(contents, title or "Combined tables"), encoding="utf-8", newline="\n")
    return Path(path)


def _page(contents: Contents, title: str) -> str:
    bodies = {section: body for section in _SECTIONS if (body := _body(contents, section))}
    links = tag("nav", *(tag("a", section.heading, href=f"#{section.anchor}") for section in bodies))
    origin = tag("p", f"Sources: {listing(source.name for source in contents.layout.sources)}", css="note")
    parts = (tag("section", tag("h2", section.heading), body, id=section.anchor) for section, body in bodies.items())
    main = tag("main", joined(parts, "\n"))
    search = Path(__file__).with_name("search.js").read_text(encoding="utf-8")
    script = tag("script", Html(search)) if '<input type="search"' in main else ""
    digest = base64.b64encode(hashlib.sha256(search.encode()).digest()).decode()
    head = tag("head", Html(_HEAD.format(digest)), tag("title", title), styles("parts", "page"))
    body = tag("body", tag("header", tag("h1", title), origin, links), main, script, css="tablecombine")
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _body(contents: Contents, section: _Section) -> Html:
    progress.report(f"writing the report: {section.heading.lower()}")
    if section.needs_estimates and not contents.fit.converged:
        return tag("p", "There is nothing to show, because the fit did not converge.")
    pieces = (piece if isinstance(piece, Html) else piece.html() for piece in section.pieces(contents))
    return joined(filter(None, pieces), "\n")
