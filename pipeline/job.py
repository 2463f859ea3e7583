"""The job: what a user asks for, as a TOML file, a dict or an object."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, get_args

import tomli_w
from pydantic import Field, SerializeAsAny, ValidationError, ValidationInfo, field_validator, model_validator

from bixel.datasets.case import Case
from bixel.datasets.errors import InputError, shortage_reported
from bixel.datasets.machines import is_built_in
from bixel.datasets.sources import PHANTOM
from bixel.datasets.text import read_text
from bixel.pipeline.cluster_table import ClusterTable
from bixel.pipeline.limit_tables import LimitTable, RepairTable, RobustTable
from bixel.pipeline.search_tables import SEARCH_TABLES, ConformalTable, SearchTable
from bixel.pipeline.tables import MOST_ITEMS, Count, NonNegative, Number, Positive, Several, Table, Word, input_error
from bixel.solvers.projected_gradient import Steps

MOST_BYTES = 10_000_000  # of a job file

Place = Annotated[Number, Field(ge=-1e6, le=1e6)]  # mm
Power = Annotated[Number, Field(ge=1)]
Method = Literal["fmo", "add-drop", "angles", "conformal", "robust", "repair"]
METHOD_NAMES: tuple[str, ...] = get_args(Method)


class BeamsTable(Table):
    gantry: Annotated[Several[Number], Field(min_length=1)] | None = None
    couch: Annotated[Several[Number], Field(min_length=1)] = [0.0]
    couch_z: Annotated[Several[Place], Field(min_length=1)] = [0.0]
    combine: bool = False
    machine: str | None = None
    beamlet_mm: Annotated[Number, Field(ge=1, le=100)] | None = None
    cutoff_mm: Annotated[Positive, Field(le=250)] | None = None
    full_kernels: bool | None = None
    margin_mm: Annotated[NonNegative, Field(le=100)] | None = None
    field_mm: Annotated[Several[Annotated[Positive, Field(le=2000)]], Field(min_length=1, max_length=2)] | None = None
    isocentre_mm: Annotated[Several[Place], Field(min_length=3, max_length=3)] | None = None
    targets: Annotated[Several[str], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _lists_pair_up(self) -> Self:
        lists = (self.gantry or [0], self.couch, self.couch_z)
        lengths = set(map(len, lists)) - {1}
        if len(lengths) > 1 and not self.combine:
            raise ValueError(
                f"has lists of {' and '.join(map(str, sorted(lengths)))} values for gantry, couch and couch_z. "
                "Make them equally long, or set combine = true"
            )
        count = math.prod(map(len, lists)) if self.combine else max(lengths, default=1)
        if count > MOST_ITEMS:
            raise ValueError(f"makes {count:,} beams, and the limit is {MOST_ITEMS:,}")
        return self


# For each type of objective: the keys that it needs, and the others that it takes.
_SIDES = {"under", "over", "power", "under_power", "over_power", "exclude"}
_OBJECTIVE_KEYS = {
    "penalty": ({"structure", "dose"}, _SIDES),
    "mean": ({"structure", "dose"}, _SIDES),
    "geud": ({"structure", "dose", "a"}, _SIDES),
    "min-dvh": ({"structure", "dose", "volume", "under"}, {"power", "under_power", "exclude"}),
    "max-dvh": ({"structure", "dose", "volume", "over"}, {"power", "over_power", "exclude"}),
    "smoothness": ({"weight"}, set[str]()),
}


class ObjectiveTable(Table):
    type: Word[Literal["penalty", "mean", "geud", "min-dvh", "max-dvh", "smoothness"]] = "penalty"
    structure: str = ""
    dose: NonNegative = 0.0
    under: NonNegative = 0.0
    over: NonNegative = 0.0
    power: Power = 2.0
    under_power: Power | None = None
    over_power: Power | None = None
    exclude: Several[str] = []
    a: Number = 1.0
    volume: Annotated[Number, Field(ge=0, le=100)] = 0.0
    weight: NonNegative = 0.0

    @model_validator(mode="after")
    def _keys_fit_type(self) -> Self:
        needed, optional = _OBJECTIVE_KEYS[self.type]
        if absent := needed - self.model_fields_set:
            raise ValueError(f"needs the key {min(absent)!r}")
        for key in sorted(self.model_fields_set - needed - optional - {"type"}):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"has the key {key!r}, which type = {self.type!r} does not use")
        if self.a == 0:
            raise ValueError("has a = 0. The gEUD needs an exponent above or below 0")
        return self

    def written(self) -> dict[str, Any]:
        needed, optional = _OBJECTIVE_KEYS[self.type]
        return self.model_dump(include=needed | optional | {"type"}, exclude_none=True)


class StructureTable(Table):
    name: Annotated[str, Field(min_length=1)]
    type: Word[Literal["margin", "ring", "union", "difference"]]
    of: Annotated[Several[str], Field(min_length=1)]
    margin_mm: Annotated[Number, Field(ge=-500, le=500)] | None = None
    gap_mm: NonNegative = 0.0

    @model_validator(mode="after")
    def _keys_fit_type(self) -> Self:
        if (self.margin_mm is None) == (self.type in ("margin", "ring")):
            raise ValueError(f"is a {self.type}, which {'needs' if self.margin_mm is None else 'takes no'} margin_mm")
        if self.gap_mm and self.type != "ring":
            raise ValueError("has gap_mm, which only a ring takes")
        if self.type == "ring" and self.gap_mm >= (self.margin_mm or 0):
            raise ValueError("is a ring from gap_mm out to margin_mm, so margin_mm must be the larger")
        if self.type == "difference" and len(self.of) < 2:
            raise ValueError("is a difference, so `of` needs a structure and then those to take from it")
        return self


class GoalTable(Table):
    structure: str
    require: str


Share = Annotated[Number, Field(gt=0, lt=1)]
LineSearch = Literal["backtracking", "reduced-step", "forward", "golden-section", "dichotomous", "quadratic"]


class StepsTable(Table):
    """The keys of `bixel.solvers.projected_gradient.Steps`."""

    sigma: Share = Steps.sigma
    first: Positive | None = Steps.first
    shrink: Share = Steps.shrink
    reduced: Positive = Steps.reduced
    reduce_after: Count = Steps.reduce_after
    grow: Annotated[Number, Field(gt=1)] = Steps.grow
    distinguish: Positive = Steps.distinguish


class SolverTable(Table):
    name: Word[Literal["lbfgs", "projected-gradient"]] = "lbfgs"
    line_search: Word[LineSearch] | None = None
    steps: StepsTable | None = None
    rounds: Count | None = None
    first_fluence: NonNegative | None = None
    tolerance: NonNegative | None = None
    max_iterations: Count = 20_000
    time_limit: Positive | None = None
    stop_below: Number | None = None
    seed: Annotated[int, Field(ge=0, lt=2**128)] = 0
    placement: Word[Literal["auto", "task", "graph"]] = "auto"

    @model_validator(mode="after")
    def _keys_fit_solver(self) -> Self:
        if self.name != "projected-gradient" and (self.line_search or self.steps):
            raise ValueError('has line_search or steps, which need name = "projected-gradient"')
        return self


class DeliveryTable(Table):
    sequence: bool | None = None
    levels: Annotated[Count, Field(le=10_000)] = 30
    fractions: Annotated[Count, Field(le=1000)] | None = None


class Job(Table):
    """A checked job. Its fields are the keys of a job file; `Job.load` reads one."""

    method: Word[Method] = "fmo"
    case: Annotated[str, Field(min_length=1)]
    output: str | None = None
    grid_mm: Annotated[Several[Positive], Field(min_length=1, max_length=3)] | None = None
    series: int | str | None = None
    structure_set: int | str | None = None
    density_table: str | Several[Several[Number]] | None = None
    prescription: Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    goals: str | None = None  # a protocol sheet
    structure: Annotated[Several[StructureTable], Field(max_length=1000)] = []
    beams: BeamsTable | None = None
    objective: Several[ObjectiveTable] = []
    limit: Several[LimitTable] = []
    goal: Several[GoalTable] = []
    solver: SolverTable = SolverTable()
    search: SerializeAsAny[SearchTable] | None = None
    repair: RepairTable | None = None
    robust: RobustTable | None = None
    delivery: DeliveryTable = DeliveryTable()
    cluster: ClusterTable = ClusterTable()

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise input_error(error, "The job") from None

    @field_validator("case", mode="before")
    @classmethod
    def _case_by_path(cls, case: Any) -> Any:
        return str(case.path) if isinstance(case, Case) else case

    @field_validator("search", mode="before")
    @classmethod
    def _search_of_method(cls, search: Any, info: ValidationInfo) -> Any:
        method = info.data.get("method")
        if method not in SEARCH_TABLES:
            raise ValueError(f'is a table that method = "{method}" does not use. Is it "add-drop"?')
        return SEARCH_TABLES[method].model_validate(search)

    @classmethod
    def load(cls, job: "JobLike") -> "Job":
        """A job with absolute paths. Those in a file are relative to it; others are relative to the current folder."""
        if isinstance(job, Job):
            return job._anchored(Path.cwd())
        if isinstance(job, Mapping):
            return cls(**{str(key): value for key, value in job.items()})._anchored(Path.cwd())
        path = Path(job).expanduser().absolute()
        with shortage_reported():
            if path.is_file() and path.stat().st_size > MOST_BYTES:
                raise InputError(f"{path} is over {MOST_BYTES // 10**6} MB, the limit for a job file. Is it one?")
        text = read_text(path)
        try:
            loaded = cls(**_parsed(text))
        except InputError as error:
            raise InputError(str(error).replace("The job", str(path), 1)) from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}.{_hint(text)}") from None
        return loaded.model_copy(update={"output": loaded.output or f"runs/{path.stem}"})._anchored(path.parent)

    def _anchored(self, folder: Path) -> "Job":
        def absolute(path: str) -> str:
            try:
                return str((folder / Path(path).expanduser()).resolve())
            except (OSError, RuntimeError, ValueError) as error:
                raise InputError(f"The job names {path!r}, which is no usable path: {error}") from None

        changes: dict[str, Any] = {}
        if not self.case.startswith(PHANTOM):
            changes["case"] = absolute(self.case)
        for key in ("goals", "output", "density_table"):
            if isinstance(path := getattr(self, key), str):
                changes[key] = absolute(path)
        if self.beams and self.beams.machine and not is_built_in(self.beams.machine):
            changes["beams"] = self.beams.model_copy(update={"machine": absolute(self.beams.machine)})
        if isinstance(self.search, ConformalTable) and self.search.energies:
            energies = [name if is_built_in(name) else absolute(name) for name in self.search.energies]
            changes["search"] = self.search.model_copy(update={"energies": energies})
        return self.model_copy(update=changes)

    def _on_cluster(self, **keys: Any) -> "Job":
        """The job with other keys under [cluster]. None changes nothing."""
        return self.model_copy(update={"cluster": self.cluster.changed(**keys)})

    def to_toml(self) -> str:
        """The job as a file that means the same."""
        keys = self.model_dump(exclude_none=True) | {"objective": [term.written() for term in self.objective]}
        tables = {key: keys.pop(key) for key, value in list(keys.items()) if _is_table(value)}
        parts = ["".join(map(_line, keys.items()))]
        for name, value in tables.items():
            header, rows = (f"[{name}]", [value]) if isinstance(value, dict) else (f"[[{name}]]", value)
            parts += [f"{header}\n{''.join(map(_line, row.items()))}" for row in rows]
        return "\n".join(parts)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a web page or an email


def _hint(text: str) -> str:
    if name := re.search(r"(?m)(?:^|[{,]) *+([\w.-]++(?:[ +][\w.-]++)++) *=", re.sub("#.*", "", text)):
        return f' Put a name with a space or a sign in quotes: "{name[1]}" = …'
    return " Write a path with backslashes in 'single quotes'." if "\\" in text else ""


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and all(isinstance(row, dict) for row in value))


def toml_value(value: Any) -> str:
    """A value on one line: tomli-w would give each of 396 angles a line of its own."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(_line(item).rstrip() for item in value.items())} }}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def _line(item: tuple[str, Any]) -> str:
    key, value = item
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + toml_value(value) + "\n"


JobLike = Job | Mapping[str, Any] | str | os.PathLike[str]
