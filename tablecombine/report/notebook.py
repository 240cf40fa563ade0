"""How an analysis, a check and a fit show in a notebook. Like their summaries, these mask nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator

from tablecombine.api.analysis import Analysis
from tablecombine.api.fit import Fit
from tablecombine.display.html import Html, bullets, facts, folded, styles, table, tag
from tablecombine.errors import listing
from tablecombine.estimability.check import Check
from tablecombine.report import tables

_MOST_COEFFICIENTS = 300
_NO_MATHJAX = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset a label such as $x$


def repr_html(shown: Analysis | Check | Fit) -> str:
    pieces = _fit(shown) if isinstance(shown, Fit) else _check(shown) if isinstance(shown, Check) else _analysis(shown)
    return str(tag("div", styles("parts"), *pieces, css=f"tablecombine {_NO_MATHJAX}"))


def _heading(kind: str, formula: str | None) -> Html:
    return tag("p", tag("strong", kind), " ", tag("code", formula) if formula else "with no formula yet")


def _origin(data: object) -> str:
    if isinstance(data, str | os.PathLike):
        return os.path.basename(data)
    return f"a frame of {data.shape[0]:,} rows" if hasattr(data, "shape") else "a table in memory"


def _analysis(analysis: Analysis) -> Iterator[Html]:
    """What was declared. No table is read, so showing it is quick and cannot fail on a file."""
    request = analysis._request
    yield _heading("Analysis", analysis.formula)
    rows = []
    for name, source in zip(request.source_names(), request.sources, strict=True):
        sizes = {"exposure": source.exposure, "trials": source.trials, "totals fixed over": source.outcome}
        size = [f"{kind} {v if isinstance(v, str) else listing(v)}" for kind, v in sizes.items() if v]
        where = [f"{k} = {listing(v) if isinstance(v, list | tuple) else v}" for k, v in (source.where or {}).items()]
        count = source.count if isinstance(source.count, str) else f"by {listing(source.count)}" if source.count else ""
        rows.append([name, _origin(source.data), source.study or "", count, "; ".join(size), "; ".join(where)])
    yield table(["Source", "Table", "Study", "Count", "Out of", "Covers only"], rows, 6)
    declared = {
        "Dimensions": [
            f"{name} ({'bands' if d.interval else listing(d.levels, most=4) if d.levels else 'category'})"
            for name, d in request.settings.dimensions.items()
        ],
        "Populations": [_origin(spec.data) for spec in request.populations],
        "Lookups": [_origin(spec.data) for spec in request.lookups],
        "Standard": [_origin(request.standard.data)] if request.standard else [],
    }
    yield facts((name, "; ".join(items)) for name, items in declared.items() if items)


def _check(check: Check) -> Iterator[Html]:
    yield _heading("Check", check.formula)
    ranks = f"{check.n_parameters:,} columns; rank {check.rank:,}, and {check.flat_rank:,} at the flat point."
    exact = "" if check.exact is None else f" Exact arithmetic {'agrees' if check.exact_agrees else 'disagrees'}."
    yield tag("p", ranks + exact)
    yield tables.warning_list(check.warnings)
    yield from tables.estimability(check, check.columns)


def _fit(fit: Fit) -> Iterator[Html]:
    yield _heading("Fit", fit.formula)
    scale = f"{tables.scale_of(fit)}; {fit.model.coding} coding"
    yield facts([("Scale", scale), ("Template", tables.template_of(fit))])
    yield tables.warning_list(fit.warnings)
    yield tables.source_table(fit)
    if fit.converged:
        yield from tables.coefficient_tables(fit, fit.coefficients, _MOST_COEFFICIENTS)
        yield tables.statistics(fit)
    if fit.notes:
        yield folded("What was done in reading the tables", bullets(fit.notes))
