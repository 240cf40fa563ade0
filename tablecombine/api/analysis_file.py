"""Read an analysis file into the keyword arguments of `Analysis`."""

import codecs
import os
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from tablecombine.errors import InputError, suggest
from tablecombine.tables.core import limits
from tablecombine.tables.core.spec import Lookup, Neighbours, Population, Source, Standard, TableSpec

ROLES: dict[str, type[TableSpec]] = {"source": Source, "population": Population, "lookup": Lookup}
_SECTIONS = (
    "dimensions",
    "groups",
    "contrasts",
    *ROLES,
    "neighbours",
    "standard",
    "structural_zero",
    "prior",
    "model",
)
_MODEL: dict[str, tuple[tuple[type, ...], str]] = {
    "formula": ((str,), "text in quotes"),
    "coding": ((str,), '"treatment" or "orthogonal"'),
    "dispersion": ((int, float, str), 'a number or "estimate"'),
    "link": ((str,), "text in quotes"),
    "shared_events": ((str,), '"joint" or "composite"'),
}


def read_settings(path: str | os.PathLike[str]) -> tuple[dict[str, Any], str]:
    """The arguments for `Analysis`, and the file's text. Keys that [model] leaves out are absent."""
    text = _read_text(Path(path))
    try:
        return _settings(_parse(text), Path(path).parent), text
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _read_text(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(limits.ANALYSIS_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(data) > limits.ANALYSIS_BYTES:
        raise InputError(
            f"{path}: an analysis file may have at most {limits.ANALYSIS_BYTES >> 20} MB. Is this a table?"
        )
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the analysis file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its brackets are nested too deeply.") from None
    except ValueError as error:
        hint = ""
        if any(mark in text for mark in "“”‘’"):
            hint = ' Use straight quotes ("), not curly ones.'
        elif "\u00a0" in text:
            hint = " It has a non-breaking space, as text pasted from a web page may. Type an ordinary one."
        elif "\\" in text and ("escape" in str(error).lower() or "hex" in str(error)):
            hint = " Write paths with / or in 'single quotes'."
        raise InputError(f"this is not valid TOML: {str(error)[:300]}.{hint}") from None


def _settings(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    for key in document:
        if key in _MODEL:
            raise InputError(f"`{key}` belongs under [model].")
    _known(document, _SECTIONS, "the analysis file")
    settings: dict[str, Any] = {"dimensions": _section(document, "dimensions")}
    for key in ("groups", "contrasts"):
        settings[key] = _section(document, key)
        for name, entries in settings[key].items():
            if not isinstance(entries, dict) or not all(isinstance(entry, list) for entry in entries.values()):
                raise InputError(f"write {key} under [{key}.DIMENSION], each as name = [...]; {name!r} is not.")
    for key, kind in ROLES.items():
        settings[f"{key}s"] = _specs(kind, document, key, folder)
    if "neighbours" in document:
        settings["neighbours"] = _specs(Neighbours, document, "neighbours", folder)
    if not settings["sources"]:
        raise InputError("there is no [[source]]. Each table of counts needs one, with its `file` and `count`.")
    standard = _section(document, "standard")
    settings["standard"] = _spec(Standard, standard, "[standard]", folder) if "standard" in document else None
    settings["structural_zeros"] = _repeated(document, "structural_zero")
    settings["priors"] = _repeated(document, "prior")
    model = _section(document, "model")
    _known(model, _MODEL, "[model]")
    for key, value in model.items():
        kinds, expected = _MODEL[key]
        if type(value) not in kinds:
            raise InputError(f"in [model], `{key}` must be {expected}, not {repr(value)[:80]}.")
    return settings | model


def _known(table: Mapping[str, Any], allowed: Iterable[str], place: str) -> None:
    for key in table:
        if key not in allowed:
            hint = " It belongs under [model]." if key in _MODEL else suggest(key, allowed)
            raise InputError(f"{key[:80]!r} is not a key of {place}.{hint}")


def _section(document: dict[str, Any], key: str) -> dict[str, Any]:
    value = document.get(key, {})
    if not isinstance(value, dict):
        raise InputError(f"`{key}` must be one section, headed [{key}].")
    return value


def _repeated(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    value = document.get(key, [])
    if not isinstance(value, list) or not all(isinstance(entry, dict) for entry in value):
        raise InputError(f"each {key} must be a section headed [[{key}]], with double brackets.")
    return value


def _specs(kind: type[TableSpec], document: dict[str, Any], key: str, folder: Path) -> list[TableSpec]:
    return [_spec(kind, entry, f"[[{key}]] {i}", folder) for i, entry in enumerate(_repeated(document, key), 1)]


def _spec(kind: type[TableSpec], entry: dict[str, Any], place: str, folder: Path) -> TableSpec:
    _known(entry, ["file" if field.name == "data" else field.name for field in fields(kind)], place)
    file = entry.get("file")
    if not isinstance(file, str) or not file.strip() or "\0" in file:
        raise InputError(f'{place} needs the table\'s path, as in file = "deaths.csv".')
    path = folder / os.path.expanduser(file)
    if "\\" in file and not os.path.exists(path):
        path = folder / file.replace("\\", "/")
    try:
        return kind(str(path), **{key: value for key, value in entry.items() if key != "file"})
    except InputError as error:
        raise InputError(f"in {place} ({file}): {error}") from None
