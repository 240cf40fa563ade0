"""Combine count tables that were aggregated differently into one maximum-likelihood model."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from tablecombine.errors import ConvergenceError, ConvergenceWarning, InputError
from tablecombine.version import __version__

if TYPE_CHECKING:
    from tablecombine import actuarial
    from tablecombine.api.analysis import Analysis
    from tablecombine.api.examples import example
    from tablecombine.api.fit import Fit, compare, load
    from tablecombine.api.reading import read_analysis
    from tablecombine.tables.core.spec import Lookup, Neighbours, Population, Source, Standard

_HOMES = {
    "Analysis": "api.analysis",
    "Fit": "api.fit",
    "Lookup": "tables.core.spec",
    "Neighbours": "tables.core.spec",
    "Population": "tables.core.spec",
    "Source": "tables.core.spec",
    "Standard": "tables.core.spec",
    "compare": "api.fit",
    "example": "api.examples",
    "load": "api.fit",
    "read_analysis": "api.reading",
}
__all__ = [
    "Analysis",
    "ConvergenceError",
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Lookup",
    "Neighbours",
    "Population",
    "Source",
    "Standard",
    "__version__",
    "actuarial",
    "compare",
    "example",
    "load",
    "read_analysis",
]


def __getattr__(name: str) -> Any:
    if name == "actuarial":
        return importlib.import_module("tablecombine.actuarial")
    if name not in _HOMES:
        raise AttributeError(f"module 'tablecombine' has no attribute {name!r}")
    return getattr(importlib.import_module(f"tablecombine.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
