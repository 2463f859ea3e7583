"""The job's [cluster] table."""

import re
from typing import Annotated, Any, Literal, Self

from dask.utils import parse_bytes
from pydantic import AfterValidator, Field, ValidationError, field_validator, model_validator

from bixel.datasets.errors import InputError, suggest
from bixel.datasets.tables.toml_tables import Count, Positive, Several, Table, Word, input_error
from bixel.schedulers.settings import ClusterSettings

KINDS = ("local", "slurm", "pbs")
MOST_LOCAL_WORKERS = 512
LEAST_MEMORY = 300e6  # Python with Dask and Numba takes about this much


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("must be one line of text: it goes into a batch script")
    return text.strip()


def _memory(text: str) -> str:
    try:
        size = parse_bytes(text)
    except (ValueError, OverflowError):
        size = 0
    if size < LEAST_MEMORY:
        raise ValueError(f"must be a size of 300MB or more, such as '8GB', not {text!r}")
    return text


def _walltime(text: str) -> str:
    # SLURM reads 10:00 as ten minutes and people read it as ten hours, so all three parts are needed.
    if not re.fullmatch(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", text) or not text.strip("0:-"):
        raise ValueError(
            f"must be hours:minutes:seconds, such as '02:00:00', or days-hours:minutes:seconds, not {text!r}"
        )
    return text


Line = Annotated[str, AfterValidator(_one_line)]
Memory = Annotated[Line, AfterValidator(_memory)]
Walltime = Annotated[Line, AfterValidator(_walltime)]


class ClusterTable(Table):
    kind: Line = "local"
    workers: Annotated[Count, Field(le=10_000)] = 1
    min_workers: Count | None = None
    cores: Annotated[Count, Field(le=4096)] | None = None
    memory: Memory | None = None
    processes: bool = False
    walltime: Walltime | None = None
    queue: Line | None = None
    account: Line | None = None
    interface: Line | None = None
    worker_interface: Line | None = None
    prologue: Several[Line] = []
    directives: Several[Line] = []
    pbs_syntax: Word[Literal["pro", "torque"]] = "pro"
    allocation: bool = False
    driver_walltime: Walltime | None = None
    driver_memory: Memory | None = None
    dashboard: bool | None = None
    dashboard_port: Annotated[int, Field(ge=0, le=65535)] | None = None
    connect_timeout: Positive = 300.0

    @field_validator("walltime", "driver_walltime", "account", mode="before")
    @classmethod
    def _unquoted(cls, value: Any) -> Any:
        """TOML reads walltime = 02:00:00 as a time of day, and an account of digits as a number."""
        return value if isinstance(value, bool | list | dict) else str(value)

    @field_validator("kind")
    @classmethod
    def _kind_or_address(cls, kind: str) -> str:
        if kind.casefold() in KINDS:
            return kind.casefold()
        if not re.fullmatch(r"(\w+://)?\S+:\d+", kind):
            raise ValueError(
                f"{kind!r} is neither a kind of cluster nor a scheduler's host:port. {suggest(kind, KINDS)}"
            )
        return kind

    @model_validator(mode="after")
    def _counts_fit(self) -> Self:
        if (self.min_workers or 0) > self.workers:
            raise ValueError(f"has min_workers = {self.min_workers}, which is above workers = {self.workers}")
        return self

    def changed(self, **keys: Any) -> "ClusterTable":
        """The table with other values. None changes nothing."""
        given = self.model_dump(exclude_unset=True) | {key: value for key, value in keys.items() if value is not None}
        try:
            return ClusterTable.model_validate(given)
        except ValidationError as error:
            raise input_error(error, "The cluster") from None

    def settings(self) -> ClusterSettings:
        if self.kind == "local" and self.workers > MOST_LOCAL_WORKERS:  # only now, as --cluster may change the kind
            raise InputError(f"{self.workers:,} workers are over the limit of {MOST_LOCAL_WORKERS} on one machine.")
        values = self.model_dump(exclude_none=True)
        values.update(prologue=tuple(self.prologue), directives=tuple(self.directives))
        return ClusterSettings(**values)
