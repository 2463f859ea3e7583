"""A scheduler in this process, behind TLS, for workers in other processes."""

import logging
import math
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import distributed

from bixel.datasets.errors import shortage_reported
from bixel.schedulers import launchers, queue
from bixel.schedulers.cluster import Cluster
from bixel.schedulers.fleet import Fleet, Look
from bixel.schedulers.ledger import cluster_folder
from bixel.schedulers.local import QUIET, http_options, with_dashboard
from bixel.schedulers.network import LOOPBACK, scheduler_host
from bixel.schedulers.resources import completed, margin_s, seconds
from bixel.schedulers.scripts import CERTIFICATE, KEY, KEYS
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.silence import drop_lost


@contextmanager
def _temporary_keys(folder: Path) -> Iterator[distributed.Security]:
    """New keys, which workers read from a private folder in `folder` for as long as the block lasts.

    Whoever can connect to a scheduler can run code as its owner.
    """
    security, keys = distributed.Security.temporary(), folder / KEYS
    shutil.rmtree(keys, ignore_errors=True)  # a killed driver leaves its keys
    try:
        with shortage_reported(folder):
            keys.mkdir(mode=0o700, parents=True)
            for name, text in ((CERTIFICATE, security.tls_worker_cert), (KEY, security.tls_worker_key)):
                with os.fdopen(os.open(keys / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                    file.write(text)
        yield security
    finally:
        shutil.rmtree(keys, ignore_errors=True)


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
    host = scheduler_host(completed(settings).interface) if settings.batch else LOOPBACK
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
        options = {"host": host, "port": 0, "protocol": "tls", "security": security, **http_options(settings)}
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
        stack.enter_context(fleet.running())
        made = Cluster(client, settings.workers, fleet.check, waiting=lambda: fleet.waiting, folder=own)
        yield with_dashboard(made, settings)
