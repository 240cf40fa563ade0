"""Read the parts of a large file on other threads, a few ahead of their use."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Part = TypeVar("Part")
Content = TypeVar("Content")


def read_ahead(read: Callable[[Part], Content], parts: Sequence[Part], readers: int) -> Iterator[Content]:
    """Each part's content, in order. At most `readers` others are held meanwhile."""
    if readers < 1 or len(parts) < 2:
        yield from map(read, parts)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    with ThreadPoolExecutor(readers, thread_name_prefix="tablecombine-reader") as pool:
        coming: deque[Future[Content]] = deque()
        for part in parts:
            coming.append(pool.submit(read, part))
            if len(coming) > readers:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
