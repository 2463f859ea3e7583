"""A pool for a run that lies whole inside one Dask task: its tasks run on threads of the same worker."""

import concurrent.futures
import contextvars
import math
import pickle
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
from distributed import get_worker

from bixel.datasets.errors import shortage_reported
from bixel.workers.pool import POLL_SECONDS, Future, Pool, Stopped, WorkerInfo


class InPlacePool(Pool):
    """Made inside the task. It has no client. `abandoned` says that nobody waits for that task any longer."""

    def __init__(self, stop: threading.Event, abandoned: Callable[[], bool]) -> None:
        worker = get_worker()
        self._context, self._key = contextvars.copy_context(), worker.get_current_task()
        self.stop, self._abandoned = stop, abandoned
        self._worker = WorkerInfo(worker.address, worker.state.nthreads, worker.memory_manager.memory_limit or 0)
        self._threads = concurrent.futures.ThreadPoolExecutor(self._worker.threads, "bixel-in-place")

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    def submit(self, name: str, function: Callable[..., Any], *arguments: Any, on: str | None = None) -> Any:
        inputs = {place: a for place, a in enumerate(arguments) if isinstance(a, concurrent.futures.Future)}
        # A copy, as Dask would make: neither side sees what the other changes afterwards.
        call = cloudpickle.dumps((function, [None if place in inputs else a for place, a in enumerate(arguments)]))
        return self._threads.submit(self._context.copy().run, _call, self._key, call, inputs)

    def first_done(self, futures: Iterable[Future], patience: float = 0.0) -> list[Future]:
        listed: list[Any] = list(futures)
        self._until(listed, concurrent.futures.FIRST_COMPLETED, patience)
        return [future for future in listed if future.done()]

    def results(self, futures: Iterable[Future], patience: float = 0.0) -> list[Any]:
        listed: list[Any] = list(futures)
        self._until(listed, concurrent.futures.ALL_COMPLETED, patience)
        return [future.result() for future in listed]

    def cancel(self, futures: Iterable[Any]) -> None:
        for future in futures:
            future.cancel()

    def workers(self) -> list[WorkerInfo]:
        return [self._worker]

    def _until(self, futures: list[Any], when: str, patience: float) -> None:
        give_up = time.monotonic() + patience if self.stop.is_set() else math.inf
        while time.monotonic() < give_up:
            done, pending = concurrent.futures.wait(futures, POLL_SECONDS, when)
            if self._abandoned():  # its solvers have halted, so what they hand back is no answer
                self.stop.set()
                break
            if not pending or (done and when == concurrent.futures.FIRST_COMPLETED):
                return
            if self.stop.is_set():
                give_up = min(give_up, time.monotonic() + patience)
        self.cancel(futures)
        raise Stopped


def _call(key: Any, call: bytes, inputs: dict[int, Any]) -> Any:
    """Tasks start in the order of their submission, so an input is never behind the task that waits for it."""
    function, arguments = pickle.loads(call)
    worker, thread = get_worker(), threading.get_ident()
    with worker.active_threads_lock:  # as the task's own thread, its solver sees when that is cancelled
        worker.active_threads[thread] = key
    try:
        with shortage_reported():
            return function(*(inputs[place].result() if place in inputs else a for place, a in enumerate(arguments)))
    finally:
        with worker.active_threads_lock:
            del worker.active_threads[thread]
