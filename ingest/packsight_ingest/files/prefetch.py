"""Make the next item of a sequence on a second thread, while the caller works on the present one."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def prefetch_one(items: Iterator[T]) -> Iterator[T]:
    """Yield the items, computing one ahead. No item may be None, which marks the end."""
    with ThreadPoolExecutor(1) as pool:
        next_item = pool.submit(next, items, None)
        while (item := next_item.result()) is not None:
            next_item = pool.submit(next, items, None)
            yield item
