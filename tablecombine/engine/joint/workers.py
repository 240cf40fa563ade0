"""Where the groups of a tree are worked on: this process's threads, or a Dask cluster."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import cache, partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from tablecombine.engine.arrays import threads

if TYPE_CHECKING:
    from tablecombine.engine.arrays.dask_slabs import Cluster

Arguments = Callable[[int], tuple[Any, ...]]
_AT_ONCE = 5  # tasks for each thread between which results are gathered, so that few are held


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def side_by_side(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """`threads.each`, without SciPy's threads, which would fight ours. Only the outermost call may set their number."""
    with _blas().limit(limits=1) if len(tasks) > 1 and not threads.busy() else nullcontext():
        return threads.each(function, tasks)


class Workers:
    """`function` takes one held item and `arguments(i)`. Results come in the items' order."""

    def hold(self, items: Sequence[Any]) -> Sequence[Any]:
        return items

    def run(self, function: Callable[..., Any], held: Sequence[Any], arguments: Arguments) -> Iterator[Any]:
        for part in threads.pieces(len(held), _AT_ONCE * threads.count()):
            yield from side_by_side(lambda i: function(held[i], *arguments(i)), range(len(held))[part])

    def run_light(self, function: Callable[..., Any], held: Sequence[Any], arguments: Arguments) -> Iterator[Any]:
        """For many short array operations, between which threads would only queue for the interpreter."""
        return (function(item, *arguments(i)) for i, item in enumerate(held))

    def make(self, function: Callable[..., Any], held: Sequence[Any], arguments: Arguments) -> Iterator[Any]:
        """For a function that gives a pair: its first is held where it was made."""
        return self.run(function, held, arguments)


class ClusterWorkers(Workers):
    """Each group stays on one worker. The scheduler knows how its factor was made, and remakes it if that is lost."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._held = cluster, dict[int, Any]()

    def hold(self, items: Sequence[Any]) -> Sequence[Any]:
        names = self._cluster.workers()
        for i, item in enumerate(items):
            if id(item) not in self._held:
                where = {"workers": [names[i % len(names)]], "allow_other_workers": True}
                self._held[id(item)] = item, self._cluster.submit(partial(itemgetter(0), [item]), **where)
        return [self._held[id(item)][1] for item in items]

    def _submit(self, function: Callable[..., Any], held: Sequence[Any], arguments: Arguments) -> list[Any]:
        return [self._cluster.submit(partial(_call, function, arguments(i)), item) for i, item in enumerate(held)]

    def run(self, function: Callable[..., Any], held: Sequence[Any], arguments: Arguments) -> Iterator[Any]:
        return map(self._cluster.result, self._submit(function, held, arguments))

    run_light = run

    def make(self, function: Callable[..., Any], held: Sequence[Any], arguments: Arguments) -> Iterator[Any]:
        pairs = self._submit(function, held, arguments)
        parts = [[self._cluster.submit(partial(itemgetter(i)), pair) for i in (0, 1)] for pair in pairs]
        return ((kept, self._cluster.result(sent)) for kept, sent in parts)


def _call(function: Callable[..., Any], arguments: tuple[Any, ...], item: Any) -> Any:
    return function(item, *arguments)
