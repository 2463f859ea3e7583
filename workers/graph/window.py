"""The tasks that a search has out. They end in any order, but the search takes them in its own."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from bixel.datasets.store.beam import Beam
from bixel.workers.graph.homes import Homes
from bixel.workers.pool import Future, Pool

Key = TypeVar("Key", bound=Hashable)


def expected_threads(pool: Pool, workers: int) -> int:
    """The threads that there will be once all `workers` have come. A job's workers are alike, so one speaks for all."""
    return max(1, workers) * max(worker.threads for worker in pool.workers())


@dataclass(frozen=True)
class Task:
    start: Callable[[str], Future]  # given the worker to prefer
    beams: Sequence[Beam] = ()  # the stored beams that it reads
    turn: int = 0  # lower turns start first; within one, the task whose beams a free worker holds


class Window(Generic[Key]):
    """A task goes to a worker only when a thread is free: tasks differ in length, and Dask is told not to move them.

    `spare` more are sent than there are threads, so that short tasks need not wait for the driver.
    """

    def __init__(self, pool: Pool, spare: int = 0) -> None:
        self.homes = Homes(pool)
        self._pool, self._spare = pool, spare
        self._tasks: dict[Key, Task] = {}
        self._started: dict[Key, Future] = {}
        self._running: dict[Future, str] = {}

    def __len__(self) -> int:
        return len(self._tasks)

    def __iter__(self) -> Iterator[Key]:
        """Oldest first."""
        return iter(self._tasks)

    def put(self, key: Key, task: Task) -> None:
        """A key stands for one value, so a task that has started under it is not started again."""
        self._tasks[key] = task

    def take(self, keys: Sequence[Key]) -> list[Any]:
        """These tasks' values. The others keep the threads busy meanwhile; their errors wait until they are taken."""
        self._start()
        while not all(map(self._ended, keys)):
            self._pool.first_done(self._running)
            if not all(map(self._ended, keys)):  # else the values may make the next tasks needless
                self._start()
        values = self._pool.results(self._started[key] for key in keys)
        self.drop(keys)
        return values

    def finished(self) -> list[Key]:
        return [key for key in self._tasks if key in self._started and self._started[key].done()]

    def drop(self, keys: Iterable[Key]) -> None:
        """Forget tasks, and stop those that run."""
        for key in list(keys):
            del self._tasks[key]
            if (future := self._started.pop(key, None)) is not None:
                self._running.pop(future, None)
                self._pool.cancel([future])

    def _ended(self, key: Key) -> bool:
        """A value that is lost with its worker after this is computed again by Dask."""
        future = self._started.get(key)
        return future is not None and (future not in self._running or future.done())

    def _start(self) -> None:
        self._running = {future: home for future, home in self._running.items() if not future.done()}
        threads = {worker.address: worker.threads for worker in self._pool.workers()}
        load = Counter(self._running.values())
        free = sum(max(0, count - load[address]) for address, count in threads.items())
        room = max(free, sum(threads.values()) + self._spare - len(self._running))
        waiting = {key: task for key, task in self._tasks.items() if key not in self._started}
        for left in range(room, max(0, room - len(waiting)), -1):
            turn = min(task.turn for task in waiting.values())
            due = [key for key, task in waiting.items() if task.turn == turn]
            idle = [address for address, count in threads.items() if load[address] < count]
            idle = idle or [min(threads, key=lambda address: load[address] / threads[address])]
            # Whichever are fewer, tasks or threads, get to choose.
            pairs = [(due[0], address) for address in idle] if len(due) <= left else [(key, idle[0]) for key in due]
            key, home = min(pairs, key=lambda pair: (self.homes.absent(waiting[pair[0]].beams, pair[1]), load[pair[1]]))
            task = waiting.pop(key)
            self.homes.send(task.beams, home)
            self._started[key] = future = task.start(home)
            self._running[future] = home
            load[home] += 1
