"""An analysis as it is guessed: the surveys of its tables, and what was settled between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from tablecombine.api.analysis_file import ROLES
from tablecombine.api.guess.columns import CHECK, Survey
from tablecombine.tables.core.spec import Neighbours


@dataclass
class Draft:
    """An analysis, as the surveys of its tables and what was settled between them."""

    tables: list[Survey]
    kinds: dict[str, str] = field(default_factory=dict)  # each dimension's type
    dimensions: dict[str, Any] = field(default_factory=dict)  # as `[dimensions]` has them
    doubts: dict[str, str] = field(default_factory=dict)  # by dimension
    groups: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    neighbours: list[tuple[str, str]] = field(default_factory=list)  # a file, and its dimension
    left_out: list[Survey] = field(default_factory=list)

    def having(self, role: str) -> list[Survey]:
        return [table for table in self.tables if table.role == role]

    def levels(self, name: str) -> list[str]:
        """As the tables spell them once recoded, and without the groups."""
        other = {label for table in self.tables for label in table.keys.get("recode", {}).get(name, ())}
        other.update(self.groups.get(name, ()))
        return list(dict.fromkeys(x for table in self.tables for x in table.labels(name) if x not in other))

    def specs(self, role: str) -> list[Any]:
        return [ROLES[role](table.data, **table.settings(list(self.kinds))) for table in self.having(role)]

    def arguments(self) -> dict[str, Any]:
        """Those of `Analysis`, other than the model's."""
        tables = {f"{role}s": self.specs(role) for role in ROLES}
        neighbours = [Neighbours(path, name) for path, name in self.neighbours]
        return tables | {"dimensions": self.dimensions, "groups": self.groups, "neighbours": neighbours}

    def checks(self) -> Iterator[str]:
        """A sentence for each guess."""
        for table in self.left_out:
            yield f"Left out {table.path}: it has no exposure, so it needs a population to join the rates."
        for name, doubt in self.doubts.items():
            yield f"Check the dimension {name}: {doubt}."
        for table in self.tables:
            for key, comment in table.comments.items():
                if comment.startswith(CHECK):
                    yield f"Check `{key}` of {table.path}: {comment.removeprefix(CHECK)}."
