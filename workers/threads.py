"""The threads that share a pass over a matrix."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Value = TypeVar("Value")

_POOL = ThreadPoolExecutor(max_workers=os.cpu_count() or 1, thread_name_prefix="bixel-kernel")
_BLAS_LOCK, _BLAS_USERS = threading.Lock(), list[Any]()


def in_threads(function: Callable[[Item], Value], items: Sequence[Item], threads: int) -> list[Value]:
    """`function` of each item, on at most `threads` threads of which the caller's is one."""
    threads = min(threads, len(items))
    if threads <= 1:
        return [function(item) for item in items]
    results: dict[int, Value] = {}
    queue = enumerate(items)

    def drain() -> None:
        for place, item in queue:
            results[place] = function(item)

    helpers = [_POOL.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        # The kernels hold raw addresses, so none may outlive this call, even after an error.
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in errors:
        if error is not None:
            raise error
    return [results[place] for place in range(len(items))]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Bixel's own threads each call BLAS, whose threads would only get in their way. Runs may overlap."""
    with _BLAS_LOCK:
        _BLAS_USERS.append(_BLAS_USERS[0] if _BLAS_USERS else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _BLAS_LOCK:
            limits = _BLAS_USERS.pop()
            if not _BLAS_USERS:
                limits.restore_original_limits()
