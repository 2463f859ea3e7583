"""Where a solve runs: whole inside a task on one worker, or spread over all by beams.

Either way it hands back every few seconds, so that the driver can report, checkpoint and stop it. A task that is lost
with its worker costs only those seconds.
"""

from collections.abc import Callable
from typing import Protocol

from distributed import get_worker
from distributed.system import MEMORY_LIMIT

from bixel.datasets.anatomy.grid import Floats
from bixel.solvers.objective import Objective
from bixel.solvers.operator import Operator
from bixel.solvers.state import Pace, Settings, State
from bixel.workers.graph.halting import PAUSE_SECONDS, halter, pace_of
from bixel.workers.pool import Pool, Stopped, WorkerInfo
from bixel.workers.resident import BeamSet, matrix_of

Solver = Callable[[Operator, Objective, State, Settings, Pace], State]
Make = Callable[[BeamSet], Operator]  # gives a worker its matrix

# With less for each thread, an iteration on a working set takes no longer than the workers' messages would.
BYTES_PER_THREAD = 250e6
RESIDENT_SHARE = 0.5  # of a worker's memory; the rest is for Python, the working set and vectors


def choose(nbytes: float, pieces: int, worker: WorkerInfo, workers: int) -> str:
    """The faster placement, "task" or "graph", for matrices in so many pieces, on workers like the given one."""
    fits = nbytes <= RESIDENT_SHARE * (worker.memory or MEMORY_LIMIT)
    small = nbytes <= BYTES_PER_THREAD * worker.threads
    return "task" if workers == 1 or pieces == 1 or (fits and small) else "graph"


class Placement(Protocol):
    def advance(self, solver: Solver, objective: Objective, state: State, settings: Settings, limit: float) -> State:
        """Solve for a few seconds more, and for `limit` seconds at most."""

    def dose(self, x: Floats) -> Floats: ...

    def gradient(self, y: Floats, squared: bool) -> Floats: ...


def solve_task(
    beams: BeamSet, solver: Solver, objective: Objective, state: State, settings: Settings, limit: float, make: Make
) -> tuple[State, str]:
    halt = halter(limit)
    matrix = make(beams)
    return solver(matrix, objective, state, settings, pace_of(state, halt)), get_worker().address


def dose_task(beams: BeamSet, x: Floats, make: Make = matrix_of) -> Floats:
    return make(beams).dose(x)


def gradient_task(beams: BeamSet, y: Floats, squared: bool, make: Make) -> Floats:
    return make(beams).gradient(y, squared)


class InTask:
    def __init__(self, pool: Pool, beams: BeamSet, make: Make = matrix_of) -> None:
        self._pool, self._beams, self._make = pool, beams, make
        self._home: str | None = None  # the worker that holds the beams

    def advance(self, solver: Solver, objective: Objective, state: State, settings: Settings, limit: float) -> State:
        if self._pool.stop.is_set():
            raise Stopped
        future = self._pool.submit(
            "solve", solve_task, self._beams, solver, objective, state, settings, limit, self._make, on=self._home
        )
        answer: tuple[State, str] = self._pool.result(future, patience=2 * PAUSE_SECONDS)
        self._home = answer[1]
        return answer[0]

    def dose(self, x: Floats) -> Floats:
        dose: Floats = self._pool.result(
            self._pool.submit("plan-dose", dose_task, self._beams, x, self._make, on=self._home)
        )
        return dose

    def gradient(self, y: Floats, squared: bool) -> Floats:
        slopes: Floats = self._pool.result(
            self._pool.submit("gradient", gradient_task, self._beams, y, squared, self._make, on=self._home)
        )
        return slopes


class OnDriver:
    def __init__(self, matrix: Operator) -> None:
        self._matrix = matrix

    def advance(self, solver: Solver, objective: Objective, state: State, settings: Settings, limit: float) -> State:
        return solver(self._matrix, objective, state, settings, pace_of(state, halter(limit)))

    def dose(self, x: Floats) -> Floats:
        return self._matrix.dose(x)

    def gradient(self, y: Floats, squared: bool) -> Floats:
        return self._matrix.gradient(y, squared)
