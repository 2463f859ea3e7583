"""When work inside a task has to end."""

import time
from collections.abc import Callable

from distributed import get_worker

from bixel.solvers.state import Pace, State

PAUSE_SECONDS = 2.0


def halter(limit: float) -> Callable[[], bool]:
    """Says when `limit` seconds have passed or, inside a task, when nobody waits for that task any longer."""
    end = time.monotonic() + limit
    try:
        worker = get_worker()
    except ValueError:
        return lambda: time.monotonic() >= end
    task = worker.state.tasks.get(worker.get_current_task())
    return lambda: (
        time.monotonic() >= end or worker.status.name.startswith("clos") or not task or task.state == "cancelled"
    )


def pace_of(state: State, halt: Callable[[], bool]) -> Pace:
    # Going on costs about two passes over the matrix, so a large one pauses less often.
    return Pace(max(PAUSE_SECONDS, 20 * state.seconds / max(1, state.evaluations)), halt)
