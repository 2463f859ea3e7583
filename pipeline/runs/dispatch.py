"""Keeps every worker busy with a cohort's runs, a case at a time, and starts again those that lose their worker."""

import math
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from distributed import KilledWorker
from distributed.comm.core import CommClosedError

from bixel.datasets.errors import InputError
from bixel.datasets.store.sources import cache_folder
from bixel.pipeline.cohort_table import Row, row_of
from bixel.pipeline.files import CHECKPOINT
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.members import Member
from bixel.pipeline.pareto import Explorer
from bixel.pipeline.runs.cohort_task import record_failure, run_member
from bixel.pipeline.runs.heartbeat import CANCEL
from bixel.schedulers.cluster import Cluster
from bixel.workers.pool import Future, Pool, Stopped

MOST_DEATHS = 4  # in a row, with no new checkpoint between them
LOOK_SECONDS = 0.5
STOPPING_SECONDS = 90.0  # that a run gets to store its best plan


@dataclass(frozen=True)
class _Started:
    member: Member
    worker: str
    future: Future


class Dispatcher:
    def __init__(
        self,
        job: Job,
        folder: Path,
        members: Sequence[Member],
        ended: Mapping[str, Row],
        cluster: Cluster,
        note: Callable[[str], None],
    ) -> None:
        self._ended = dict(ended)
        self._explorer = Explorer(job.pareto, folder, members) if job.pareto and job._explores else None
        self._job, self._folder, self._cluster, self._note = job, folder, cluster, note
        self._waiting: dict[str, deque[Member]] = {}
        for member in (member for member in members if member.run not in ended):
            self._waiting.setdefault(member.source, deque()).append(member)
        self._several = len(self._waiting) > 1
        self._holders: dict[str, set[str]] = {}  # for each case with runs waiting, the workers that have its beams
        self._started: list[_Started] = []
        self._deaths: dict[str, tuple[int, int]] = {}  # how many, and the checkpoint's age at the last
        self._news = threading.Event()

    @property
    def running(self) -> list[Member]:
        return [started.member for started in self._started]

    def rows(self, stop: threading.Event, leaving: Callable[[], bool]) -> Generator[list[Row], None, None]:
        """The runs that have ended, twice a second or more. Once stopped, running ones store their best plans.

        They keep only their checkpoints if the driver is `leaving`, to be followed by another.
        """
        pool, ended = Pool(self._cluster.client, stop, self._cluster.check), list[Row]()
        give_up = math.inf
        try:
            while self._started or (self._waiting and not stop.is_set()):
                self._news.clear()
                ended += [row for started in list(self._started) if (row := self._collect(started))]
                try:
                    workers = {worker.address: worker.threads for worker in pool.workers()}
                except Stopped:
                    break
                ended += [row for s in list(self._started) if s.worker not in workers and (row := self._lost(s))]
                self._ended |= {row.member.run: row for row in ended}
                if not stop.is_set():
                    self._cluster.check()
                    self._fill(workers)
                elif leaving() or time.monotonic() > give_up:
                    break
                else:
                    give_up = min(give_up, time.monotonic() + STOPPING_SECONDS)
                    for member in self.running:
                        with suppress(OSError):  # each time round: a run that is only beginning removes it
                            (self._folder / member.run / CANCEL).touch()
                yield ended
                ended = []
                self._news.wait(LOOK_SECONDS * bool(self._started))
            yield ended
        finally:
            pool.cancel(started.future for started in self._started)
            self._started = []

    def _fill(self, workers: dict[str, int]) -> None:
        """With two runs, a worker's threads stay busy while one of them is being checked or reported."""
        load = Counter(started.worker for started in self._started)
        for turn in range(2):
            for worker, threads in workers.items():
                if self._waiting and load[worker] <= turn < threads and (member := self._next_for(worker)):
                    self._start(member, worker)
                    load[worker] += 1

    def _next_for(self, worker: str) -> Member | None:
        """A case that the worker holds, then one that nobody has begun, and only then a share of another's."""
        busy = {started.member.source for started in self._started}
        own = [case for case, holders in self._holders.items() if worker in holders]
        case = (
            next((case for case in own if case not in busy), None)
            or next((case for case in self._waiting if case not in busy and not self._holders.get(case)), None)
            or max(own or self._waiting, key=lambda case: len(self._waiting[case]))
        )
        first = self._waiting[case][0]
        if not (member := self._explorer.placed(first, self._ended) if self._explorer else first):
            return None
        self._holders.setdefault(case, set()).add(worker)
        self._waiting[case].popleft()
        if not self._waiting[case]:
            del self._waiting[case], self._holders[case]
        return member

    def _start(self, member: Member, worker: str) -> None:
        last = self._several and member.source not in self._waiting
        task = partial(run_member, self._job_of(member), str(cache_folder()), last)
        # On that worker alone, so that it is the driver that counts a run's deaths and chooses its next home.
        future = self._cluster.client.submit(task, key=f"run-{uuid.uuid4().hex}", workers=[worker])
        future.add_done_callback(lambda _: self._news.set())
        self._started.append(_Started(member, worker, future))

    def _job_of(self, member: Member) -> Job:
        return self._job._member(member.source, member.keys, self._folder / member.run)

    def _collect(self, started: _Started) -> Row | None:
        if not started.future.done():
            return None
        try:
            summary: dict[str, Any] | None = started.future.result(timeout=2)
        except (TimeoutError, CommClosedError):  # it is asked for again
            return None
        except (KilledWorker, CancelledError):
            summary = None
        except Exception as error:  # such as a worker that cannot import Bixel
            summary = record_failure(self._job_of(started.member), error)
        if summary is None:
            return self._lost(started)
        self._started.remove(started)
        self._deaths.pop(started.member.run, None)
        return row_of(started.member, summary)

    def _lost(self, started: _Started) -> Row | None:
        member, stamp = started.member, 0
        started.future.release()
        self._started.remove(started)
        for holders in self._holders.values():
            holders.discard(started.worker)
        with suppress(OSError):
            stamp = (self._folder / member.run / CHECKPOINT).stat().st_mtime_ns
        count, before = self._deaths.get(member.run, (0, stamp))
        self._deaths[member.run] = (count := count + 1 if stamp == before else 1), stamp
        if count >= MOST_DEATHS:
            error = InputError(
                "Each worker that took this run died, most likely for lack of memory or walltime. Raise them under "
                "[cluster], and resume the cohort."
            )
            return row_of(member, record_failure(self._job_of(member), error))
        self._note(f"{member.run} lost its worker, and goes on with another.")
        self._waiting.setdefault(member.source, deque()).appendleft(member)
        return None
