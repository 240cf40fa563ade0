"""The national study's sections. Each command is a whole process, and runs once."""

import contextlib
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.sheet import OURS, ROOT, Failure, Sheet

TMB = "TMB, county tables only"
MODELS = {  # the analysis file, and further arguments of `fit`
    "the study's formula": ("analysis.toml",),
    "deprivation + auto()": ("analysis.toml", "--formula", "deprivation + auto()"),
    "with spatial(county)": ("spatial.toml",),
}


@contextlib.contextmanager
def _study(sheet: Sheet, counties: int, years: int = 10, causes: int = 1) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        sheet.call("national.study.write_study", counties=counties, folder=folder, years=years, causes=causes)
        yield Path(folder)


def _command(sheet: Sheet, *arguments: object) -> dict:
    return sheet.run([sheet.python, "-m", "tablecombine", *arguments])[1]


def _ours(sheet: Sheet, folder: Path, file: str, *options: str) -> dict:
    saved, life = folder / "fit.h5", folder / "life.csv"
    fit = _command(sheet, "fit", folder / file, *options, "-o", saved)
    table = _command(sheet, "lifetable", saved, "--by", "county,sex,year", "--at", "0", "-o", life)
    usage = {"seconds": fit["seconds"] + table["seconds"], "peak_mb": max(fit["peak_mb"], table["peak_mb"])}
    return {**_scored(sheet, life), **usage, "of_which_fit": fit["seconds"]}


def _scored(sheet: Sheet, life: Path) -> dict:
    return sheet.call("national.study.score", file=str(life))


def _compiled_peer(sheet: Sheet) -> Path:
    """The peer's script, beside its library. A small study compiles that, once for each version of the source."""
    if not shutil.which("Rscript"):
        raise Failure("Rscript is not on the path")
    script, source = (ROOT / "benchmarks" / "peers" / f"national.{ending}" for ending in ("R", "cpp"))
    build = Path.home() / ".cache" / "tablecombine-benchmarks" / hashlib.sha256(source.read_bytes()).hexdigest()[:12]
    build.mkdir(parents=True, exist_ok=True)
    shutil.copy(script, build)
    if not (build / "national.so").exists():
        shutil.copy(source, build)
        with _study(sheet, 30) as small:
            sheet.run(["Rscript", build / script.name, small, "counties"])
    return build / script.name


def _peer(sheet: Sheet, folder: Path) -> dict:
    usage = sheet.run(["Rscript", _compiled_peer(sheet), folder, "counties"])[1]
    return _scored(sheet, folder / "tmb-counties.csv") | usage


def national(sheet: Sheet) -> None:
    counties = sheet.size(3143, 40)
    work = f"{counties:,} counties"
    with _study(sheet, counties) as folder:
        formula, auto, spatial = (
            sheet.measure(work, f"{OURS}, {name}", lambda model=model: _ours(sheet, folder, *model))
            for name, model in MODELS.items()
        )
        peer = sheet.measure(work, TMB, lambda: _peer(sheet, folder))
    for row, times in ((formula, 10), (auto, 3)):
        sheet.faster(f"{row['method']}, against TMB", row, [peer], times)
        sheet.under(f"{row['method']}: memory", row, "peak_mb", 2000)
    sheet.within("With spatial(county), against without", spatial, formula, 3)


def commands(sheet: Sheet) -> None:
    with _study(sheet, sheet.size(3143, 40)) as folder:
        analysis, saved = folder / "analysis.toml", folder / "fit.h5"
        read = sheet.job("reading the files", OURS, "national.study.read", file=str(analysis))
        sheet.under(read["work"], read, "seconds", 2)
        _command(sheet, "fit", analysis, "-o", saved)
        for work, arguments in {
            "check": ("check", analysis),
            "complete, every cell with limits": ("complete", saved, "-o", folder / "cells.csv"),
            "report": ("report", saved, "-o", folder / "report.html"),
            "diagnose --sources": ("diagnose", saved, "--sources"),
        }.items():
            row = sheet.measure(work, OURS, lambda arguments=arguments: _command(sheet, *arguments))
            sheet.under(work, row, "seconds", 30)


def growth(sheet: Sheet) -> None:
    rows, full = [], ((300, 10, 1), (1000, 10, 1), (3143, 10, 1), (10_000, 30, 1), (3143, 10, 10))
    for counties, years, causes in sheet.size(full, ((30, 10, 1), (40, 15, 1), (30, 10, 2))):
        with _study(sheet, counties, years, causes) as folder:
            work = f"{counties:,} counties, " + (f"{causes} causes" if causes > 1 else f"{years} years")
            rows.append(sheet.measure(work, OURS, lambda: _ours(sheet, folder, "analysis.toml")))
            rows[-1] |= {"cells": counties * years * causes * 38, "causes": causes}
    for row in rows[-2:]:
        sheet.within(f"{row['work']}, against {rows[-3]['work']}", row, rows[-3], 12)
        sheet.under(f"{row['work']}: memory", row, "peak_mb", 12 * rows[-3].get("peak_mb", 0))
