"""Drives one job from its file to its run folder."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path

from distributed import KilledWorker

from bixel.datasets.errors import InputError, shortage_reported
from bixel.pipeline import folder as run_folder
from bixel.pipeline.checkpoint import load_checkpoint
from bixel.pipeline.files import BATCH, LOG, read_summary, write_summary
from bixel.pipeline.full_kernels import warn_of_lost_scatter
from bixel.pipeline.job import Job
from bixel.pipeline.live import LivePage
from bixel.pipeline.outcome import result_of, sequenced
from bixel.pipeline.plan import Plan
from bixel.pipeline.presence import Presence, locked
from bixel.pipeline.progress import Lines, Progress
from bixel.pipeline.result import Result
from bixel.pipeline.run import Run
from bixel.pipeline.study import Study, prepare
from bixel.pipeline.watch import ACTIVE
from bixel.schedulers.cluster import Cluster
from bixel.workers.pool import Pool, Stopped

# Given a folder for batch logs and keys, and something to tell each batch job's id to.
Connect = Callable[[Path | None, Callable[[str], None]], AbstractContextManager[Cluster]]


@shortage_reported()
def drive(job: Job, connect: Connect, progress: Progress, stop: threading.Event, mode: run_folder.Mode) -> Result:
    """Check the job, and only then claim its folder and `connect` to workers.

    Once `stop` is set, the result is the best plan so far; with none yet, CancelledError is raised.
    """
    began = time.perf_counter()
    if job.output is None:
        if mode == "resume":
            raise InputError("A job with no `output` has no run folder to resume from.")
        return _plan(prepare(job), connect, progress, stop, None, began)
    folder = Path(job.output)
    run_folder.check_free(folder, mode)
    with ExitStack() as stack:
        if mode == "queued":
            stack.enter_context(_failure_recorded(folder))
        study = prepare(job)
        stack.enter_context(locked(folder, patience=10 if mode == "queued" else 0.5))
        if run_folder.claim(folder, study, mode, "running") == "finished":
            progress.note(f"{folder} is finished already.")
            return Result.open(folder)
        presence = stack.enter_context(Presence(folder, stop, job.cluster.kind))
        if mode != "queued":
            stack.enter_context(_failure_recorded(folder))
        stack.enter_context(shortage_reported(folder))
        log = (folder / LOG).open("a", encoding="utf-8", errors="replace")
        stack.callback(_close_quietly, log.close)
        progress.listeners += [Lines(log), presence]
        return _plan(study, connect, progress, stop, presence, began)


def _plan(
    study: Study, connect: Connect, progress: Progress, stop: threading.Event, presence: Presence | None, began: float
) -> Result:
    folder = Path(study.job.output) if study.job.output else None
    for note in study.warnings:
        progress.warn(note)
    if study.size:
        progress.note(study.size)
    stages = {"case": time.perf_counter() - began}
    with connect(folder and folder / BATCH, presence.add_worker_job if presence else lambda _: None) as cluster:
        page = LivePage(cluster.client, study) if cluster.dashboard else None
        if page:
            progress.note(f"Dashboard: {cluster.dashboard}\nFrom another machine, first: {cluster.tunnel}")
            progress.listeners.append(page)
            if presence:
                presence.record(dashboard=cluster.dashboard, tunnel=cluster.tunnel)
        pool = Pool(cluster.client, stop, cluster.check)
        run = Run(study, pool, progress, cluster.workers, folder, watched=bool(cluster.dashboard), stages=stages)
        if folder and (resumed := load_checkpoint(folder, run.beam_set([]))):
            run.best = resumed
            progress.note(f"Resuming at iteration {resumed.history[-1][0]}, objective {resumed.history[-1][2]:.6g}.")
        try:
            plan = _best_plan(run)
        finally:
            if page:
                page.end()
    # By now the workers have left the queue, so a summary that says "done" never precedes that.
    result = result_of(run, plan, time.perf_counter() - began)
    progress.note(f"{result.summary['stopped']} Objective {result.objective:.6g}.")
    if folder:
        result.summary["inputs"] = run_folder.inputs_key(study)
        run_folder.write_result(result, folder)
    return result


def _best_plan(run: Run) -> Plan:
    try:
        module = run.study.job.method.replace("-", "_")  # each is imported only when a job uses it
        run.best = getattr(import_module(f"bixel.pipeline.{module}"), f"plan_{module}")(run)
        warn_of_lost_scatter(run, run.best)
        run.best = sequenced(run, run.best)
        if run.study.job.robust:
            from bixel.pipeline.courses import with_courses

            run.best = with_courses(run, run.best)
        return run.best
    except OverflowError as error:
        raise InputError(str(error)) from None
    except Exception as error:
        # Ctrl-C reaches local worker processes too, so once a run is stopping, any error only means that it has.
        if isinstance(error, Stopped) or run.pool.stop.is_set():
            if run.best is None:
                raise CancelledError("The run was cancelled before it had a plan.") from None
            return run.best
        if isinstance(error, KilledWorker):
            raise InputError(
                f"Each worker that took the task {str(error.task).rpartition('-')[0]!r} died, most likely for lack "
                "of memory or walltime. Raise them under [cluster], and resume the run."
            ) from None
        raise
    finally:
        with suppress(InputError):
            run.save()


def _close_quietly(close: Callable[[], None]) -> None:
    with suppress(OSError):
        close()


@contextmanager
def _failure_recorded(folder: Path) -> Iterator[None]:
    """Write what ends a run into its log and its summary."""
    try:
        yield
    except BaseException as error:
        expected = isinstance(error, InputError | CancelledError)
        with suppress(OSError), (folder / LOG).open("a", encoding="utf-8", errors="replace") as log:
            log.write(f"Error: {error}\n" if expected else "".join(traceback.format_exception(error)))
        with suppress(OSError, InputError):  # the disk may be what failed
            summary = read_summary(folder)
            if summary["status"] in ACTIVE:
                status = "cancelled" if isinstance(error, CancelledError) else "failed"
                write_summary(folder, summary | {"status": status, "error": str(error) or repr(error)})
        raise
