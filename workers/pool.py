"""The one way in which Bixel hands work to Dask and waits for it."""

import asyncio
import concurrent.futures
import math
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Coroutine, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import distributed
from distributed.comm.core import CommClosedError

from bixel.datasets.errors import InputError, persisting, shortage_reported

Value = TypeVar("Value")
if TYPE_CHECKING:
    Future = distributed.Future[Any]
else:
    Future = distributed.Future  # older versions take no type argument

POLL_SECONDS = 0.25
STRANDED_SECONDS = 2.0

# A solver's state travels inside its task on purpose: unlike scattered data, that survives the loss of a worker.
warnings.filterwarnings("ignore", "Sending large graph")


class Stopped(Exception):
    """The run was told to stop while it waited for workers."""


@dataclass(frozen=True)
class WorkerInfo:
    address: str
    threads: int
    memory: int  # bytes; 0 where no limit is set


class _Call(Generic[Value]):
    """A call that Dask treats as opaque: it would otherwise search each argument, beam by beam, for futures."""

    def __init__(self, function: Callable[..., Value], arguments: tuple[Any, ...]) -> None:
        self.function = function
        self.arguments = [None if isinstance(argument, distributed.Future) else (argument,) for argument in arguments]

    def __call__(self, *results: Any) -> Value | InputError:
        waiting = iter(results)
        arguments = [next(waiting) if argument is None else argument[0] for argument in self.arguments]
        # Bad input travels as a value, because a worker logs a traceback for each exception.
        try:
            with shortage_reported():
                return next((r for r in results if isinstance(r, InputError)), None) or self.function(*arguments)
        except InputError as error:
            return InputError(str(error))


def _itself(value: Value) -> Value:
    return value


def _restart_stranded(dask_scheduler: Any) -> None:
    """A task that outlives every worker waits for the one that it prefers: Dask does not offer it to a newcomer."""
    if dask_scheduler.running:
        stranded = {task.key: "processing" for task in dask_scheduler.unrunnable if task.loose_restrictions}
        dask_scheduler.transitions(stranded, f"stranded-{time.time()}")


class Pool:
    """A Dask client, for one run. `check` is called while waiting, and raises if the cluster can do no work."""

    def __init__(
        self,
        client: distributed.Client,
        stop: threading.Event | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.client, self.stop, self._check = client, stop or threading.Event(), check
        self._workers: list[WorkerInfo] = []
        self._listed_at = -math.inf

    def submit(self, name: str, function: Callable[..., Any], *arguments: Any, on: str | None = None) -> Future:
        """Start a task, which the dashboard shows as `name`. `on` is the worker to prefer; futures may be arguments."""
        inputs = [argument for argument in arguments if isinstance(argument, distributed.Future)]
        place = {"workers": [on], "allow_other_workers": True} if on else {}
        future: Future = self.client.submit(
            _Call(function, arguments), *inputs, key=f"{name}-{uuid.uuid4().hex}", **place
        )
        return future

    def share(self, name: str, value: Any, on: str | None = None) -> Future:
        """Send a value once, for many tasks. Unlike scattered data, it outlives the worker that holds it."""
        return self.submit(name, _itself, value, on=on)

    def completed(self, futures: Iterable[Future], patience: float = 0.0) -> Iterator[tuple[Future, Any]]:
        """Each future and its value, as they finish. `patience` seconds after a stop, the rest are cancelled."""
        pending = set(futures)
        try:
            while pending:
                done = self.first_done(pending, patience)
                pending -= set(done)
                yield from zip(done, self.results(done, patience), strict=True)
        finally:
            self.cancel(pending)

    def first_done(self, futures: Iterable[Future], patience: float = 0.0) -> list[Future]:
        """Wait until at least one of the futures is done."""
        futures = list(futures)

        async def first() -> None:
            with self.client.as_current():
                await distributed.wait(futures, return_when="FIRST_COMPLETED")

        self._wait(first, futures, patience)
        return [future for future in futures if future.done()]

    def results(self, futures: Iterable[Future], patience: float = 0.0) -> list[Any]:
        futures = list(futures)

        async def gather() -> Any:
            with suppress(CommClosedError):  # as in `persisting`, but the futures must outlast a failure
                return await self.client.gather(futures, asynchronous=True)
            return await self.client.gather(futures, asynchronous=True)

        values: list[Any] = self._wait(gather, futures, patience)
        for value in values:
            if isinstance(value, InputError):
                raise value
        return values

    def result(self, future: Future, patience: float = 0.0) -> Any:
        return self.results([future], patience)[0]

    def cancel(self, futures: Iterable[Future]) -> None:
        for future in futures:
            future.release()

    def _wait(self, work: Callable[[], Coroutine[Any, Any, Any]], futures: list[Future], patience: float) -> Any:
        """Wait on the client's event loop, with an eye on the cluster: a blocking call would hang with its workers."""
        waiting = asyncio.run_coroutine_threadsafe(work(), self.client.loop.asyncio_loop)  # type: ignore[union-attr]
        give_up = time.monotonic() + patience if self.stop.is_set() else math.inf
        looked_at = time.monotonic()
        try:
            while time.monotonic() < give_up:
                if concurrent.futures.wait([waiting], timeout=POLL_SECONDS).done:
                    return waiting.result()
                if self.stop.is_set():
                    give_up = min(give_up, time.monotonic() + patience)
                else:
                    self._check()
                    if time.monotonic() - looked_at > STRANDED_SECONDS:
                        looked_at = time.monotonic()
                        with suppress(OSError):  # `check` reports a scheduler that has gone
                            self.client.run_on_scheduler(_restart_stranded)
            raise Stopped
        except BaseException:
            waiting.cancel()
            self.cancel(futures)
            raise

    def workers(self) -> list[WorkerInfo]:
        """The workers, as of a second ago at most. Waits until there is one."""
        while time.monotonic() - self._listed_at > 1 or not self._workers:
            identity = self.client.scheduler.identity  # type: ignore[union-attr]
            listed = persisting(partial(self.client.sync, identity, n_workers=-1))["workers"]
            self._workers = [
                WorkerInfo(address, info["nthreads"], info["memory_limit"] or 0)
                for address, info in sorted(listed.items())
                if info["status"] in ("running", "paused")
            ]
            self._listed_at = time.monotonic()
            if not self._workers:
                self._check()
                if self.stop.wait(POLL_SECONDS):
                    raise Stopped
        return self._workers
