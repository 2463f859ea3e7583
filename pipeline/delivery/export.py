"""A plan as files for other programs: DICOM, its dose as NIfTI, and its DVHs as CSV."""

import os
import re
import tomllib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pydicom

from bixel.datasets.anatomy.dose import Dose
from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError, InputWarning, suggest
from bixel.datasets.exporters.dicom import encoded, is_ours
from bixel.datasets.exporters.identity import Study, study_of
from bixel.datasets.exporters.nifti import is_our_nifti, nifti_dose
from bixel.datasets.exporters.rt_dose import rt_dose
from bixel.datasets.exporters.rt_plan import SHORT_TEXT, Setting, rt_plan
from bixel.datasets.exporters.sheet import csv_file
from bixel.datasets.linac.treatment import TreatmentBeam
from bixel.datasets.store.case import Case, PathLike
from bixel.pipeline.delivery.calculation import are_computed, doses_of
from bixel.pipeline.delivery.segments import Sequenced, sequence_plan, usual_fractions
from bixel.pipeline.delivery.treatments import is_stand_in, treatments_of
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.files import write_whole
from bixel.pipeline.job.tables import DeliveryTable
from bixel.pipeline.result import Result
from bixel.pipeline.verdict import verdict_in
from bixel.workers.graph.placement import dose_task
from bixel.workers.resident import BeamSet
from bixel.workers.tasks.forward import map_of

DOSE_FILE, PLAN_FILE, STRUCTURES_FILE = "rtdose.dcm", "rtplan.dcm", "rtstruct.dcm"
NIFTI_FILE, DVH_FILE = "dose.nii.gz", "dvh.csv"
ANATOMY = re.compile(r"rtstruct\.dcm|ct\d{4,}\.dcm")
DVH_HEADS = (b"structure,dose_gy,volume_percent,volume_cc\r\n", b"structure,dose_gy,volume_percent\r\n")
IDEAL = "Research only. Ideal fluence, before leaf sequencing."
SEQUENCED = "Research only. Sequenced MLC segments."
MOVING = "Research only. The dose of the control points."
FIELDS = "Research only. Conformal fields."


@dataclass(frozen=True)
class Request:
    """What `export` is asked for."""

    formats: Sequence[str]
    ideal: bool
    sequenced: bool | None
    anatomy: bool
    patient_id: str
    patient_name: str
    overwrite: bool
    machine_name: str


def export(
    run: Result | PathLike,
    folder: PathLike,
    *,
    format: str | Sequence[str] = "dicom",
    ideal: bool = False,
    sequenced: bool | None = None,
    anatomy: bool = True,
    patient_id: str = "",
    patient_name: str = "",
    machine_name: str = "",
    overwrite: bool = False,
) -> list[Path]:
    """Write a result, or a run folder's, in one `format` or several, and return the plan's files in that order.

    "dicom" gives an RT Plan and an RT Dose, "nifti" the dose as dose.nii.gz, and "csv" the DVHs as dvh.csv. A case that
    did not come from DICOM gets a CT series and rtstruct.dcm beside its RT Plan, unless `anatomy` is false; their paths
    are not returned.

    The RT Dose is that of the RT Plan, and the other files have the dose that the verdict is on. With `ideal` or
    `sequenced=False`, all have that of the fluence before sequencing. A case keeps no patient ID or name, and most
    viewers need the CT's own to put the files beside it. `machine_name` is the RT Plan's Treatment Machine Name, by
    which a planning system finds its linac. `overwrite` replaces only files that Bixel exported.
    """
    formats = list(format) if isinstance(format, list | tuple) else [format]
    options = ideal, sequenced, anatomy, patient_id, patient_name, overwrite, machine_name
    request = Request(list(map(str, formats)), *options)
    return [path for path in write_files(run, folder, request) if not ANATOMY.fullmatch(path.name)]


def write_files(run: Result | PathLike, folder: PathLike, request: Request) -> list[Path]:
    """All the files of an export. Nothing is written until each of them is made."""
    if request.ideal and request.sequenced:
        raise InputError("The dose is either ideal or sequenced. Choose one.")
    if len((linac := request.machine_name).encode()) > SHORT_TEXT or not linac.isprintable() or "\\" in linac:
        raise InputError(
            f"DICOM cannot hold that machine name. Give at most {SHORT_TEXT} characters, with no backslash and no "
            "control character."
        )
    makers = {"dicom": _dicom, "nifti": _nifti, "csv": _csv}
    for name in request.formats or [""]:
        if name.casefold() not in makers:
            raise InputError(f"There is no export format {name!r}. {suggest(name, makers)}")
    result = run if isinstance(run, Result) else Result.open(run)
    folder, verdict = Path(folder).expanduser().resolve(), verdict_in(result.summary)
    files, notes = dict[str, bytes](), [] if verdict["met"] else [verdict["text"]]
    for name in dict.fromkeys(map(str.casefold, request.formats)):
        files |= makers[name](result, folder, request, notes)
    _write(files, folder, request.overwrite)
    for note in dict.fromkeys(notes):
        warnings.warn(note, InputWarning, stacklevel=3)
    return [folder / name for name in files]


def listing(paths: Sequence[Path], request: Request) -> list[str]:
    """A line for each file, and one for the whole CT."""
    dose = f"{' (ideal)' * request.ideal}{' (sequenced)' * bool(request.sequenced)}"
    kinds = {PLAN_FILE: "RT Plan", DOSE_FILE: f"RT Dose{dose}", STRUCTURES_FILE: "RT Structure Set"}
    kinds |= {NIFTI_FILE: f"Dose{dose}", DVH_FILE: f"DVHs{dose}"}
    lines = [f"{kinds[path.name]}: {path}" for path in paths if path.name in kinds]
    slices = [path for path in paths if path.name not in kinds]
    return [*lines, f"CT: {slices[0]} to {slices[-1].name}"] if slices else lines


def _dicom(result: Result, folder: Path, request: Request, notes: list[str]) -> dict[str, bytes]:
    case = result.case
    study = study_of(case, request.patient_id, request.patient_name)
    treatments, segments, fractions = delivery_of(result)
    if case.grid is None and treatments is None:
        raise InputError(
            "There is nothing to export: an RT Dose needs a grid and an RT Plan needs the beamlets' positions, and the "
            "case has neither. The dose and the fluence are in the run's plan.zarr, and in bixel.Result. The DVHs can "
            "be exported as csv."
        )
    notes += _notes(result, treatments, request.patient_id)
    anatomy, structure_set = _anatomy(case, study) if request.anatomy else ({}, None)
    if anatomy and (taken := _in_the_way(anatomy, folder, request.overwrite)):
        notes.append(f"No CT or structure set is written, as {taken} is not this case's. Export to another folder.")
        anatomy = {}
    elif structure_set:
        study = replace(study, structure_set=structure_set)
    plan = rt_plan(study, treatments or (), _setting(result, fractions, request.machine_name))
    files = {PLAN_FILE: encoded(plan)}
    if case.grid:
        dose, comment = _plan_dose(result, treatments is not None, segments, request, notes)
        files[DOSE_FILE] = encoded(rt_dose(study, case.grid, dose, plan.SOPInstanceUID, comment))
    return files | anatomy


def _setting(result: Result, fractions: int, linac: str) -> Setting:
    """The Beam Doses are given in the target with the highest dose, at a voxel that has about its median dose."""
    case, prescription = result.case, result.summary.get("prescription", {})
    dose = result.evaluation.courses[0].dose.values.ravel()
    target = max(
        (name for name in prescription if len(case.structures.get(name, ()))), key=prescription.get, default=None
    )
    voxels = case.structures[target] if target else np.flatnonzero(dose >= 0.8 * dose.max())
    voxels = voxels[np.argsort(np.abs(dose[voxels] - np.median(dose[voxels])))[: 1 + len(voxels) // 5]]
    voxel, point_mm = voxels[0], None
    if case.grid:  # far from its edge, where another engine's dose would differ most
        points = case.grid.points_mm(voxels)
        nearest = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
        voxel, point_mm = voxels[nearest], tuple(points[nearest].tolist())
    boluses = {
        one.name: case.structure_names.index(one.name) + 1 if one.number is None else one.number
        for one in case.boluses or ()
    }
    return Setting(case.position, fractions, prescription, point_mm, float(dose[voxel]), boluses, linac)


def _anatomy(case: Case, study: Study) -> tuple[dict[str, bytes], str | None]:
    """The CT and the structure set of a case that has none in DICOM, and the structure set's UID."""
    from bixel.datasets.exporters.ct import CtSeries  # a recalculation needs this module, but not these
    from bixel.datasets.exporters.rt_structure_set import rt_structure_set

    if "dicom" in case.links or case.grid is None or (bare := case.image_with(())) is None:
        return {}, None
    ct = CtSeries(study, bare, case.position)
    slices = {f"ct{number:04}.dcm": content for number, content in enumerate(ct.files(), 1)}
    if not case.structures:
        return slices, None
    drawn = rt_structure_set(case, ct)
    return {STRUCTURES_FILE: encoded(drawn)} | slices, drawn.SOPInstanceUID


def _nifti(result: Result, _: Path, request: Request, notes: list[str]) -> dict[str, bytes]:
    if result.case.grid is None:
        raise InputError("The case has no grid, so its dose is no image. It is in bixel.Result, a value for each row.")
    seen, comment = _chosen(result, request, notes)
    return {NIFTI_FILE: nifti_dose(result.case.grid, seen.dose.values, comment)}


def _csv(result: Result, _: Path, request: Request, notes: list[str]) -> dict[str, bytes]:
    columns = _chosen(result, request, notes)[0].dvh().to_pydict()
    return {DVH_FILE: csv_file([columns, *zip(*columns.values(), strict=True)])}


def _chosen(result: Result, request: Request, notes: list[str]) -> tuple[Evaluation, str]:
    """The dose that the verdict is on, unless another is asked for; and words for it."""
    if not request.ideal and request.sequenced is None:
        return result.evaluation.courses[0], _comment(result, verdict_in(result.summary)["dose"] != "ideal")
    treatments, segments, _ = delivery_of(result) if request.sequenced else (None, None, 0)
    dose, comment = _plan_dose(result, treatments is not None, segments, request, notes)
    judged = np.array_equal(dose, result.evaluation.courses[0].dose.values)
    return result.evaluation.courses[0] if judged else Evaluation(result.case, Dose(dose)), comment


def _plan_dose(
    result: Result, has_beams: bool, segments: list[Sequenced] | None, request: Request, notes: list[str]
) -> tuple[Floats, str]:
    wanted = has_beams and not request.ideal and request.sequenced is not False
    dose = _delivered_dose(result, segments, notes) if wanted else None
    if dose is None and request.sequenced:
        raise InputError("The run has no sequenced dose. Export its ideal dose.")
    return result.dose if dose is None else dose, _comment(result, dose is not None)


def _comment(result: Result, delivered: bool) -> str:
    first = result.beams[0]
    return MOVING if is_stand_in(first) else FIELDS if first.conformal else SEQUENCED if delivered else IDEAL


def delivery_of(result: Result) -> tuple[tuple[TreatmentBeam, ...] | None, list[Sequenced] | None, int]:
    """A run's control points, the segments if they had to be made for those now, and its number of fractions."""
    table = DeliveryTable(**tomllib.loads(result.job_text).get("delivery", {}))
    treatments, segments = result.treatments, None
    if treatments is None:  # a run that was stopped, did not ask for segments, or is an earlier version's
        segments = sequence_plan(result.beams, result.fluence, result.positions_mm, table.levels)
        treatments = treatments_of(result.beams, result.fluence, segments)
    return treatments, segments, table.fractions or usual_fractions(result.summary.get("prescription", {}))


def _delivered_dose(result: Result, segments: list[Sequenced] | None, notes: list[str]) -> Floats | None:
    if result.judged and result.summary["verdict"]["dose"] != "ideal":
        return result.judged.values
    case, fluence = result.case, [beam.fluence for beam in segments] if segments else result.fluence
    try:
        if are_computed(result.beams):
            fluence_maps = list(map(map_of, result.beams, result.positions_mm, fluence))
            notes.append("The run's verdict is not on the dose of this RT Plan. Check the RT Dose against the goals.")
            return doses_of(case, [fluence_maps], None)[0].values
        if result.sequenced_dose is None:
            beams = BeamSet.of(case, result.beams)
            return case.spread(dose_task(beams, np.concatenate(fluence)))
    except InputError as error:
        kind = "ideal" if result.sequenced_dose is None else "sequenced"
        notes.append(f"The RT Plan's dose cannot be calculated, so the RT Dose is the run's own {kind} one. {error}")
    return result.sequenced_dose


def _is_exported(path: Path) -> bool:
    """Whether Bixel wrote the file. A table has no maker's name, so it is known by its first line."""
    try:
        if path.name == NIFTI_FILE:
            return is_our_nifti(path)
        if path.name == DVH_FILE:
            with path.open("rb") as file:
                return file.readline(100) in DVH_HEADS
        return is_ours(pydicom.dcmread(path, specific_tags=["Manufacturer"]))
    except Exception:  # another's file may be anything
        return False


def _in_the_way(anatomy: dict[str, bytes], folder: Path, overwrite: bool) -> Path | None:
    """A file that the anatomy may not replace. A user's own CT or structure set may well have the same name."""
    for name, content in anatomy.items():
        path = folder / name
        if os.path.lexists(path) and not (_is_exported(path) and (overwrite or path.read_bytes() == content)):
            return path
    return None


def _write(files: dict[str, bytes], folder: Path, overwrite: bool) -> None:
    try:
        taken = [folder / name for name in files if not ANATOMY.fullmatch(name) and os.path.lexists(folder / name)]
        for path in taken:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Export to another place.")
            if not _is_exported(path):
                raise InputError(f"{path} was not written by Bixel, and is never replaced. Export to another folder.")
        if taken and not overwrite:
            raise InputError(f"{taken[0]} exists already. Choose another folder, or ask to overwrite it (--overwrite).")
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            write_whole(folder / name, content)
        if overwrite and any(map(ANATOMY.fullmatch, files)):  # the rest of a longer CT would be a second series
            for path in list(folder.iterdir()):
                if path.name not in files and ANATOMY.fullmatch(path.name) and _is_exported(path):
                    path.unlink()
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another folder.") from None


def _notes(result: Result, treatments: Sequence[TreatmentBeam] | None, patient_id: str) -> list[str]:
    notes = []
    if result.case.grid is None:
        notes.append("The case has no grid, so no RT Dose is written.")
    if treatments is None:
        notes.append("The beamlets' places on a lattice are not known, so the RT Plan holds no beams.")
    elif not result.beams[0].conformal and not is_stand_in(result.beams[0]):
        if idle := sorted(set(range(1, len(result.beams) + 1)) - {treatment.beam_number for treatment in treatments}):
            notes.append(f"Beams with no fluence are left out of the RT Plan: number {', '.join(map(str, idle))}.")
        if any(beam.engine is None for beam in result.beams):
            notes.append("The matrices were imported, so their calibration is unknown and monitor units are relative.")
        if any(beam.isocentre_mm is None for beam in result.beams):
            notes.append("The case gives no isocentre, so the RT Plan leaves it empty.")
    if "dicom" in result.case.links and not patient_id:
        notes.append("The files have no patient ID. Most viewers need the CT's to show them with it (--patient-id).")
    return notes
