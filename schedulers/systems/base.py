"""What Bixel needs to know of a batch system."""

import math
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from bixel.schedulers.settings import ClusterSettings

Ask = Callable[[Sequence[str]], str]  # runs a command on the job's cluster, and gives its output; none if it fails
Fate = Literal["requeued", "expired", "cancelled"]


class BatchSystem(ABC):
    submit: str  # its commands
    cancel: str
    interactive: str
    job_class: str  # in dask-jobqueue
    waiting: set[str]  # state codes; any that is not here or in `ended` means that the job holds its nodes
    ended: set[str]
    final: str  # a pattern for the reasons to wait that no waiting will remove
    naming: str  # a pattern for the directive that names a job
    answered: tuple[int, ...] = (0,)  # the exit statuses after which a job that is not listed is gone
    bare_walltime_s = 1  # what a walltime of one number counts in
    shell_options: tuple[str, ...] = ()  # of the shell that `on_node` starts on another node
    trial: tuple[str, ...] = ()  # a command that checks a script without queueing it

    @abstractmethod
    def question(self, ids: Sequence[str]) -> list[str]: ...

    @abstractmethod
    def row(self, words: list[str]) -> tuple[str, str, str]:
        """A job's state code, owner and name, from a line of four words or more in the answer to `question`."""

    @abstractmethod
    def reason(self, job: str, ask: Ask) -> str:
        """Why a job waits."""

    @abstractmethod
    def waiting_jobs(self, script: Path, ask: Ask) -> list[str]:
        """The ids of the jobs that were submitted as that script, and have not begun."""

    def fate(self, job: str, ask: Ask, late: bool) -> Fate:
        """What becomes of this process's own job, which was told to stop. `late` is whether its walltime is near."""
        return "expired" if late else "cancelled"

    def cluster_name(self, ask: Ask) -> str:
        """That of the cluster which commands reach from here, where ids do not tell clusters apart."""
        return ""

    def overriding(self, script: str) -> set[str]:
        """The environment variables that would take the place of what a script asks for."""
        return set()

    @abstractmethod
    def submit_options(self, script: Path) -> list[str]: ...

    @abstractmethod
    def directives(self, log: Path, theirs: Sequence[str]) -> tuple[list[str], list[str]]:
        """Those that every job has, and the beginnings of ours that must give way to the user's."""

    @abstractmethod
    def worker_request(self, asked: ClusterSettings, cores: int, memory: int, configured: Any) -> dict[str, Any]:
        """Arguments of the job class. The jobqueue configuration's raw requests give way to sizes in [cluster]."""

    @abstractmethod
    def driver_request(
        self, asked: ClusterSettings, cores: int, own: int, each: int, walltime_s: int, configured: Any
    ) -> dict[str, Any]:
        """The same for a driver with `own` bytes, and in an allocation room for workers of `cores` and `each` bytes."""

    @abstractmethod
    def starter(self) -> str | None:
        """The program that starts workers inside this process's batch job. None if it is in none."""

    @abstractmethod
    def on_node(self, settings: ClusterSettings, place: int, memory: int) -> list[str]:
        """What to put before a command so that it runs on its share of the allocation."""


def mebibytes(size: float) -> int:
    return math.ceil(size / 2**20)


def system_log(path: Path) -> str:
    """What to call `path` in a job submitted from its folder. SLURM reads % and \\ even in that folder's name."""
    return os.devnull if re.search(r"[%\\]", str(path.absolute())) else path.name
