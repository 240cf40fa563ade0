"""The sections of the benchmark: what each measures, and its targets."""

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.national import sections as national
from benchmarks.sheet import OURS, Sheet

JAX, FISHER, FISHER_SPARSE = "JAX + L-BFGS", "Fisher scoring, dense D'D", "Fisher scoring, sparse D'D"
_CANDIDATES = "0 + status + status:(study + alcohol + smoking + sex + poly(age, 5))^2"
_COMMAND = ("-m", "tablecombine")


def _optimiser(sheet: Sheet, ours: dict, method: str, **problem: object) -> dict:
    """A general optimiser, run to our deviance."""
    if "deviance" not in ours:
        return {}
    options = {"peer": "jax_lbfgs"} if method == JAX else {"peer": "fisher", "dense": method == FISHER}
    row = sheet.job(ours["work"], method, "jobs.optimiser", target=ours["deviance"], **problem, **options)
    sheet.agree(ours, row)
    return row


def county(sheet: Sheet) -> None:
    for size in sheet.size((1200, 3143), (80,)):
        work, problem = f"C = {size:,}", {"problem": "county", "size": size}
        ours = sheet.job(work, OURS, "jobs.fit", **problem)
        jax = _optimiser(sheet, ours, JAX, **problem)
        sheet.faster(f"County problem, {work}, against JAX without its compile time", ours, [jax], 5)
        shared = sheet.job(f"{work}, one shared study", OURS, "jobs.fit", problem="county_shared", size=size)
        whole = _county_processes(sheet, ours, problem)
        if size > 1200:
            continue
        sheet.under(f"County problem, {work}, memory of the whole process", whole, "peak_mb", 1024)
        sheet.within(f"County problem, {work}, one shared study against three", shared, ours, 2)
        for extra in ("", " + state"):
            checked = sheet.job(f"{work}, check{extra}", OURS, "jobs.check", extra=extra, **problem)
            sheet.within(f"County problem, {work}, check{extra} against the fit", checked, ours, 1)


def _county_processes(sheet: Sheet, in_process: dict, problem: dict) -> dict:
    work, jax = f"{in_process['work']}, whole process", {}
    with tempfile.TemporaryDirectory() as folder:
        sheet.call("jobs.write", folder=folder, for_jax=sheet.peers, **problem)
        ours = sheet.process(work, OURS, [*_COMMAND, "fit", Path(folder, "analysis.toml"), "--json"], ["deviance"])
        if "deviance" in ours:
            command = ["-m", "benchmarks.peers.jax_lbfgs", folder, ours["deviance"]]
            jax = sheet.process(work, JAX, command, ["deviance", "iterations"])
    sheet.agree(in_process, ours, jax)
    sheet.faster(f"County problem, {work} from Parquet, against JAX", ours, [jax], 4)
    return ours


def fisher(sheet: Sheet) -> None:
    problem = {"problem": "county", "size": sheet.size(1200, 40)}
    ours = sheet.job(f"C = {problem['size']:,}", OURS, "jobs.fit", **problem)
    for method in (FISHER_SPARSE, FISHER):
        peer = _optimiser(sheet, ours, method, **problem)
        sheet.faster(f"County problem, {ours['work']}, against {method}", ours, [peer], 70)


def glm(sheet: Sheet) -> None:
    problem = {"problem": "glm", "size": sheet.size(250, 20)}
    ours = sheet.job(f"{8000 * problem['size']:,} rows", OURS, "jobs.fit", **problem)
    peers = [
        sheet.job(ours["work"], name, "jobs.library", peer=f"glms.with_{name}", target=ours["deviance"], **problem)
        for name in ("glum", "pyfixest")
        if "deviance" in ours
    ]
    sheet.agree(ours, *peers)
    sheet.faster(f"Poisson GLM of {ours['work']}, against the faster of glum and pyfixest", ours, peers, 3)


def loglinear(sheet: Sheet) -> None:
    for work, name, size in (
        ("all two-way margins", "two_way_margins", sheet.size(10, 5)),
        ("a cycle of margins", "cyclic_margins", sheet.size(50, 3)),
    ):
        problem, peers = {"problem": name, "size": size}, []
        ours = sheet.job(work, OURS, "jobs.fit_margins", **problem)
        for method, peer in (("ipfn", "with_ipfn"), ("R loglin", "with_loglin")) if "deviance" in ours else ():
            tolerance = max(ours["margin_error"], 1e-8)
            row = sheet.job(work, method, "jobs.library", peer=f"proportional.{peer}", tolerance=tolerance, **problem)
            if row.get("margin_error", 0) > 1.01 * tolerance:
                row["failure"] = "less accurate than asked"
                sheet.fail(f"{work}, {method}: {row['failure']}")
            peers.append(row)
        sheet.agree(ours, *peers)
        sheet.faster(f"Log-linear model from {work}, against the faster of ipfn and loglin", ours, peers, 1)


def gradient(sheet: Sheet) -> None:
    size = sheet.size(3143, 120)
    ours = sheet.job(f"C = {size:,}", f"{OURS}, value and gradient", "kernels.gradient", size=size)
    read = {"work": ours["work"], "method": "one read of the population"}
    read.update(sheet.call("kernels.read_population", size=size) if not sheet.profile else {})
    sheet.rows.append(read)
    sheet.within(f"One gradient, {ours['work']}, against one read of the population", ours, read, 5)


def startup(sheet: Sheet) -> None:
    paper = sheet.root / "datasets" / "fellingham-tolley"
    imports = ["-c", "import numpy, scipy.sparse, scipy.linalg, pandas"]
    floor = sheet.process("import numpy, scipy.sparse, scipy.linalg, pandas", "Python", imports, most=15)
    ours = sheet.process("fit, the paper's tables", OURS, [*_COMMAND, "fit", paper / "analysis.toml"], most=15)
    sheet.within("fit on the paper's tables, against importing its libraries", ours, floor, 1.5)
    with tempfile.TemporaryDirectory() as folder:
        analysis = shutil.copytree(paper, Path(folder, "paper")) / "analysis.toml"
        tables = analysis.read_text().split("[model]")[0]
        analysis.write_text(f'{tables}[model]\nformula = "{_CANDIDATES}"\ncoding = "orthogonal"\n')
        for command, limit in (("check", 2), ("select", 10)):
            row = sheet.process(f"{command}, the paper's 65 columns", OURS, [*_COMMAND, command, analysis])
            sheet.under(f"{command} on the paper's 65 columns, whole process", row, "seconds", limit)


def shapes(sheet: Sheet) -> None:
    for work, name, size in (
        ("many small dimensions", "small_dimensions", sheet.size(16, 8)),
        ("fixed totals", "fixed_totals", sheet.size(60, 4)),
        ("misaligned bands", "misaligned", sheet.size(400, 20)),
        ("twenty sources", "twenty_sources", sheet.size(40, 3)),
    ):
        ours = sheet.job(work, OURS, "jobs.fit", problem=name, size=size)
        for method in (JAX, FISHER):
            _optimiser(sheet, ours, method, problem=name, size=size)


def kernels(sheet: Sheet) -> None:
    rates = sheet.call("kernels.machine", quick=sheet.quick)
    rows = []
    for scale in sheet.size((1, 10, 100), (1, 3)):
        rows += sheet.call("kernels.structured", size=30 * scale)
        rows += sheet.call("kernels.explicit", problem="county_shared", size=4 * scale, names=["W", "X"])
        rows += sheet.call("kernels.explicit", problem="fixed_totals", size=2 * scale, names=["Z"])
    order = [row["kernel"] for row in rows]
    for row in sorted(rows, key=lambda row: order.index(row["kernel"])):
        need, unit = ("bytes", "GB/s") if "bytes" in row else ("flops", "GFLOP/s")
        limit, rate = row.pop(need) / rates[need], f"{rates[need] / 1e9:.0f} {unit}"
        sheet.rows.append({**row, "limit_seconds": limit, "limit_at": rate, "times_limit": row["seconds"] / limit})


def scale(sheet: Sheet) -> None:
    size = sheet.size(30_000, 500)
    for step in ("check", "fit"):
        row = sheet.job(f"{size:,} counties, {step}", OURS, f"jobs.{step}", problem="many_levels", size=size)
        sheet.under(f"{row['work']}: memory", row, "peak_mb", 4096)
    size = sheet.size(12, 6)
    for name in ("chain", "cycle"):
        row = sheet.job(f"10^{size} cells, a {name}", OURS, "jobs.fit_and_predict", problem=name, size=size)
        sheet.under(f"{row['work']}: fit and prediction", row, "seconds", 10)


def crossed(sheet: Sheet) -> None:
    levels = sheet.size(10_000, 200)
    sheet.job(f"two crossed factors of {levels:,} levels", OURS, "crossed.fit", levels=levels)


def series(sheet: Sheet) -> None:
    years = sheet.size(73, 3)
    for work, table in (("single ages", "sex age year"), ("five-year ages", "sex band year")):
        row = sheet.job(
            f"{years} years in {work}, auto()", OURS, "completion.hidden.time_series", years=years, table=table
        )
        sheet.under(row["work"], row, "seconds", 20)


def _script(name: str, sheet: Sheet) -> None:
    sheet.timeout *= 6
    sheet.rows += sheet.call("jobs.script", name=name, quick=sheet.quick) or []


def slabs(sheet: Sheet) -> None:
    _script("scale_slabs", sheet)
    for row in sheet.rows:
        sheet.under(f"{row['cells']:,} cells from HDF5, {row['studies']} studies: memory", row, "peak_mb", 4096)


SECTIONS: dict[str, Callable[[Sheet], None]] = {
    "national": national.national,
    "national-commands": national.commands,
    "national-growth": national.growth,
    "completion-hidden": partial(_script, "completion.hidden"),
    "completion-coverage": partial(_script, "completion.simulated"),
    "completion-exact": partial(_script, "completion.enumerated"),
    "series": series,
    "crossed": crossed,
    **{each.__name__: each for each in (county, fisher, glm, loglinear, gradient, startup, shapes, kernels, scale)},
    "slabs": slabs,
    "cluster": partial(_script, "scale_cluster"),
    "reading": partial(_script, "reading"),
}
STUDIES = {name: partial(_script, name) for name in ("coverage", "ungrouping")}  # of accuracy; run only by name
