"""The commented job file that `bixel init` prints for a case."""

import math
import re
import warnings
from collections.abc import Container
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.store.case import Case
from bixel.datasets.store.sources import PHANTOM
from bixel.pipeline.job.file import toml_value
from bixel.pipeline.job.method import method_named
from bixel.pipeline.job.site import site_of
from bixel.pipeline.job.tables import COVERAGE, FULL_COVERAGE, USUAL_GANTRY

PLACEHOLDER_GY = 60
BREAST_GY = 50
# Of stereotactic courses, in Gy: a usual one, the most in a fraction, and the most in all.
_COURSES = {"skull": (20, 24, 24), "lung": (50, 12, 60)}
SEARCHED_BEAMS = "# The search chooses the angles. [beams] may set the machine, the beamlets and the margin."
_HELPER = re.compile(r"^[z_]|eval|opt|ring|crop|dvh|shell|minus")  # in the name of a structure made from a target
_OBJECTIVES = (
    "# A term is the mean over a structure of under·(dose − z)₊² + over·(z − dose)₊², where z is a voxel's dose."
)


@dataclass(frozen=True)
class Starter:
    """A method's part of the job. Each string is a paragraph."""

    aims: list[str]  # a prescription, which comes before any table; or limits and objectives
    targets: list[str]  # those that the aims ask dose for
    beams: str
    more: list[str] = field(default_factory=list)
    coverage: str = COVERAGE


def starter_job(source: str, case: Case, method: str | None, chosen: dict[str, Any] | None = None) -> str:
    """`chosen` are the keys that choose among a DICOM source's files. With no method, it is one that suits the site."""
    method = method or ("vmat" if site_keys(case) else "fmo")
    own = method_named(method).starter(case)
    # The file may be saved anywhere, so the case is named in full.
    named = source if source.startswith(PHANTOM) else str(Path(source).expanduser().resolve())
    if left_out := _left_out(case, own.targets):
        warnings.warn(left_out, InputWarning, stacklevel=2)
    coverage = [{"structure": name, "require": own.coverage} for name in dict.fromkeys(own.targets)]
    parts = [
        "# A Bixel job. Run it with: bixel run THIS_FILE\n# Units are mm, degrees, and Gy over the whole course.",
        f"method = {toml_value(method)}\ncase = {toml_value(named)}{_lines(chosen or {})}\n"
        '# output = "runs/my-plan"   # left out: runs/<this file\'s name>\n'
        "# grid_mm = 3               # the dose grid's spacing\n"
        '# goals = "protocol.xlsx"   # goals from a sheet, beside those below',
        "# Structures:\n" + "\n".join(f"#   {toml_value(name)}" for name in case.structures),
        *([f"# {left_out}"] if left_out else []),
        *own.aims,
        own.beams,
        "# Goals are checked and reported. Write them as D95%, D2cc, V20Gy, Dmean or Dmax, in Gy, cGy, % or cc.",
        *(table("goal", goal) for goal in case.defaults.get("goal") or coverage),
        "[solver]\n# time_limit = 600   # seconds",
        *own.more,
    ]
    return "\n\n".join(parts) + "\n"


def _lines(keys: dict[str, Any]) -> str:
    return "".join(f"\n{key} = {toml_value(value)}" for key, value in keys.items())


def table(name: str, keys: dict[str, Any]) -> str:
    return f"[[{name}]]{_lines(keys)}"


def beams_table(case: Case, keys: dict[str, Any] | None = None) -> str:
    if case.imported:
        return "# With no [beams] table, the beams that the case holds are used."
    keys = keys or case.defaults.get("beams") or {"gantry": USUAL_GANTRY}
    return f"[beams]   # also couch, couch_z, beamlet_mm, machine; lists pair up unless combine = true{_lines(keys)}"


def usual(case: Case) -> Starter:
    """The case's own objectives, or else a prescription."""
    if not (objectives := case.defaults.get("objective")):
        return prescribed(case)
    aims = [_OBJECTIVES, *(table("objective", term) for term in objectives)]
    return Starter(aims, [term["structure"] for term in objectives if term.get("under")], beams_table(case))


def named_doses(case: Case) -> dict[str, float | None]:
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


def target_doses(case: Case, placeholder: float = PLACEHOLDER_GY) -> dict[str, float]:
    return {name: dose or placeholder for name, dose in named_doses(case).items()}


def prescribed(case: Case, placeholder: float = PLACEHOLDER_GY) -> Starter:
    known, doses = all(named_doses(case).values()), target_doses(case, placeholder)
    source = "Check these doses." if known else f"{placeholder} Gy is a placeholder: set your own."
    text = f"# Objectives are derived from the prescription and the goals. {source}\nprescription = {toml_value(doses)}"
    return Starter([text], list(doses), beams_table(case))


def site_keys(case: Case) -> tuple[float, dict[str, Any]] | None:
    """A usual dose and keys, for a site that is planned in a way of its own. Its case or doses may speak against it."""
    if case.imported or case.defaults.get("objective") or not (site := site_of(case, list(named_doses(case)))):
        return None
    if site == "breast":
        return BREAST_GY, {"method": "vmat", "beams.flash_mm": 10}
    usual_gy, daily_gy, most_gy = _COURSES[site]
    if (gy := max(target_doses(case, usual_gy).values())) > most_gy:
        return None
    fractions = case.defaults.get("delivery", {}).get("fractions") or math.ceil(gy / daily_gy)
    return usual_gy, {"method": "vmat", "style": "stereotactic", "delivery.fractions": fractions}


def for_site(case: Case) -> Starter | None:
    if not (found := site_keys(case)):
        return None
    own, keys = prescribed(case, found[0]), found[1]
    if flash_mm := keys.get("beams.flash_mm"):
        return replace(own, beams=f"[beams]\nflash_mm = {flash_mm}   # the fields stay open so far beyond the skin")
    style = 'style = "stereotactic"   # for small targets; or "homogeneous"\n# isodose = 80   # in %'
    delivery = f'[delivery]\nfractions = {keys["delivery.fractions"]}   # check this\n# mlc = "hd120"'
    return Starter([*own.aims, style], own.targets, delivery, coverage=FULL_COVERAGE)


def limited(case: Case) -> Starter:
    """Limits about the targets' doses."""
    doses = target_doses(case)
    most = round(1.1 * max(doses.values()), 1)
    aims = [
        f"# Hard limits on every voxel, in Gy. Check them; with no known dose, {PLACEHOLDER_GY} Gy is a placeholder.",
        *(table("limit", {"structure": n, "min": round(0.93 * d, 1), "max": most}) for n, d in doses.items()),
    ]
    return Starter(aims, list(doses), beams_table(case))
