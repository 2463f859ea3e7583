"""Sending a task to the worker that holds most of its beams already."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from bixel.workers.pool import Future, Pool
from bixel.workers.resident import BeamSet


class Homes:
    """Remembers which beams each worker was sent. One that has dropped some since only reads them again."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._sent: dict[str, set[str]] = defaultdict(set)

    def of(self, tasks: Sequence[BeamSet]) -> list[str]:
        """A worker for each task. No thread gets a second task while another has none."""
        threads = {worker.address: worker.threads for worker in self._pool.workers()}
        load, homes = dict.fromkeys(threads, 0), []
        for task in tasks:
            absent = {address: self._absent(task, address) for address in threads}
            home = min(threads, key=lambda address: (load[address] // threads[address], absent[address]))
            load[home] += 1
            self._sent[home].update(beam.key for beam in task.beams)
            homes.append(home)
        return homes

    def results(self, tasks: Sequence[BeamSet], start: Callable[[int, str], Future]) -> list[Any]:
        """Each task's value. `start(task, worker)` is called only once a thread is free: tasks differ in length."""
        first = self.of(tasks[: sum(worker.threads for worker in self._pool.workers())])
        running = {start(task, home): (task, home) for task, home in enumerate(first)}
        waiting, started = list(range(len(first), len(tasks))), {task: f for f, (task, _) in running.items()}
        while waiting:
            for future in self._pool.first_done(running)[: len(waiting)]:
                home = running.pop(future)[1]
                waiting.remove(task := min(waiting, key=lambda task: self._absent(tasks[task], home)))
                self._sent[home].update(beam.key for beam in tasks[task].beams)
                started[task] = start(task, home)
                running[started[task]] = task, home
        return self._pool.results(started[task] for task in range(len(tasks)))

    def _absent(self, task: BeamSet, worker: str) -> int:
        return sum(beam.nbytes for beam in task.beams if beam.key not in self._sent[worker])
