"""Checking a job's runs before any is queued, and what they will need."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dask.system import CPU_COUNT

from bixel.datasets.errors import InputError, InputWarning, shortage_reported
from bixel.datasets.importers.dicom.files import files_below
from bixel.datasets.store.sources import cache_folder
from bixel.pipeline.job.file import Job
from bixel.pipeline.job.members import Member, members_of
from bixel.pipeline.runs.cache import case_in_use, use_cache
from bixel.pipeline.study.checking import check_job
from bixel.pipeline.study.estimate import Estimate, asked_for, estimate_of, of_many
from bixel.schedulers.connect import open_cluster
from bixel.schedulers.resources import completed, names_memory
from bixel.workers.kept import clear_all
from bixel.workers.pool import Pool

MANY = 8  # cases: with fewer, workers would take longer to start than they save
SAMPLED = 3  # of a cohort's cases, to size its workers by


class Checked(NamedTuple):
    member: Member
    error: str | None = None
    warnings: tuple[str, ...] = ()
    estimate: Estimate | None = None


def _checked(job: Job, member: Member, cache: str) -> Checked:
    use_cache(cache)
    try:
        with shortage_reported(), case_in_use(job, None) as case:
            study = check_job(job, case)
            return Checked(member, None, tuple(study.warnings), estimate_of(study))
    except InputError as error:
        return Checked(member, str(error))
    finally:
        clear_all()


def _arguments(job: Job, member: Member) -> tuple[Job, Member, str]:
    return job._member(member.source, member.keys) if job._is_cohort else job, member, str(cache_folder())


def checked_runs(job: Job) -> Iterator[Checked]:
    """In the order in which they are done."""
    members, table = members_of(job), job.cluster.changed(dashboard=False)
    if len({member.source for member in members}) < MANY:
        yield from (_checked(*_arguments(job, member)) for member in members)
        return
    if table.kind == "local":
        workers = table.workers if "workers" in table.model_fields_set else min(CPU_COUNT, MANY)
        table = table.changed(workers=workers, processes=True)
    with open_cluster(table.changed(allocation=False).settings(), None, lambda _: None) as cluster:
        pool = Pool(cluster.client, threading.Event(), cluster.check)
        futures = [pool.submit("check", _checked, *_arguments(job, member)) for member in members]
        yield from (found for _, found in pool.completed(futures))


def of_largest(job: Job) -> Estimate | None:
    """A cohort's needs, from the first run of each of its largest sources. None if all of those would fail."""

    def size(source: str) -> int:
        with suppress(OSError, InputError):
            files = files_below(path) if (path := Path(source)).is_dir() else [path]
            return sum(file.stat().st_size for file in files)
        return 0

    first = {member.source: member for member in reversed(members_of(job))}
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found = [_checked(*_arguments(job, first[source])) for source in sorted(first, key=size)[-SAMPLED:]]
    known = [own.estimate for own in found if own.estimate]
    return of_many(known) if known else None


def with_memory(job: Job, estimate: Estimate) -> Job:
    """A batch job, with the memory that neither it nor the user's configuration names."""
    settings = job.cluster.settings()
    if names_memory(settings):
        return job
    if job._is_cohort:  # a worker does whole runs, and two at once if it has the cores
        return job._on_cluster(memory=asked_for(min(2, completed(settings).cores or 1) * estimate.worker_bytes()))
    driver = settings.driver_memory or asked_for(estimate.driver_bytes)
    return job._on_cluster(memory=asked_for(estimate.worker_bytes(settings.workers)), driver_memory=driver)
