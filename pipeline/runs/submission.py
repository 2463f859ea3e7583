"""Handing a whole run, driver and all, to the batch system."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from bixel.datasets.errors import InputError, shortage_reported
from bixel.datasets.store.sources import cache_folder
from bixel.pipeline.files import BATCH, JOB, read_summary, write_json, write_summary, write_whole
from bixel.pipeline.job.file import Job
from bixel.pipeline.runs import folder as run_folder
from bixel.pipeline.runs.cache import case_in_use
from bixel.pipeline.runs.check import of_largest, with_memory
from bixel.pipeline.runs.cohort_folder import claim_cohort
from bixel.pipeline.runs.heartbeat import SUBMISSION, locked
from bixel.pipeline.study.checking import check_job
from bixel.pipeline.study.estimate import estimate_of
from bixel.schedulers import queue, scripts
from bixel.schedulers.resources import names_memory


def _checked(stack: ExitStack, job: Job, mode: run_folder.Mode) -> tuple[Job, Callable[[], str | None], Path]:
    """The job with its memory, what claims the folder, and the folder. A cohort's cases are checked by its workers."""
    if job._functions:
        raise InputError(
            f"A submitted job is read again from its job file, which cannot hold the Python function "
            f"{job._functions[0].name!r}. Use bixel.run or a bixel.Client: their workers can be batch jobs too."
        )
    if not job.cluster.settings().batch:
        raise InputError(
            "Submitting needs a batch system. Add --cluster slurm or --cluster pbs, or set [cluster] kind."
        )
    if job.output is None:
        raise InputError("A submitted job needs a run folder for its result. Give it an `output`.")
    run_folder.check_free(folder := Path(job.output), mode, job._is_cohort)
    if job._is_cohort:
        if not names_memory(job.cluster.settings()) and (estimate := of_largest(job)):
            job = with_memory(job, estimate)
        return job, partial(claim_cohort, folder, job, mode, "queued"), folder
    study = check_job(job, stack.enter_context(case_in_use(job, None)))
    job = with_memory(job, estimate_of(study))
    study = replace(study, job=study.job.model_copy(update={"cluster": job.cluster}))
    return job, partial(run_folder.claim, folder, study, mode, "queued"), folder


def _driver_script(job: Job, folder: Path) -> str:
    command = [sys.executable, "-m", "bixel", "run", str(folder / JOB), "--queued"]
    return scripts.driver_script(job.cluster.settings(), command, folder / BATCH, {"BIXEL_CACHE": str(cache_folder())})


def scripts_of(job: Job, mode: run_folder.Mode) -> str:
    """The scripts that `submit_run` would send, after the same checks."""
    with ExitStack() as stack:
        job, _, folder = _checked(stack, job, mode)
    settings = job.cluster.settings()
    workers = "" if settings.allocation else f"\n# Each worker:\n{scripts.worker_script(settings, folder / BATCH)}"
    return _driver_script(job, folder) + workers


@shortage_reported()
def submit_run(job: Job, mode: run_folder.Mode) -> Path:
    """Check a job, queue its driver, and return its run folder."""
    with ExitStack() as stack:
        job, claim, folder = _checked(stack, job, mode)
        script, settings = _driver_script(job, folder), job.cluster.settings()
        # What the batch system would refuse is found before the folder changes.
        queue.check_script(settings.kind, script)
        stack.enter_context(locked(folder))
        if claim() == "finished":
            return folder
        (folder / BATCH).mkdir(exist_ok=True)
        write_whole(folder / BATCH / "driver.sh", script.encode())
        try:
            job_id = queue.submit_script(settings.kind, folder / BATCH / "driver.sh")
        except InputError as error:
            write_summary(folder, read_summary(folder) | {"status": "failed", "error": str(error)})
            raise
        try:
            write_json(folder / SUBMISSION, {"cluster": settings.kind, "job": job_id})
        except InputError:
            queue.cancel_jobs(settings.kind, [job_id], folder / BATCH)
            raise
    return folder
