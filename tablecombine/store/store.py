"""A fit in one HDF5 file, with the tables that it was made from. docs/saved-fits.md describes the format."""

from __future__ import annotations

import math
import os
import platform
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy

from tablecombine.design.formula.formula import parse
from tablecombine.engine.linalg.bordered import Structured
from tablecombine.engine.linalg.dense import DenseCovariance
from tablecombine.errors import InputError
from tablecombine.fitting.fitted import Fitted
from tablecombine.model.model import Model
from tablecombine.store.atomic import replacing
from tablecombine.store.hdf5_tree import Branch, read_tree, write_tree
from tablecombine.store.stored_estimate import estimate_from, estimate_tree
from tablecombine.store.stored_inputs import inputs_from, inputs_tree, needs_format_2
from tablecombine.template.layout import lay_out
from tablecombine.version import __version__

FORMAT, VERSION = "tablecombine fit", 2


def versions(fit: Fitted) -> dict[str, str]:
    """Of the software that made the fit."""
    libraries = {library.__name__: library.__version__ for library in (np, scipy, pd)}
    return fit.versions or {"tablecombine": __version__, "python": platform.python_version(), **libraries}


def _format_of(fit: Fitted) -> int:
    """The first format that holds the fit, so that older releases can open it if they understand it."""
    model, found = fit.model, fit.estimate
    coupled = any(unit.coupling is not None for unit in model.smoothing.units.values())
    newer = found.joint is not None or found.tuning.parameters or coupled or needs_format_2(model.layout.inputs)
    return 2 if newer or not isinstance(found.covariance, DenseCovariance | Structured | None) else 1


def save(fit: Fitted, path: str | os.PathLike[str]) -> None:
    """Write the fit and its tables to one HDF5 file, whole or not at all."""
    import h5py

    model, found = fit.model, fit.estimate
    tree = Branch(
        versions=versions(fit),
        analysis_file=fit.analysis_text,
        model=Branch(
            formula=model.formula.text,
            coding=model.coding,
            dispersion=model.dispersion,
            priors=list(model.priors),
            sort_levels=model.sort_levels,
            columns=model.design.columns,
            deviance=fit.deviance if math.isfinite(fit.deviance) else None,
        ),
        inputs=inputs_tree(model.layout.inputs),
        estimate=estimate_tree(found if found.joint is None else replace(found, covariance=None)),
    )
    if found.joint is not None:
        from tablecombine.store.stored_joint import joint_tree

        tree["joint"] = joint_tree(found)
    with replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs["format"], file.attrs["format_version"] = FORMAT, _format_of(fit)
        write_tree(file, tree)


def load(path: str | os.PathLike[str]) -> Fitted:
    """Open a saved fit. It needs none of the files that it was made from."""
    import h5py

    name = os.fspath(path)
    if not os.path.isfile(name):
        raise InputError(f"{name}: there is no such file.")
    if not h5py.is_hdf5(name):
        raise InputError(f"{name}: this is not a saved fit. Make one with `tablecombine fit ANALYSIS -o FIT.h5`.")
    try:
        with h5py.File(name, "r") as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise InputError(f"{name}: this HDF5 file is not a fit saved by tablecombine.")
            if (version := int(file.attrs["format_version"])) > VERSION:
                raise InputError(
                    f"{name}: the file has format {version}, from a newer tablecombine; this one reads formats up to "
                    f"{VERSION}. Upgrade tablecombine."
                )
            tree = read_tree(file)
        stored, inputs, found = tree["model"], inputs_from(tree["inputs"]), estimate_from(tree["estimate"])
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name}: the file is truncated or damaged ({error}). Copy it or fit it again.") from None
    settings = stored["coding"], stored["dispersion"], stored["priors"], stored.get("sort_levels", False)
    model = Model(lay_out(inputs), parse(stored["formula"]), *settings)
    if "joint" in tree:
        from tablecombine.store.stored_joint import with_joint

        found = with_joint(found, model, tree["joint"], name)
    fit = Fitted(model, found, tree["analysis_file"])
    fit.versions = tree["versions"]
    same, checked = list(model.design.columns) == stored["columns"], fit.converged and found.joint is None
    if not same or (checked and not math.isclose(fit.deviance, stored["deviance"], rel_tol=1e-6, abs_tol=1e-4)):
        raise InputError(f"{name}: the stored coefficients do not give the stored deviance. Fit the model again.")
    return fit
