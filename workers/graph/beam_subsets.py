"""Beams in subsets, one on each worker, and tasks that run on all those workers at once.

This is the layout of Algorithms 3 to 6 of Aleman, Mišić and Sharpe (2013). The workers add their partial doses up among
themselves, so a whole stretch of a solve is one task on each, and the driver sees none of its evaluations.
"""

import math
import threading
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import get_worker, secede

from bixel.datasets.anatomy.grid import Indices
from bixel.datasets.errors import InputError
from bixel.solvers.operator import Operator
from bixel.workers.graph.halting import PAUSE_SECONDS, halter
from bixel.workers.graph.members import HALT, Broken, Member, Seat, listen, post
from bixel.workers.graph.shared_matrix import LedMatrix
from bixel.workers.pool import Future, Pool, Stopped, WorkerInfo
from bixel.workers.resident import BeamSet, matrix_of
from bixel.workers.threads import one_blas_thread

FAN_IN = 3  # doses that one task adds up
MOST_BREAKS = 10  # in a row
POLL_SECONDS = 0.25


def assign(sizes: Sequence[int], workers: Sequence[WorkerInfo], before: Mapping[int, str]) -> dict[int, str]:
    """A worker for each beam, so that entries per thread are about equal.

    Beams stay where they were `before` as far as the balance allows, since a move means reading them again.
    """
    threads = {worker.address: worker.threads for worker in workers}
    share = sum(sizes) / sum(threads.values())
    load = dict.fromkeys(threads, 0)
    homes: dict[int, str] = {}
    largest_first = sorted(range(len(sizes)), key=lambda beam: -sizes[beam])
    for beam in largest_first:
        home = before.get(beam, "")
        if home in load and load[home] + sizes[beam] <= share * threads[home]:
            homes[beam] = home
            load[home] += sizes[beam]
    for beam in largest_first:
        if beam not in homes:
            homes[beam] = home = min(load, key=lambda address: (load[address] + sizes[beam]) / threads[address])
            load[home] += sizes[beam]
    return homes


def dose_sum(*doses: Any) -> Any:
    return sum(doses[1:], start=doses[0])


def summed(pool: Pool, doses: list[Future]) -> Future:
    """By a tree of tasks. Its order is fixed, and so is its rounding."""
    while len(doses) > 1:
        doses = [pool.submit("dose-sum", dose_sum, *doses[i : i + FAN_IN]) for i in range(0, len(doses), FAN_IN)]
    return doses[0]


@dataclass(frozen=True)
class Subset:
    """One member's beams, and where their beamlets lie among all."""

    beams: BeamSet
    spans: tuple[slice, ...]
    beamlets: int  # of all beams
    make: Callable[[BeamSet], Operator]

    @property
    def columns(self) -> Indices:
        return np.asarray(np.r_[self.spans])

    def matrix(self) -> Operator:
        return self.make(self.beams)


def _load(address: str, subset: Subset) -> Broken | None:
    if get_worker().address != address:
        return Broken()
    listen()
    subset.matrix()
    return None


def _attend(seat: Seat, work: Callable[..., Any], subset: Subset, *arguments: Any) -> Any:
    """A task that Dask has moved, because its worker is gone, has lost its place in the team."""
    if get_worker().address != seat.addresses[seat.rank]:
        return Broken()
    member, cleanly = Member(seat, halter(math.inf)), False
    secede()  # or two solves could each hold a thread that the other waits for
    try:
        with one_blas_thread():
            value, cleanly = work(member, subset, *arguments), True
    except Broken as broken:
        return broken
    finally:
        member.leave(cleanly=cleanly)
    return value


def _led(member: Member, subset: Subset, work: Callable[..., Any] | None = None, *arguments: Any) -> Any:
    matrix = LedMatrix.of(subset.matrix(), member, subset.columns, subset.beamlets)
    if work is None:
        return matrix.serve()
    return matrix.lead(lambda whole: work(whole, lambda: member.told_to_halt, *arguments))


class Subsets:
    """The driver's side. The beams follow the workers as those come and go. `make` gives a member its matrix."""

    def __init__(self, pool: Pool, beams: BeamSet, make: Callable[[BeamSet], Operator] = matrix_of) -> None:
        self.pool, self._beams, self._make = pool, beams, make
        self._workers: list[WorkerInfo] = []
        self._homes: dict[int, str] = {}
        self._breaks = 0
        self.subsets: dict[str, Subset] = {}
        self._shared: list[Future] = []

    @property
    def changed(self) -> bool:
        return self.pool.workers() != self._workers

    def form(self) -> None:
        """Spread the beams anew, if the workers are not those of the last time. May raise `Broken`."""
        if not self.changed:
            return
        beams, spans, workers = self._beams.beams, self._beams.columns(), self.pool.workers()
        self._homes, self.subsets = assign([beam.nbytes for beam in beams], workers, self._homes), {}
        for address in sorted(set(self._homes.values())):
            mine = sorted(beam for beam, home in self._homes.items() if home == address)
            own = replace(self._beams, beams=tuple(beams[beam] for beam in mine))
            self.subsets[address] = Subset(own, tuple(spans[beam] for beam in mine), spans[-1].stop, self._make)
        self._shared = [self.pool.share("beam-subset", subset, on=home) for home, subset in self.subsets.items()]
        pairs = zip(self.subsets, self._shared, strict=True)
        self._awaited([self.pool.submit("load-beams", _load, home, subset, on=home) for home, subset in pairs], None)
        self._workers = workers

    def together(self, name: str, work: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> list[Any]:
        """`work(member, subset, *arguments[rank])` on every member. May raise `Broken`."""
        meeting, homes = uuid.uuid4().hex, tuple(self.subsets)
        futures = [
            self.pool.submit(name, _attend, Seat(meeting, homes, rank), work, subset, *own, on=homes[rank])
            for rank, (subset, own) in enumerate(zip(self._shared, arguments, strict=True))
        ]
        values = self._awaited(futures, meeting)
        self._breaks = 0
        return values

    def led(self, name: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """`work(matrix, halt, *arguments)` on one worker, with a matrix of all beams that the others help it with."""
        while True:
            with suppress(Broken):
                self.form()
                return self.together(name, _led, [(work, *arguments), *[()] * (len(self.subsets) - 1)])[0]

    def _awaited(self, futures: list[Future], meeting: str | None) -> list[Any]:
        """The first failure ends all, since the others would wait for it."""
        values, news, give_up = dict[Future, Any](), threading.Event(), math.inf
        for future in futures:
            future.add_done_callback(lambda _: news.set())
        try:
            while len(values) < len(futures):
                news.wait(POLL_SECONDS)
                news.clear()
                done = [future for future in futures if future not in values and future.done()]
                values.update(zip(done, self.pool.results(done, PAUSE_SECONDS) if done else (), strict=True))
                if self.pool.stop.is_set() and give_up == math.inf:
                    give_up = time.monotonic() + 3 * PAUSE_SECONDS * bool(meeting)
                    halting = self.pool.submit("halt", post, meeting, 0, HALT, b"", on=next(iter(self.subsets)))
                    halting.add_done_callback(lambda _: None)  # the callback keeps it alive
                if len(values) < len(futures) and time.monotonic() >= give_up:
                    raise Stopped
                gone = set(self.subsets) - {worker.address for worker in self.pool.workers()}
                if any(isinstance(value, Broken) for value in values.values()) or (gone and len(values) < len(futures)):
                    self._note_break()
        finally:
            self.pool.cancel(futures)
        return [values[future] for future in futures]

    def _note_break(self) -> None:
        self._breaks, self._workers = self._breaks + 1, []
        if self.pool.stop.wait(min(0.3 * self._breaks, PAUSE_SECONDS)):  # until the scheduler knows who is left
            raise Stopped
        if self._breaks > MOST_BREAKS:
            raise InputError(
                f"The workers lost one another {self._breaks} times in a row. They may lack memory or walltime, or a "
                "route to each other: check those and worker_interface under [cluster], and resume the run."
            )
        raise Broken
