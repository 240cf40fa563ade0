"""Reproductions of the five source papers, written on the public API."""

import importlib
from types import ModuleType

from tablecombine.errors import InputError, suggest

NAMES = ("fellingham-tolley", "andersen", "solomon", "beard-perks", "renshaw-haberman")


def paper(name: str) -> ModuleType:
    """A paper's module: it has `reproduce()`, and `draw(folder)` if the paper has drawings."""
    if name not in NAMES:
        raise InputError(f"There is no paper named {name!r}.{suggest(name, NAMES)}")
    return importlib.import_module(f"tablecombine.papers.{name.replace('-', '_')}")
