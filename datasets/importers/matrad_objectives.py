"""matRad's objectives and overlap priorities, as a job file's [[objective]] tables."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.importers.matrad_fields import field, items, number, numbers, text

Table = dict[str, Any]

BOTH = ("under", "over")
# Each class's type of term, and the sides of it that carry the weight.
CLASSES = {
    "SquaredDeviation": ("penalty", BOTH),
    "SquaredUnderdosing": ("penalty", ("under",)),
    "SquaredOverdosing": ("penalty", ("over",)),
    "MeanDose": ("mean", BOTH),
    "EUD": ("geud", BOTH),
    "MinDVH": ("min-dvh", ("under",)),
    "MaxDVH": ("max-dvh", ("over",)),
}
OLD_TYPES = {
    "square deviation": "SquaredDeviation",
    "square underdosing": "SquaredUnderdosing",
    "square overdosing": "SquaredOverdosing",
    "mean": "MeanDose",
    "EUD": "EUD",
    "min DVH objective": "MinDVH",
    "max DVH objective": "MaxDVH",
}
POWERS = {"linear": 1.0, "quadratic": 2.0}


@dataclass(frozen=True)
class Role:
    """What a row of `cst` says of a structure, apart from its voxels."""

    name: str
    kind: str  # TARGET, OAR, IGNORED, ...
    priority: float | None  # the lower number keeps the voxels that two structures share
    objectives: list[Any]  # constraints too


class _Inexpressible(Exception):
    """Why an objective has no table."""


def objectives_of(roles: list[Role], patient: Patient, fractions: int | None, notes: list[str]) -> list[Table]:
    tables = []
    active = [role for role in roles if role.objectives]
    for role in active:
        exclude = [other.name for other in active if _outranks(other, role)]
        obstacle = _obstacle(role, exclude, patient)
        for entry in role.objectives:
            label = text(field(entry, "className")) or text(field(entry, "type")) or "An objective"
            label = f"{label} on {role.name!r}"
            try:
                if obstacle:
                    raise _Inexpressible(obstacle)
                term = _term(entry)
            except _Inexpressible as reason:
                notes.append(f"{label} is not imported: {reason}.")
                continue
            tables.append({"structure": role.name, **term, **({"exclude": list(exclude)} if exclude else {})})
            if (robustness := text(field(entry, "robustness"))) not in ("", "none"):
                notes.append(f"{label} is imported for the nominal dose, without its robustness {robustness!r}.")
            if "a" in term and _from_pyradplan(entry):
                notes.append(f"{label} was written by pyRadPlan, so its exponent is read as 1/k = {term['a']:g}.")
    if fractions and fractions > 1 and len({table.get("power", 2) for table in tables}) > 1:
        notes.append(
            "The objectives mix linear and squared terms, which matRad weighs on the dose of one fraction. For its "
            f"balance, multiply the weights of those with power = 1 by {fractions:g}."
        )
    return tables


def _outranks(one: Role, other: Role) -> bool:
    return one.priority is not None and other.priority is not None and one.priority < other.priority


def _obstacle(role: Role, exclude: list[str], patient: Patient) -> str | None:
    """Why matRad itself would leave out all of a structure's objectives."""
    voxels = patient.structures[role.name]
    if role.kind == "IGNORED":
        return "the structure's type is IGNORED"
    if not len(voxels):
        return "the structure is empty"
    taken = np.zeros(patient.voxels, dtype=bool)
    for name in exclude:
        taken[patient.structures[name]] = True
    return "all its voxels belong to structures that take priority" if taken[voxels].all() else None


def _term(entry: Any) -> Table:
    if entry is None:
        raise _Inexpressible("it is a MATLAB object that cannot be decoded. Save it as struct(objective)")
    if len(pair := numbers(field(entry, "parameter"))):  # the oldest files have [penalty, dose]
        entry = {"penalty": pair[:1], "dose": pair[1:2], "EUD": field(entry, "exponent"), **entry}
    name, (dose, second, third) = _parameters(entry)
    kind, sides = CLASSES[name]
    weight = number(field(entry, "penalty"))
    if weight is None or weight < 0 or dose is None or dose < 0:
        raise _Inexpressible("its penalty or its dose is missing, negative or not finite")
    term: Table = {"dose": dose} if kind == "penalty" else {"type": kind, "dose": dose}
    if kind == "mean":
        term["power"] = _power(second, default=1)
    elif kind == "geud":
        if not second:
            raise _Inexpressible("its exponent is missing or zero")
        term |= {"a": 1 / second if _from_pyradplan(entry) else second, "power": _power(third, default=2)}
    elif kind != "penalty":
        if second is None or not 0 <= second <= 100:
            raise _Inexpressible("its volume is not a percentage")
        term["volume"] = second
    # No dose lies under 0 Gy, and a one-sided term stays convex.
    return term | dict.fromkeys(("over",) if sides == BOTH and dose == 0 else sides, weight)


def _parameters(entry: Any) -> tuple[str, list[float | None]]:
    """An objective's class, and its three parameters in matRad's present order."""
    given = text(field(entry, "className"))
    name = given.removeprefix("DoseObjectives.matRad_") if given else OLD_TYPES.get(text(field(entry, "type")), "")
    if name not in CLASSES:
        if "constraint" in (given + text(field(entry, "type"))).lower():
            raise _Inexpressible("it is a constraint. Write bounds on voxel or mean dose as [[limit]] tables")
        raise _Inexpressible("Bixel has no such objective")
    if not given:
        # The old mean and EUD objectives are linear, and ignore their `dose` field.
        if name == "MeanDose":
            return name, [0.0, 1.0, None]
        if name == "EUD":
            return name, [0.0, number(field(entry, "EUD")), 1.0]
        return name, [number(field(entry, "dose")), number(field(entry, "volume")), None]
    parameters = field(entry, "parameters")
    if isinstance(parameters, str):
        values = [_value(row) for row in parameters.splitlines()]
    else:
        values = [_value(value) for value in list(numbers(parameters)[:, None]) or items(parameters)]
    if name == "MeanDose" and not values:
        values = [0.0]
    return name, [*values, None, None, None][:3]


def _from_pyradplan(entry: Any) -> bool:
    """Whether the parameters are rows of text, as pyRadPlan writes those of its mean and EUD objectives."""
    return isinstance(field(entry, "parameters"), str)


def _value(parameter: Any) -> float | None:
    if not isinstance(parameter, str):
        return number(parameter)
    word = parameter.strip().lower()
    try:
        value = POWERS.get(word) or float(word)
    except ValueError:
        raise _Inexpressible(f"its parameter {word!r} is unknown") from None
    return value if math.isfinite(value) else None


def _power(choice: float | None, default: int) -> int:
    if choice not in (None, *POWERS.values()):
        raise _Inexpressible("its difference is neither linear nor quadratic")
    return int(choice or default)
