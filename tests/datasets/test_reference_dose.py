import warnings

import numpy as np
import pydicom
import pytest
from dicom_files import instance, item, write
from scipy.spatial.transform import Rotation

import bixel
from bixel.datasets.anatomy import reference_dose
from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.store.case import write_case

GRID = Grid.of((5, 7, 9), (4, 3, 2), (92, -9, 12))
CENTRE = np.array([20, 0, 100])
OFFSETS = np.array([0, 9, 20, 24, 37, 50.0])
AXIAL, FEET_FIRST = (1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, 1, 0)
OBLIQUE = Rotation.from_euler("xyz", [20, 50, -30], degrees=True).as_matrix()[:2].ravel().round(8)


def read_dose(paths, case):
    dose = reference_dose.read_dose(paths, case, notes := [])
    for note in notes:
        warnings.warn(note, bixel.InputWarning, stacklevel=2)
    return dose.values


def linear(points_mm):
    return 40 + (points_mm - CENTRE) @ (0.3, -0.2, 0.5)


def case_in(folder, **links):
    patient = Patient("box", GRID.size, {"PTV": np.arange(GRID.size)}, ["PTV"], GRID, links=links)
    return write_case(folder / "case.zarr", patient)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return case_in(tmp_path_factory.mktemp("case"), dicom={"frame_of_reference": "1.2.3"})


def dose_file(folder, orientation=AXIAL, offsets=OFFSETS, absolute=False, **changes):
    """A linear dose about the case, with no preamble and no file meta group."""
    across, down = np.reshape(orientation, (2, 3))
    normal = np.cross(across, down)
    corner = (CENTRE - 22 * across - 21 * down - offsets.mean() * normal).round(4)
    frame, row, column = (
        a[..., None] for a in np.meshgrid(offsets, 7 * np.arange(7), 4 * np.arange(12), indexing="ij")
    )
    file = pydicom.Dataset()
    values = {
        "SOPClassUID": pydicom.uid.RTDoseStorage,
        "Modality": "RTDOSE",
        "FrameOfReferenceUID": "1.2.3",
        "ImagePositionPatient": corner.tolist(),
        "ImageOrientationPatient": list(orientation),
        "GridFrameOffsetVector": (offsets + absolute * corner[2]).round(4).tolist(),
        "PixelSpacing": [7, 4],
        "NumberOfFrames": len(offsets),
        "Rows": 7,
        "Columns": 12,
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 32,
        "BitsStored": 32,
        "PixelRepresentation": 0,
        "DoseUnits": "GY",
        "DoseSummationType": "PLAN",
        "DoseGridScaling": 1e-6,
        "PixelData": (1e6 * linear(corner + frame * normal + row * down + column * across)).astype("<u4").tobytes(),
    }
    file.update(values | changes)
    file.save_as(folder / "dose", implicit_vr=True)
    return folder / "dose"


def test_a_file_is_evaluated_on_its_own_grid(tmp_path):
    """The case's one voxel knows nothing of the gradient. A linear dose peaks at a corner of the box."""
    water = np.ones((8, 8, 8))
    given = {"spacing_mm": 1, "origin_mm": CENTRE[::-1] - 3.5, "masks": {"Box": water}, "grid_mm": 8}
    box = bixel.Case.from_arrays(tmp_path / "box.zarr", density=water, **given)
    with pytest.warns(bixel.InputWarning, match="frame of reference"):
        seen = bixel.evaluate(box, dose_file(tmp_path))
    assert box.voxels == 1 and seen.metric("Box", "Dmean") == pytest.approx(40, abs=0.01)
    for drop in (0.4, 0.8, 1.2, 1.6):  # a plane cuts a tetrahedron off the hottest corner, which has 44 Gy
        percent = 100 * drop**3 / (6 * 0.3 * 0.2 * 0.5) / 8**3
        assert seen.metric("Box", f"D{percent:.5f}%") == pytest.approx(44 - drop, abs=0.06)
        assert seen.metric("Box", f"V{44 - drop:.1f}Gy") == pytest.approx(percent, abs=0.15)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"absolute": True},
        {"offsets": -OFFSETS},
        {"orientation": FEET_FIRST},
        {"orientation": (0, 1, 0, 0, 0, -1)},
        {"orientation": OBLIQUE},
    ],
)
@pytest.mark.filterwarnings("error::bixel.InputWarning")
def test_a_linear_dose_is_read_exactly_however_it_is_laid_out(case, tmp_path, form):
    dose = read_dose(dose_file(tmp_path, **form), case)
    assert dose.shape == GRID.shape
    assert dose.ravel() == pytest.approx(linear(GRID.points_mm(np.arange(GRID.size))), abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"FrameOfReferenceUID": "1.2.4"}, "another frame of reference"),
        ({"DoseUnits": "RELATIVE"}, "relative units"),
        ({"Modality": "CT"}, "a DICOM CT file"),
        ({"ImagePositionPatient": [900, 0, 0]}, "wholly outside"),
        ({"GridFrameOffsetVector": [0, 1]}, "position of their own"),
        ({"PixelData": bytes(8)}, "not a whole RT Dose"),
        ({"Rows": 60_000, "Columns": 60_000}, "coarser grid"),
    ],
)
def test_a_dose_that_does_not_compare_is_refused(case, tmp_path, changes, cause):
    with pytest.raises(bixel.InputError, match=cause):
        read_dose(dose_file(tmp_path, **changes), case)


def test_other_files_are_refused(case, tmp_path):
    (tmp_path / "notes.txt").write_text("The dose is in the other folder.")
    for path in (tmp_path / "notes.txt", tmp_path / "absent", tmp_path):
        with pytest.raises(bixel.InputError, match="RT Dose"):
            read_dose(path, case)


def test_a_doubtful_dose_is_read_with_a_warning(case, tmp_path):
    with pytest.warns(bixel.InputWarning, match="does not cover all of PTV"):
        dose = read_dose(dose_file(tmp_path, offsets=np.array([0, 3, 6.0])), case)
    assert dose.any(axis=(1, 2)).tolist() == [False, True, True, True, False]
    with pytest.warns(bixel.InputWarning, match="type BEAM"):
        read_dose(dose_file(tmp_path, DoseSummationType="BEAM"), case)
    with pytest.warns(bixel.InputWarning, match="coordinates alone"):
        read_dose(dose_file(tmp_path), case_in(tmp_path))


def part(folder, name, kind, beam=None, plan="1.5", scale=1):
    group = item(ReferencedFractionGroupNumber=1, ReferencedBeamSequence=[item(ReferencedBeamNumber=beam)])
    named = item(ReferencedSOPInstanceUID=plan, ReferencedFractionGroupSequence=[group] if beam else [])
    changes = {"DoseSummationType": kind, "ReferencedRTPlanSequence": [named], "DoseGridScaling": scale * 1e-6}
    return dose_file(folder, SOPInstanceUID=pydicom.uid.generate_uid(), **changes).rename(folder / name)


def test_doses_add_up_and_nothing_counts_twice(case, tmp_path):
    one, twin, copy = (part(tmp_path, name, "BEAM", beam) for name, beam in (("a", 1), ("b", 2), ("c", 1)))
    boost = part(tmp_path, "boost", "PLAN", plan="1.6", scale=3)
    with pytest.warns(bixel.InputWarning) as said:
        dose = read_dose([one, twin, copy, one, boost], case)
    assert dose.ravel() == pytest.approx(5 * linear(GRID.points_mm(np.arange(GRID.size))), abs=1e-3)
    assert any("counts once" in str(warning.message) for warning in said)
    for other in (part(tmp_path, "plan", "PLAN", scale=2), part(tmp_path, "again", "BEAM", 1, scale=2)):
        with pytest.raises(bixel.InputError, match="count twice"):
            read_dose([one, other], case)


def test_a_session_is_scaled_by_its_plan_and_other_meanings_are_told(case, tmp_path):
    session = part(tmp_path, "session", "BEAM_SESSION", 1)
    with pytest.warns(bixel.InputWarning) as said:
        alone = read_dose(session, case)
        group = item(FractionGroupNumber=1, NumberOfFractionsPlanned=7)
        write(tmp_path, [instance(pydicom.uid.RTPlanStorage, SOPInstanceUID="1.5", FractionGroupSequence=[group])])
        assert read_dose(session, case) == pytest.approx(7 * alone)
        read_dose(dose_file(tmp_path, DoseType="EFFECTIVE"), case)
    text = " ".join(str(warning.message) for warning in said)
    assert "not the whole course" in text and "7 fractions" in text and "EFFECTIVE" in text
