"""Things that a process keeps for a while, because it can make them again."""

import math
import threading
from collections.abc import Hashable
from operator import itemgetter
from typing import Generic, TypeVar

from cachetools import LRUCache

Value = TypeVar("Value")


class Kept(Generic[Value]):
    """The least recently used go first."""

    def __init__(self) -> None:
        # The limit is given with each value, since it is a share of the memory of whichever worker asks.
        self._held = LRUCache[Hashable, tuple[Value, int]](math.inf, getsizeof=itemgetter(1))
        self._lock = threading.Lock()
        _ALL.append(self)

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            found = self._held.get(key)
        return found[0] if found else None

    def put(self, key: Hashable, value: Value, nbytes: int, most_bytes: float) -> None:
        with self._lock:
            self._held[key] = value, nbytes
            while self._held.currsize > most_bytes:
                self._held.popitem()

    def clear(self) -> None:
        with self._lock:
            self._held.clear()


_ALL: list[Kept] = []  # type: ignore[type-arg]


def clear_all() -> None:
    for kept in _ALL:
        kept.clear()
