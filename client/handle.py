"""A submitted job: driven by a thread of this process, or by a batch job."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from bixel.datasets.case import PathLike
from bixel.datasets.errors import InputError
from bixel.pipeline.cohort import Cohort, is_cohort
from bixel.pipeline.result import Result
from bixel.pipeline.runs.status import cancel_run, read_logs, run_status, wait_for


class Handle:
    """A run or a cohort, by its folder. It may have been started by another process, on another node."""

    folder: Path | None

    def __init__(self, folder: PathLike) -> None:
        self.folder = self._folder = Path(folder).expanduser().resolve()

    def __repr__(self) -> str:
        return f"Handle({str(self.folder)!r})"

    def status(self) -> str:
        """queued, running, done, failed or cancelled."""
        return str(run_status(self._folder)["status"])

    def cancel(self) -> None:
        """Stop the job. `result` then gives the best plan so far, or raises CancelledError if there is none."""
        cancel_run(self._folder)

    def result(self, timeout: float | None = None) -> Result | Cohort:
        """Wait for the result: a `Cohort`, for a job with `cases` or [sweep]. A job that failed raises its error."""
        status = wait_for(self._folder, timeout)
        if status["status"] == "failed":
            raise RuntimeError(f"The run in {self._folder} failed: {status.get('error')}")
        if is_cohort(self._folder):
            return Cohort.open(self._folder)
        if "objective" not in status:
            raise CancelledError("The run was cancelled before it had a plan.")
        return Result.open(self._folder)

    def logs(self) -> str:
        """The run's log, and then each batch job's."""
        if self.folder is None:
            raise InputError("A job with no `output` keeps no log.")
        return read_logs(self.folder)


class ThreadHandle(Handle):
    """A run whose driver is a thread here. It is queued until it can enter `turn`."""

    def __init__(
        self,
        work: Callable[[threading.Event], Result | Cohort],
        folder: Path | None,
        turn: AbstractContextManager[Any] | None = None,
    ) -> None:
        self.folder = folder
        self._stop = threading.Event()
        self._future: Future[Result | Cohort] = Future()
        arguments = (work, turn or nullcontext())
        threading.Thread(target=self._run, args=arguments, name="bixel-driver", daemon=True).start()

    def _run(self, work: Callable[[threading.Event], Result | Cohort], turn: AbstractContextManager[Any]) -> None:
        with turn:
            if self._future.set_running_or_notify_cancel():
                try:
                    self._future.set_result(work(self._stop))
                except BaseException as error:
                    self._future.set_exception(error)

    def status(self) -> str:
        if not self._future.done():
            return "running" if self._future.running() else "queued"
        if self._future.cancelled() or isinstance(self._future.exception(), CancelledError):
            return "cancelled"
        return "failed" if self._future.exception() else str(self._future.result().summary["status"])

    def stop(self) -> None:
        self._stop.set()
        self._future.cancel()

    def wait(self) -> None:
        if not self._future.cancelled():
            self._future.exception()

    def cancel(self) -> None:
        self.stop()
        self.wait()

    def result(self, timeout: float | None = None) -> Result | Cohort:
        return self._future.result(timeout)
