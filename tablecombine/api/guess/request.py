"""Fill in what `init` would guess, for tables that are given with no dimensions and left to `auto()`."""

import os
import warnings
from dataclasses import fields, replace
from typing import Any

from tablecombine.api.guess.analysis import draft_analysis
from tablecombine.api.guess.columns import Survey, survey
from tablecombine.tables.core.spec import TableSpec
from tablecombine.tables.files.hdf5_array import is_hdf5
from tablecombine.template.declared import checked_groups, declare
from tablecombine.template.request import Request


def guessed(request: Request) -> Request:
    """The keys that were given stand. Each guess that `init` would mark CHECK is a Python warning."""
    arrays = [spec for spec in request.populations if is_hdf5(spec.data)]
    names = request.source_names()
    tables = [_survey(spec, "source", name) for spec, name in zip(request.sources, names, strict=True)]
    for role, specs in (("population", request.populations), ("lookup", request.lookups)):
        tables += [_survey(spec, role, f"{role} {i}") for i, spec in enumerate(specs, 1) if spec not in arrays]
    for table, name in zip(tables, names, strict=False):
        table.keys["name"] = name
    draft = draft_analysis(tables, cautious=True)
    for sentence in draft.checks():
        warnings.warn(sentence, stacklevel=5)
    settings = replace(
        request.settings,
        dimensions={name: declare(name, value) for name, value in draft.dimensions.items()},
        groups=checked_groups(draft.groups) | request.settings.groups,
    )
    return replace(
        request,
        sources=draft.specs("source"),
        populations=[*draft.specs("population"), *arrays],
        lookups=draft.specs("lookup"),
        settings=settings,
    )


def _survey(spec: TableSpec, role: str, name: str) -> Survey:
    plain = type(spec)("")
    keys: dict[str, Any] = {
        entry.name: dict(value) if isinstance(value, dict) else value
        for entry in fields(spec)[1:]
        if repr(value := getattr(spec, entry.name)) != repr(getattr(plain, entry.name))
    }
    path = os.fspath(spec.data) if isinstance(spec.data, str | os.PathLike) else name
    return survey(spec.data, path, role, **keys)
