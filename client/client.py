"""The Python interface: run one job, queue it, or submit many to one set of workers."""

import atexit
import signal
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import distributed

from bixel.bars import progress_shown
from bixel.datasets.errors import InputError
from bixel.handle import Handle, ThreadHandle
from bixel.pipeline.cohort import Cohort
from bixel.pipeline.files import SUMMARY
from bixel.pipeline.job.cluster_table import ClusterTable
from bixel.pipeline.job.file import Job, JobLike
from bixel.pipeline.result import Result
from bixel.pipeline.runs.cohort import drive_cohort
from bixel.pipeline.runs.driver import Connect, drive
from bixel.pipeline.runs.folder import Mode, mode_of
from bixel.pipeline.runs.submission import submit_run
from bixel.pipeline.work.progress import Progress
from bixel.schedulers.cluster import Cluster
from bixel.schedulers.connect import open_cluster
from bixel.schedulers.remote import users_cluster
from bixel.warm_up import compiling_ahead
from bixel.workers.resident import forget_all

if TYPE_CHECKING:
    from bixel.own_solver import Problem


@contextmanager
def _own_cluster(table: ClusterTable, folder: Path | None, on_job: Callable[[str], None]) -> Iterator[Cluster]:
    def release() -> None:
        cluster.release()
        forget_all()  # local workers live in this process

    try:
        with open_cluster(table.settings(), folder, on_job) as cluster:
            yield replace(cluster, release=release)
    finally:
        forget_all()


@contextmanager
def signals_raising() -> Iterator[None]:
    """Let SIGTERM and a closed terminal unwind the program as Ctrl-C does, so that plans are saved and workers end."""

    def leave(number: int, _frame: object) -> None:
        raise SystemExit(128 + number)

    here = threading.current_thread() is threading.main_thread()
    numbers = [n for n in (signal.SIGTERM, signal.SIGHUP) if here and signal.getsignal(n) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def load_jobqueue() -> None:
    """Importing dask-jobqueue takes over Ctrl-C. That fails in a driver's thread, and is undone here."""
    if threading.current_thread() is threading.main_thread():
        theirs = signal.getsignal(signal.SIGINT)
        import_module("dask_jobqueue")
        signal.signal(signal.SIGINT, theirs)


class Client:
    """Workers that stay up between jobs, with their beams in memory.

    `cluster` is "local", "slurm", "pbs", a scheduler's address or a `distributed.Client`. `options` are keys of
    [cluster]. Batch workers are queued with the first job, whose [cluster] table fills in what `options` leave open.
    Leaving a `with` block waits for the submitted jobs; leaving it by an exception cancels them.
    """

    def __init__(self, cluster: str | distributed.Client = "local", **options: Any) -> None:
        self._stack, self._lock = ExitStack(), threading.Lock()
        self._handles: weakref.WeakSet[ThreadHandle] = weakref.WeakSet()  # a running one is held by its thread
        self._closed = False
        self._cluster: Cluster | None = None
        if isinstance(cluster, distributed.Client):
            self._cluster, self._options = users_cluster(cluster), {}
        else:
            self._options = {"kind": cluster, **options}
        settings = ClusterTable().changed(**self._options).settings()
        if settings.batch:
            load_jobqueue()
        else:
            self._connect(ClusterTable(dashboard=False))
        # Two jobs a worker keep it busy while one of them is checked or reported.
        self._turns = threading.Semaphore(2 * max(settings.workers, self._cluster.workers if self._cluster else 1))
        atexit.register(self._abandon)

    def _connect(self, table: ClusterTable) -> Cluster:
        with self._lock:
            if self._cluster is None:
                own = _own_cluster(table.changed(**self._options), None, lambda _: None)
                self._cluster = replace(self._stack.enter_context(own), release=lambda: None)  # they outlast a job
            return self._cluster

    @property
    def dashboard(self) -> str | None:
        """The dashboard's address, once the workers have been asked for."""
        return self._cluster.dashboard if self._cluster else None

    def submit(self, job: JobLike, *, overwrite: bool = False, resume: bool = False) -> Handle:
        """Start a job. What is wrong with it is raised by the handle's `result`."""
        if self._closed:
            raise RuntimeError("This client is closed.")
        mode = mode_of(overwrite=overwrite, resume=resume)
        try:
            loaded = Job.load(job)
        except InputError as error:
            return ThreadHandle(partial(_raise, error), None, Progress())
        handle = _start(loaded, lambda *_: nullcontext(self._connect(loaded.cluster)), Progress(), mode, self._turns)
        self._handles.add(handle)
        return handle

    def map(self, jobs: Iterable[JobLike], *, overwrite: bool = False, resume: bool = False) -> list[Handle]:
        """Start several jobs. A job that fails does not stop the others."""
        return [self.submit(job, overwrite=overwrite, resume=resume) for job in jobs]

    def problem(self, job: JobLike) -> "Problem":
        """As `bixel.problem`, with its beams on this client's workers."""
        from bixel.own_solver import Problem

        return Problem(loaded := Job.load(job), lambda *_: nullcontext(self._connect(loaded.cluster)), lasting=True)

    def close(self) -> None:
        """Wait for the submitted jobs, and end the workers that this client started."""
        self._closed = True
        try:
            for handle in list(self._handles):
                handle.wait()
        finally:
            self._abandon()

    def _abandon(self) -> None:
        self._closed = True
        atexit.unregister(self._abandon)
        with self._stack:
            handles = list(self._handles)
            for handle in handles:
                handle.stop()
            for handle in handles:
                handle.wait()

    def __enter__(self) -> Self:
        self._stack.enter_context(signals_raising())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.close()
        else:
            self._abandon()


def _raise(error: InputError, _stop: threading.Event) -> Result:
    raise error


def _start(
    job: Job, connect: Connect, progress: Progress, mode: Mode, turn: threading.Semaphore | None = None
) -> ThreadHandle:
    folder = Path(job.output) if job.output else None
    driver = drive_cohort if job._is_cohort else drive

    def work(stop: threading.Event) -> Result | Cohort:
        if mode == "resume" and job._functions and folder and (folder / SUMMARY).exists():
            raise InputError(
                f"Cannot resume {folder}: a run folder keeps no Python function, so nothing shows that "
                f"{job._functions[0].name!r} is still the same. Start again with overwrite=True, or give another "
                "output and this folder as `start_from`."
            )
        return driver(job, connect, progress, stop, mode)

    return ThreadHandle(work, folder, progress, turn)


def run_here(job: Job, progress: Progress, mode: Mode) -> tuple[ThreadHandle, BaseException | None]:
    """Drive a job to its end, on workers of its own. Also returns the signal's exception, if one cut it short."""
    if job.cluster.settings().batch:
        load_jobqueue()
    table = job.cluster
    if job._is_cohort and table.kind == "local" and table.workers > 1 and "processes" not in table.model_fields_set:
        table = table.changed(processes=True)  # much of a whole run holds the GIL
    with signals_raising(), compiling_ahead():
        handle = _start(job, partial(_own_cluster, table), progress, mode)
        try:
            handle.wait()
        except (KeyboardInterrupt, SystemExit) as interrupt:
            # A batch system may repeat SIGTERM. A second Ctrl-C does give up.
            theirs = signal.signal(signal.SIGTERM, signal.SIG_IGN)
            try:
                progress.note("Stopping, with the best plan so far.")
                handle.cancel()
            finally:
                signal.signal(signal.SIGTERM, theirs)
            return handle, interrupt
    return handle, None


def run(
    job: JobLike, *, overwrite: bool = False, resume: bool = False, progress: bool | None = None
) -> Result | Cohort:
    """Run a job (a path, a dict or a `Job`) on the cluster that it names, and wait for its result.

    That of a job with `cases` or [sweep] is a `Cohort`. `overwrite` replaces a run in the job's `output`, and `resume`
    goes on from its checkpoint.

    Progress bars show in a notebook and on a terminal. `progress=False` turns them off, and `progress=True` also writes
    plain lines to a standard error that is neither.

    After Ctrl-C the best plan so far is stored and KeyboardInterrupt goes on. A job with no run folder has nowhere to
    store it, so there it is returned, with the status "cancelled".
    """
    loaded = Job.load(job)
    if loaded.cluster.dashboard is None:
        loaded = loaded._on_cluster(dashboard=loaded.cluster.kind != "local")
    mode = mode_of(overwrite=overwrite, resume=resume)
    with progress_shown(progress) as listeners:
        handle, interrupt = run_here(loaded, Progress(listeners), mode)
    if interrupt and (loaded.output or isinstance(interrupt, SystemExit)):
        raise interrupt
    return handle.result()


def problem(job: JobLike) -> "Problem":
    """The job's beams and objectives, for a solver of your own. They are on the workers of its [cluster], if any."""
    from bixel.own_solver import Problem

    table = (loaded := Job.load(job)).cluster.changed(dashboard=loaded.cluster.dashboard or False)
    if table.kind == "local" and table.workers == 1 and loaded.solver.placement != "graph":
        return Problem(loaded, partial(_own_cluster, table), lasting=False)
    client = Client(table.kind, **table.model_dump(exclude_unset=True, exclude={"kind"}))
    try:
        return Problem(loaded, lambda *_: nullcontext(client._connect(table)), lasting=True, close=client.close)
    except BaseException:
        client.close()
        raise


def submit(job: JobLike, cluster: str | None = None, *, overwrite: bool = False, resume: bool = False) -> Handle:
    """Queue a job whose driver is a batch job too, so that it outlives this process. `cluster` is "slurm" or "pbs"."""
    load_jobqueue()
    return Handle(submit_run(Job.load(job)._on_cluster(kind=cluster), mode_of(overwrite=overwrite, resume=resume)))
