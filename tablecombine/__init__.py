"""Combine count tables that were aggregated differently into one maximum-likelihood model."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tablecombine.errors import ConvergenceError, InputError
from tablecombine.version import __version__

if TYPE_CHECKING:
    from tablecombine.io.examples import example
    from tablecombine.io.reading import read_analysis
    from tablecombine.io.store import load
    from tablecombine.model.analysis import Analysis
    from tablecombine.model.anova import compare
    from tablecombine.model.fit import Fit
    from tablecombine.tables.spec import Lookup, Population, Source, Standard

_HOMES = {
    "Analysis": "model.analysis",
    "Fit": "model.fit",
    "Lookup": "tables.spec",
    "Population": "tables.spec",
    "Source": "tables.spec",
    "Standard": "tables.spec",
    "compare": "model.anova",
    "example": "io.examples",
    "load": "io.store",
    "read_analysis": "io.reading",
}
__all__ = [
    "Analysis",
    "ConvergenceError",
    "Fit",
    "InputError",
    "Lookup",
    "Population",
    "Source",
    "Standard",
    "__version__",
    "compare",
    "example",
    "load",
    "read_analysis",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tablecombine' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tablecombine.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
