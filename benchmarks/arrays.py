"""A benchmark problem as plain arrays, which peers use, and as the frames and files that tablecombine reads."""

from __future__ import annotations

import itertools
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Key:
    """A dimension, or a grouping or banding of one. `codes` gives the label of each of the dimension's levels."""

    name: str
    axis: int
    labels: tuple[str, ...]
    codes: np.ndarray
    interval: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def grouped(self) -> bool:
        return len(self.labels) < len(self.codes)


@dataclass(frozen=True, eq=False)
class Basis:
    """Numeric columns over a dimension's levels."""

    axis: int
    matrix: np.ndarray

    def __len__(self) -> int:
        return self.matrix.shape[1]


# A term has one coefficient for each combination of its parts' labels and columns. Its parts are in axis order.
Term = tuple[Key | Basis, ...]


@dataclass(frozen=True, eq=False)
class Table:
    """Counts over its keys, in axis order. With `fixed`, the totals over the last key were fixed."""

    name: str
    keys: tuple[Key, ...]
    counts: np.ndarray
    study: str
    fixed: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """`terms` spans the same models as `formula`, with no level dropped, which suits the peers' optimisers best."""

    dimensions: tuple[Key, ...]
    tables: tuple[Table, ...]
    formula: str
    terms: tuple[Term, ...]
    population: np.ndarray | None = None
    groupings: tuple[Key, ...] = ()
    coding: str = "treatment"
    exposure: np.ndarray | None = None  # of the only table
    cells: np.ndarray | None = None  # the complete table whose margins were taken, where a peer needs it

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.dimensions))

    @property
    def n_cells(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def frames(self) -> dict[str, pd.DataFrame]:
        """Each table, each lookup and the population, by name, with categorical labels."""
        import pandas as pd

        sizes = {} if self.exposure is None else {"exposure": self.exposure}
        frames = {table.name: long_frame(table.keys, events=table.counts, **sizes) for table in self.tables}
        for key in self.groupings:
            labels = pd.Categorical.from_codes(key.codes, categories=list(key.labels))
            frames[f"{key.name}_lookup"] = long_frame([self.dimensions[key.axis]]).assign(**{key.name: labels})
        if self.population is not None:
            frames["population"] = long_frame(self.dimensions, person_years=self.population)
        return frames

    def _declared(self) -> dict[str, str]:
        return {key.name: "interval" if key.interval else "category" for key in self.dimensions}

    def _options(self, table: Table) -> dict[str, Any]:
        options: dict[str, Any] = {"name": table.name, "count": "events", "study": table.study}
        if table.fixed:
            options["outcome"] = [table.keys[-1].name]
        return options if self.exposure is None else {**options, "exposure": "exposure"}

    def analysis(self) -> Any:
        """A new `tablecombine.Analysis` of the frames, which has read nothing yet."""
        import tablecombine as tc

        frames = self.frames
        return tc.Analysis(
            [tc.Source(frames[table.name], **self._options(table)) for table in self.tables],
            self._declared(),
            lookups=[tc.Lookup(frames[f"{key.name}_lookup"]) for key in self.groupings],
            populations=[] if self.population is None else [tc.Population(frames["population"], "person_years")],
            formula=self.formula,
            coding=self.coding,
        )

    def write(self, folder: str | Path) -> Path:
        """Write every frame as Parquet, and the analysis file, whose path is returned."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        for name, frame in self.frames.items():
            frame.to_parquet(folder / f"{name}.parquet", index=False)
        sections: list[tuple[str, dict[str, Any]]] = [("[dimensions]", self._declared())]
        sections += [("[[lookup]]", {"file": f"{key.name}_lookup.parquet"}) for key in self.groupings]
        if self.population is not None:
            sections.append(("[[population]]", {"file": "population.parquet", "count": "person_years"}))
        sections += [("[[source]]", {"file": f"{t.name}.parquet", **self._options(t)}) for t in self.tables]
        sections.append(("[model]", {"formula": self.formula, "coding": self.coding}))
        lines = [f"{head}\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items()) for head, keys in sections]
        (folder / "analysis.toml").write_text("\n".join(lines))
        return folder / "analysis.toml"


def long_frame(keys: Sequence[Key], **values: np.ndarray) -> pd.DataFrame:
    """One row a cell, last key fastest."""
    import pandas as pd

    shape, columns = [len(key) for key in keys], {}
    for position, key in enumerate(keys):
        codes = np.arange(len(key), dtype=np.min_scalar_type(-len(key) - 1))
        codes = np.tile(np.repeat(codes, math.prod(shape[position + 1 :])), math.prod(shape[:position]))
        columns[key.name] = pd.Categorical.from_codes(codes, categories=list(key.labels), validate=False)
    return pd.DataFrame({**columns, **{name: array.ravel() for name, array in values.items()}}, copy=False)


def category(name: str, axis: int, levels: int | Sequence[str]) -> Key:
    labels = [f"{name}_{i + 1}" for i in range(levels)] if isinstance(levels, int) else levels
    return Key(name, axis, tuple(labels), np.arange(len(labels)))


def _band_labels(edges: Sequence[int]) -> tuple[str, ...]:
    return tuple(f"{low}" if high == low + 1 else f"{low}-{high - 1}" for low, high in itertools.pairwise(edges))


def interval(name: str, axis: int, edges: Iterable[int]) -> Key:
    labels = _band_labels(list(edges))
    return Key(name, axis, labels, np.arange(len(labels)), interval=True)


def bands(dimension: Key, edges: Iterable[int]) -> Key:
    """Coarser bands of an interval dimension."""
    edges, starts = list(edges), [int(label.split("-")[0]) for label in dimension.labels]
    return Key(dimension.name, dimension.axis, _band_labels(edges), np.searchsorted(edges, starts, "right") - 1, True)


def poly(dimension: Key, degree: int) -> Basis:
    """Orthogonal polynomials of degrees 1 to `degree` over equally spaced levels, with mean square one."""
    q, r = np.linalg.qr(np.vander(np.linspace(-1, 1, len(dimension)), degree + 1, increasing=True))
    return Basis(dimension.axis, (q * np.sign(r.diagonal()))[:, 1:] * math.sqrt(len(dimension)))


def spread(term: Term, coefficients: Any, shape: Sequence[int], xp: Any = np, power: int = 1) -> Any:
    """A term's share of η, shaped to broadcast over the template. `xp` is numpy or jax.numpy."""
    values = coefficients.reshape([len(part) for part in term])
    for position, part in enumerate(term):
        if isinstance(part, Basis):
            values = xp.moveaxis(xp.tensordot(part.matrix**power, values, (1, position)), 0, position)
        elif part.grouped:
            values = xp.take(values, part.codes, axis=position)
    axes = {part.axis for part in term}
    return values.reshape([length if axis in axes else 1 for axis, length in enumerate(shape)])


def width(term: Term) -> int:
    return math.prod(map(len, term))


def margin(cells: np.ndarray, keys: Sequence[Key]) -> np.ndarray:
    """The sums of a template-shaped array over the cells of each combination of the keys' labels."""
    values = np.einsum(cells, range(cells.ndim), [key.axis for key in keys])
    for position, key in enumerate(keys):
        if key.grouped:
            values = np.add.reduceat(values, np.searchsorted(key.codes, np.arange(len(key))), axis=position)
    return values


def poisson_deviance(counts: np.ndarray, means: np.ndarray) -> float:
    return 2 * float(np.sum(counts * np.log(np.where(counts > 0, counts, 1) / means) - counts + means))
