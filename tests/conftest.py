import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices here are small, and tests run side by side

import pytest  # noqa: E402


@pytest.fixture
def large_paths(monkeypatch):
    """Send small analyses down the code that large ones take."""
    from tablecombine.design import blocks
    from tablecombine.engine.arrays import contraction, factor, product
    from tablecombine.engine.families import counts
    from tablecombine.engine.linalg import dense, gram, jacobian
    from tablecombine.engine.linalg import jacobian_blocks as panels
    from tablecombine.engine.objective import cost
    from tablecombine.engine.solve import rank

    def forget_plans():
        product._plan.cache_clear()

    monkeypatch.setattr(blocks, "_ONE_BLOCK", 0)
    monkeypatch.setattr(product, "SMALL", 4)
    monkeypatch.setattr(factor, "_THREADED", 8)
    monkeypatch.setattr(factor, "_TILE", 50)
    monkeypatch.setattr(dense, "_LAZY", 0)
    monkeypatch.setattr(contraction, "_THREADED", 8)
    monkeypatch.setattr(contraction, "_LEAST_SLAB", 1)
    monkeypatch.setattr(contraction, "_LEAST_VECTOR", 2)
    monkeypatch.setattr(gram, "WIDE", 4)
    monkeypatch.setattr(jacobian, "WIDE", 4)
    monkeypatch.setattr(jacobian, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(panels, "_NARROWED", 0)
    monkeypatch.setattr(panels, "_SLAB", 100)
    monkeypatch.setattr(counts, "_CHUNK", 16)
    monkeypatch.setattr(cost, "_LONG", 0)
    monkeypatch.setattr(jacobian, "_BATCH", 2)
    monkeypatch.setattr(jacobian, "_BROAD", 3)
    monkeypatch.setattr(rank, "_DIRECT_WORK", 0)
    monkeypatch.setattr(jacobian.Jacobian, "mostly_full", property(lambda self: len(self.scale) % 3 == 0))
    forget_plans()
    yield
    forget_plans()


@pytest.fixture(params=["small", "large"])
def both_paths(request):
    if request.param == "large":
        request.getfixturevalue("large_paths")
