"""A plan as DICOM files, for another program's viewer."""

import tomllib
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from bixel.datasets.aperture import Aperture
from bixel.datasets.beam import Beam
from bixel.datasets.case import PathLike
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.exporters.dicom import encoded
from bixel.datasets.exporters.identity import study_of
from bixel.datasets.exporters.rt_dose import rt_dose
from bixel.datasets.exporters.rt_plan import Treatment, rt_plan
from bixel.datasets.field import Field
from bixel.datasets.machines import load_machine, nominal_energy_mv
from bixel.pipeline.delivery.segments import MU_PER_FLUENCE, Sequenced, sequence_plan, usual_fractions
from bixel.pipeline.files import write_whole
from bixel.pipeline.job.tables import DeliveryTable
from bixel.pipeline.result import Result

DOSE_FILE, PLAN_FILE = "rtdose.dcm", "rtplan.dcm"
IDEAL = "Research only. Ideal fluence, before leaf sequencing."
SEQUENCED = "Research only. Sequenced MLC segments."
FIELDS = "Research only. Conformal fields."


def export(
    run: Result | PathLike,
    folder: PathLike,
    *,
    sequenced: bool = False,
    patient_id: str = "",
    patient_name: str = "",
    overwrite: bool = False,
) -> list[Path]:
    """Write a result, or a run folder's, as RT Dose and RT Plan, and return the files.

    The dose is that of the ideal fluence or, with `sequenced`, that of the plan's segments. A case keeps no patient ID
    or name, and most viewers need the CT's own to put the files beside it.
    """
    result = run if isinstance(run, Result) else Result.open(run)
    case, folder = result.case, Path(folder).expanduser().resolve()
    study = study_of(case, patient_id, patient_name)
    table = DeliveryTable(**tomllib.loads(result.job_text).get("delivery", {}))
    delivered = sequence_plan(result.beams, result.fluence, result.positions_mm, table.levels)
    conformal = [
        (Field.of(b.conformal), float(x[0])) for b, x in zip(result.beams, result.fluence, strict=True) if b.conformal
    ]
    if case.grid is None and delivered is None:
        raise InputError(
            "There is nothing to export: an RT Dose needs a grid and an RT Plan needs the beamlets' positions, and the "
            "case has neither. The dose and the fluence are in the run's plan.zarr, and in bixel.Result."
        )
    dose = result.sequenced_dose if sequenced and not conformal else result.dose
    if dose is None:
        remedy = "" if delivered is None else ", or run the job to its end with sequence = true under [delivery]"
        raise InputError(f"The run has no sequenced dose. Export its ideal dose{remedy}.")
    fields = [
        _field(number, result.beams[number - 1], beam)
        for number, beam in enumerate(delivered or (), 1)
        if beam.apertures
    ]
    fields += [_conformal(number, *pair) for number, pair in enumerate(conformal, 1) if pair[1] > 0]
    prescription = result.summary.get("prescription", {})
    plan = rt_plan(study, fields, case.position, table.fractions or usual_fractions(prescription), prescription)
    files = {folder / PLAN_FILE: encoded(plan)}
    if case.grid:
        comment = FIELDS if conformal else SEQUENCED if sequenced else IDEAL
        files[folder / DOSE_FILE] = encoded(rt_dose(study, case.grid, dose, plan.SOPInstanceUID, comment))
    _write(files, folder, overwrite)
    for note in _notes(result, delivered, patient_id):
        warnings.warn(note, InputWarning, stacklevel=2)
    return list(files)


def _field(number: int, beam: Beam, delivered: Sequenced) -> Treatment:
    energy_mv = sad_mm = None
    if beam.engine:
        energy_mv = nominal_energy_mv(beam.engine["machine"])
        with suppress(InputError):  # a run folder outlives its machine file
            machine = load_machine(beam.engine["machine"])
            sad_mm = machine.sad_mm if machine.key == beam.engine["machine_key"] else None
    edges, apertures = delivered.leaf_edges_mm, delivered.apertures
    left, right = np.array([a.left_mm for a in apertures]), np.array([a.right_mm for a in apertures])
    is_open = left < right
    pairs = np.flatnonzero(is_open.any(axis=0))
    return Treatment(
        number=number,
        gantry=beam.gantry,
        couch=beam.couch,
        collimator=0.0,  # so that the collimator's X and Y are the beamlets' u and v
        isocentre_mm=beam.isocentre_mm,
        energy_mv=energy_mv,
        sad_mm=sad_mm,
        jaws_mm=(left[is_open].min(), right[is_open].max(), edges[pairs[0]], edges[pairs[-1] + 1]),
        leaf_edges_mm=edges,
        apertures=apertures,
    )


def _conformal(number: int, field: Field, weight: float) -> Treatment:
    x1, x2, y1, y2 = field.jaws_mm
    return Treatment(
        number=number,
        gantry=field.gantry,
        couch=field.couch,
        collimator=field.collimator,
        isocentre_mm=field.isocentre_mm,
        energy_mv=nominal_energy_mv(field.machine),
        sad_mm=field.sad_mm,
        jaws_mm=(x1, x2, y1, y2),
        leaf_edges_mm=field.leaf_edges_mm if field.left_mm else None,
        apertures=[Aperture(MU_PER_FLUENCE * weight, np.array(field.left_mm), np.array(field.right_mm))],
        wedge=(field.wedge_angle, field.wedge_orientation) if field.wedge_angle else None,
    )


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


def _notes(result: Result, delivered: list[Sequenced] | None, patient_id: str) -> list[str]:
    notes = []
    if result.case.grid is None:
        notes.append("The case has no grid, so no RT Dose is written.")
    if delivered is None and not result.beams[0].conformal:
        notes.append("The beamlets' places on a lattice are not known, so the RT Plan holds no beams.")
    elif delivered:
        if idle := [str(number) for number, beam in enumerate(delivered, 1) if not beam.apertures]:
            notes.append(f"Beams with no fluence are left out of the RT Plan: number {', '.join(idle)}.")
        if any(beam.engine is None for beam in result.beams):
            notes.append("The matrices were imported, so their calibration is unknown and monitor units are relative.")
        if any(beam.isocentre_mm is None for beam in result.beams):
            notes.append("The case gives no isocentre, so the RT Plan leaves it empty.")
    if "dicom" in result.case.links and not patient_id:
        notes.append("The files have no patient ID. Most viewers need the CT's to show them with it (--patient-id).")
    return notes
