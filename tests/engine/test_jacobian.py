"""A Jacobian's short ways, against its explicit matrix."""

import numpy as np
import pytest
from scipy import sparse

from tablecombine.engine.linalg.dense import Symmetric
from tablecombine.engine.linalg.jacobian import Jacobian
from tablecombine.engine.linalg.jacobian_blocks import Expansion, Panel


def _keyed(random, rows, keys, width):
    """A Jacobian whose keys each have columns of their own, and its matrix."""
    key, values, scale = np.arange(rows) // 2 % keys, random.normal(size=(rows, width)), random.uniform(1, 2, rows)
    matrix = np.zeros((rows, keys, width))
    matrix[np.arange(rows), key] = values * scale[:, None]
    panel = Panel(values, key, Expansion(sparse.eye_array(keys * width, format="csr"), width))
    return Jacobian((panel,), scale, keys * width), matrix.reshape(rows, -1)


@pytest.mark.parametrize("together", [2, 3], ids=["one key a sum", "mixed keys"])
@pytest.mark.parametrize(("keys", "dense"), [(4, True), (300, False)])
def test_rows_combine_alike_as_whole_rows_and_as_panels(keys, dense, together):
    random = np.random.default_rng(0)
    jacobian, matrix = _keyed(random, 600, keys, 2)
    assert jacobian.mostly_full == dense
    sums = sparse.csr_array((random.normal(size=600), (np.arange(600) // together, np.arange(600))))
    np.testing.assert_allclose(jacobian.combine(sums).dense(), sums @ matrix, atol=1e-13)


@pytest.mark.parametrize("least", [0.0, -1.0], ids=["positive weights", "both signs"])
@pytest.mark.parametrize("width", [10, 200])
def test_a_panels_square(width, least):
    random = np.random.default_rng(1)
    jacobian, matrix = _keyed(random, 3000, 8, width)
    assert not jacobian.by_whole_rows
    weights, out = random.uniform(least, 2, 3000), Symmetric(jacobian.order)
    jacobian.add_gram(out, weights)
    np.testing.assert_allclose(out.dense(), matrix.T @ (matrix * weights[:, None]), atol=1e-10)
