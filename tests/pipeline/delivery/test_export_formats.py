"""What an export holds beside the RT Plan and the RT Dose: a CT and a structure set, NIfTI, and CSV."""

import csv
import gzip
import struct
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from dicom_files import assert_valid
from matplotlib.path import Path as Polygon
from plans import command, contents, tiny_case, tiny_job

import bixel
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.linac.geometry import POSITIONS
from bixel.datasets.phantoms.shapes import box, ellipsoid
from bixel.datasets.store.case import write_case

pytestmark = pytest.mark.filterwarnings("ignore:.*verdict:bixel.InputWarning")

GRID = Grid.of((10, 18, 24), (6, 5, 4), (-125.1, 20.3, -48))
X, Y, Z = (mm.reshape(GRID.shape) for mm in GRID.points_mm(np.arange(GRID.size)).T)
BODY = (abs(X) < 40) & (abs(Y - 60) < 30)
RING = (abs(np.hypot(X + 15, Y - 60) - 14) < 5) & (abs(Z + 100) < 14)
SPECKS = np.random.default_rng(0).random(GRID.shape) < 0.3
SPECKS[[2, 5]] = False  # slices that are skipped on purpose
MASKS = {"Body": BODY, "Ring ø": RING, "=GTV of 2019": SPECKS, "Bolus": ~BODY & (Y < 30), "7": (X == 0) & (Y < 21)}
SOLIDS = {"Boost": ellipsoid((18, 55, -95), (15, 11, 13)), "Brick": box((-10, 75, -104), (21, 9, 14))}
VOLUMES_CC = {"Boost": 4 / 3 * np.pi * 15 * 11 * 13 / 1000, "Brick": 21 * 9 * 14 / 1000}
DENSITY = np.where(BODY, np.interp(X + Y / 9 + Z / 7, [-50, 30], [0.2, 1.9]), 0).astype(np.float32)
DENSITY[4, 9, 3:6] = 2.6, 3.73, 19.3
DENSITY[:, -1] = 0.4  # a couch that is in no structure


def stored(path, position="HFS"):
    structures = {n: np.flatnonzero(m) for n, m in MASKS.items()} | {n: s.voxels(GRID) for n, s in SOLIDS.items()}
    shapes, image = {name: solid.shape(GRID) for name, solid in SOLIDS.items()}, Image(GRID, DENSITY)
    patient = Patient("box", GRID.size, structures, ["Boost"], GRID, image, position=position, shapes=shapes)
    return write_case(path, patient)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    job = {"case": stored(folder / "case.zarr", "FFP"), "output": folder / "run", "beams": {"gantry": [0, 100]}}
    job["objective"] = [{"structure": "Boost", "dose": 50, "under": 100, "over": 50}]
    return bixel.run(job | {"solver": {"max_iterations": 10}, "delivery": {"levels": 4}})


def on_case(result, case):
    return replace(result, case=case, dose=np.zeros(case.shape), judged=None, sequenced_dose=np.zeros(case.shape))


def test_the_files_name_each_other_and_hold_the_anatomy(result, tmp_path):
    plan, dose = map(pydicom.dcmread, bixel.export(result, tmp_path, patient_id="7"))
    assert_valid(tmp_path)
    drawn, slices = pydicom.dcmread(tmp_path / "rtstruct.dcm"), list(map(pydicom.dcmread, sorted(tmp_path.glob("ct*"))))
    files = [plan, dose, drawn, *slices]
    assert len({(f.PatientID, f.StudyInstanceUID, f.FrameOfReferenceUID) for f in files}) == 1
    assert (len({f.SOPInstanceUID for f in files}), len({f.SeriesInstanceUID for f in files})) == (13, 4)
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == drawn.SOPInstanceUID
    series = drawn.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0].RTReferencedSeriesSequence[0]
    heights = {one.SOPInstanceUID: one.ImagePositionPatient[2] for one in slices}
    assert series.SeriesInstanceUID == slices[0].SeriesInstanceUID
    assert [one.ReferencedSOPInstanceUID for one in series.ContourImageSequence] == list(heights)
    assert [one.ImagePositionPatient for one in slices] == [pytest.approx([-48, 20.3, z]) for z in Z[:, 0, 0]]
    assert (slices[0].PixelSpacing, slices[0].PatientPosition) == ([5, 4], "FFP")
    hu = np.array([one.pixel_array * one.RescaleSlope + one.RescaleIntercept for one in slices])
    assert np.abs(hu - 1000 * (DENSITY - 1))[DENSITY <= 1].max() < 1.5 and hu[4, 9, 3] == 3000

    kinds = [one.RTROIInterpretedType for one in drawn.RTROIObservationsSequence]
    assert kinds == ["EXTERNAL", "ORGAN", "", "ORGAN", "ORGAN", "PTV", "ORGAN"]
    for roi, outline in zip(drawn.StructureSetROISequence, drawn.ROIContourSequence, strict=True):
        inside, area = np.zeros(GRID.shape, dtype=bool), 0
        for contour in outline.ContourSequence:
            x, y, z = np.reshape(contour.ContourData, (contour.NumberOfContourPoints, 3)).astype(float).T
            assert set(z) == {heights[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]}
            plane = np.isclose(Z, z[0])
            inside[plane] ^= Polygon(np.c_[x, y]).contains_points(np.c_[X[plane], Y[plane]])
            area += abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        if roi.ROIName in MASKS:
            assert (inside == MASKS[roi.ROIName]).all()
        else:
            assert 6 * area / 1000 == pytest.approx(VOLUMES_CC[roi.ROIName], rel=0.01)
            assert 6 * area / 1000 == pytest.approx(result.case.volume_cc(roi.ROIName), rel=0.001)


@pytest.mark.parametrize("position", [pytest.param(p, marks=[pytest.mark.slow] * (p != "FFDL")) for p in POSITIONS])
def test_the_folder_imports_as_the_same_case(result, tmp_path, position):
    case = stored(tmp_path / "case.zarr", position)
    bixel.export(replace(result, case=case), tmp_path / "dicom")
    again = bixel.import_case(tmp_path / "dicom", tmp_path / "again.zarr")
    assert (again.position, again.targets) == (position, ("Boost",))
    assert all("lies in air" in note for note in again.notes)
    assert np.allclose(again.grid.bounds_mm, GRID.bounds_mm) and again.structure_names == case.structure_names
    assert np.abs(again.image.density - DENSITY).max() < 0.0006 and not again.image.density[DENSITY == 0].any()
    for name, mask in MASKS.items():
        assert np.array_equal(again.structures[name], np.flatnonzero(mask))
    for name in case.structures:  # the import fills contours on lines 1/16 mm apart, and the brick is 9 mm wide
        assert again.volume_cc(name) == pytest.approx(case.volume_cc(name), rel=1 / 16 / 9)


def test_the_plan_gives_the_same_dose_on_the_exported_ct(result, tmp_path):
    bixel.export(result, tmp_path)
    again = bixel.run({"method": "recalculate", "case": str(tmp_path), "prescription": {"Boost": 50}})
    assert not [text for text in again.summary["warnings"] if "frame of reference" in text]
    assert np.abs(again.dose - result.sequenced_dose)[BODY].max() < 0.005 * result.dose.max()
    assert again.metric("Boost", "Dmean") == pytest.approx(result.metric("Boost", "Dmean"), rel=0.01)


def test_one_thick_slice_and_names_that_dicom_cannot_hold(result, tmp_path):
    mask = np.zeros((1, 6, 7), dtype=bool)
    mask[0, 1:3, 2:6] = True
    masks = {"a\\b": mask, "a_b": ~mask, "Я" * 40: mask, "Я" * 41: mask, "none": mask & False}
    case = bixel.Case.from_arrays(tmp_path / "a.zarr", density=1 + mask, spacing_mm=(50, 5, 5), masks=masks)
    bixel.export(on_case(result, case), tmp_path / "dicom", ideal=True)
    assert_valid(tmp_path / "dicom")
    with pytest.warns(bixel.InputWarning, match="as empty: 'none'"):
        again = bixel.import_case(tmp_path / "dicom", tmp_path / "b.zarr")
    assert again.structure_names == ["a_b", "a_b_2", "Я" * 32, "Я" * 29]
    assert [again.volume_cc(name) for name in again.structures] == pytest.approx([10, 42.5, 10, 10], rel=0.002)


def test_only_our_own_anatomy_is_ever_replaced(result, tmp_path):
    out = tmp_path / "dicom"
    for path in bixel.export(result, out):
        path.unlink()
    bixel.export(result, out)
    short = bixel.Case.from_arrays(tmp_path / "a.zarr", density=np.ones((3, 4, 4)), spacing_mm=5)
    (out / "ct0020.dcm").write_text("mine")
    bixel.export(on_case(result, short), out, ideal=True, overwrite=True)
    assert sorted(path.stem for path in out.iterdir()) == ["ct0001", "ct0002", "ct0003", "ct0020", "rtdose", "rtplan"]

    (out / "rtstruct.dcm").write_text("mine")
    with pytest.warns(bixel.InputWarning, match="No CT or structure set is written"):
        plan, _ = bixel.export(result, out, overwrite=True)
    assert (out / "rtstruct.dcm").read_text() == "mine" and not (out / "ct0004.dcm").exists()
    assert "ReferencedStructureSetSequence" not in pydicom.dcmread(plan)
    assert set(bixel.export(result, tmp_path / "bare", anatomy=False)) == set((tmp_path / "bare").iterdir())


@pytest.mark.parametrize("ideal", [False, True])
def test_the_nifti_dose_by_the_standard_s_own_offsets(result, tmp_path, ideal):
    (path,) = bixel.export(result, tmp_path, format="nifti", ideal=ideal)
    raw = gzip.decompress(path.read_bytes())
    assert struct.unpack_from("<4h", raw, 40) == (3, 24, 18, 10) and struct.unpack_from("<h", raw, 70) == (16,)
    assert struct.unpack_from("<2h", raw, 252) == (1, 1) and raw[123] & 7 == 2
    assert struct.unpack_from("<6f", raw, 256) == pytest.approx([0, 0, 1, 48, -20.3, -125.1])
    assert struct.unpack_from("<12f", raw, 280) == pytest.approx([-4, 0, 0, 48, 0, -5, 0, -20.3, 0, 0, 6, -125.1])
    wanted = result.dose if ideal else result.sequenced_dose
    assert np.abs(result.dose - result.sequenced_dose).max() > 1 and (b"Ideal" in raw[148:228]) == ideal
    np.testing.assert_allclose(np.frombuffer(raw, "<f4", offset=352), wanted.ravel(), atol=1e-4)


def test_the_command_writes_several_formats_and_names_stay_text(result, tmp_path, capsys):
    formats = ("--format", "csv", "--format", "dicom", "--format", "NIfTI")
    answer = command(capsys, "export", result.folder, tmp_path, *formats)
    assert answer.status == 0 and all(word in answer.out for word in ("dvh.csv", "rtstruct", "ct0010", "dose.nii.gz"))
    with (tmp_path / "dvh.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["structure"] for row in rows} == {"Body", "Ring ø", "'=GTV of 2019", "Bolus", "'7", *SOLIDS}
    (row,) = (row for row in rows if row["structure"] == "Boost" and float(row["dose_gy"]) == 45)
    assert 0 < float(row["volume_percent"]) == pytest.approx(result.metric("Boost", "V45Gy"))
    assert float(rows[0]["volume_cc"]) == pytest.approx(BODY.sum() * 0.12)
    before = contents(tmp_path)
    for words, cause in ((["--format", "csv"], "--overwrite"), (["--format", "nifty"], "Did you mean 'nifti'")):
        answer = command(capsys, "export", result.folder, tmp_path, *words)
        assert answer.status == 2 and cause in answer.err and contents(tmp_path) == before


def test_a_case_with_no_grid_has_dvhs_but_no_image(tmp_path):
    result = bixel.run(tiny_job(tiny_case(tmp_path / "case.zarr").path))
    with pytest.raises(bixel.InputError, match="no grid"):
        bixel.export(result, tmp_path / "out", format=["csv", "nifti"])
    (path,) = bixel.export(result, tmp_path / "out", format="csv")
    assert path.read_text().splitlines()[0] == "structure,dose_gy,volume_percent"
