"""The tables and declarations of a saved fit, to and from a tree. Every stored name is spelt out here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from tablecombine.store.hdf5_tree import Branch, Tree, listed
from tablecombine.tables.array_table import ArrayTable
from tablecombine.tables.core.neighbour_table import NeighbourTable
from tablecombine.tables.core.raw import consecutive
from tablecombine.tables.core.table import Labels, LookupTable, Note, Table
from tablecombine.template.declared import Declared
from tablecombine.template.inputs import Inputs, PopulationInput, SourceInput
from tablecombine.template.studies import one_study_each
from tablecombine.template.unknown_rows import counting_unknown

_DIMENSION = ("interval", "levels", "open_width", "step", "open_from")
_SOURCE = ("name", "size_kind", "outcome", "study", "suppressed", "likelihood_weight", "dispersion")
_ARRAYS = ("count", "size", "bounds", "pool", "pool_counts")
_NEWER_SOURCE = ("family", "undercount", "rounded")  # like all that format 1 lacked, stored only when set
_NEWER_TABLE = ("publisher", "divides_events", "omit_unknown")


def _frozen(value: Any) -> Any:
    """JSON's lists as tuples."""
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _set(record: Any, *keys: str) -> dict[str, Any]:
    return {key: getattr(record, key) for key in keys if getattr(record, key)}


def _found(tree: Tree, *keys: str) -> dict[str, Any]:
    return {key: _frozen(tree[key]) for key in keys if key in tree}


def _labels_tree(labels: Mapping[str, Labels]) -> Branch:
    return Branch.listing(Branch(name=n, column=c.column, levels=c.levels, codes=c.codes) for n, c in labels.items())


def _labels(tree: Tree) -> dict[str, Labels]:
    return {c["name"]: Labels(c["codes"], tuple(c["levels"]), c["column"]) for c in listed(tree)}


def _common_tree(table: Table | LookupTable) -> Branch:
    tree = Branch(origin=table.origin, notes=table.notes, labels=_labels_tree(table.labels))
    coded = {str(i): (n.code, n.share) for i, n in enumerate(table.notes) if isinstance(n, Note) and n.code}
    tree |= {"note_codes": coded} if coded else {}
    if isinstance(table.lines, np.ndarray):
        return Branch(tree, lines=table.lines)
    return Branch(tree, first_line=int(table.lines[0]), rows=len(table.lines))


def _common(tree: Tree) -> dict[str, Any]:
    lines = tree["lines"] if "lines" in tree else consecutive(tree["first_line"], tree["rows"])
    codes = tree.get("note_codes", {})
    notes = tuple(Note(text, *codes.get(str(i), ())) for i, text in enumerate(tree["notes"]))
    return {"origin": tree["origin"], "notes": notes, "labels": _labels(tree["labels"]), "lines": lines}


def _table_tree(table: Table) -> Branch:
    tree = Branch(_common_tree(table), where=table.where, **{name: getattr(table, name) for name in _ARRAYS})
    tree |= _set(table, *_NEWER_TABLE)
    tree |= {} if table.parts is None else {"parts": table.parts}
    tree |= {} if table.unknown is None else {"unknown": _table_tree(table.unknown)}
    if isinstance(table, ArrayTable):
        return Branch(tree, array=table.values, axes=table.names, positions=Branch.listing(table.positions))
    return tree


def _table(tree: Tree) -> Table:
    parts = {**_common(tree), "where": _frozen(tree["where"]), **{name: tree[name] for name in _ARRAYS}}
    parts |= _found(tree, *_NEWER_TABLE) | {"unknown": _table(tree["unknown"]) if "unknown" in tree else None}
    parts["parts"] = tree.get("parts")
    if "array" in tree:
        positions = tuple(listed(tree["positions"]))
        return ArrayTable(**parts, values=tree["array"], names=tuple(tree["axes"]), positions=positions)
    return Table(**parts)


def _lookup_tree(table: LookupTable) -> Branch:
    covariates = Branch.listing(Branch(name=name, numbers=numbers) for name, numbers in table.covariates.items())
    return Branch(_common_tree(table), groupings=_labels_tree(table.groupings), covariates=covariates)


def _lookup(tree: Tree) -> LookupTable:
    covariates = {item["name"]: item["numbers"] for item in listed(tree["covariates"])}
    return LookupTable(**_common(tree), groupings=_labels(tree["groupings"]), covariates=covariates)


def _neighbours_tree(table: NeighbourTable) -> Branch:
    return Branch({key: getattr(table, key) for key in ("origin", "dimension", "levels", "pairs", "shapes", "notes")})


def _neighbours(tree: Tree) -> NeighbourTable:
    return NeighbourTable(
        **_found(tree, "origin", "dimension", "levels", "notes"), pairs=tree["pairs"], shapes=tree["shapes"]
    )


def needs_format_2(inputs: Inputs) -> bool:
    """Whether a reader of format 1 would refuse these inputs, or make another model of them."""
    sources = counting_unknown(one_study_each(inputs))
    return bool(
        inputs.neighbours
        or inputs.shared_events == "joint"
        or any(how.divides for how in inputs.dimensions.values())
        or any(s.family not in (None, "poisson") or s.undercount or s.rounded or s.table.unknown for s in sources)
    )


def inputs_tree(inputs: Inputs) -> Branch:
    newer = _set(inputs, "shared_events")
    if inputs.neighbours:
        newer["neighbours"] = Branch.listing(map(_neighbours_tree, inputs.neighbours))
    return Branch(
        newer,
        dimensions={
            name: {key: getattr(how, key) for key in _DIMENSION} | _set(how, "divides")
            for name, how in inputs.dimensions.items()
        },
        groups=inputs.groups,
        contrasts=inputs.contrasts,
        structural_zeros=inputs.structural_zeros,
        link=inputs.link,
        sources=Branch.listing(
            Branch(
                {key: getattr(source, key) for key in _SOURCE} | _set(source, *_NEWER_SOURCE),
                table=_table_tree(source.table),
            )
            for source in inputs.sources
        ),
        populations=Branch.listing(Branch(study=p.study, table=_table_tree(p.table)) for p in inputs.populations),
        lookups=Branch.listing(map(_lookup_tree, inputs.lookups)),
        standard=None if inputs.standard is None else _table_tree(inputs.standard),
    )


def inputs_from(tree: Tree) -> Inputs:
    return Inputs(
        dimensions={name: Declared(**_frozen(how)) for name, how in tree["dimensions"].items()},
        groups=_frozen(tree["groups"]),
        contrasts=_frozen(tree["contrasts"]),
        structural_zeros=_frozen(tree["structural_zeros"]),
        link=tree["link"],
        sources=tuple(
            SourceInput(
                table=_table(source["table"]),
                **{key: _frozen(source[key]) for key in _SOURCE},
                **_found(source, *_NEWER_SOURCE),
            )
            for source in listed(tree["sources"])
        ),
        populations=tuple(PopulationInput(_table(p["table"]), p["study"]) for p in listed(tree["populations"])),
        lookups=tuple(map(_lookup, listed(tree["lookups"]))),
        standard=None if tree["standard"] is None else _table(tree["standard"]),
        neighbours=tuple(map(_neighbours, listed(tree.get("neighbours", {})))),
        shared_events=tree.get("shared_events"),
    )
