"""An RT Plan as a course of treatment: its fraction groups (DICOM PS3.3, C.8.8.13), and the beams that they give."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pydicom import Dataset

from bixel.datasets.errors import InputError
from bixel.datasets.exporters.rt_plan import LEAKAGE, MODEL
from bixel.datasets.importers.dicom.beam import boluses_of, treatments_of
from bixel.datasets.importers.dicom.dose_points import stated_doses
from bixel.datasets.importers.dicom.files import ZIP_FAULTS, files_of, is_cut_short
from bixel.datasets.importers.dicom.limiting import number, word
from bixel.datasets.importers.dicom.plan import plan_of
from bixel.datasets.linac.field import LEAF_TRANSMISSION
from bixel.datasets.linac.machine_name import MachineName
from bixel.datasets.linac.machines import built_in_for
from bixel.datasets.linac.treatment import EXPORTED, BolusReference, Course, TreatmentBeam, beams_named

MOST_FRACTIONS, MOST_MU = 1000, 1e7
MOST_BEAMS, MOST_CONTROL_POINTS = 1000, 50_000
_OWN_LEAVES = {(0.0, 0.0): "ideal", (LEAF_TRANSMISSION, 0.0): "conformal"}  # by transmission and gap


def read_course(path: Path, structure_set: str | None = None, usual_edges_mm: Sequence[float] = ()) -> Course:
    """From an RT Plan, or a folder or a zip that holds one. Of several, that of `structure_set` is taken."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # it quotes values, such as names and dates
        plan = _found(path, structure_set)
        try:
            return _course(plan, usual_edges_mm)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # pydicom reads values late, and meets a damaged one with errors of many kinds
            raise InputError(
                f"The RT Plan is damaged or cut short ({type(error).__name__}). Export it again."
            ) from None


def _found(path: Path, structure_set: str | None) -> Dataset:
    plans: dict[object, tuple[str, Dataset, bool]] = {}
    others, damaged = Counter[str](), []
    with files_of(path) as files:
        for file in filter(lambda file: file.is_dicom(), files):
            try:
                header = file.read(pixels=False)
                kind = word(header, "Modality")
                if kind != "RTPLAN" and (kind or "BeamSequence" not in header):
                    others[kind[:16] or "other"] += 1
                elif is_cut_short(header):
                    damaged.append(file.label)
                else:
                    named = (
                        one.get("ReferencedSOPInstanceUID")
                        for one in header.get("ReferencedStructureSetSequence") or ()
                    )
                    key = str(header.get("SOPInstanceUID")), _metersets(header)
                    plans.setdefault(key, (file.label, header, structure_set in list(map(str, named))))
            except (InputError, PermissionError, MemoryError, *ZIP_FAULTS):
                raise
            except Exception:
                damaged.append(file.label)
    found = [plan for plan in plans.values() if plan[2]] or list(plans.values())
    if len(found) > 1:
        listed = "; ".join(label for label, _, _ in found[:6])
        raise InputError(f"There are {len(found)} RT Plans ({listed}). Set `plan` to the file that is meant.")
    if not found and damaged:
        raise InputError(f"There is no whole RT Plan: {damaged[0]} is damaged or cut short. Export it again.")
    if not found:
        held = f", only DICOM of the kind {', '.join(sorted(others))}" if others else ""
        raise InputError(f"There is no RT Plan in {path}{held}. Set `plan` to an RT Plan, or to a run folder.")
    return found[0][1]


def _metersets(plan: Dataset) -> str:
    """With its UID, what tells a plan from a copy: a script that edits one seldom gives it a new UID."""
    groups = plan.get("FractionGroupSequence") or ()
    return str([[beam.get("BeamMeterset") for beam in group.get("ReferencedBeamSequence") or ()] for group in groups])


def _course(plan: Dataset, usual_edges_mm: Sequence[float]) -> Course:
    notes: list[str] = []
    listed = _beams(plan, notes)
    units, fractions = _scheme(plan, notes)
    if absent := sorted(units.keys() - listed.keys()):
        raise InputError(f"The RT Plan gives MU to {beams_named(absent).lower()}, which it lacks. Export it again.")
    remarks = defaultdict[str, dict[int, None]](dict)

    def remark(beam: int, text: str) -> None:
        remarks[text][beam] = None

    setups = {number(setup, "PatientSetupNumber"): setup for setup in plan.get("PatientSetupSequence") or ()}
    treatments, positions, described = list[TreatmentBeam](), list[str](), []
    boluses: list[tuple[BolusReference, ...]] = []
    own, offered = word(plan, "Manufacturer") == "BIXEL", plan_of(plan)
    for key, beam in listed.items():
        if word(beam, "TreatmentDeliveryType") == "SETUP":
            remark(key, "left out, being for set-up")
            continue
        if key not in units:
            remark(key, "left out, having no MU in any fraction group")
            continue
        try:
            parts = list(treatments_of(beam, units[key], own, usual_edges_mm, partial(remark, key)))
            position = _position(setups.get(number(beam, "ReferencedPatientSetupNumber")), offered.positions)
            stated = stated_doses(plan, beam)
            boluses += [boluses_of(beam)] * len(parts)
        except InputError as error:
            raise InputError(f"Beam {key} of the RT Plan cannot be calculated: {error}.") from None
        if len(treatments) + len(parts) > MOST_BEAMS:
            raise InputError(
                f"The RT Plan has more than {MOST_BEAMS:,} beams or changes of set-up, which is the limit."
            )
        for part in parts:  # each needs a number of its own
            spare = max([*listed, *(one.number for one in treatments)]) + 1
            treatments.append(replace(part, number=key if part is parts[0] else spare, stated=stated))
            if part is not parts[0]:
                remark(key, f"its set-up changes between segments, so it goes on as beam {spare}")
        positions += [position] * len(parts)
        described += [str(beam.get("BeamDescription") or "")] * len(parts)
    if not treatments:
        raise InputError("No beam of the RT Plan has monitor units. Export a plan whose dose has been calculated.")
    if own:
        leakages, _, models = zip(*(text.partition(MODEL) for text in described), strict=True)
        treatments = list(map(_with_own_machine, _with_own_leaves(treatments, [t.rstrip() for t in leakages]), models))
    return Course(
        treatments=tuple(treatments),
        boluses=tuple(boluses),
        positions=tuple(positions),
        fractions=fractions,
        doses=tuple((name, gy) for _, name, gy in offered.doses),
        frame=str(plan.get("FrameOfReferenceUID") or ""),
        structure_sets=offered.structure_sets,
        notes=(*notes, *(f"{beams_named(beams)}: {text}." for text, beams in remarks.items())),
    )


def _beams(plan: Dataset, notes: list[str]) -> dict[int, Dataset]:
    if ions := plan.get("IonBeamSequence"):
        kind = word(ions[0], "RadiationType").lower() or "ion"
        raise InputError(f"The RT Plan is one of {kind} beams, and Bixel has only photons.")
    beams = plan.get("BeamSequence") or ()
    if plan.get("ApplicationSetupSequence"):
        if not beams:
            raise InputError("The RT Plan is one of brachytherapy, and Bixel has only photon beams.")
        notes.append("The RT Plan's brachytherapy is left out.")
    if not beams:
        raise InputError("The RT Plan holds no beams. Export it again, with its beams and their control points.")
    if (count := sum(len(beam.get("ControlPointSequence") or ()) for beam in beams)) > MOST_CONTROL_POINTS:
        raise InputError(f"The RT Plan has {count:,} control points, and the limit is {MOST_CONTROL_POINTS:,}.")
    if len(listed := {int(beam.BeamNumber): beam for beam in beams}) < len(beams):
        raise InputError("Two beams of the RT Plan have the same number, so their MU are unknown. Export it again.")
    return listed


def _scheme(plan: Dataset, notes: list[str]) -> tuple[dict[int, float], int | None]:
    """Each beam's MU over the whole course, and the number of fractions. If that is not given, they are of one."""
    groups = [group for group in plan.get("FractionGroupSequence") or () if group.get("ReferencedBeamSequence")]
    units, counts = defaultdict[int, float](float), []
    for group in groups:
        try:
            count = number(group, "NumberOfFractionsPlanned") or 0
            given = [(beam, number(beam, "BeamMeterset") or 0) for beam in group.ReferencedBeamSequence]
        except InputError as error:
            raise InputError(f"A fraction group of the RT Plan cannot be read: {error}.") from None
        if not 0 <= count <= MOST_FRACTIONS or not all(0 <= mu < MOST_MU for _, mu in given):
            raise InputError("A fraction group of the RT Plan has an impossible number of fractions or of MU.")
        for beam, mu in given:
            if mu:
                units[int(beam.ReferencedBeamNumber)] += mu * (count or 1)
        counts += [int(count)] * any(mu for _, mu in given)
    if len(counts) > 1 and (not all(counts) or sum(counts) > MOST_FRACTIONS):
        raise InputError("The RT Plan has several fraction groups, and not each has a possible number of fractions.")
    if len(counts) > 1:
        notes.append(
            f"The RT Plan has {len(counts)} fraction groups, of {' and '.join(map(str, counts))} fractions. The dose "
            "is their sum, and a fraction's MU are the mean over all."
        )
    return units, sum(counts) or None


def _position(setup: Dataset | None, all_given: frozenset[str]) -> str:
    """Empty where the plan does not say."""
    if setup is not None:
        return word(setup, "PatientPosition") or word(setup, "PatientAdditionalPosition")
    if len(all_given) > 1:
        raise InputError("the plan has several patient positions, and it names none of them")
    return next(iter(all_given), "").strip().upper()


def _with_own_machine(one: TreatmentBeam, model: str) -> TreatmentBeam:
    """Bixel describes a built-in machine's calibration. That holds unless the beam has been given another energy."""
    fitting = built_in_for(one.energy_mv or 0, one.fluence_mode == "FFF")
    return replace(one, machine=model) if MachineName.of(model).beam == fitting else one


def _with_own_leaves(treatments: Sequence[TreatmentBeam], described: Sequence[str]) -> list[TreatmentBeam]:
    """Bixel writes its leaves' leakage into the description. Early versions did not: their conformal fields have one
    segment each, and their ideal leaves stand between square beamlets."""
    leaved = [one for one in treatments if len(one.leaf_edges_mm)]
    even = all(np.ptp(np.diff(one.leaf_edges_mm)) < 1e-3 and not one.moves for one in leaved)
    steps = [(np.hstack([t.left_mm, t.right_mm]) - t.left_mm[0, 0]) / np.diff(t.leaf_edges_mm)[0] for t in leaved]
    usual = None
    if even and all(np.abs(own - np.rint(own)).max() < 1e-4 for own in steps):
        usual = [0.0, 0.0]
    elif even and all(len(one.gantry) == 2 for one in leaved):
        usual = [LEAF_TRANSMISSION, 0.0]
    found = []
    for one, text in zip(treatments, described, strict=True):
        leakage = usual
        with suppress(ValueError):
            transmission, gap = map(float, text.removeprefix(LEAKAGE).split(","))
            leakage = (
                [transmission, gap] if text.startswith(LEAKAGE) and 0 <= transmission < 1 and 0 <= gap < 100 else usual
            )
        if leakage and len(one.leaf_edges_mm):
            name = _OWN_LEAVES.get((leakage[0], leakage[1]), EXPORTED)
            found.append(replace(one, mlc=name, transmission=leakage[0], leaf_gap_mm=leakage[1]))
        else:
            found.append(one)
    return found
