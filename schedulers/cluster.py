"""A connection to Dask workers, whoever started them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import distributed


@dataclass(frozen=True)
class Cluster:
    client: distributed.Client
    workers: int = 1  # how many were asked for; they need not have arrived
    check: Callable[[], None] = lambda: None  # called while a run waits; raises if no work can ever be done
    dashboard: str | None = None  # its address
    tunnel: str | None = None  # the ssh command that reaches it from another machine
    waiting: Callable[[], str] = lambda: ""  # the queue's reason, while no worker has started
    release: Callable[[], None] = lambda: None  # ends the workers ahead of the scheduler, if they are the run's own
    folder: Path | None = None  # of the workers' logs and keys, where that is not a run's own
