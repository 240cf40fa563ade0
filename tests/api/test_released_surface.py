"""Programs written against the last release keep working."""

import json
from pathlib import Path

from api.public_surface import surface

RELEASED = json.loads(Path(__file__).with_name("released_surface.json").read_text())


def breaks(old, new):
    """Why a use of the released entry would fail, or would mean something else."""
    yield from (f"has no {key}" for key in old.get("keys", ()) if key not in new.get("keys", ()))
    if "parameters" not in old:
        return
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new["parameters"])}
    kinds = {kind for _, kind, _ in now.values()}
    for place, (name, kind, default) in enumerate(old["parameters"]):
        if kind.startswith("VAR_"):
            yield from [f"has no *{name}"] * (kind not in kinds)
        elif name not in now:
            yield f"has no {name}"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"moved {name}"
        elif default not in (None, now[name][2]):
            yield f"changed the default of {name}"
    known = {name for name, _, _ in old["parameters"]}
    for name, (_, kind, default) in now.items():
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"now needs {name}"


def test_every_released_name_parameter_column_and_flag_remains():
    present = surface()
    assert [name for name in RELEASED if name not in present] == []
    assert [f"{name} {why}" for name, old in RELEASED.items() for why in breaks(old, present[name])] == []


def test_a_break_is_found():
    old = {"parameters": [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]]}
    new = {"parameters": [["c", "POSITIONAL_OR_KEYWORD", None], old["parameters"][0], ["b", "KEYWORD_ONLY", "2"]]}
    assert list(breaks(old, new)) == ["moved a", "changed the default of b", "now needs c"]
