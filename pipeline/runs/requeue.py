"""How a submitted driver goes on in another batch job, when its own is requeued or nears its walltime.

with watching_walltime(stop):
    ...  # work until done or until `stop` is set; save what is needed to go on; end the workers
    hand_over(folder, stop, reached, progress)  # with the folder still held
"""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bixel.datasets.errors import InputError
from bixel.pipeline.files import BATCH, read_summary, write_json, write_summary
from bixel.pipeline.runs.heartbeat import CANCEL, SUBMISSION, read_record
from bixel.pipeline.work.progress import Progress
from bixel.schedulers import queue
from bixel.schedulers.scripts import LEAVE_AT

MOST_IDLE_JOBS = 3


class HandedOver(SystemExit):
    """Ends this driver's process, with success: the run is queued again."""


def _seconds_left() -> float:
    return float(os.environ.get(LEAVE_AT) or math.inf) - time.time()


@contextmanager
def watching_walltime(stop: threading.Event) -> Iterator[None]:
    """Set `stop` in good time before the walltime of the driver's batch job. PBS sends no signal until it is over."""
    timer = threading.Timer(min(_seconds_left() + 0.1, threading.TIMEOUT_MAX), stop.set)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def hand_over(folder: Path, stop: threading.Event, reached: object, progress: Progress) -> None:
    """Raise HandedOver, with the run queued again, if it was stopped and its user did not ask for that.

    `reached` says how far the run has come, such as a count of iterations. Where it stays the same for several batch
    jobs, more of them would not help, and an InputError says so.
    """
    submission = read_record(folder / SUBMISSION)
    if not stop.is_set() or (folder / CANCEL).exists() or not submission.get("job"):
        return
    kind = submission["cluster"]
    fate = queue.own_fate(kind, submission["job"], late=_seconds_left() <= 0)
    if fate == "cancelled":
        return
    if fate == "expired":
        idle = submission.get("idle", 0) + 1 if submission.get("reached") == str(reached) else 0
        if idle >= MOST_IDLE_JOBS:
            raise InputError(
                f"{idle} of the driver's batch jobs in a row ended with no progress. Raise driver_walltime under "
                "[cluster], and resume the run."
            )
        try:
            job = queue.submit_script(kind, folder / BATCH / "driver.sh")
        except InputError as error:
            raise InputError(
                f"The driver's batch job is ending, and it cannot submit another. Submit it with --resume.\n{error}"
            ) from None
        submission |= {"job": job, "reached": str(reached), "idle": idle}
        try:
            write_json(folder / SUBMISSION, submission)
        except InputError:
            queue.cancel_jobs(kind, [job], folder / BATCH)
            raise
    write_summary(folder, read_summary(folder) | {"status": "queued"})
    cause = "was requeued" if fate == "requeued" else "is ending"
    progress.note(f"The driver's batch job {cause}. The run goes on in job {submission['job']}.")
    raise HandedOver
