"""A fit as one HTML page, with no script and nothing to fetch."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tablecombine import progress
from tablecombine.display.html import Html, joined, styles, tag
from tablecombine.errors import InputError
from tablecombine.report import sections
from tablecombine.report.contents import Contents
from tablecombine.store.atomic import replacing

if TYPE_CHECKING:
    from tablecombine.api.fit import Fit

_HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
    '<link rel="icon" href="data:,">'
)


class _Section(NamedTuple):
    anchor: str
    heading: str
    pieces: Callable[[Contents], Iterator[Html]]
    needs_estimates: bool = True


_SECTIONS = (
    _Section("findings", "Findings", sections.opening, False),
    _Section("coverage", "Coverage", sections.coverage, False),
    _Section("estimability", "Estimability", sections.estimability, False),
    _Section("coefficients", "Coefficients", sections.coefficients),
    _Section("fitted", "Observed against fitted", sections.fitted),
    _Section("residuals", "Residuals", sections.residuals),
    _Section("disagreement", "Disagreement", sections.disagreement),
    _Section("life-tables", "Life tables", sections.life_tables),
    _Section("provenance", "How it was made", sections.provenance, False),
)


def report(
    fit: Fit,
    path: str | os.PathLike[str] = "report.html",
    *,
    title: str | None = None,
    mask_below: float | None = None,
    **life_table: Any,
) -> Path:
    """Write one self-contained page, and return its path. Other keywords, such as `by`, go to `life_table`.

    Where a source suppresses counts, what could give a small count away is masked. `mask_below` sets another
    threshold, and 0 masks nothing.
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{os.fspath(path)}: a report's name must end in .html.")
    with replacing(path) as scratch, progress.shown():
        scratch.write_text(_page(Contents(fit, mask_below, life_table), title or "Combined tables"), encoding="utf-8")
    return Path(path)


def _page(contents: Contents, title: str) -> str:
    links = tag("nav", *(tag("a", section.heading, href=f"#{section.anchor}") for section in _SECTIONS))
    header = tag("header", tag("h1", title), tag("p", tag("code", contents.fit.formula)), links)
    main = tag("main", joined((_section(contents, section) for section in _SECTIONS), "\n"))
    head = tag("head", _HEAD, tag("title", title), styles("parts", "page"))
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', header, main, css='tablecombine'), lang='en')}\n"


def _section(contents: Contents, section: _Section) -> Html:
    progress.report(f"writing the report: {section.heading.lower()}")
    if section.needs_estimates and not contents.fit.converged:
        body = tag("p", "There is nothing to show, because the fit did not converge.")
    else:
        body = joined(section.pieces(contents), "\n")
    return tag("section", tag("h2", section.heading), body, id=section.anchor)
