"""Margins by elimination against the product written out in full."""

import pickle

import numpy as np
import pytest

from tablecombine.engine.arrays.axes import cell_map, full_axis, join, ordered, partition, shape, size
from tablecombine.engine.arrays.factor import Factor
from tablecombine.engine.arrays.product import Product


def random_axes(rng, full):
    axes = []
    for axis in full:
        levels, choice = axis.size, rng.integers(5)
        labels = [np.arange(levels), np.arange(levels) // 3, rng.integers(3, size=levels)]
        axes += [partition(axis.dim, labels[choice])] if choice < 3 else []
    return ordered(axes)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("seed", range(40))
def test_margins_plain_and_weighted(seed):
    rng = np.random.default_rng(seed)
    full = ordered(full_axis(name, rng.integers(2, 10)) for name in "abcde")

    def factor(axes):
        return Factor(np.asarray(rng.uniform(0.5, 2, shape(axes))), axes)

    factors = [factor(full)] if seed % 2 else [factor((axis,)) for axis in full]
    factors += [factor(random_axes(rng, full)) for _ in range(4)]
    weights = [factor(random_axes(rng, full)) for _ in range(3)]
    requests = [random_axes(rng, full) for _ in range(5)]
    cells = np.prod([f.expand(full) for f in factors], axis=0).ravel()
    product = Product(factors)
    for given, values in ((None, cells), (weights, cells * sum(w.expand(full) for w in weights).ravel())):
        for axes, margin in zip(requests, product.margins(requests, given), strict=True):
            assert margin.axes == axes
            np.testing.assert_allclose(margin.values.ravel(), np.bincount(cell_map(full, axes), values, size(axes)))


def test_equal_partitions_are_one_axis_even_after_pickling():
    axis = partition("age", np.array([7, 7, 3, 3, 7]))
    assert axis is partition("age", np.array([0, 0, 1, 1, 0])) is pickle.loads(pickle.dumps(axis))
    assert join((axis,), (partition("age", np.array([0, 1, 1, 1, 0])),))[0].codes.tolist() == [0, 1, 2, 2, 0]


def test_many_groups_are_summed_without_an_indicator_matrix():
    fine, codes = full_axis("county", 300), np.random.default_rng(0).permutation(300) % 100
    coarse = partition("county", codes)
    values = np.arange(300.0)
    np.testing.assert_allclose(Factor(values, (fine,)).sum_to((coarse,)).values, np.bincount(coarse.codes, values))
