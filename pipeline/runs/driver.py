"""Drives one job from its file to its run folder."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from distributed import KilledWorker

from bixel.datasets.errors import InputError, shortage_reported
from bixel.pipeline.files import BATCH, LOG, log_failure, read_summary, write_summary
from bixel.pipeline.job.file import Job
from bixel.pipeline.planning.apertures import shaped
from bixel.pipeline.planning.assessment import Assessment, assessed
from bixel.pipeline.planning.normalising import normalised
from bixel.pipeline.result import Result
from bixel.pipeline.runs import folder as run_folder
from bixel.pipeline.runs.cache import case_in_use
from bixel.pipeline.runs.dashboard import LivePage
from bixel.pipeline.runs.heartbeat import Heartbeat, locked, still_beating
from bixel.pipeline.runs.outcome import assess_stopped, evaluate
from bixel.pipeline.runs.requeue import HandedOver, hand_over, watching_walltime
from bixel.pipeline.runs.status import ACTIVE
from bixel.pipeline.scenarios.courses import simulated_courses
from bixel.pipeline.study.checking import check_job
from bixel.pipeline.study.study import Study
from bixel.pipeline.work.checkpoint import load_checkpoint
from bixel.pipeline.work.plan import Plan
from bixel.pipeline.work.progress import Lines, Progress
from bixel.pipeline.work.run import Run
from bixel.schedulers.cluster import Cluster
from bixel.workers.pool import Pool, Stopped
from bixel.workers.threads import one_blas_thread

Value = TypeVar("Value")
# Given a folder for batch logs and keys, and something to tell each batch job's id to.
Connect = Callable[[Path | None, Callable[[str], None]], AbstractContextManager[Cluster]]


@shortage_reported()
def drive(
    job: Job,
    connect: Connect,
    progress: Progress,
    stop: threading.Event,
    mode: run_folder.Mode,
    study: Study | None = None,
) -> Result:
    """A job's way. Nothing is queued or written before it has been checked, unless it comes with its `study`.

    Once `stop` is set, the result is the best plan so far; with none yet, CancelledError is raised. A submitted
    driver that is stopped by its batch system, and not by its user, raises HandedOver instead.
    """
    began, folder = time.perf_counter(), Path(job.output) if job.output else None
    run_folder.check_free(folder, mode)
    with ExitStack() as stack:
        if folder and mode == "queued":
            take_over(stack, folder, stop)
        stack.enter_context(one_blas_thread())
        study = study or check_job(job, stack.enter_context(case_in_use(job, folder)))
        heartbeat = _claimed(stack, folder, study, mode, progress, stop) if folder else None
        if folder and not heartbeat:
            progress.note(f"{folder} is finished already.")
            return Result.open(folder)
        stages = {"case": time.perf_counter() - began}
        with connected(connect, progress, heartbeat) as cluster, LivePage(cluster, study, progress) as page:
            with working(study, cluster, progress, stop, heartbeat, stages) as run:
                work = carried_out(run)
            cluster.release()  # so a summary never says "done" while workers are in the queue
            if folder and mode == "queued":
                hand_over(folder, stop, run.reached(), progress)
            result = concluded(run, work, began)
            page.conclude(result.summary["verdict"])
            return result


def take_over(stack: ExitStack, folder: Path, stop: threading.Event) -> None:
    """A submitted driver's first step. One that finds another at work leaves, with no mark on the run."""
    stack.enter_context(locked(folder, patience=60))
    if still_beating(folder):  # on a file system with no locks
        raise InputError(f"Another driver is at work in {folder}.")
    stack.enter_context(failure_recorded(folder))
    stack.enter_context(watching_walltime(stop))


@contextmanager
def connected(connect: Connect, progress: Progress, heartbeat: Heartbeat | None) -> Iterator[Cluster]:
    """The run's cluster, whose dashboard and waiting the log and `status` tell of."""
    logs, on_job = (heartbeat.folder / BATCH, heartbeat.add_worker_job) if heartbeat else (None, lambda _: None)
    with connect(logs, on_job) as cluster:
        if cluster.dashboard:
            tunnel = f"\nFrom another machine, first: {cluster.tunnel}" * bool(cluster.tunnel)
            progress.note(f"Dashboard: {cluster.dashboard}{tunnel}")
            if heartbeat:
                heartbeat.record(dashboard=cluster.dashboard, tunnel=cluster.tunnel)
        yield replace(cluster, check=_watching(cluster, progress, heartbeat))


class Work(NamedTuple):
    """What a run's workers have done. What a stop came before is None."""

    plan: Plan | None
    delivered: Assessment | None
    courses: dict[str, Any] | None


def carried_out(run: Run) -> Work:
    if plan := _unless_stopped(run, _plan) or run.best:
        run.offer(plan, None)
    delivered = _unless_stopped(run, assessed, plan) if plan else None
    delivered = _unless_stopped(run, normalised, delivered) if delivered else None
    return Work(plan, delivered, _unless_stopped(run, simulated_courses, delivered) if delivered else None)


def concluded(run: Run, work: Work, began: float) -> Result:
    """The result, told and stored. It needs no workers."""
    if work.plan is None:
        raise CancelledError("The run was cancelled before it had a plan.")
    result = evaluate(work.delivered or assess_stopped(run.study, work.plan), work.courses, run.progress)
    result.summary.update(seconds=time.perf_counter() - began, stages=run.stages)
    run.progress.note(result.summary["stopped"] + f" Objective {result.objective:.6g}." * bool(result.summary["terms"]))
    run.progress.note(result.summary["verdict"]["text"])
    if run.folder:
        run_folder.store(result, run.folder)
    return result


def _claimed(
    stack: ExitStack, folder: Path, study: Study, mode: run_folder.Mode, progress: Progress, stop: threading.Event
) -> Heartbeat | None:
    """Hold the folder, and log to it, for as long as the stack lasts. None if its run is finished."""
    if mode != "queued":
        stack.enter_context(locked(folder))
    if run_folder.claim(folder, study, mode, "running") == "finished":
        return None
    return attend(stack, folder, study.job.cluster.kind, mode, progress, stop)


def attend(
    stack: ExitStack, folder: Path, kind: str, mode: run_folder.Mode, progress: Progress, stop: threading.Event
) -> Heartbeat:
    """Beat and log in a folder that is locked and claimed, for as long as the stack lasts. `kind` is the cluster's.

    A queued driver has entered `failure_recorded` already, before it reads its job's case.
    """
    heartbeat = stack.enter_context(Heartbeat(folder, stop, kind))
    if mode != "queued":
        stack.enter_context(failure_recorded(folder))
    stack.enter_context(shortage_reported(folder))
    log = (folder / LOG).open("a", encoding="utf-8", errors="replace")
    stack.callback(_close_quietly, log.close)
    for listener in (Lines(log), heartbeat):
        progress.listeners.append(listener)
        stack.callback(progress.listeners.remove, listener)  # a late signal must not be told to a closed log
    return heartbeat


@contextmanager
def working(
    study: Study,
    cluster: Cluster,
    progress: Progress,
    stop: threading.Event,
    heartbeat: Heartbeat | None,
    stages: dict[str, float],
) -> Iterator[Run]:
    """A run on its workers. However it ends, its best plan is checkpointed."""
    folder = heartbeat.folder if heartbeat else None
    for note in study.warnings:
        progress.warn(note)
    for note in filter(None, (*study.choices, study.size)):
        progress.note(note)
    pool = Pool(cluster.client, stop, cluster.check)
    run = Run(study, pool, progress, cluster.workers, folder, watched=bool(cluster.dashboard), stages=stages)
    if folder and (resumed := load_checkpoint(folder, run.beam_set([]))):
        run.resume(resumed)
        step, _, objective = resumed.history[-1]
        where = f"batch {step}" if study.job.monte_carlo else f"iteration {step}, objective {objective:.6g}"
        progress.note(f"Resuming at {where}.")
    progress.run = run
    try:
        with run.closing:
            yield run
    finally:
        with suppress(InputError):
            run.save()


def _watching(cluster: Cluster, progress: Progress, heartbeat: Heartbeat | None) -> Callable[[], None]:
    if heartbeat and cluster.folder:
        heartbeat.record(cluster_folder=str(cluster.folder))
    told = ""

    def check() -> None:
        nonlocal told
        if (reason := cluster.waiting()) != told:
            told = reason
            if reason:
                progress.note(f"The workers wait in the queue: {reason}")
            if heartbeat:
                heartbeat.record(waiting=f"for workers: {reason}" if reason else None)
        cluster.check()

    return check


def _plan(run: Run) -> Plan:
    # A solver paces its checkpoints by its own speed, and its time limit is for solving: neither may count the queue.
    run.pool.workers()
    return shaped(run, run.study.method.plan(run))


def _unless_stopped(run: Run, step: Callable[..., Value], *arguments: object) -> Value | None:
    try:
        return step(run, *arguments)
    except OverflowError as error:
        raise InputError(str(error)) from None
    except Exception as error:
        # Ctrl-C reaches local worker processes too, so once a run is stopping, any error only means that it has.
        if isinstance(error, Stopped) or run.pool.stop.is_set():
            return None
        if isinstance(error, KilledWorker):
            raise InputError(
                f"Each worker that took the task {str(error.task).rpartition('-')[0]!r} died, most likely for lack "
                "of memory or walltime. Raise them under [cluster], and resume the run."
            ) from None
        raise


def _close_quietly(close: Callable[[], None]) -> None:
    with suppress(OSError):
        close()


@contextmanager
def failure_recorded(folder: Path) -> Iterator[None]:
    """Write what ends a run into its log and its summary."""
    try:
        yield
    except HandedOver:
        raise
    except BaseException as error:
        with suppress(OSError):
            log_failure(folder, error)
        with suppress(OSError, InputError):  # the disk may be what failed
            summary = read_summary(folder)
            if summary["status"] in ACTIVE:
                status = "cancelled" if isinstance(error, CancelledError) else "failed"
                write_summary(folder, summary | {"status": status, "error": str(error) or repr(error)})
        raise
