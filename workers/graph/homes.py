"""Sending a task to the worker that holds most of its beams already."""

from collections import defaultdict
from collections.abc import Sequence

from bixel.datasets.store.beam import Beam
from bixel.workers.pool import Pool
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
            absent = {address: self.absent(task.beams, address) for address in threads}
            home = min(threads, key=lambda address: (load[address] // threads[address], absent[address]))
            load[home] += 1
            self.send(task.beams, home)
            homes.append(home)
        return homes

    def send(self, beams: Sequence[Beam], worker: str) -> None:
        self._sent[worker].update(beam.key for beam in beams)

    def absent(self, beams: Sequence[Beam], worker: str) -> int:
        """The bytes that the worker would have to read."""
        return sum(beam.nbytes for beam in beams if beam.key not in self._sent[worker])
