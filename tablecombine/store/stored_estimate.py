"""What fitting found, to and from a tree. Every stored name is spelt out here."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from tablecombine.engine.linalg.bordered import Structured
from tablecombine.engine.linalg.covariance import Covariance, Transformed
from tablecombine.engine.linalg.dense import DenseCovariance
from tablecombine.engine.linalg.sparse import Direct, Sparse
from tablecombine.engine.solve.boundary import Limits
from tablecombine.engine.solve.rank import NullSpace
from tablecombine.fitting.estimation import Estimate, Maximum
from tablecombine.model.model import Tuning
from tablecombine.store.hdf5_tree import Branch, Tree, listed

_AS_THEY_ARE = ("beta", "cause", "iterations", "rank", "generic_point", "edf", "effective", "trace")


def _space_tree(space: NullSpace) -> Branch:
    return Branch(basis=space.basis, scale=space.scale, gap=np.array([space.smallest_kept, space.largest_dropped]))


def _space(tree: Tree) -> NullSpace:
    return NullSpace(tree["basis"], tree["scale"], *tree["gap"].tolist())


def _limits_tree(limits: Limits) -> Branch:
    kept = Branch.listing(limits.kept)
    return Branch(kept=kept, space=_space_tree(limits.space), held=limits.held, falling=limits.falling)


def _limits(tree: Tree) -> Limits:
    return Limits(listed(tree["kept"]), _space(tree["space"]), tree["held"], tree["falling"])


def _sparse_tree(matrix: sparse.csr_array) -> Branch:
    return Branch(entries=matrix.data, columns=matrix.indices, starts=matrix.indptr)


def _sparse(tree: Tree) -> sparse.csr_array:
    """A square matrix."""
    matrix = sparse.csr_array((tree["entries"], tree["columns"], tree["starts"]), shape=(len(tree["starts"]) - 1,) * 2)
    matrix.check_format(full_check=True)
    return matrix


def _covariance_tree(covariance: Covariance | None) -> Branch | np.ndarray | None:
    if covariance is None or isinstance(covariance, DenseCovariance):
        return None if covariance is None else covariance.matrix
    if isinstance(covariance, Transformed):
        return Branch(inner=_covariance_tree(covariance.inner), transform=_sparse_tree(covariance.transform))
    if isinstance(covariance, Direct):
        matrix = covariance.matrix
        outer = Branch(local=matrix.local, strip=matrix.strip, rows=matrix.rows, signs=matrix.signs)
        return Branch(outer, corner=_sparse_tree(matrix.corner), free=covariance.free, diagonal=covariance.diagonal())
    assert isinstance(covariance, Structured)
    members, blocks = Branch.listing(covariance.members), Branch.listing(covariance.blocks)
    return Branch(members=members, blocks=blocks, tall=covariance.tall, middle=covariance.middle)


def _covariance(tree: Tree | np.ndarray | None) -> Covariance | None:
    if not isinstance(tree, dict):
        return None if tree is None else DenseCovariance(tree)
    if "inner" in tree and (inner := _covariance(tree["inner"])) is not None:
        return Transformed(inner, _sparse(tree["transform"]))
    if "corner" in tree:
        matrix = Sparse.of(tree["local"], _sparse(tree["corner"]), tree["strip"], tree["rows"], tree["signs"])
        return Direct(matrix, tree["free"], tree["diagonal"])
    return Structured(listed(tree["members"]), listed(tree["blocks"]), tree["tall"], tree["middle"])


def estimate_tree(found: Estimate) -> Branch:
    return Branch(
        {key: getattr(found, key) for key in _AS_THEY_ARE},
        status=found.status.tolist(),
        dispersions=found.tuning.dispersions,
        smoothing=dict(found.tuning.smoothing),
        design_effect=found.tuning.design_effect,
        parameters={str(i): dict(values) for i, values in found.tuning.parameters.items()},
        dispersion_df=found.dispersion_df if math.isfinite(found.dispersion_df) else None,
        covariance=_covariance_tree(found.covariance),
        undetermined=_space_tree(found.undetermined),
        unobserved=_space_tree(found.unobserved),
        limits=None if found.limits is None else _limits_tree(found.limits),
        maxima=Branch.listing(Branch(beta=m.beta, objective=m.objective, starts=m.starts) for m in found.maxima),
    )


def estimate_from(tree: Tree) -> Estimate:
    parameters = {int(i): dict(values) for i, values in tree.get("parameters", {}).items()}
    return Estimate(
        **{key: tree[key] for key in _AS_THEY_ARE},
        status=np.array(tree["status"], dtype=object),
        tuning=Tuning(tuple(tree["dispersions"]), tree["smoothing"], tree["design_effect"], parameters),
        dispersion_df=tree["dispersion_df"] or math.inf,
        covariance=_covariance(tree["covariance"]),
        undetermined=_space(tree["undetermined"]),
        unobserved=_space(tree["unobserved"]),
        limits=None if tree["limits"] is None else _limits(tree["limits"]),
        maxima=tuple(Maximum(m["beta"], m["objective"], m["starts"]) for m in listed(tree["maxima"])),
    )
