"""`bixel check`: what would fail, and what a job will need, before anything long is queued."""

import math
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bixel.datasets.errors import InputError, InputWarning

if TYPE_CHECKING:
    from bixel.pipeline.job.file import Job
    from bixel.pipeline.study.estimate import Estimate
    from bixel.schedulers.settings import ClusterSettings


def check(
    job: Annotated[Path | None, typer.Argument(help="The job file.")] = None,
    cluster: Annotated[str | None, typer.Option(help="slurm or pbs: try it with one tiny batch job.")] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="The number of workers.")] = None,
    wait: Annotated[float, typer.Option(min=0, help="Seconds that the tiny job may wait in the queue.")] = 900,
) -> None:
    """Read every case of a job, list what would fail, and estimate time, memory and disk. Or try a cluster."""
    from bixel.client import load_jobqueue, signals_raising
    from bixel.pipeline.job.cluster_table import ClusterTable
    from bixel.pipeline.job.file import Job

    loaded = Job.load(job)._on_cluster(kind=cluster, workers=workers) if job else None
    settings = (loaded.cluster if loaded else ClusterTable().changed(kind=cluster)).settings()
    if not (loaded or settings.batch):
        raise InputError("There is nothing to check. Name a job file, or give --cluster slurm or --cluster pbs.")
    if settings.batch:
        load_jobqueue()
    warnings.simplefilter("ignore", InputWarning)  # a study repeats the case's notes itself
    with signals_raising():
        if cluster and settings.batch and not _site_works(settings, wait):
            raise typer.Exit(2)
        if loaded and not _job_works(loaded):
            raise typer.Exit(2)


def _site_works(settings: "ClusterSettings", wait: float) -> bool:
    from bixel.schedulers.probe import try_site
    from bixel.terminal import print_table

    findings = try_site(settings, wait, lambda text: print(text, file=sys.stderr))
    rows = ((found.topic, "good" if found.good else "FAULT", found.text) for found in findings)
    print_table(("Check", "Result", ""), rows)
    return all(found.good for found in findings)


def _job_works(job: "Job") -> bool:
    from bixel.pipeline.runs.check import checked_runs
    from bixel.pipeline.study.estimate import of_many
    from bixel.terminal import print_table, print_warnings

    runs = sorted(checked_runs(job), key=lambda own: own.member.run)
    print_warnings((own.member.run, own.warnings) for own in runs)
    if failing := [(own.member.run, own.error) for own in runs if own.error]:
        print_table(("Run", "Would fail"), failing)
    print(f"{len(runs) - len(failing)} of {len(runs)} runs can start.")
    if known := [own.estimate for own in runs if own.estimate]:
        _print_estimate(job, of_many(known), len(known))
    return not failing


def _print_estimate(job: "Job", estimate: "Estimate", runs: int) -> None:
    from dask.system import CPU_COUNT

    from bixel.pipeline.job.method import method_named
    from bixel.pipeline.runs.check import with_memory
    from bixel.schedulers.resources import completed

    settings = job.cluster.settings()
    workers = min(settings.workers, runs) if job._is_cohort else settings.workers
    each = completed(settings).cores if settings.batch else settings.cores or max(1, CPU_COUNT // settings.workers)
    cores, about = workers * (each or 1), "at least" if method_named(job.method).search else "about"
    print(f"Time:   {about} {math.ceil(estimate.core_seconds / cores**0.8 / 60):,} min on {cores} cores, once they run")
    print(f"Memory: about {estimate.worker_bytes(1 if job._is_cohort else workers) / 1e9:.1f} GB for a run on a worker")
    print(f"Disk:   about {estimate.disk_bytes / 1e9:.2g} GB, most of it in the cache")
    if settings.batch and (asked := with_memory(job, estimate).cluster.memory) != settings.memory:
        print(f"The job names no memory, so `bixel submit` will ask for about {asked} for each worker.")
