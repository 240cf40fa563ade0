"""Time and peak memory of a fit whose population is read from HDF5 in slabs.

Run `python -m benchmarks slabs [--quick]`. The problem is the county problem with a sixth dimension, ten levels
of education, which a fourth table and a term of the model use: 251 million cells and a 2 GB file. The files are written
in one process. Another reads them, fits, gives errors and warnings, saves the fit, loads it and predicts from it.
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import problems
from benchmarks.arrays import Key, Table, bands, category, margin, spread

_ROOT = Path(__file__).parent.parent
_SLAB = 50  # counties


def write(folder: Path, counties: int, shared: bool, schooling: int = 10) -> Path:
    """The population as HDF5, the tables as Parquet, and the analysis file, whose path is returned."""
    import h5py

    base, rng = problems.county(counties), np.random.default_rng(11)
    assert base.population is not None
    _, age, sex, _, year = base.dimensions
    education = category("education", 5, schooling)
    dimensions = (*base.dimensions, education)
    margins = {table.name: table.keys for table in base.tables}
    margins["schooling"] = (bands(age, range(0, 101, 5)), sex, year, education)
    shape = tuple(map(len, dimensions))
    terms, sds = (*base.terms[1:], (education,)), (0.15, 0.2, 0.06, 0.02, 0.2)
    effects = [spread(base.terms[0], problems._log_mortality(np.arange(100.0)), shape)]
    effects += problems._effects(terms, sds, shape, rng)
    totals = {name: np.zeros([len(key) for key in keys]) for name, keys in margins.items()}
    with h5py.File(folder / "population.h5", "w") as file:
        array = file.create_dataset("person_years", shape, "f8")
        for key in dimensions:
            file[key.name] = np.array(key.labels, dtype=h5py.string_dtype())
            file[key.name].make_scale(key.name)
            array.dims[key.axis].attach_scale(file[key.name])
        for start in range(0, counties, _SLAB):
            span = slice(start, start + _SLAB)
            coarse = base.population[span, ..., None]
            mix = rng.dirichlet(np.full(schooling, 3.0), len(coarse)).reshape(-1, 1, 1, 1, 1, schooling)
            array[span] = people = coarse * mix * rng.uniform(0.7, 1.3, (len(coarse), *shape[1:]))
            cells = problems._expected(people, [effect[span] if len(effect) > 1 else effect for effect in effects])
            cells = rng.poisson(cells) if shared else cells
            for name, keys in margins.items():
                _add(totals[name], cells, keys, span)
    tables = tuple(
        Table(name, keys, totals[name].astype(int) if shared else rng.poisson(totals[name]), "all" if shared else name)
        for name, keys in margins.items()
    )
    formula = f"{base.formula} + education"
    path = replace(base, dimensions=dimensions, tables=tables, formula=formula, population=None).write(folder)
    path.write_text(path.read_text() + '\n[[population]]\nfile = "population.h5"\ncount = "person_years"\n')
    return path


def _add(total: np.ndarray, cells: np.ndarray, keys: tuple[Key, ...], span: slice) -> None:
    if keys[0].axis:
        total += margin(cells, keys)
    else:
        np.add.at(total, keys[0].codes[span], margin(cells, [category("county", 0, len(cells)), *keys[1:]]))


def _peak_mb() -> int:
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10))


def passes(fit: Any) -> int:
    """How often this process has read the whole population. The first time checked its values."""
    return next(iter(fit.model.layout.weights.values())).factors[0].passes + 1


def measure(folder: Path) -> dict:
    import tablecombine as tc
    from tablecombine.tables.files import hdf5_array as array_file

    array_file.LOADED_CELLS = 0  # so that the quick size takes the same path
    start = time.perf_counter()
    fit = tc.read_analysis(folder / "analysis.toml").fit()
    result = fit.to_dict()
    seconds, peak = time.perf_counter() - start, _peak_mb()
    if not fit.converged:
        raise RuntimeError(f"the fit did not converge: {fit}")
    reads = passes(fit)
    start = time.perf_counter()
    fit.save(folder / "fit.h5")
    (folder / "population.h5").unlink()
    del fit
    rates = tc.load(folder / "fit.h5").predict(["state", "education"])
    return {
        "cells": result["n_cells"] // len({source["study"] for source in result["sources"]}),
        **{key: result[key] for key in ("n_observations", "rank", "deviance", "df_resid")},
        "errors": sum(row["se"] is not None for row in result["coefficients"]),
        "passes": reads,
        "seconds": round(seconds, 1),
        "fit_peak_mb": peak,
        "predicted_rows": int(rates["se"].notna().sum()),
        "save_load_predict_seconds": round(time.perf_counter() - start, 1),
        "peak_mb": _peak_mb(),
    }


def run(quick: bool = False) -> list[dict]:
    results, command = [], [sys.executable, "-m", "benchmarks.scale_slabs"]
    for studies in ("separate", "shared"):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([*command, "write", folder, str(100 if quick else 3143), studies], check=True, cwd=_ROOT)
            size = round(Path(folder, "population.h5").stat().st_size / 1e9, 2)
            measured = json.loads(subprocess.check_output([*command, "measure", folder], cwd=_ROOT))
            results.append({"studies": studies, "file_gb": size, **measured})
    return results


if __name__ == "__main__":
    if sys.argv[1:2] == ["write"]:
        write(Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4] == "shared")
    elif sys.argv[1:2] == ["measure"]:
        print(json.dumps(measure(Path(sys.argv[2]))))
    else:
        print(*map(json.dumps, run("--quick" in sys.argv)), sep="\n")
