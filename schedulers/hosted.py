"""A scheduler in this process, behind TLS, for workers in other processes."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import distributed

from bixel.schedulers import launchers, queue
from bixel.schedulers.cluster import Cluster
from bixel.schedulers.fleet import Fleet, Look
from bixel.schedulers.keys import temporary_keys as _temporary_keys
from bixel.schedulers.ledger import cluster_folder
from bixel.schedulers.local import QUIET, http_options, with_dashboard
from bixel.schedulers.network import LOOPBACK, scheduler_host
from bixel.schedulers.resources import completed, configured, margin_s, seconds
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.silence import drop_lost


def _looker(cluster: distributed.SpecCluster) -> Look:
    scheduler: Any = cluster.scheduler
    transitions = 0

    async def look() -> tuple[set[str], bool]:
        nonlocal transitions
        before, transitions = transitions, scheduler.transition_counter
        workers = scheduler.workers.values()
        busy = transitions != before or any(worker.processing for worker in workers)
        return {worker.name for worker in workers}, busy

    return lambda: cluster.sync(look)


@contextmanager
def hosted_cluster(settings: ClusterSettings, folder: Path | None, on_job: Callable[[str], None]) -> Iterator[Cluster]:
    queued = settings.batch and not settings.allocation
    if queued:
        queue.require(settings.kind)
    elif settings.batch:
        launchers.require_allocation(settings.kind)
    place: dict[str, Any] = {"host": LOOPBACK, "port": 0}
    if settings.batch:
        theirs = configured(settings.kind, "scheduler-options") or {}
        place["host"] = (not settings.interface and theirs.get("host")) or scheduler_host(completed(settings).interface)
        place["port"] = theirs.get("port", 0)
    with ExitStack() as stack:
        own, told = None, [on_job] * queued
        if folder is None:
            own, note = stack.enter_context(cluster_folder(settings.kind))
            folder, told = own, [note, on_job] * queued

        def on_start(job: str) -> None:
            for tell in told:
                tell(job)

        folder = folder.absolute()
        security = stack.enter_context(_temporary_keys(folder))
        options = {**place, "protocol": "tls", "security": security, **http_options(settings)}
        with dask.config.set(QUIET):
            cluster = distributed.SpecCluster(
                scheduler={"cls": distributed.Scheduler, "options": options},
                security=security,
                silence_logs=logging.ERROR,
            )
        stack.enter_context(cluster)
        client = stack.enter_context(distributed.Client(cluster, security=security, set_as_default=False))
        launcher: launchers.Launcher
        if queued:
            launcher = launchers.BatchJobs(settings, folder, cluster.scheduler_address)
            walltime_s = seconds(settings.kind, completed(settings).walltime)
            serves_s = walltime_s - 2 * margin_s(walltime_s)
        else:
            make = launchers.allocation_steps if settings.batch else launchers.local_processes
            launcher, serves_s = make(settings, folder, cluster.scheduler_address), math.inf
        fleet = Fleet(
            settings,
            launcher,
            _looker(cluster),
            folder,
            on_start,
            serves_s,
            lambda: cluster.sync(drop_lost, cluster.scheduler),
        )
        (workers := stack.enter_context(ExitStack())).enter_context(fleet.running())
        made = Cluster(client, settings.workers, fleet.check, waiting=lambda: fleet.waiting, folder=own)
        yield with_dashboard(replace(made, release=workers.close), settings)
