"""A plan as DICOM files, for another program's viewer."""

import tomllib
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bixel.datasets.blocks import padded
from bixel.datasets.case import PathLike
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.exporters.dicom import encoded
from bixel.datasets.exporters.identity import study_of
from bixel.datasets.exporters.rt_dose import rt_dose
from bixel.datasets.exporters.rt_plan import rt_plan
from bixel.datasets.grid import Floats
from bixel.datasets.treatment import Treatment
from bixel.pipeline.delivery.calculation import are_computed, doses_of
from bixel.pipeline.delivery.segments import Sequenced, sequence_plan, usual_fractions
from bixel.pipeline.delivery.treatments import is_stand_in, treatments_of
from bixel.pipeline.files import write_whole
from bixel.pipeline.job.tables import DeliveryTable
from bixel.pipeline.result import Result
from bixel.pipeline.verdict import verdict_in
from bixel.workers.graph.placement import dose_task
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.forward import shot_of

DOSE_FILE, PLAN_FILE = "rtdose.dcm", "rtplan.dcm"
IDEAL = "Research only. Ideal fluence, before leaf sequencing."
SEQUENCED = "Research only. Sequenced MLC segments."
MOVING = "Research only. The dose of the control points."
FIELDS = "Research only. Conformal fields."


def export(
    run: Result | PathLike,
    folder: PathLike,
    *,
    ideal: bool = False,
    sequenced: bool | None = None,
    patient_id: str = "",
    patient_name: str = "",
    overwrite: bool = False,
) -> list[Path]:
    """Write a result, or a run folder's, as RT Dose and RT Plan, and return the files.

    The dose is that of the RT Plan or, with `ideal` or `sequenced=False`, that of the fluence before sequencing. A case
    keeps no patient ID or name, and most viewers need the CT's own to put the files beside it.
    """
    if ideal and sequenced:
        raise InputError("The dose is either ideal or sequenced. Choose one.")
    result = run if isinstance(run, Result) else Result.open(run)
    case, folder = result.case, Path(folder).expanduser().resolve()
    study = study_of(case, patient_id, patient_name)
    treatments, segments, fractions = delivery_of(result)
    if case.grid is None and treatments is None:
        raise InputError(
            "There is nothing to export: an RT Dose needs a grid and an RT Plan needs the beamlets' positions, and the "
            "case has neither. The dose and the fluence are in the run's plan.zarr, and in bixel.Result."
        )
    notes, prescription = _notes(result, treatments, patient_id), result.summary.get("prescription", {})
    plan = rt_plan(study, treatments or (), case.position, fractions, prescription)
    files = {folder / PLAN_FILE: encoded(plan)}
    if case.grid:
        wanted = treatments is not None and not ideal and sequenced is not False
        dose = _delivered_dose(result, segments, notes) if wanted else None
        if dose is None and sequenced:
            raise InputError("The run has no sequenced dose. Export its ideal dose.")
        comment = FIELDS if result.beams[0].conformal else IDEAL if dose is None else SEQUENCED
        comment = MOVING if is_stand_in(result.beams[0]) else comment
        values = result.dose if dose is None else dose
        files[folder / DOSE_FILE] = encoded(rt_dose(study, case.grid, values, plan.SOPInstanceUID, comment))
    _write(files, folder, overwrite)
    for note in notes:
        warnings.warn(note, InputWarning, stacklevel=2)
    return list(files)


def delivery_of(result: Result) -> tuple[tuple[Treatment, ...] | None, list[Sequenced] | None, int]:
    """A run's control points, the segments if they had to be made for those now, and its number of fractions."""
    table = DeliveryTable(**tomllib.loads(result.job_text).get("delivery", {}))
    treatments, segments = result.treatments, None
    if treatments is None:  # a run that was stopped, did not ask for segments, or is an earlier version's
        segments = sequence_plan(result.beams, result.fluence, result.positions_mm, table.levels)
        treatments = treatments_of(result.beams, result.fluence, segments)
    return treatments, segments, table.fractions or usual_fractions(result.summary.get("prescription", {}))


def _delivered_dose(result: Result, segments: list[Sequenced] | None, notes: list[str]) -> Floats | None:
    if result.judged and result.summary["verdict"]["dose"] == "delivered":
        return result.judged.values
    case, fluence = result.case, [beam.fluence for beam in segments] if segments else result.fluence
    try:
        if are_computed(result.beams):
            shots = list(map(shot_of, result.beams, result.positions_mm, fluence))
            notes.append("The run's verdict is not on the dose of this RT Plan. Check the RT Dose against the goals.")
            return doses_of(case, [shots], None)[0].values
        if result.sequenced_dose is None:
            beams = BeamSet(case.path, case.id, padded(len(case.order)), result.beams)
            return case.spread(dose_task(beams, np.concatenate(fluence)))
    except InputError as error:
        kind = "ideal" if result.sequenced_dose is None else "sequenced"
        notes.append(f"The RT Plan's dose cannot be calculated, so the RT Dose is the run's own {kind} one. {error}")
    return result.sequenced_dose


def _write(files: dict[Path, bytes], folder: Path, overwrite: bool) -> None:
    try:
        for path in files:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Export to another place.")
            if path.exists() and not overwrite:
                raise InputError(f"{path} exists already. Choose another folder, or ask to overwrite it (--overwrite).")
        folder.mkdir(parents=True, exist_ok=True)
        for path, content in files.items():
            write_whole(path, content)
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another folder.") from None


def _notes(result: Result, treatments: Sequence[Treatment] | None, patient_id: str) -> list[str]:
    notes = []
    if not (verdict := verdict_in(result.summary))["met"]:
        notes.append(verdict["text"])
    if result.case.grid is None:
        notes.append("The case has no grid, so no RT Dose is written.")
    if treatments is None:
        notes.append("The beamlets' places on a lattice are not known, so the RT Plan holds no beams.")
    elif not result.beams[0].conformal and not is_stand_in(result.beams[0]):
        if idle := sorted(set(range(1, len(result.beams) + 1)) - {treatment.number for treatment in treatments}):
            notes.append(f"Beams with no fluence are left out of the RT Plan: number {', '.join(map(str, idle))}.")
        if any(beam.engine is None for beam in result.beams):
            notes.append("The matrices were imported, so their calibration is unknown and monitor units are relative.")
        if any(beam.isocentre_mm is None for beam in result.beams):
            notes.append("The case gives no isocentre, so the RT Plan leaves it empty.")
    if "dicom" in result.case.links and not patient_id:
        notes.append("The files have no patient ID. Most viewers need the CT's to show them with it (--patient-id).")
    return notes
