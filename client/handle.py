"""A submitted job: driven by a thread of this process, or by a batch job."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError
from bixel.datasets.store.case import PathLike
from bixel.pipeline.cohort import Cohort, is_cohort
from bixel.pipeline.files import read_summary
from bixel.pipeline.result import Result
from bixel.pipeline.runs.heartbeat import DRIVER, read_record
from bixel.pipeline.runs.status import ACTIVE, cancel_run, read_logs, run_status, wait_for
from bixel.pipeline.work.progress import Progress

_NO_STEP = dict.fromkeys(("stage", "done", "total", "objective"))


class Handle:
    """A run or a cohort, by its `folder`. It may have been started by another process, on another node."""

    folder: Path | None

    def __init__(self, folder: PathLike) -> None:
        self.folder = self._folder = Path(folder).expanduser().resolve()

    def __repr__(self) -> str:
        return f"Handle({str(self.folder)!r})" if self.folder else "<Handle of a job with no output>"

    def status(self) -> str:
        """One of "queued", "running", "done", "failed" and "cancelled"."""
        return str(run_status(self._folder)["status"])

    def progress(self) -> dict[str, Any]:
        """How far the job has come: its `status`, `stage`, `done`, `total` and `objective`. What is not known is None.

        A stage, such as "Dose", "Solve", "Search" or a cohort's "Runs", has done so many steps of its total. The
        objective is the solver's latest. Read from a folder, all this is up to two seconds old.
        """
        status = self.status()
        return {"status": status} | _NO_STEP | ({} if status == "queued" else self._step())

    def _step(self) -> dict[str, Any]:
        return dict(read_record(self._folder / DRIVER).get("step", {}))

    def best(self) -> Result | Cohort | None:
        """The best plan so far, or None if there is none yet. The job goes on. At its end this is its result.

        The plan's dose is calculated in this process, from the case store. Until the job ends its fluence is not
        sequenced, and its verdict is never met. Of a cohort, this gives the runs that have ended.
        """
        from bixel.pipeline.runs.so_far import checkpointed

        status = self.status()
        if is_cohort(self._folder):
            return Cohort.open(self._folder)
        unfinished = status in (*ACTIVE, "failed") or "objective" not in read_summary(self._folder)
        if unfinished and (plan := checkpointed(self._folder, status)):
            return plan
        if "objective" not in (summary := read_summary(self._folder)):
            return None
        return Result.open(self._folder) if summary["status"] != "failed" else None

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
        progress: Progress,
        turn: AbstractContextManager[Any] | None = None,
    ) -> None:
        self.folder, self._progress = folder, progress
        self._stop = threading.Event()
        self._future: Future[Result | Cohort] = Future()
        arguments = (work, turn or nullcontext())
        threading.Thread(target=self._run, args=arguments, name="bixel-driver", daemon=True).start()

    def _run(self, work: Callable[[threading.Event], Result | Cohort], turn: AbstractContextManager[Any]) -> None:
        with turn:
            if self._future.set_running_or_notify_cancel():
                try:
                    self._future.set_result(work(self._stop))
                    self._progress.run = None
                except BaseException as error:
                    self._future.set_exception(error)

    def status(self) -> str:
        if not self._future.done():
            return "running" if self._future.running() else "queued"
        if self._future.cancelled() or isinstance(self._future.exception(), CancelledError):
            return "cancelled"
        return "failed" if self._future.exception() else str(self._future.result().summary["status"])

    def _step(self) -> dict[str, Any]:
        return self._progress.latest

    def best(self) -> Result | Cohort | None:
        from bixel.pipeline.runs.so_far import result_so_far

        run = self._progress.run
        if self._future.done() and not self._future.cancelled() and not self._future.exception():
            return self._future.result()
        if run:
            return result_so_far(run.study, plan, self.status()) if (plan := run.best) else None
        # Until a cohort has told of a step, its folder may hold an earlier one.
        return Cohort.open(self.folder) if self.folder and self._progress.latest else None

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
