"""What to ask the batch system for: [cluster] first, then the user's Dask jobqueue configuration, then defaults."""

import re
from dataclasses import replace
from importlib import import_module
from typing import Any

import dask

from bixel.datasets.errors import InputError
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems import SYSTEMS

CORES, MEMORY, WALLTIME, DRIVER_MEMORY = 2, "4GB", "01:00:00", "4GB"
_JOBQUEUE_WALLTIME = "00:30:00"
_OLDER = {  # names that dask-jobqueue still reads
    "account": "project",
    "job-script-prologue": "env-extra",
    "job-extra-directives": "job-extra",
    "job-directives-skip": "header-skip",
    "worker-extra-args": "extra",
}


def configured(kind: str, key: str) -> Any:
    """A value of the jobqueue configuration."""
    import_module("dask_jobqueue")  # it registers the defaults
    names = filter(None, (key, _OLDER.get(key)))
    return next(filter(None, (dask.config.get(f"jobqueue.{kind}.{name}", None) for name in names)), None)


def names_memory(settings: ClusterSettings) -> bool:
    """Whether the job or the user's configuration says how much a worker is to have."""
    keys, directives = ("memory", "job-mem", "resource-spec"), " ".join(completed(settings).directives)
    return bool(
        settings.memory or any(configured(settings.kind, key) for key in keys) or re.search(r"\bmem\b", directives)
    )


def _configured_walltime(kind: str) -> str | None:
    value = configured(kind, "walltime")
    if value == _JOBQUEUE_WALLTIME:  # the library's default, unless the user's files say so too
        value = dask.config.get(f"jobqueue.{kind}.walltime", None, config=dask.config.collect())
    return str(value) if value else None


def completed(settings: ClusterSettings) -> ClusterSettings:
    """The settings of a batch cluster, with what they leave open filled in."""
    kind = settings.kind
    walltime = settings.walltime or _configured_walltime(kind) or WALLTIME
    interface = configured(kind, "interface")
    scheduler_interface = (configured(kind, "scheduler-options") or {}).get("interface")
    return replace(
        settings,
        cores=settings.cores or int(configured(kind, "cores") or CORES),
        memory=settings.memory or str(configured(kind, "memory") or MEMORY),
        walltime=walltime,
        queue=settings.queue or configured(kind, "queue"),
        account=settings.account or configured(kind, "account"),
        interface=settings.interface or scheduler_interface or interface,
        worker_interface=settings.worker_interface or settings.interface or interface,
        prologue=settings.prologue or tuple(configured(kind, "job-script-prologue") or ()),
        directives=settings.directives or tuple(configured(kind, "job-extra-directives") or ()),
        driver_walltime=settings.driver_walltime or walltime,
        driver_memory=settings.driver_memory or DRIVER_MEMORY,
    )


def seconds(kind: str, walltime: str | None) -> int:
    """A walltime in any form that the batch system reads. A bare number is minutes to SLURM, and seconds to PBS."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime or "")
    if not match:
        raise InputError(f"The walltime {walltime!r} is not a time. Set one such as '02:00:00' under [cluster].")
    parts = [int(part) for part in match[2].split(":")]
    if match[1]:
        parts += [0] * (3 - len(parts))
    elif len(parts) == 1:
        parts[0] *= SYSTEMS[kind].bare_walltime_s
    return 86400 * int(match[1] or 0) + sum(part * 60**place for place, part in enumerate(reversed(parts)))


def margin_s(walltime_s: float) -> float:
    """How long before its walltime a worker leaves. Its successor is queued as long again before that."""
    return min(300.0, walltime_s / 5)
