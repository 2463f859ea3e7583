"""Which of the case's boluses each beam of a plan passes through."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from bixel.datasets.anatomy.bolus import Bolus
from bixel.datasets.errors import InputError, suggest
from bixel.datasets.exporters.identity import study_of
from bixel.datasets.importers.materials import BOLUS_NAME
from bixel.datasets.linac.treatment import BolusReference, Course, TreatmentBeam, beams_named
from bixel.datasets.store.case import Case
from bixel.datasets.tables.text import squeezed


def with_boluses(course: Course, case: Case, chosen: Sequence[str] | None, notes: list[str]) -> list[TreatmentBeam]:
    """The plan's beams, each with the boluses that it names, or else with those that the job has `chosen` for all."""
    if chosen is not None:
        names = tuple(_chosen(name, case) for name in chosen)
        return [replace(one, boluses=names) for one in course.treatments]
    if course.boluses is None:
        every = None if case.boluses is None else tuple(bolus.name for bolus in case.boluses)
        return [replace(one, boluses=every) for one in course.treatments]
    if case.boluses is None:
        if any(course.boluses) or "dicom" in case.links or any(map(BOLUS_NAME.search, case.structure_names)):
            notes.append(
                "The case does not tell a bolus from the patient, so one that its density holds counts for every "
                "beam, and no other does. For each beam to have its own, import the CT and the structure set again."
            )
        return [replace(one, boluses=None) for one in course.treatments]
    by_number = not course.structure_sets or study_of(case).structure_set in course.structure_sets
    named = [
        {_meant(reference, case.boluses, by_number, one.number, notes) for reference in references}
        for one, references in zip(course.treatments, course.boluses, strict=True)
    ]
    always = {bolus.name for bolus in case.boluses if bolus.is_override}.difference(*named)
    notes += [f"No beam names {name!r} as a bolus, so its density counts for every beam." for name in sorted(always)]
    treatments, lacking = [], defaultdict[str, list[int]](list)
    for one, own in zip(course.treatments, named, strict=True):
        treatments.append(replace(one, boluses=tuple(sorted(own | always))))
        for bolus in case.boluses:
            if bolus.name not in own | always:
                lacking[bolus.name].append(one.number)
    notes += [
        f"{beams_named(numbers)}: calculated without the bolus {name!r}, as the plan has it."
        for name, numbers in lacking.items()
    ]
    return treatments


def boluses_in(treatments: Sequence[TreatmentBeam], case: Case) -> tuple[tuple[BolusReference, ...], ...] | None:
    """What a run's beams passed through in the run's own case, by name. None where that case cannot tell."""
    if case.boluses is None:
        return None
    every = [bolus.name for bolus in case.boluses]
    worn = (every if one.boluses is None else one.boluses for one in treatments)
    return tuple(tuple(BolusReference(None, (name,)) for name in names) for names in worn)


def _chosen(name: str, case: Case) -> str:
    known = [bolus.name for bolus in case.boluses or ()]
    if (own := case.structure_name(name)) not in known:
        raise InputError(f"`bolus` names {name!r}, which is no bolus of the case. {suggest(name, known)}")
    return own


def _meant(reference: BolusReference, boluses: Sequence[Bolus], by_number: bool, beam: int, notes: list[str]) -> str:
    """An ROI Number holds only in the plan's own structure set. In another, a name does, or there is no choice."""
    labels = set(map(squeezed, reference.labels))
    numbered = [bolus for bolus in boluses if bolus.number is not None and bolus.number == reference.number]
    found = [bolus for bolus in boluses if squeezed(bolus.name) in labels]
    if by_number and reference.number is not None and any(bolus.number is not None for bolus in boluses):
        found = [bolus for bolus in found if bolus.number is None] or numbered  # a segment has only its name
    elif not found and len(boluses) == 1:
        found = list(boluses)
        notes.append(f"Beam {beam}: its bolus is taken for the only one that the case has, {found[0].name!r}.")
    if len(found) == 1:
        return found[0].name
    which = ", ".join([*map(repr, reference.labels), *([f"ROI {reference.number}"] if reference.number else [])])
    held = " and ".join(repr(bolus.name) for bolus in boluses) or "none"
    raise InputError(
        f"Beam {beam} has a bolus ({which or 'not named'}) that cannot be found in the case, which has {held}. Use the "
        "plan's own structure set, or list the boluses of every beam as `bolus` in the job: [] for none."
    )
