"""One run of a cohort, from its case to its report, inside one task: the driver does none of a run's work."""

import math
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, cast

from bixel.datasets.errors import InputError, shortage_reported
from bixel.datasets.store.arrays import digest
from bixel.datasets.store.case import Case
from bixel.pipeline.cohort_table import ROW_KEYS
from bixel.pipeline.files import JOB, SUMMARY, log_failure, read_summary, write_summary, write_whole
from bixel.pipeline.job.file import Job, toml_text
from bixel.pipeline.runs import folder as run_folder
from bixel.pipeline.runs.cache import case_in_use, use_cache
from bixel.pipeline.runs.changes import changes_since
from bixel.pipeline.runs.cohort_folder import folder_of, has_plan, keep_outdated
from bixel.pipeline.runs.driver import attend, carried_out, concluded, working
from bixel.pipeline.runs.fingerprint import case_content
from bixel.pipeline.runs.heartbeat import locked, read_record
from bixel.pipeline.study.checking import check_job
from bixel.pipeline.work.progress import Progress
from bixel.schedulers.cluster import Cluster
from bixel.workers.graph.halting import halter
from bixel.workers.in_place import InPlacePool
from bixel.workers.kept import Kept
from bixel.workers.resident import forget_all
from bixel.workers.threads import one_blas_thread

LOCK_SECONDS = 60.0  # for an earlier attempt, on a worker that is leaving, to let go
_CASES = Kept[Case]()


def run_member(job: Job, cache: str, last: bool) -> dict[str, Any] | None:
    """The run's summary, or None where its worker is leaving. After a case's `last` run its beams are dropped."""
    folder, abandoned = folder_of(job), halter(math.inf)
    use_cache(cache)
    try:
        if not (folder.parent / SUMMARY).exists():
            raise InputError(
                f"A worker on {socket.gethostname()} cannot see {folder.parent}. Keep a cohort's output on a file "
                "system that every node shares."
            )
        with locked(folder, LOCK_SECONDS), one_blas_thread():
            try:
                return _planned(job, folder, abandoned)
            except CancelledError:
                return None if abandoned() else {"status": "cancelled"}
            except Exception as error:
                return None if abandoned() else record_failure(job, error)
    except InputError as error:
        return {"status": "failed", "error": str(error)}
    finally:
        if last:
            forget_all()


@shortage_reported()
def _planned(job: Job, folder: Path, abandoned: Callable[[], bool]) -> dict[str, Any]:
    began, progress, stop = time.perf_counter(), Progress(), threading.Event()
    if job.solver.placement == "graph":  # there is one worker to spread it over
        job = job.model_copy(update={"solver": job.solver.model_copy(update={"placement": "task"})})
    with ExitStack() as stack:
        study = check_job(job, _as_last_seen(stack.enter_context(case_in_use(job, folder)), job))
        begun = has_plan(folder) and (folder / SUMMARY).exists()
        changed = changes_since(folder, study) if begun else []
        mode: run_folder.Mode = "resume" if begun and not changed else "overwrite"
        if run_folder.claim(folder, study, mode, "running") == "finished":
            return read_summary(folder) | {"kept": True}
        keep_outdated(folder)
        stages = {"case": time.perf_counter() - began}
        heartbeat = attend(stack, folder, "local", mode, progress, stop)
        if changed:
            progress.note(f"The run is planned anew, after a change in {', '.join(changed)}.")
        stack.callback((pool := InPlacePool(stop, abandoned)).close)
        with working(study, Cluster(cast(Any, None)), progress, stop, heartbeat, stages) as run:
            run.pool = pool
            work = carried_out(run)
        if abandoned():
            raise CancelledError("The run was interrupted. It goes on when its cohort does.")
        result = concluded(run, work, began)
    return {key: result.summary[key] for key in ROW_KEYS if key in result.summary}


def _as_last_seen(case: Case, job: Job) -> Case:
    """The worker's runs share one object for a case, and with it the points that sample its structures."""
    key = digest(str(case.path), case_content(case), case.renamed, repr(job.structure), *case.derived.values())
    _CASES.put(key, case := _CASES.get(key) or case, 1, 2)
    return case


def record_failure(job: Job, error: Exception) -> dict[str, Any]:
    """A run that never passed its checks has a folder too. One that was done before stays so."""
    folder, expected = folder_of(job), isinstance(error, InputError)
    cause = (str(error) if expected else f"{type(error).__name__}: {error}").encode(errors="replace").decode()
    failure = {"status": "failed", "error": cause}
    with suppress(OSError, InputError):  # the disk may be what failed
        folder.mkdir(exist_ok=True)
        summary = read_record(folder / SUMMARY)
        if summary.get("error") != str(error):
            log_failure(folder, error)
        if not has_plan(folder):
            write_whole(folder / JOB, toml_text(job._given()).encode())
        if summary.get("status") != "done":
            write_summary(folder, {"method": job.method} | summary | failure)
    return failure
