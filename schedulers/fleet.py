"""Keeps the wanted number of workers alive, and notices when none will ever come.

Dask's own clusters ask the batch system nothing once a job is queued, so they cannot tell a job that waits from one
that died at its start. Their adaptive rule counts waiting tasks, and a solve has one task for each present worker.
"""

import itertools
import math
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bixel.datasets.errors import InputError
from bixel.schedulers.launchers import Launcher
from bixel.schedulers.settings import ClusterSettings

TICK_S = 0.25
ASK_S = (2.0, 30.0)  # the shortest and the longest pause between questions to the batch system
GROW_AFTER_S = 2.0  # of work, before an adaptive cluster grows
SHRINK_AFTER_S = 60.0  # of rest, before it shrinks: longer than any pause between the phases of a run
TRIES = 3

# The names of the connected workers, and whether there was work since the last look.
Look = Callable[[], tuple[set[str], bool]]


@dataclass
class _Member:
    name: str
    id: str
    started: float = math.inf  # when it was first seen to run
    seen: float | None = None  # when it was last connected


class Fleet:
    """`serves_s` is how long a worker runs before its successor is queued. `drop_lost` names those that fell silent."""

    def __init__(
        self,
        settings: ClusterSettings,
        launcher: Launcher,
        look: Look,
        folder: Path,
        on_start: Callable[[str], None],
        serves_s: float = math.inf,
        drop_lost: Callable[[], set[str]] = set,
    ) -> None:
        self._settings, self._launcher, self._look, self._folder = settings, launcher, look, folder
        self._on_start, self._serves_s, self._drop_lost = on_start, serves_s, drop_lost
        self.waiting = ""  # the queue's reason, while no worker has started
        token = secrets.token_hex(2)  # a resumed run keeps the earlier logs
        self._names = (f"worker-{token}-{number}" for number in itertools.count(1))
        self._members: list[_Member] = []
        self._present: set[str] = set()
        self._wanted = settings.min_workers or settings.workers
        self._busy_since = self._busy_at = -math.inf
        self._ask_at, self._pause, self._start_at = 0.0, ASK_S[0], 0.0
        self._stillborn = self._refusals = 0
        self._failure: Exception | None = None
        self._closing = threading.Event()

    def check(self) -> None:
        if self._failure:
            raise self._failure

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._keep, name="bixel-fleet", daemon=True)
        try:
            self._start()  # here, so that a refusal is raised at once
            thread.start()
            yield
        finally:
            self._closing.set()
            try:
                if thread.is_alive():
                    thread.join()
            finally:
                self._dismiss(self._members)

    def _keep(self) -> None:
        try:
            while not self._closing.is_set():
                self.tend(time.monotonic())
                self._closing.wait(TICK_S)
        except Exception as error:
            self._failure = error
            self._dismiss(self._members)

    def tend(self, now: float) -> None:
        """Take stock, and start or end workers. Raises if no work can ever be done."""
        lost = self._drop_lost()
        self._dismiss([member for member in self._members if member.name in lost])
        present, busy = self._look()
        if present:
            self.waiting = ""
        if present != self._present:
            self._present, self._pause = present, ASK_S[0]
            self._ask_at = min(self._ask_at, now + TICK_S)
        for member in self._members:
            if member.name in present:
                if member.seen is None:
                    self._stillborn = 0
                member.seen, member.started = now, min(member.started, now)
        if now >= self._ask_at:
            self._ask(now)
        if self._settings.min_workers:
            self._adapt(now, busy, self._settings.min_workers)
        serving = [member for member in self._members if now - member.started < self._serves_s]
        serving.sort(key=lambda member: member.started)
        self._dismiss(serving[self._wanted :])
        for _ in range(self._wanted - len(serving)):
            if now >= self._start_at and not self._closing.is_set():
                self._try_start(now)

    def _adapt(self, now: float, busy: bool, least: int) -> None:
        if busy:
            if now - self._busy_at > GROW_AFTER_S:
                self._busy_since = now
            self._busy_at = now
            if now - self._busy_since >= GROW_AFTER_S:
                self._wanted = self._settings.workers
        elif now - self._busy_at > SHRINK_AFTER_S:
            self._wanted = least

    def _ask(self, now: float) -> None:
        self._ask_at, self._pause = now + self._pause, min(1.3 * self._pause, ASK_S[1])
        absent = [member for member in self._members if member.name not in self._present]
        states = self._launcher.states([member.id for member in absent])
        for member in absent:
            if states[member.id] == "queued":
                member.started, member.seen = math.inf, None  # it may have been put back
            elif states[member.id] == "running":
                member.started = min(member.started, now)
                if now - (member.seen or member.started) >= self._settings.connect_timeout:
                    if not self._present and member.seen is None:
                        waited = f"{self._settings.connect_timeout:g} s"
                        raise self._unreachable(f"A worker ran for {waited} without connecting.", member)
                    self._dismiss([member])
            elif states[member.id] == "gone":
                self._members.remove(member)
                if member.seen is None:
                    self._note_stillborn(member, now)
        queued = [member for member in absent if states[member.id] == "queued"]
        if queued and len(queued) == len(self._members):
            self._ask_why(queued[0])
        else:
            self.waiting = ""

    def _ask_why(self, member: _Member) -> None:
        reason, final = self._launcher.reason(member.id)
        if final and reason == self.waiting:  # twice in a row, as a controller that has just started may err
            raise InputError(
                f"The workers can never start. The queue's reason is: {reason}\n"
                "Check queue, account, walltime, cores, memory and directives under [cluster], and resume the run."
            )
        self.waiting = reason

    def _note_stillborn(self, member: _Member, now: float) -> None:
        self._stillborn += 1
        if self._stillborn >= max(TRIES, self._wanted + 1):
            if not self._present:
                raise self._unreachable(f"{self._stillborn} workers in a row ended without connecting.", member)
            self._start_at = now + 10 * ASK_S[1]  # some nodes work, so go on without flooding the queue

    def _try_start(self, now: float) -> None:
        try:
            self._start()
        except InputError:
            # A site may cap a user's jobs, and its controller may be away for a moment.
            self._refusals += 1
            if not self._members and self._refusals >= TRIES:
                raise
            self._start_at = now + min(ASK_S[0] * self._refusals, ASK_S[1])
        else:
            self._refusals, self._pause = 0, ASK_S[0]
            self._ask_at = min(self._ask_at, now + ASK_S[0])

    def _start(self) -> None:
        name = next(self._names)
        self._members.append(_Member(name, self._launcher.start(name)))
        self._on_start(self._members[-1].id)

    def _dismiss(self, members: list[_Member]) -> None:
        if members:
            self._launcher.stop([member.id for member in members])
            self._members = [member for member in self._members if member not in members]

    def _unreachable(self, what: str, member: _Member) -> InputError:
        log = self._folder / f"{member.name}.log"
        try:
            lines = log.read_text(encoding="utf-8", errors="replace").strip().splitlines()
        except OSError:
            return InputError(f"{what} It left no log, so check that compute nodes can write to {self._folder}.")
        # Dask follows an error with pages of its own closing down.
        causes = dict.fromkeys(line for line in lines[:-20] if re.match(r"[\w.]*(Error|Exception): ", line))
        lines = [*list(causes)[:5], *["..."] * bool(causes), *lines[-20:]]
        quoted = f"Its log, {log}, ends:\n" + "\n".join(f"  {line}" for line in lines) if lines else f"{log} is empty."
        return InputError(f"{what} {quoted}\nCheck prologue, interface and connect_timeout under [cluster].")
