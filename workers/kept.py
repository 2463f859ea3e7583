"""Things that a process keeps for a while, because it can make them again."""

import threading
from collections.abc import Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Kept(Generic[Value]):
    """The least recently used go first."""

    def __init__(self) -> None:
        self._held: dict[Hashable, tuple[Value, int]] = {}
        self._lock = threading.Lock()
        _ALL.append(self)

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if found := self._held.pop(key, None):
                self._held[key] = found
        return found[0] if found else None

    def put(self, key: Hashable, value: Value, nbytes: int, most_bytes: float) -> None:
        with self._lock:
            self._held[key] = value, nbytes
            excess = sum(size for _, size in self._held.values()) - most_bytes
            while excess > 0 and self._held:
                excess -= self._held.pop(next(iter(self._held)))[1]

    def clear(self) -> None:
        with self._lock:
            self._held.clear()


_ALL: list[Kept] = []  # type: ignore[type-arg]


def clear_all() -> None:
    for kept in _ALL:
        kept.clear()
