"""The tables of a job that every method reads."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, field_validator, model_validator

from bixel.datasets.errors import InputError
from bixel.datasets.linac.machine_name import MachineName, Output
from bixel.datasets.linac.machines import CGY_RANGE, DEEPEST_MM, is_built_in
from bixel.datasets.linac.mlc import IDEAL
from bixel.datasets.tables.toml_tables import MOST_ITEMS, Count, NonNegative, Number, Positive, Several, Table, Word
from bixel.pipeline.job.dose_tables import Doses, by_voxel
from bixel.pipeline.job.function import OwnFunction
from bixel.solvers.fluence.projected_gradient import Steps

COVERAGE = "D95% >= 95%"  # the goal of a target that has none for its coverage
FULL_COVERAGE = "D95% >= 100%"  # and in a stereotactic plan
# What tissue may get at a distance from a target, in % of that target's dose.
FALL_OFF_MM, FALL_OFF_PERCENT = (0.0, 4.0, 10.0, 20.0, 35.0), (103.0, 98.0, 82.0, 65.0, 55.0)
USUAL_ROUNDS, FINE_LEVELS = 6, 120
USUAL_GANTRY = list(range(0, 360, 40))

Place = Annotated[Number, Field(ge=-1e6, le=1e6)]  # mm
Reach = Annotated[NonNegative, Field(le=500)]  # mm
Power = Annotated[Number, Field(ge=1)]


class CalibrationTable(Table):
    """A clinic's, with the keys of `bixel commission`."""

    machine: str | None = None  # left out: every built-in one that has no table of its own
    setup: Word[Literal["ssd", "sad"]]
    depth_mm: Number | Word[Literal["max"]]
    cgy_per_mu: Annotated[Number, Field(ge=CGY_RANGE[0], le=CGY_RANGE[1])] = 1.0

    @field_validator("machine")
    @classmethod
    def _built_in(cls, machine: str) -> str:
        if not is_built_in(machine):
            raise ValueError(f"must be a built-in one, not {machine!r}. A machine file has its own calibration")
        return MachineName.of(machine).beam

    @field_validator("depth_mm", mode="before")
    @classmethod
    def _a_depth(cls, depth: Any) -> Any:
        if str(depth).casefold() != "max" and not (isinstance(depth, int | float) and 1 <= depth <= DEEPEST_MM):
            raise ValueError(f'must be "max", or a depth from 1 to {DEEPEST_MM:g} mm, not {depth!r}')
        return depth


class BeamsTable(Table):
    gantry: Annotated[Several[Number], Field(min_length=1)] | None = None
    couch: Annotated[Several[Number], Field(min_length=1)] = [0.0]
    couch_z: Annotated[Several[Place], Field(min_length=1)] = [0.0]
    collimator: Annotated[Several[Number], Field(min_length=1)] | None = None
    combine: bool = False
    machine: str | None = None
    calibration: Annotated[Several[CalibrationTable], Field(min_length=1)] | None = None
    beamlet_mm: Annotated[Number, Field(ge=1, le=100)] | None = None
    cutoff_mm: Annotated[Positive, Field(le=250)] | None = None
    full_kernels: bool | None = None
    margin_mm: Annotated[NonNegative, Field(le=100)] | None = None
    flash_mm: Annotated[NonNegative, Field(le=50)] | None = None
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

    @model_validator(mode="after")
    def _one_calibration_each(self) -> Self:
        machines = [table.machine for table in self.calibration or ()]
        if len(set(machines)) < len(machines):
            raise ValueError("has two calibrations for one machine. Give each the `machine` that it is for")
        return self


def calibrated(machines: Iterable[str], table: BeamsTable | None) -> list[str]:
    """The names of a job's machines, with the calibration that its [beams] gives the built-in ones."""
    given = {own.machine: own for own in (table.calibration or () if table else ())}
    names, used = [], set[str]()
    for name in machines:
        parts = MachineName.of(name)
        if is_built_in(name) and (own := given.get(parts.beam) or given.get(None)):
            output = Output(own.cgy_per_mu, None if own.depth_mm == "max" else own.depth_mm, own.setup)
            name = str(replace(parts, output=output))
            used.add(parts.beam)
        names.append(name)
    if given and not used:
        raise InputError(
            "[beams] calibration is for no machine that the job uses. It applies to built-in ones, and a machine file "
            "has its own. Correct its `machine`, or leave it out."
        )
    shared = sorted(used - given.keys())
    if len(shared) > 1 and given[None].depth_mm != "max" and given[None].cgy_per_mu != 1:
        raise InputError(
            f"[beams] calibration gives one dose at depth for {' and '.join(shared)}, whose depth doses differ. Give "
            "each a calibration of its own, with `machine`."
        )
    return names


def angles_of(table: BeamsTable) -> list[tuple[float, float, float]]:
    assert table.gantry is not None
    if table.combine:
        return [(g, c, z) for z, c, g in itertools.product(table.couch_z, table.couch, table.gantry)]
    return [
        (g, c, z) for g, c, z in np.transpose(np.broadcast_arrays(table.gantry, table.couch, table.couch_z)).tolist()
    ]


# For each type of objective: the keys that it needs, and the others that it takes.
_SIDES = {"under", "over", "power", "under_power", "over_power", "exclude"}
_OBJECTIVE_KEYS = {
    "penalty": ({"structure", "dose"}, _SIDES | {"dose_from"}),
    "mean": ({"structure", "dose"}, _SIDES),
    "geud": ({"structure", "dose", "a"}, _SIDES),
    "min-dvh": ({"structure", "dose", "volume", "under"}, {"power", "under_power", "exclude"}),
    "max-dvh": ({"structure", "dose", "volume", "over"}, {"power", "over_power", "exclude"}),
    "smoothness": ({"weight"}, set[str]()),
    "fall-off": ({"over"}, {"distances_mm", "percents", "beyond_mm", "within_mm"}),
    "lower-target": ({"structure", "dose", "over"}, {"exclude"}),
    "ceiling": ({"dose", "over"}, set[str]()),
    "function": ({"structure", "function"}, {"dose", "weight", "exclude"}),
}


class ObjectiveTable(Table):
    _as_given: ClassVar[tuple[str, ...]] = ("dose_from",)

    type: Word[
        Literal[
            "penalty",
            "mean",
            "geud",
            "min-dvh",
            "max-dvh",
            "smoothness",
            "fall-off",
            "lower-target",
            "ceiling",
            "function",
        ]
    ] = "penalty"
    name: Annotated[str, Field(min_length=1)] | None = None
    structure: str = ""
    dose: NonNegative = 0.0
    dose_from: Doses | None = None  # a dose for each voxel
    under: NonNegative = 0.0
    over: NonNegative = 0.0
    power: Power = 2.0
    under_power: Power | None = None
    over_power: Power | None = None
    exclude: Several[str] = []
    a: Number = 1.0
    volume: Annotated[Number, Field(ge=0, le=100)] = 0.0
    weight: NonNegative = 0.0
    distances_mm: Annotated[Several[Reach], Field(min_length=1)] = list(FALL_OFF_MM)
    percents: Several[Annotated[NonNegative, Field(le=1000)]] = list(FALL_OFF_PERCENT)
    beyond_mm: Reach = 0.0
    within_mm: Reach | None = None
    function: Annotated[InstanceOf[OwnFunction], BeforeValidator(OwnFunction.of)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _of_function(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("function") is not None:
            return {"type": "function", "weight": 1.0} | {key: v for key, v in given.items() if v is not None}
        return by_voxel(given, "dose")

    @model_validator(mode="after")
    def _keys_fit_type(self) -> Self:
        needed, optional = _OBJECTIVE_KEYS[self.type]
        if self.dose_from and (self.dose or self.type != "penalty"):
            raise ValueError('has a dose for each voxel, which needs type = "penalty" and no other dose')
        if absent := needed - self.model_fields_set - ({"dose"} if self.dose_from else set()):
            raise ValueError(f"needs the key {min(absent)!r}")
        for key in sorted(self.model_fields_set - needed - optional - {"type", "name"}):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f"has the key {key!r}, which type = {self.type!r} does not use")
        if self.a == 0:
            raise ValueError("has a = 0. The gEUD needs an exponent above or below 0")
        if len(self.percents) != len(self.distances_mm) or np.any(np.diff(self.distances_mm) <= 0):
            raise ValueError("needs rising distances_mm, and one of percents for each")
        if self.within_mm is not None and self.within_mm <= self.beyond_mm:
            raise ValueError("reaches from beyond_mm out to within_mm, so within_mm must be the larger")
        return self

    def written(self) -> dict[str, Any]:
        needed, optional = _OBJECTIVE_KEYS[self.type]
        return self.model_dump(include=needed | optional | {"type", "name"}, exclude_none=True)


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
    priority: Annotated[Count, Field(le=1000)] | None = None
    weight: Annotated[Positive, Field(ge=1e-3, le=1e3)] | None = None
    prior: bool | None = None  # false: of this course alone
    lenient: bool | None = None  # if the case cannot have it checked, the verdict lists it, and the job is not refused


Share = Annotated[Number, Field(gt=0, lt=1)]
LineSearch = Literal["backtracking", "reduced-step", "forward", "golden-section", "dichotomous", "quadratic"]


class StepsTable(Table):
    """The keys of `bixel.solvers.fluence.projected_gradient.Steps`."""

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


class NormaliseTable(Table):
    structure: str
    require: str  # a goal, or one with "=" for its comparison


class DeliveryTable(Table):
    sequence: bool | None = None
    levels: Annotated[Count, Field(le=10_000)] = 30
    fractions: Annotated[Count, Field(le=1000)] | None = None
    mlc: Annotated[str, Field(min_length=1)] | None = None
    segments: Annotated[Count, Field(le=10_000)] | None = None
    min_mu: Annotated[NonNegative, Field(le=1000)] | None = None
    min_area_cm2: Annotated[NonNegative, Field(le=1600)] | None = None
    max_seconds: Positive | None = None
    jaw_tracking: bool | None = None  # of arcs
    normalise: NormaliseTable | None = None

    @property
    def _real_mlc(self) -> str | None:
        return None if self.mlc is None or self.mlc.casefold() == IDEAL else self.mlc

    @property
    def _few_segments(self) -> bool:
        return bool(self.segments or self.min_mu or self.min_area_cm2 or self.max_seconds)

    @property
    def _shapes(self) -> bool:
        """Whether it asks for more than sequencing with ideal leaves gives."""
        return bool(self._real_mlc) or self._few_segments
