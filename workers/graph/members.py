"""Sums over tasks that run at the same time on different workers, through the workers' own connections.

A long vector is summed by recursive halving and shared by recursive doubling. So a member sends two such vectors and
receives two, in 2·log₂(members) messages, however many members there are.
"""

import asyncio
import concurrent.futures
import queue
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import get_worker
from distributed.protocol.serialize import to_serialize

from bixel.datasets.anatomy.grid import Floats
from bixel.solvers.team import Team

OPERATION = "bixel_post"
LONG = 2048  # values; a longer vector travels as float32
POLL_SECONDS = 0.2
MOST_MAILBOXES = 4096  # mail for a task that was given up is dropped in the end

Mailbox = dict[int, queue.SimpleQueue[Any]]  # by sender: bytes, or an array
_MAIL: dict[tuple[str, int], Mailbox] = {}
_LOCK = threading.Lock()
HALT = -1  # the sender of a request to stop


class Broken(Exception):
    """A member is gone, or nobody waits for this work any longer."""


@dataclass(frozen=True)
class Seat:
    meeting: str  # unique to one task on each member
    addresses: tuple[str, ...]
    rank: int


def _box(meeting: str, to: int, sender: int) -> "queue.SimpleQueue[Any]":
    with _LOCK:
        while len(_MAIL) > MOST_MAILBOXES:
            del _MAIL[next(iter(_MAIL))]
        return _MAIL.setdefault((meeting, to), defaultdict(queue.SimpleQueue))[sender]


def post(meeting: str, to: int, sender: int, content: Any) -> None:
    _box(meeting, to, sender).put(content)


def listen() -> None:
    """Let this task's worker take mail."""
    get_worker().handlers[OPERATION] = post


class Member(Team):
    """With each short sum, the members also agree on `flags`: each is set if any member's `wishes` has it."""

    def __init__(self, seat: Seat, abandoned: Callable[[], bool]) -> None:
        self.seat, self.size, self._abandoned, self._worker = seat, len(seat.addresses), abandoned, get_worker()
        self._comms: dict[int, Any] = {}
        self.wishes: Callable[[], tuple[bool, bool]] = lambda: (False, False)
        self.flags = (False, False)

    @property
    def told_to_halt(self) -> bool:
        return not _box(self.seat.meeting, self.seat.rank, HALT).empty()

    def sum(self, value: float) -> float:
        return float(self.total(np.array([value], dtype=np.float64))[0])

    def total(self, values: Floats) -> Floats:
        long, rank = len(values) > LONG, self.seat.rank
        own = values.astype(np.float32) if long else np.append(values, self.wishes()).astype(np.float64)
        even = 1 << self.size.bit_length() - 1  # the members past this power of two hand their part to a partner
        if rank >= even:
            self._send(rank - even, own)
            own = self._received(rank - even, own)
        else:
            if partnered := rank + even < self.size:
                own += self._received(rank + even, own)
            bits = [1 << bit for bit in range(even.bit_length() - 1)]
            (self._by_halves if long else self._whole)(own, bits)
            if partnered:
                self._send(rank + even, own)
        if long:
            return own.astype(np.float64)
        self.flags = bool(own[-2]), bool(own[-1])
        return np.asarray(own[:-2])

    def _whole(self, own: Any, bits: list[int]) -> None:
        for bit in bits:
            own += self._swapped(self.seat.rank ^ bit, own)

    def _by_halves(self, own: Any, bits: list[int]) -> None:
        if len(bits) <= 1:  # one swap moves as many bytes as two of half the size
            return self._whole(own, bits)
        other, halves = self.seat.rank ^ bits[0], (own[: len(own) // 2], own[len(own) // 2 :])
        mine, theirs = halves[::-1] if self.seat.rank & bits[0] else halves
        mine += self._swapped(other, theirs)
        self._by_halves(mine, bits[1:])
        theirs[:] = self._swapped(other, mine)
        return None

    def _swapped(self, other: int, values: Any) -> Any:
        sending = self._start_sending(other, values)
        found = self._received(other, values, sending)
        self._finish(sending)
        return found

    def _send(self, to: int, values: Any) -> None:
        self._finish(self._start_sending(to, values))

    def _start_sending(self, to: int, values: Any) -> "concurrent.futures.Future[None]":
        message = {"op": OPERATION, "reply": False, "meeting": self.seat.meeting, "to": to, "sender": self.seat.rank}
        message["content"] = to_serialize(values.copy()) if len(values) > LONG else values.tobytes()

        async def write() -> None:
            if to not in self._comms:
                self._comms[to] = await self._worker.rpc.connect(self.seat.addresses[to])
            await self._comms[to].write(message)

        return asyncio.run_coroutine_threadsafe(write(), self._worker.loop.asyncio_loop)  # type: ignore[attr-defined]

    def _finish(self, sending: "concurrent.futures.Future[None]") -> None:
        while not concurrent.futures.wait([sending], POLL_SECONDS).done:
            if self._abandoned():
                sending.cancel()
                raise Broken
        if sending.cancelled() or sending.exception():
            raise Broken

    def _received(self, sender: int, like: Any, sending: "concurrent.futures.Future[None] | None" = None) -> Any:
        box = _box(self.seat.meeting, self.seat.rank, sender)
        while True:
            try:
                content = box.get(timeout=POLL_SECONDS)
                return np.frombuffer(getattr(content, "data", content), dtype=like.dtype)
            except queue.Empty:
                if self._abandoned():
                    raise Broken from None
                if sending and sending.done():
                    self._finish(sending)

    def leave(self, *, cleanly: bool) -> None:
        def hand_back() -> None:
            for to, comm in self._comms.items():
                if not cleanly:
                    comm.abort()
                self._worker.rpc.reuse(self.seat.addresses[to], comm)

        self._worker.loop.add_callback(hand_back)
        with _LOCK:
            _MAIL.pop((self.seat.meeting, self.seat.rank), None)
