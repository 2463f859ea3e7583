"""What an RT Plan offers a job: its number of fractions, and its targets' doses."""

from dataclasses import dataclass
from typing import Any

from pydicom import Dataset

from bixel.datasets.importers.dicom.structure_set import Region

MAX_FRACTIONS = 200
MAX_GY = 200.0


@dataclass(frozen=True)
class Plan:
    structure_sets: tuple[str, ...]
    fractions: tuple[int, ...]  # of each fraction group; 0 where it is not stated
    doses: tuple[tuple[int | None, str, float], ...]  # ROI Number, description and Gy over the whole course
    positions: frozenset[str]


def plan_of(dataset: Dataset) -> Plan:
    groups, references = dataset.get("FractionGroupSequence") or (), dataset.get("DoseReferenceSequence") or ()
    doses = []
    for one in references:
        parts = [
            float(part.get("TargetPrescriptionDose") or 0)
            for group in groups
            for part in group.get("ReferencedDoseReferenceSequence") or ()
            if part.get("ReferencedDoseReferenceNumber") == one.get("DoseReferenceNumber")
        ]
        gy = float(one.get("TargetPrescriptionDose") or sum(parts))
        if gy and one.get("DoseReferenceType") != "ORGAN_AT_RISK":
            point = one.get("DoseReferenceStructureType") in ("POINT", "COORDINATES")
            name = "" if point else str(one.get("DoseReferenceDescription") or "").strip()
            doses.append((one.get("ReferencedROINumber"), name, gy))
    return Plan(
        tuple(str(one.get("ReferencedSOPInstanceUID")) for one in dataset.get("ReferencedStructureSetSequence") or ()),
        tuple(int(group.get("NumberOfFractionsPlanned") or 0) for group in groups),
        tuple(doses),
        frozenset(str(one.get("PatientPosition") or "") for one in dataset.get("PatientSetupSequence") or ()) - {""},
    )


def defaults_of(
    plans: list[Plan], structure_set: str, regions: list[Region], position: str, notes: list[str]
) -> dict[str, Any]:
    """The tables "delivery" and "prescription", from the plan that was made on the structure set."""
    own = {plan for plan in plans if structure_set in plan.structure_sets}
    if len(own) != 1:
        if plans:
            why = "several differ" if own else "none names this structure set"
            notes.append(f"No RT Plan of the source is used, as {why}. Give the fractions and doses in the job.")
        return {}
    plan, defaults = own.pop(), dict[str, Any]()
    if len(plan.fractions) == 1 and 0 < plan.fractions[0] <= MAX_FRACTIONS:
        defaults["delivery"] = {"fractions": plan.fractions[0]}
    else:
        notes.append("The RT Plan has no single number of fractions. Give `fractions` under [delivery].")
    found: dict[str, set[float]] = {}
    for number, description, gy in plan.doses:
        names = [region.name for region in regions if number is not None and region.number == number]
        names = names or [region.name for region in regions if region.name.casefold() == description.casefold()]
        if len(names) != 1:
            notes.append(f"The RT Plan prescribes {gy:g} Gy to a point or a site that is no structure. It is not used.")
        else:
            found.setdefault(names[0], set()).add(gy)
    for name, doses in found.items():
        if len(doses) == 1 and 0 < max(doses) <= MAX_GY:
            defaults.setdefault("prescription", {})[name] = max(doses)
        else:
            listed = " and ".join(f"{gy:g}" for gy in sorted(doses))
            notes.append(f"The RT Plan prescribes {listed} Gy to {name!r}. That is not used: give its dose in the job.")
    if other := sorted(plan.positions - {position}):
        notes.append(f"The RT Plan treats in position {', '.join(other)}. Beam angles follow the CT's, {position}.")
    return defaults
