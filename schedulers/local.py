"""Workers inside this process. The kernels release the GIL, so threads are enough, and they start at once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dask
import distributed
from dask.system import CPU_COUNT

from bixel.schedulers.cluster import Cluster
from bixel.schedulers.network import LOOPBACK, tunnel
from bixel.schedulers.settings import ClusterSettings

# A stolen task would have to load its beams a second time. The profiler takes the GIL a hundred times a second.
QUIET = {"distributed.scheduler.work-stealing": False, "distributed.worker.profile.enabled": False}
# The process is the user's, and Dask must not pause us for what else it holds.
_UNMANAGED = {f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause", "terminate")}
_PLAIN = ClusterSettings(dashboard=False)


def http_options(settings: ClusterSettings) -> dict[str, Any]:
    """A scheduler serves HTTP even with no dashboard, and on every interface unless told otherwise."""
    port = settings.dashboard_port if settings.dashboard else None
    return {"dashboard": False, "dashboard_address": f"{LOOPBACK}:{port or 0}"}


def with_dashboard(cluster: Cluster, settings: ClusterSettings) -> Cluster:
    """Give a scheduler in this process its dashboard, with Bixel's page, if there is to be one."""
    if not settings.dashboard:
        return cluster
    from bixel.schedulers.board import install

    if (page := install(cluster.client, own=True)) is None:
        return cluster
    return replace(cluster, dashboard=page.url, tunnel=tunnel(page.port))


@contextmanager
def local_cluster(settings: ClusterSettings = _PLAIN) -> Iterator[Cluster]:
    """By default the workers share the machine's cores. `memory` only bounds the beams that they keep."""
    scheduler = {"protocol": "inproc", "port": 0, **http_options(settings)}
    # A LocalCluster binds a worker's HTTP to loopback only along with a dashboard of its own, which is slow to start.
    worker = {"protocol": "inproc", "dashboard_address": f"{LOOPBACK}:0", "memory_limit": settings.memory or 0}
    worker["nthreads"] = settings.cores or max(1, CPU_COUNT // settings.workers)
    with dask.config.set(QUIET | _UNMANAGED):
        cluster = distributed.SpecCluster(
            {number: {"cls": distributed.Worker, "options": worker} for number in range(settings.workers)},
            {"cls": distributed.Scheduler, "options": scheduler},
            silence_logs=logging.ERROR,
        )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield with_dashboard(Cluster(client, settings.workers), settings)
