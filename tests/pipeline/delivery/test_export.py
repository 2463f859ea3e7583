"""Exported files are read with plain pydicom, and by the standards' own definitions."""

import re
import warnings
import zipfile
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
from dicom_files import assert_valid
from matplotlib.path import Path as Polygon
from plans import command, contents, tiny_case, tiny_job
from rt_plans import TABLE
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial.transform import Rotation

import bixel
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.store.case import write_case

GRID = Grid.of((16, 22, 30), (6, 5, 4), (-145.1, 20.3, -58))
POINTS = GRID.points_mm(np.arange(GRID.size))
ISOCENTRE, TARGET_MM = np.array([0, 72, -100]), np.array([24, 55, -82])
LINKS = {"frame_of_reference": "1.2.3.1", "study": "1.2.3.2", "series": "1.2.3.3", "structure_set": "1.2.3.4"}


def planned(folder, position="HFS", **delivery):
    target = np.flatnonzero(np.linalg.norm(POINTS - TARGET_MM, axis=1) < 14)
    structures = {"PTV": target, "Body": np.arange(GRID.size)}
    image = Image(GRID, np.ones(GRID.shape, dtype=np.float32))
    patient = Patient("box", GRID.size, structures, ["PTV"], GRID, image, position=position, links={"dicom": LINKS})
    job = {
        "case": str(write_case(folder / "case.zarr", patient).path),
        "output": str(folder / "run"),
        "beams": {"gantry": [0, 100, -60], "couch": [0, 30, -70], "isocentre_mm": ISOCENTRE.tolist()},
        "objective": [
            {"structure": "PTV", "dose": 50, "under": 100, "over": 50},
            {"structure": "Body", "dose": 10, "over": 10, "exclude": ["PTV"]},
        ],
        "goal": [{"structure": "PTV", "require": "D95% >= 90%"}],
        "solver": {"tolerance": 1e-2},
        "delivery": delivery,
    }
    return bixel.run(job)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return planned(tmp_path_factory.mktemp("export"), levels=7)


def exported(result, folder, **options):
    return [pydicom.dcmread(path) for path in bixel.export(result, folder, patient_id="7", **options)]


def bare(result):
    """As a run that kept no control points."""
    return replace(result, treatments=None, judged=None)


def dose_at(file, points_mm):
    x, y, z = file.ImagePositionPatient
    assert file.ImageOrientationPatient == [1, 0, 0, 0, 1, 0]
    axes = (
        z + np.array(file.GridFrameOffsetVector),
        y + file.PixelSpacing[0] * np.arange(file.Rows),
        x + file.PixelSpacing[1] * np.arange(file.Columns),
    )
    gy = file.pixel_array * float(file.DoseGridScaling)
    return RegularGridInterpolator(axes, gy, bounds_error=False, fill_value=None)(points_mm[:, ::-1])


def shot_at(plan, beam, u, v):
    """The monitor units that reach points of the isocentre plane, over the whole course."""
    group = plan.FractionGroupSequence[0]
    (meterset,) = (b.BeamMeterset for b in group.ReferencedBeamSequence if b.ReferencedBeamNumber == beam.BeamNumber)
    edges = np.array(beam.BeamLimitingDeviceSequence[2].LeafPositionBoundaries)
    pair = (np.searchsorted(edges, v) - 1).clip(0, len(edges) - 2)
    total, state, weight = np.zeros(len(u)), {}, 0
    for point in beam.ControlPointSequence:
        moved = {d.RTBeamLimitingDeviceType: list(d.LeafJawPositions) for d in point.BeamLimitingDevicePositionSequence}
        step, weight = point.CumulativeMetersetWeight - weight, point.CumulativeMetersetWeight
        assert step == 0 or (step > 0 and state | moved == state)
        state |= moved
        (x1, x2), (y1, y2), (left, right) = state["ASYMX"], state["ASYMY"], np.reshape(state["MLCX"], (2, -1))
        total += step * ((x1 < u) & (u < x2) & (y1 < v) & (v < y2) & (left[pair] < u) & (u < right[pair]))
    return total * meterset * group.NumberOfFractionsPlanned / beam.FinalCumulativeMetersetWeight


@pytest.mark.parametrize("sequenced", [False, True])
def test_the_dose_is_where_it_belongs_and_says_which_it_is(result, tmp_path, sequenced):
    plan, dose = exported(result.folder, tmp_path, sequenced=sequenced, patient_name="Müller^山田")
    assert_valid(tmp_path)
    wanted = result.sequenced_dose if sequenced else result.dose
    assert np.abs(result.sequenced_dose - result.dose).max() > 0.1
    assert np.abs(dose_at(dose, POINTS) - wanted.ravel()).max() < 1e-3
    assert ("Sequenced" if sequenced else "Ideal") in dose.DoseComment
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == LINKS["structure_set"]
    assert (plan.ApprovalStatus, plan.PlanIntent) == ("UNAPPROVED", "RESEARCH")
    for file in (plan, dose):
        assert (file.FrameOfReferenceUID, file.StudyInstanceUID) == (LINKS["frame_of_reference"], LINKS["study"])
        assert (file.PatientID, file.PatientName) == ("7", "Müller^山田")


def test_the_control_points_give_the_sequenced_fluence_and_the_summary_counts_them(result, tmp_path):
    plan, _ = exported(result, tmp_path)
    delivery, metersets = result.summary["delivery"], plan.FractionGroupSequence[0].ReferencedBeamSequence
    assert plan.FractionGroupSequence[0].NumberOfFractionsPlanned == 25
    assert [25 * beam.BeamMeterset for beam in metersets] == pytest.approx(delivery["monitor_units"])
    assert [beam.NumberOfControlPoints / 2 for beam in plan.BeamSequence] == delivery["segments"]
    dose = 0
    for place, beam in enumerate(plan.BeamSequence):
        ideal, rebuilt = result.fluence[place], shot_at(plan, beam, *result.positions_mm[place].T) / 100
        assert rebuilt == pytest.approx(np.rint(7 * ideal / ideal.max()) * ideal.max() / 7, rel=1e-6)
        dose += result.case.matrix(result.beams[place]) @ rebuilt
    target = result.case.structures["PTV"]
    assert dose[target] == pytest.approx(result.sequenced_dose.ravel()[target], rel=0.02)  # cut matrices, and rounded


@pytest.mark.parametrize("position", TABLE)
def test_the_leaves_open_on_a_target_that_lies_off_the_axis(tmp_path, position):
    plan, _ = exported(planned(tmp_path, position, sequence=False), tmp_path / "dicom")
    assert len(plan.BeamSequence) == 3
    for beam in plan.BeamSequence:
        first = beam.ControlPointSequence[0]
        assert all(0 <= angle < 360 for angle in (first.GantryAngle, first.PatientSupportAngle))
        on_table = TABLE[plan.PatientSetupSequence[0].PatientPosition] @ (TARGET_MM - first.IsocenterPosition)
        in_room = Rotation.from_euler("z", first.PatientSupportAngle, degrees=True).apply(on_table)
        head = Rotation.from_euler("YZ", [first.GantryAngle, first.BeamLimitingDeviceAngle], degrees=True)
        x, y, z = head.inv().apply(in_room)
        u, v = np.mgrid[-80.1:80, -80.1:80].reshape(2, -1)
        fluence_map = shot_at(plan, beam, u, v)
        seen = np.array([x, y]) * beam.SourceAxisDistance / (beam.SourceAxisDistance - z)
        assert np.array([u @ fluence_map, v @ fluence_map]) / fluence_map.sum() == pytest.approx(seen, abs=4)


def test_the_plan_carries_the_prescription(result, tmp_path):
    doses = {"PTV": 50.4, "Знак": 60}
    plan, _ = exported(replace(result, summary=result.summary | {"prescription": doses}), tmp_path)
    assert_valid(tmp_path)
    targets = {one.DoseReferenceNumber: one for one in plan.DoseReferenceSequence if one.DoseReferenceType == "TARGET"}
    named = plan.FractionGroupSequence[0].ReferencedDoseReferenceSequence
    found = [targets[one.ReferencedDoseReferenceNumber] for one in named]
    assert {one.DoseReferenceDescription: one.TargetPrescriptionDose for one in found} == doses


def test_other_content_has_other_uids_and_the_same_content_the_same(result, tmp_path):
    louder = replace(bare(result), fluence=[2 * x for x in result.fluence], dose=2 * result.dose)
    first, again, other = (exported(r, tmp_path / str(i)) for i, r in enumerate((result, result.folder, louder)))
    assert [file.SOPInstanceUID for file in first] == [file.SOPInstanceUID for file in again]
    assert len({file.SOPInstanceUID for file in first + other}) == 4


def test_what_can_be_written_is(result, tmp_path):
    with pytest.warns(bixel.InputWarning, match="holds no beams"):
        plan, dose = exported(replace(bare(result), positions_mm=[None] * 3), tmp_path / "dose")
    assert "BeamSequence" not in plan and dose.pixel_array.any()
    assert_valid(tmp_path / "dose")
    beams = tuple(replace(beam, engine=None, isocentre_mm=None) for beam in result.beams)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idle = replace(bare(result), beams=beams, fluence=[0 * result.fluence[0], *result.fluence[1:]])
        plan, _ = exported(idle, tmp_path / "idle")
    assert [beam.BeamNumber for beam in plan.BeamSequence] == [2, 3]
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("no fluence", "relative", "no isocentre"))
    assert_valid(tmp_path / "idle")


def test_a_plan_with_no_geometry_is_refused(tmp_path):
    with pytest.raises(bixel.InputError, match="nothing to export"):
        bixel.export(bixel.run(tiny_job(tiny_case(tmp_path / "case.zarr").path)), tmp_path / "dicom")
    assert not (tmp_path / "dicom").exists()


def test_the_command_replaces_nothing_unasked(result, tmp_path, capsys):
    answer = command(capsys, "export", result.folder, tmp_path)
    assert answer.status == 0 and "RT Dose: " in answer.out and "--patient-id" in answer.err
    (tmp_path / "rtplan.dcm").unlink()
    before = contents(tmp_path)
    for words, cause in (
        ([tmp_path, "--sequenced"], "--overwrite"),
        ([tmp_path / "rtdose.dcm"], "Cannot write"),
        ([tmp_path, "--overwrite", "--patient-id", "a\\b"], "backslash"),
    ):
        answer = command(capsys, "export", result.folder, *words)
        assert answer.status == 2 and cause in answer.err and contents(tmp_path) == before
    assert command(capsys, "export", result.folder, tmp_path, "--sequenced", "--overwrite").status == 0
    assert "Sequenced" in pydicom.dcmread(tmp_path / "rtdose.dcm").DoseComment


def test_the_report_shows_the_delivery_and_a_reference(result, tmp_path, capsys):
    exported(replace(result, dose=result.dose / 2), tmp_path, ideal=True)
    words = ("--reference", tmp_path / "rtdose.dcm", "--output", tmp_path / "page.html")
    assert command(capsys, "report", result.folder, *words).status == 0
    page = (tmp_path / "page.html").read_text()
    parts = {part.split('"')[0]: part for part in page.split('<section id="')}
    ideal, delivery = result.summary["goals"][0]["value"], result.summary["delivery"]
    assert all("reference dose" in parts[name] for name in ("dose", "dvh", "goals", "statistics"))
    half = bixel.evaluate(result.case, result.dose).metric("PTV", "D95%") / 50 * 100 / 2  # a file has only the grid
    assert any(abs(float(shown) - half) < 0.02 for shown in re.findall(r">([\d.]+) %", parts["goals"]))
    assert "fluence" in parts
    for shown in (f"{ideal:.2f} %", f"{delivery['goals'][0]['value']:.2f} %", f"<dd>{sum(delivery['segments'])}<"):
        assert shown in parts["delivery"]
    assert f"<dd>{sum(delivery['monitor_units']) / 25:.4g}<" in parts["delivery"]


def inside_contours(contours):
    """Points 1 mm apart in each contour's plane. The structures here have no holes."""
    points = []
    for contour in contours:
        corners = np.reshape(contour.ContourData, (-1, 3)).astype(float)
        (x1, y1, z), (x2, y2, _) = corners.min(axis=0), corners.max(axis=0)
        plane = np.mgrid[x1:x2, y1:y2, z : z + 0.5].reshape(3, -1).T
        points.append(plane[Polygon(corners[:, :2]).contains_points(plane[:, :2])])
    return np.concatenate(points)


@pytest.mark.slow
def test_the_original_contours_and_the_exported_dose_give_our_dvh(data, tmp_path):
    source = data / "dicom" / "head-phantom.zip"
    job = {"case": str(source), "prescription": {"CTV": 60}, "beams": {"gantry": [0, 120, 240]}}
    result = bixel.run(job | {"solver": {"rounds": 1}})
    plan, dose = exported(result, tmp_path)
    assert_valid(tmp_path)
    with zipfile.ZipFile(source) as archive:
        drawn = pydicom.dcmread(archive.open(next(name for name in archive.namelist() if "/RS." in name)))
    assert dose.FrameOfReferenceUID == drawn.ReferencedFrameOfReferenceSequence[0].FrameOfReferenceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == drawn.SOPInstanceUID
    numbers = {roi.ROIName: roi.ROINumber for roi in drawn.StructureSetROISequence}
    for name in ("CTV", "BrainStem"):
        (roi,) = (roi for roi in drawn.ROIContourSequence if roi.ReferencedROINumber == numbers[name])
        theirs = dose_at(dose, inside_contours(roi.ContourSequence))
        ours = result.dose.ravel()[result.case.structures[name]]
        assert theirs.mean() == pytest.approx(ours.mean(), rel=0.02)
        assert np.percentile(theirs, [5, 50, 95]) == pytest.approx(np.percentile(ours, [5, 50, 95]), rel=0.02)


@pytest.mark.parametrize("mlc", [True, False])
def test_conformal_fields_are_written_with_their_wedges(result, tmp_path, mlc):
    search = {"count": 3, "voxels": 200, "step": 30, "mlc": mlc}
    fields = bixel.run({"method": "conformal", "case": result.case, "prescription": {"PTV": 60}, "search": search})
    plan, dose = exported(fields, tmp_path)
    assert_valid(tmp_path)
    assert np.abs(dose_at(dose, POINTS) - fields.dose.ravel()).max() < 1e-3
    assert any(beam.NumberOfWedges for beam in plan.BeamSequence)
    metersets = [beam.BeamMeterset for beam in plan.FractionGroupSequence[0].ReferencedBeamSequence]
    np.testing.assert_allclose(30 * np.array(metersets), 100 * np.concatenate(fields.fluence), rtol=1e-4)
    for written, field in zip(plan.BeamSequence, (beam.conformal for beam in fields.beams), strict=True):
        first = written.ControlPointSequence[0]
        assert (first.BeamLimitingDeviceAngle, f"{first.NominalBeamEnergy:g}MV") == (
            field["collimator"],
            field["machine"],
        )
        tips = [tip for device in first.BeamLimitingDevicePositionSequence for tip in device.LeafJawPositions]
        np.testing.assert_allclose(tips, [*field["jaws_mm"], *field["left_mm"], *field["right_mm"]])
        wedges = [(wedge.WedgeAngle, wedge.WedgeOrientation) for wedge in written.get("WedgeSequence", ())]
        assert wedges == [(45, field["wedge_orientation"])] * bool(field["wedge_angle"])


def test_the_plan_has_what_an_importing_system_asks_for(result, tmp_path):
    plan, dose = exported(result, tmp_path, machine_name="Salle é2")
    assert_valid(tmp_path)
    (scheme,), (site,) = plan.FractionGroupSequence, plan.DoseReferenceSequence
    assert {beam.TreatmentMachineName for beam in plan.BeamSequence} == {"Salle é2"}
    total = scheme.NumberOfFractionsPlanned * sum(beam.BeamDose for beam in scheme.ReferencedBeamSequence)
    at = np.array([scheme.ReferencedBeamSequence[0].BeamDoseSpecificationPoint], dtype=float)
    assert np.linalg.norm(at - TARGET_MM) < 14 and dose_at(dose, at) == pytest.approx([total], rel=1e-3)
    for beam in plan.BeamSequence:
        first, *_, last = (point.ReferencedDoseReferenceSequence[0] for point in beam.ControlPointSequence)
        assert first.CumulativeDoseReferenceCoefficient == 0
        assert last.CumulativeDoseReferenceCoefficient * total == pytest.approx(site.TargetPrescriptionDose)
    with pytest.raises(bixel.InputError, match="at most 16 characters"):
        exported(result, tmp_path / "other", machine_name="TrueBeam of room 12")


@pytest.mark.parametrize("name", ["rtplan.dcm", "rtdose.dcm", "dose.nii.gz", "dvh.csv"])
def test_only_bixels_own_files_are_overwritten(result, name, tmp_path):
    keys = {"format": ["dicom", "nifti", "csv"], "patient_id": "7", "overwrite": True}
    for _ in range(2):
        bixel.export(result, tmp_path, **keys)
    if (path := tmp_path / name).suffix == ".dcm":
        theirs = pydicom.dcmread(path)
        theirs.Manufacturer = "A vendor"
        theirs.save_as(path)
    elif path.suffix == ".gz":
        nibabel.save(nibabel.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)), path)
    else:
        path.write_text("ROI,Dose,Volume\n")
    before = contents(tmp_path)
    with pytest.raises(bixel.InputError, match=f"{name} was not written by Bixel"):
        bixel.export(result, tmp_path, ideal=True, **keys)
    assert contents(tmp_path) == before
