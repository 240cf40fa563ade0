import pickle

import numpy as np
import pytest

from tablecombine.engine.arrays import factor
from tablecombine.engine.arrays.axes import full_axis, ordered, partition, shape
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import product
from tablecombine.engine.arrays.slabs import in_slabs


def random_case(seed):
    """The slabs' dimension is the longest, and each slab's share of it is not, so axes change their order."""
    rng = np.random.default_rng(seed)
    full = ordered(full_axis(name, levels) for name, levels in {"a": 2, "b": 3, "c": 5, "d": 11}.items())

    def axes():
        coarse = [partition(axis.dim, rng.integers(0, axis.size, axis.size)) for axis in full]
        return ordered(
            rng.choice([axis, other]) for axis, other in zip(full, coarse, strict=True) if rng.random() < 0.6
        )

    def factor(own):
        return Factor(rng.random(shape(own)), own)

    big = factor((*full[:-1], partition("d", rng.permutation(11) % 7) if seed % 2 else full[-1]))
    others = [factor(full[-1:]), *(factor(axes()) for _ in range(seed % 3))]
    return full, big, others, [axes() for _ in range(4)] + [()], [factor(axes()) for _ in range(2)]


def brute_force(full, cells, axes):
    total = np.zeros(shape(axes))
    index = np.indices(shape(full))
    dims = [axis.dim for axis in full]
    if not axes:
        return cells.sum()
    np.add.at(total, tuple(axis.codes[index[dims.index(axis.dim)]] for axis in axes), cells)
    return total


@pytest.mark.parametrize("seed", range(30))
def test_margins_of_slabs_equal_brute_force(seed, both_paths):
    full, big, others, requests, weights = random_case(seed)
    stored = pickle.loads(pickle.dumps(in_slabs(big, 1 + seed % 11)))
    cells = np.prod([factor.expand(full) for factor in (big, *others)], axis=0)
    table = product([stored, *others])
    for given in (weights, None, weights):
        values = cells if given is None else cells * sum(weight.expand(full) for weight in given)
        for axes, found in zip(requests, table.margins(requests, given), strict=True):
            assert found.axes == axes
            np.testing.assert_allclose(found.values, brute_force(full, values, axes), rtol=1e-12)


def test_margins_that_are_known_take_no_pass():
    full, big, _, _, _ = random_case(0)
    stored = in_slabs(big, 3)
    table = product([stored, Factor(np.ones(shape(full)), full)])
    table.margins([full[1:], full[:1], full[2:]])
    table.margins([full[1:2]])
    table.margins([full[2:]], [Factor(np.ones(3), full[1:2])])
    assert stored.passes == 1
    for scale in (1.0, 2.0):
        small = Factor(np.full(2, scale), full[:1])
        found = product([stored, small]).margins([full[1:2]])[0]
        np.testing.assert_allclose(found.values, scale * big.values.sum(axis=(0, 2, 3)))
    assert stored.passes == 2


@pytest.mark.parametrize("lengths", [(7, 5, 1, 3, 4), (2, 3, 4), (9, 2), (1,), ()])
def test_tiles_give_the_plain_transpose(monkeypatch, lengths):
    monkeypatch.setattr(factor, "_TILE", 5)
    axes = [full_axis(f"d{i}", length) for i, length in enumerate(lengths)]
    values = np.random.default_rng(0).integers(0, 1000, lengths)
    found = Factor.of(values, axes)
    assert found.axes == ordered(axes) and found.values.dtype == float
    assert np.array_equal(found.values, values.transpose(np.argsort(lengths).astype(int)).squeeze())
