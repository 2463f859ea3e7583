"""A scheduler that someone else started, and that outlives the run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import dask
import distributed
from distributed.comm.addressing import get_address_host

from bixel.datasets.errors import InputError, persisting
from bixel.schedulers.board import install
from bixel.schedulers.cluster import Cluster
from bixel.schedulers.network import LOOPBACK, tunnel
from bixel.schedulers.settings import ClusterSettings

ANSWER_S = 10.0


@contextmanager
def remote_cluster(settings: ClusterSettings) -> Iterator[Cluster]:
    address = settings.kind
    if "://" not in address and dask.config.get("distributed.comm.tls.ca-file", None):
        address = f"tls://{address}"
    try:
        client = distributed.Client(address, set_as_default=False, timeout=min(ANSWER_S, settings.connect_timeout))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}: {error}\nCheck the address. For a scheduler with TLS, name the "
            "keys under distributed.comm.tls in your Dask configuration."
        ) from None
    with client:
        staffed_at = time.monotonic()

        def check() -> None:
            nonlocal staffed_at
            if client.status in ("closing", "closed"):
                raise InputError(f"The scheduler at {address} went away. Start it again, and resume the run.")
            if client.status == "running" and time.monotonic() - staffed_at > settings.connect_timeout:
                if not persisting(client.nthreads):
                    raise InputError(f"The scheduler at {address} has no workers. Start some, and resume the run.")
                staffed_at = time.monotonic()

        cluster = Cluster(client, max(settings.workers, len(persisting(client.nthreads))), check)
        if settings.dashboard and (page := install(client)):
            host = get_address_host(address)
            ssh = tunnel(page.port, None if host in (LOOPBACK, "localhost") else host)
            cluster = replace(cluster, dashboard=page.url, tunnel=ssh)
        yield cluster


def users_cluster(client: distributed.Client) -> Cluster:
    """A user's own client. Dask's link to its dashboard allows for their proxy, if they have set one."""
    cluster, page = Cluster(client, len(persisting(client.nthreads))), install(client)
    if not (page and client.scheduler):
        return cluster
    if str(client.scheduler.address).startswith(
        "inproc"
    ):  # where Dask names this machine by an address it may not serve
        return replace(cluster, dashboard=page.url)
    base = client.dashboard_link.removesuffix("/status").removesuffix(page.path.removesuffix("/bixel"))
    return replace(cluster, dashboard=base + page.path)
