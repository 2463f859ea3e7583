"""The job: what a user asks for, as a TOML file, a dict or an object."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import tomli_w
from pydantic import Field, SerializeAsAny, ValidationInfo, field_validator, model_validator

from bixel.datasets.errors import InputError
from bixel.datasets.linac.machines import is_built_in
from bixel.datasets.linac.mlc import built_in_mlc
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import PHANTOM
from bixel.datasets.tables.toml_tables import MOST_ITEMS, Document, Number, Positive, Several, Table, Word, read_file
from bixel.pipeline.job import sweep as sweeps
from bixel.pipeline.job.arc_table import ArcTable
from bixel.pipeline.job.cluster_table import ClusterTable
from bixel.pipeline.job.dose_tables import Doses, MimicTable, PriorTable, for_case
from bixel.pipeline.job.function import OwnFunction
from bixel.pipeline.job.limit_tables import LimitTable, RepairTable, RobustTable
from bixel.pipeline.job.method import METHOD_NAMES, method_named
from bixel.pipeline.job.monte_carlo_table import MonteCarloTable
from bixel.pipeline.job.pareto_table import ParetoTable
from bixel.pipeline.job.search_table import SearchTable
from bixel.pipeline.job.study_sheet import rows_in
from bixel.pipeline.job.tables import BeamsTable, DeliveryTable, GoalTable, ObjectiveTable, SolverTable, StructureTable

EXAMPLE_PLAN = "example:fields"  # a `plan` that is made up for the case


class Job(Document):
    """A checked job. Its fields are the keys of a job file; `Job.load` reads one."""

    _subject: ClassVar[str] = "The job"
    _as_given: ClassVar[tuple[str, ...]] = ("reference",)

    method: Word[str] = METHOD_NAMES[0]
    case: Annotated[str, Field(min_length=1)] = ""  # empty in a job with `cases`
    cases: Annotated[Several[Annotated[str, Field(min_length=1)]], Field(min_length=1)] | None = None
    cohort: Annotated[str, Field(min_length=1)] | list[dict[str, Any]] | None = None  # a sheet; once loaded, its rows
    plan: Annotated[str, Field(min_length=1)] | None = None  # to recalculate
    output: str | None = None
    grid_mm: Annotated[Several[Positive], Field(min_length=1, max_length=3)] | None = None
    series: int | str | None = None
    structure_set: int | str | None = None
    density_table: str | Several[Several[Number]] | None = None
    prescription: Annotated[dict[str, Positive], Field(min_length=1)] | None = None
    style: Word[Literal["homogeneous", "stereotactic"]] | None = None
    isodose: Annotated[Number, Field(ge=40, le=95)] | None = None  # the prescription, in % of a target's maximum
    goals: str | None = None  # a protocol sheet
    names: dict[str, Annotated[Several[str], Field(min_length=1)]] | None = None  # what a case may call a structure
    may_lack: Several[str] | None = None  # structures whose goals are passed over where a case has none
    reference: Doses | None = None  # to lay beside the plan's
    derive: Word[Literal["all", "goals", "none"]] | None = None  # what is added to the job's own objectives
    start_from: Annotated[str, Field(min_length=1)] | None = None  # a run folder
    mimic: MimicTable | None = None
    prior: Annotated[Several[PriorTable], Field(min_length=1, max_length=20)] | None = None
    structure: Annotated[Several[StructureTable], Field(max_length=1000)] = []
    beams: BeamsTable | None = None
    machines: dict[str, Annotated[str, Field(min_length=1)]] | None = None  # for each energy of a `plan`
    bolus: Several[str] | None = None  # in every beam of a `plan`, in place of those that it names
    arc: Annotated[Several[ArcTable], Field(min_length=1, max_length=100)] | None = None
    objective: Several[ObjectiveTable] = []
    limit: Several[LimitTable] = []
    goal: Several[GoalTable] = []
    solver: SolverTable = SolverTable()
    search: SerializeAsAny[SearchTable] | None = None
    pareto: ParetoTable | None = None
    monte_carlo: MonteCarloTable | None = None
    repair: RepairTable | None = None
    robust: RobustTable | None = None
    delivery: DeliveryTable = DeliveryTable()
    cluster: ClusterTable = ClusterTable()
    sweep: dict[str, list[Any]] | None = None

    if TYPE_CHECKING:  # which would take the fields for the arguments, though these are yet to be converted

        def __init__(self, /, **keys: Any) -> None: ...

    @field_validator("case", "cases", mode="before")
    @classmethod
    def _case_by_path(cls, case: Any) -> Any:
        if isinstance(case, list | tuple | Iterator):
            return list(map(cls._case_by_path, case))
        return str(case.path) if isinstance(case, Case) else os.fspath(case) if isinstance(case, os.PathLike) else case

    @field_validator("sweep", mode="before")
    @classmethod
    def _sweep_by_key(cls, sweep: Any) -> Any:
        return sweeps.read_sweep(sweep) if isinstance(sweep, Mapping) else sweep

    @model_validator(mode="after")
    def _case_or_cases(self) -> Self:
        if len(named := [f"`{key}`" for key in ("case", "cases", "cohort") if getattr(self, key)]) > 1:
            raise ValueError(f"has both {named[0]} and {named[1]}. Keep one")
        if not named:
            raise ValueError("names no patient: case is missing")
        if self._explores and (self.sweep or not self.case):
            raise ValueError("has [pareto], which is of one `case` and takes no [sweep]")
        return self

    @property
    def _explores(self) -> bool:
        """Whether it asks for a Pareto surface, and not for one plan on it."""
        return bool(self.pareto and self.pareto.weights is None)

    @property
    def _is_cohort(self) -> bool:
        """Whether it stands for many runs."""
        return bool(self.cases or self.cohort or self.sweep or self._explores)

    @property
    def _sets_goals(self) -> bool:
        """Whether it says what its goals are, if only that there are none."""
        return bool(self.goals) or "goal" in self.model_fields_set

    @property
    def _doses(self) -> list[str]:
        """The paths of all that it names."""
        tables = [self, self.mimic, *(self.prior or ()), *self.objective, *self.limit]
        return [path for table in tables for paths in _doses_in(table).values() for path in paths]

    @property
    def _functions(self) -> list[OwnFunction]:
        return [table.function for table in self.objective if table.function]

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        if method not in METHOD_NAMES:
            raise ValueError(f"must be one of {', '.join(map(repr, METHOD_NAMES))}, not {method!r}")
        return method

    @field_validator("search", mode="before")
    @classmethod
    def _search_of_method(cls, search: Any, info: ValidationInfo) -> Any:
        method = info.data.get("method", METHOD_NAMES[0])
        if (table := method_named(method).search) is None:
            searching = " or ".join(f'"{name}"' for name in METHOD_NAMES if method_named(name).search)
            raise ValueError(f'is a table that method = "{method}" does not use. Is it {searching}?')
        return table.model_validate(search)

    @classmethod
    def load(cls, job: "JobLike") -> "Job":
        """A job with absolute paths. Those in a file are relative to it; others are relative to the current folder."""
        if isinstance(job, Job):
            return job._anchored(Path.cwd())
        if isinstance(job, Mapping):
            return cls(**{str(key): value for key, value in job.items()})._anchored(Path.cwd())
        path = Path(job).expanduser().absolute()
        loaded = read_file(cls, path)
        return loaded.model_copy(update={"output": loaded.output or f"runs/{path.stem}"})._anchored(path.parent)

    def _anchored(self, folder: Path) -> "Job":
        def absolute(path: str) -> str:
            try:
                return str((folder / Path(path).expanduser()).resolve())
            except (OSError, RuntimeError, ValueError) as error:
                raise InputError(f"The job names {path!r}, which is no usable path: {error}") from None

        if absent := next((own for own in self._functions if not own.packed), None):
            raise InputError(
                f"An objective of the job is the Python function {absent.name!r}, and a job file holds only its name. "
                "Run the job from Python, as a dict with the function itself."
            )
        changes: dict[str, Any] = {}
        if self.case and not self.case.startswith(PHANTOM):
            changes["case"] = absolute(self.case)
        for key in ("goals", "output", "density_table", "plan", "start_from"):
            if isinstance(path := getattr(self, key), str) and path != EXAMPLE_PLAN:
                changes[key] = absolute(path)
        if self.beams and self.beams.machine and not is_built_in(self.beams.machine):
            changes["beams"] = self.beams.model_copy(update={"machine": absolute(self.beams.machine)})
        if self.machines:
            changes["machines"] = {
                key: own if is_built_in(own) else absolute(own) for key, own in self.machines.items()
            }
        if self.delivery.mlc and not built_in_mlc(self.delivery.mlc):
            changes["delivery"] = self.delivery.model_copy(update={"mlc": absolute(self.delivery.mlc)})
        if self.search:
            changes["search"] = self.search.anchored(absolute)
        if self.cases:
            changes["cases"] = sweeps.found_cases(self.cases, folder, changes.get("output"))
        job = self.model_copy(update=changes)._with_doses(absolute)
        if self.cohort:
            job = job.model_copy(update={"cohort": job._checked_rows(folder, absolute)})
        if self.sweep:
            cases = len(job.cohort or job.cases or [job.case])
            job = job.model_copy(update={"sweep": self._checked_sweep(self.sweep, folder, cases)})
        return job

    def _with_doses(self, changed: Callable[[str], str] = str) -> "Job":
        """With the paths of its doses changed, and once there is one case, with its name in them."""

        def table(own: Any) -> Any:
            named = {
                key: [p if self._is_cohort else for_case(p, self.case) for p in paths]
                for key, paths in _doses_in(own).items()
            }
            return own.model_copy(update={key: list(map(changed, paths)) for key, paths in named.items()})

        lists = {
            key: list(map(table, getattr(self, key))) for key in ("prior", "objective", "limit") if getattr(self, key)
        }
        job: Job = table(self.model_copy(update=lists | ({"mimic": table(self.mimic)} if self.mimic else {})))
        return job

    def _checked_rows(self, folder: Path, absolute: Callable[[str], str]) -> list[dict[str, Any]]:
        """Each must be a job. Its values are then as that job has them, with paths from the sheet's folder."""
        assert self.cohort
        rows: Iterable[tuple[str, dict[str, Any]]]
        if isinstance(self.cohort, str):
            rows, folder = rows_in(sheet := Path(absolute(self.cohort))), sheet.parent
        else:
            rows = ((f"Row {number} of `cohort`", row) for number, row in enumerate(self.cohort, 1))
        checked = []
        for place, row in rows:
            try:
                case, values = sweeps.read_row(row | {"case": self._case_by_path(row.get("case"))}, self.sweep or {})
                for source in sweeps.found_cases([case], folder, self.output):
                    keys = self._member(source, values)._anchored(folder)._given()
                    checked.append({"case": source} | {key: sweeps.value_at(keys, key) for key in values})
            except (InputError, ValueError) as error:
                raise InputError(f"{place}: {str(error).removeprefix('[sweep] ').rstrip('.')}.") from None
        if not 0 < len(checked) <= MOST_ITEMS:
            raise InputError(f"`cohort` has {len(checked):,} rows, and must have from 1 to {MOST_ITEMS:,}.")
        return checked

    def _checked_sweep(self, sweep: sweeps.Sweep, folder: Path, cases: int) -> sweeps.Sweep:
        """With its paths made absolute. Each combination must be a job."""
        if (count := cases * sweeps.count_of(sweep)) > sweeps.MOST_RUNS:
            raise InputError(f"[sweep] makes {count:,} runs, and the limit is {sweeps.MOST_RUNS:,}.")
        for values in sweeps.combinations(sweep):
            self._member(PHANTOM, values)
        first = next(sweeps.combinations(sweep))

        def anchored(key: str, value: Any) -> Any:
            if not isinstance(value, str | dict):
                return value
            job = self._member(PHANTOM, first | {key: value})
            (before, place), (after, _) = (sweeps.place_of(j._given(), key) for j in (job, job._anchored(folder)))
            return value if before == after or before[place] == after[place] else after[place]

        return {key: [anchored(key, value) for value in values] for key, values in sweep.items()}

    def _member(self, case: str, values: Mapping[str, Any], output: Path | None = None) -> "Job":
        """One run of a cohort: a case, and a value for each swept key."""
        try:
            keys = sweeps.with_values(self._given({"cases", "cohort", "sweep"}), values)
            job = Job(**keys | {"case": case, "output": output})
            return job if case == PHANTOM else job._with_doses()
        except InputError as error:
            chosen = ", ".join(f'"{key}" = {toml_value(value)}' for key, value in values.items())
            raise InputError(f"[sweep] cannot set {chosen}. {error}") from None

    def _given(self, without: set[str] | None = None) -> dict[str, Any]:
        """Only the keys that were set: some defaults depend on the case."""
        return self.model_dump(exclude_unset=True, exclude_none=True, exclude=without)

    def _on_cluster(self, **keys: Any) -> "Job":
        """The job with other keys under [cluster]. None changes nothing."""
        return self.model_copy(update={"cluster": self.cluster.changed(**keys)})

    def to_toml(self, _without: Iterable[tuple[str, str]] = ()) -> str:
        """The job as a file that means the same. Of an objective's Python function, it has only the name."""
        if self._is_cohort:
            return toml_text(self._given())
        keys: dict[str, Any] = self.model_dump(exclude_none=True)
        keys["objective"] = [term.written() for term in self.objective]
        if not (self.goal or self._sets_goals):
            del keys["goal"]
        for table, key in _without:
            keys.get(table, {}).pop(key, None)
        return toml_text(keys)


def _doses_in(table: Table | None) -> dict[str, list[str]]:
    return {key: paths for key in (table._as_given if table else ()) if (paths := getattr(table, key))}


def toml_text(keys: Mapping[str, Any]) -> str:
    tables = {key: value for key, value in keys.items() if _is_table(value) and (value or key != "goal")}
    parts = ["".join(_line(item) for item in keys.items() if item[0] not in tables)]
    for name, value in tables.items():
        header, rows = (f"[{name}]", [value]) if isinstance(value, dict) else (f"[[{name}]]", value)
        parts += [f"{header}\n{''.join(map(_line, row.items()))}" for row in rows]
    return "\n".join(parts)


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and all(isinstance(row, dict) for row in value))


def toml_value(value: Any) -> str:
    """A value on one line: tomli-w would give each of 396 angles a line of its own."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(_line(item).rstrip() for item in value.items())} }}"
    value = value.name if isinstance(value, OwnFunction) else value
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")


def _line(item: tuple[str, Any]) -> str:
    key, value = item
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + toml_value(value) + "\n"


JobLike = Job | Mapping[str, Any] | str | os.PathLike[str]
