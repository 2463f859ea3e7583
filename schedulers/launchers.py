"""The ways to start a worker: as a batch job, on a node of the driver's own job, or as a process here."""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed.system import MEMORY_LIMIT

from bixel.datasets.errors import InputError, shortage_reported
from bixel.schedulers import queue
from bixel.schedulers.resources import completed
from bixel.schedulers.scripts import DEATH_TIMEOUT_S, worker_environment, worker_options, worker_script
from bixel.schedulers.settings import ClusterSettings
from bixel.schedulers.systems import SYSTEMS

LEAVING_S = 20.0  # how long to wait for cancelled jobs to leave the queue


class Launcher(Protocol):
    def start(self, name: str) -> str:
        """Start a worker that logs to `name`.log, and return an id for it."""

    def states(self, ids: Sequence[str]) -> dict[str, queue.State]: ...

    def reason(self, job: str) -> tuple[str, bool]:
        """Why a queued worker waits, and whether it would wait for ever."""

    def stop(self, ids: Sequence[str]) -> None:
        """End these workers, and wait briefly until they are gone."""


def _write_script(settings: ClusterSettings, folder: Path, address: str, name: str) -> Path:
    path = folder / f"{name}.sh"
    with shortage_reported(folder):
        path.write_bytes(os.fsencode(worker_script(settings, folder, address, name)))
    return path


class BatchJobs:
    def __init__(self, settings: ClusterSettings, folder: Path, address: str) -> None:
        self._settings, self._folder, self._address = settings, folder, address

    def start(self, name: str) -> str:
        script = _write_script(self._settings, self._folder, self._address, name)
        return queue.submit_script(self._settings.kind, script)

    def states(self, ids: Sequence[str]) -> dict[str, queue.State]:
        return queue.job_states(self._settings.kind, ids, self._folder)

    def reason(self, job: str) -> tuple[str, bool]:
        return queue.waiting_reason(self._settings.kind, job, self._folder)

    def stop(self, ids: Sequence[str]) -> None:
        give_up, pause = time.monotonic() + LEAVING_S, 0.1
        while ids and time.monotonic() < give_up:
            # Again each time, as a busy controller drops requests.
            queue.cancel_jobs(self._settings.kind, ids, self._folder)
            time.sleep(pause := min(1.5 * pause, 2))
            ids = [job for job, state in self.states(ids).items() if state != "gone"]


class Processes:
    """Child processes. `command` takes a worker's name and the lowest place, from 0, that no living worker has."""

    def __init__(self, command: Callable[[str, int], list[str]], folder: Path, environment: dict[str, str]) -> None:
        self._command, self._folder, self._environment = command, folder, environment
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._places: dict[str, int] = {}

    def start(self, name: str) -> str:
        taken = {self._places[other] for other, child in self._children.items() if child.poll() is None}
        self._places[name] = min(set(range(len(taken) + 1)) - taken)
        with shortage_reported(self._folder), (self._folder / f"{name}.log").open("ab") as log:
            self._children[name] = subprocess.Popen(
                self._command(name, self._places[name]),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | self._environment,
                start_new_session=True,  # Ctrl-C is for the driver, which still needs its workers to save the plan
            )
        return name

    def states(self, ids: Sequence[str]) -> dict[str, queue.State]:
        return {name: "running" if self._children[name].poll() is None else "gone" for name in ids}

    def reason(self, job: str) -> tuple[str, bool]:
        return "", False

    def stop(self, ids: Sequence[str]) -> None:
        children = [self._children[name] for name in ids]
        for number in (signal.SIGTERM, signal.SIGKILL):
            for child in children:
                if child.poll() is None:
                    with suppress(ProcessLookupError):
                        os.killpg(child.pid, number)
                        os.killpg(child.pid, signal.SIGCONT)  # a suspended one hears nothing
            give_up = time.monotonic() + 5
            for child in children:
                with suppress(subprocess.TimeoutExpired):
                    child.wait(max(0, give_up - time.monotonic()))


def local_processes(settings: ClusterSettings, folder: Path, address: str) -> Processes:
    """Started by Dask's command line: multiprocessing would run the user's script again in each worker."""
    cores = settings.cores or max(1, CPU_COUNT // settings.workers)
    memory = parse_bytes(settings.memory) if settings.memory else MEMORY_LIMIT // settings.workers
    command = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--host", "127.0.0.1"]
    command += ["--nthreads", str(cores), "--memory-limit", str(memory), "--death-timeout", str(DEATH_TIMEOUT_S)]
    command += worker_options(folder, None)
    return Processes(lambda name, _: [*command, "--name", name], folder, worker_environment(cores))


def require_allocation(kind: str) -> None:
    if (starter := SYSTEMS[kind].starter()) is None:
        raise InputError(
            "With allocation = true the workers start inside the driver's own batch job, and this is not one. "
            f"Use `bixel submit`, or run inside {SYSTEMS[kind].interactive}."
        )
    if not shutil.which(starter):
        raise InputError(f"There is no {starter} on PATH to start workers with. Add it in the [cluster] prologue.")


def allocation_steps(settings: ClusterSettings, folder: Path, address: str) -> Processes:
    full, bash = completed(settings), shutil.which("bash") or "/bin/bash"

    def command(name: str, place: int) -> list[str]:
        before = SYSTEMS[full.kind].on_node(full, place, parse_bytes(full.memory or 0))
        options = SYSTEMS[full.kind].shell_options if before else ()
        return [*before, bash, *options, str(_write_script(settings, folder, address, name))]

    return Processes(command, folder, {})
