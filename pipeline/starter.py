"""The commented job file that `bixel init` prints for a case."""

import re
import warnings
from collections.abc import Container
from pathlib import Path
from typing import Any

from bixel.datasets.case import Case
from bixel.datasets.errors import InputError, InputWarning, suggest
from bixel.datasets.sources import PHANTOM
from bixel.pipeline.beams import USUAL_GANTRY, angles_of
from bixel.pipeline.job import METHOD_NAMES, BeamsTable, toml_value
from bixel.pipeline.prescription import COVERAGE

PLACEHOLDER_GY = 60
_HELPER = re.compile(r"^[z_]|eval|opt|ring|crop|dvh|shell|minus")  # in the name of a structure made from a target
_OBJECTIVES = (
    "# A term is the mean over a structure of under·(dose − z)₊² + over·(z − dose)₊², where z is a voxel's dose."
)
_SEARCHES = {
    "angles": '[search]\ncount = 5   # beams\nalgorithm = "ecam"   # or "annealing"\nnoncoplanar = false\n'
    "max_evaluations = 100   # sets of angles\ntime_limit = 60   # seconds; --resume goes on from there",
    "conformal": "[search]\ncount = 5   # fields\nnoncoplanar = false\n"
    "# importance = { Cord = 3, rest = 1 }   # left out: 20 for a target, and 1 for an organ and for the rest",
}


def starter_job(source: str, case: Case, method: str, chosen: dict[str, Any] | None = None) -> str:
    """`chosen` are the keys that choose among a DICOM source's files."""
    if method not in METHOD_NAMES:
        raise InputError(f"There is no method {method!r}. {suggest(method, METHOD_NAMES)}")
    # The file may be saved anywhere, so the case is named in full.
    named = source if source.startswith(PHANTOM) else str(Path(source).expanduser().resolve())
    objectives = None if method in ("conformal", "robust", "repair") else case.defaults.get("objective")
    planned = [term["structure"] for term in objectives if term.get("under")] if objectives else list(_doses(case))
    if left_out := _left_out(case, planned):
        warnings.warn(left_out, InputWarning, stacklevel=2)
    parts = [
        "# A Bixel job. Run it with: bixel run THIS_FILE\n# Units are mm, degrees, and Gy over the whole course.",
        f"method = {toml_value(method)}\ncase = {toml_value(named)}{_lines(chosen or {})}\n"
        '# output = "runs/my-plan"   # left out: runs/<this file\'s name>\n'
        "# grid_mm = 3               # the dose grid's spacing\n"
        '# goals = "protocol.xlsx"   # goals from a sheet, beside those below',
        "# Structures:\n" + "\n".join(f"#   {toml_value(name)}" for name in case.structures),
        *([f"# {left_out}"] if left_out else []),
        *([] if objectives or method in ("robust", "repair") else [_prescription(case)]),
        _beams(case, method),
        *(_limits(case, method) if method in ("robust", "repair") else []),
        *([_OBJECTIVES, *(_table("objective", term) for term in objectives)] if objectives else []),
        "# Goals are checked and reported. Write them as D95%, D2cc, V20Gy, Dmean or Dmax, in Gy, cGy, % or cc.",
        *(_table("goal", goal) for goal in case.defaults.get("goal") or _coverage(planned)),
        "[solver]\n"
        'placement = "auto"   # or "task": on one worker; or "graph": beams spread over the workers\n'
        "# time_limit = 600   # seconds",
    ]
    if method == "add-drop":
        parts.append(_search(case))
    elif method in _SEARCHES:
        parts.append(_SEARCHES[method])
    return "\n\n".join(parts) + "\n"


def _lines(keys: dict[str, Any]) -> str:
    return "".join(f"\n{key} = {toml_value(value)}" for key, value in keys.items())


def _table(name: str, keys: dict[str, Any]) -> str:
    return f"[[{name}]]{_lines(keys)}"


def _beams(case: Case, method: str) -> str:
    if method in _SEARCHES:
        return "# The search chooses the angles. [beams] may set the machine, the beamlets and the margin."
    if case.imported:
        return "# With no [beams] table, the beams that the case holds are used."
    keys = case.defaults.get("beams") or {"gantry": USUAL_GANTRY}
    if method == "add-drop" and not keys.get("combine"):
        keys = {"gantry": list(range(0, 360, 20))}
    return f"[beams]   # also couch, couch_z, beamlet_mm, machine; lists pair up unless combine = true{_lines(keys)}"


def _search(case: Case) -> str:
    table, count = BeamsTable.model_validate(case.defaults.get("beams") or {}), 5
    if imported := sum(beam.scenario is None for beam in case.imported):
        count = min(7, max(1, imported // 2))
    elif table.combine and table.gantry:
        count = min(30 if len(table.couch_z) > 3 else 5, max(1, len(angles_of(table)) // 2))
    return (
        f"[search]\ncount = {count}   # how many of the beams above to choose\n"
        "radius = 2   # how many steps of the candidates' grid a beam may move at once\n"
        "time_limit = 60   # seconds; --resume goes on from there"
    )


def _doses(case: Case) -> dict[str, float | None]:
    """The planning targets, each with the dose that the case or its name gives: PTV70, PTV_7000 or PTV 59.4Gy."""
    if known := case.defaults.get("prescription"):
        return dict(known)
    if asked := {term["structure"]: term["dose"] for term in case.defaults.get("objective", ()) if term.get("under")}:
        return asked
    filled = [name for name in case.structures if len(case.structures[name])]
    targets = [name for name in filled if name in case.targets]
    if not targets:
        raise InputError(
            f"The case marks no structure as a target, so there is no job to suggest. Write one with a prescription "
            f"for one of: {', '.join(filled)}."
        )
    targets = [name for name in targets if "ptv" in name.casefold()] or targets
    targets = [name for name in targets if not _HELPER.search(name.casefold())] or targets
    doses: dict[str, float | None] = {name: dose for name in targets if (dose := _named_dose(name, targets))}
    return doses or dict.fromkeys(targets)


def _named_dose(name: str, others: list[str]) -> float | None:
    """The first number that can be a course's dose in Gy or cGy.

    A margin or a count of fractions is none. Nor, with no unit, is a small number in a helper structure's name, or one
    that goes on counting from another target's.
    """
    for found in re.finditer(r"(\+ ?)?(\d+(?:[.,]\d+)?)[ _]?(mm|cm|fx|fr|x|#|c?gy)?", name, re.IGNORECASE):
        number, unit = float(found[2].replace(",", ".")), (found[3] or "").casefold()
        dose = number / 100 if number >= 1000 or unit == "cgy" else number
        if unit.endswith("gy") and 0 < dose <= 100:
            return dose
        counted = any(f"{name[: found.start(2)]}{nine}{name[found.end(2) :]}" in others for nine in ("9", "09"))
        doubtful = counted or (number < 30 and _HELPER.search(name.casefold()))
        if not (found[1] or unit or doubtful) and 10 <= dose <= 100:
            return dose
    return None


def _left_out(case: Case, planned: Container[str]) -> str:
    """A sentence on the targets that a starter job asks no dose for, if there are any."""
    names = [name for name in case.targets if name not in planned and len(case.structures[name])]
    if not names:
        return ""
    return f"These targets have no dose in this job: {', '.join(map(toml_value, names))}. Add those that need one."


def _prescription(case: Case) -> str:
    doses = _doses(case)
    source = "Check these doses." if all(doses.values()) else f"{PLACEHOLDER_GY} Gy is a placeholder: set your own."
    values = {name: dose or PLACEHOLDER_GY for name, dose in doses.items()}
    return (
        f"# Objectives are derived from the prescription and the goals. {source}\nprescription = {toml_value(values)}"
    )


def _limits(case: Case, method: str) -> list[str]:
    """Limits about the targets' doses. A robust plan also gets its costs, and shifts where beams can be computed."""
    doses = {name: dose or PLACEHOLDER_GY for name, dose in _doses(case).items()}
    highest = max(doses.values())
    parts = [
        f"# Hard limits on every voxel, in Gy. Check them; with no known dose, {PLACEHOLDER_GY} Gy is a placeholder."
    ]
    parts += [
        _table("limit", {"structure": n, "min": round(0.93 * d, 1), "max": round(1.1 * highest, 1)})
        for n, d in doses.items()
    ]
    if method == "repair":
        return parts
    others = [name for name, voxels in case.structures.items() if len(voxels) and name not in case.targets]
    costs = [{"structure": name, "dose": dose, "under": 3, "over": 3, "power": 1} for name, dose in doses.items()]
    costs += [{"structure": name, "dose": 0, "over": 1, "power": 1} for name in others]
    names = sorted({beam.scenario for beam in case.imported if beam.scenario})
    shifts = [[sign * 3 * (axis == moved) for axis in range(3)] for moved in range(3) for sign in (1, -1)]
    kinds = [{"name": name} for name in names] if case.imported else [{"shift_mm": shift} for shift in shifts]
    scenarios = "".join(f"    {toml_value(kind | {'probability': round(0.6 / len(kinds), 3)})},\n" for kind in kinds)
    fractions = case.defaults.get("delivery", {}).get("fractions", 30)
    robust = f"[robust]\nfractions = {fractions}\nviolation = 0.05   # the chance that a voxel may break a limit\n"
    robust += f"scenarios = [\n{scenarios}]"
    return [*parts, "# Costs are linear.", *(_table("objective", cost) for cost in costs), robust]


def _coverage(wanted: list[str]) -> list[dict[str, Any]]:
    return [{"structure": name, "require": COVERAGE} for name in dict.fromkeys(wanted)]
