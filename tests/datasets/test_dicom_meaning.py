"""What the files mean together: where there is matter, what a plan offers, and where tilted slices lie."""

import numpy as np
import pytest
from dicom_files import BODY, CORD, PTV, Z, box, ct, density_at, instance, item, structure_set, volume_cc, write
from pydicom import uid

from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.importers.outline import outline_of, without_surroundings
from bixel.datasets.store.sources import read_patient

pytestmark = pytest.mark.filterwarnings("ignore::bixel.InputWarning")
GRID = Grid.of((6, 100, 100), (5, 4, 4), (0, -198, -198))
X, Y, _ = GRID.points_mm(np.arange(GRID.size)).T.reshape(3, *GRID.shape)


def read(folder, regions, *more):
    return read_patient(write(folder, [*ct(), structure_set(regions), *more]))


@pytest.mark.parametrize(
    "contours, word",
    [
        (BODY[2] + box((-36, 36), (-27, 25), Z), "rind"),
        (box((-40, 40), (-31.25, 28.75), [*Z[:3], *Z[11:]]), "interpolated"),
        (box((-40, 40), (-31.25, 28.75), Z[:7]), "leaves out"),
        (box((-40, 10), (-31.25, 28.75), Z), "leaves out"),
        (box((-40, 40), (-31.25, 8.75), Z), "leaves out"),
    ],
)
def test_a_faulty_outline_loses_no_tissue_and_gains_no_couch(tmp_path, contours, word):
    patient = read(tmp_path, [("Outline", "EXTERNAL", contours)])
    places = [(21, -15, 9), (25, 20, 9), (1, 40, 9)]
    assert [density_at(patient, *at) for at in places] == pytest.approx([1.85, 1, 0])
    assert word in " ".join(patient.notes)
    assert volume_cc(patient, "Body" if "Body" in patient.structures else "Outline") > 100


@pytest.mark.parametrize("name, kind, density", [("Wax", "BOLUS", 1), ("bolus 5mm", "", 1), ("PTV+bolus", "", 0.001)])
def test_a_bolus_is_water_and_displaces_nothing(tmp_path, name, kind, density):
    patient = read(tmp_path, [BODY, (name, kind, box((-30, 30), (-41.25, 20), Z))])
    places = [(1, -35, 0), (21, -15, 9), (-21, 15, 0)]
    assert [density_at(patient, *at) for at in places] == pytest.approx([density, 1.85, 0.001])


def test_a_couch_that_is_drawn_into_the_patient_displaces_nothing(tmp_path):
    drawn = structure_set([BODY, ("Top", "SUPPORT", box((-48, 48), (16, 44), Z))])
    given = item(ROIPhysicalProperty="REL_ELEC_DENSITY", ROIPhysicalPropertyValue=0.3)
    drawn.RTROIObservationsSequence[0].ROIPhysicalPropertiesSequence = [given]
    patient = read_patient(write(tmp_path, [*ct(), drawn]))
    assert [density_at(patient, 1, y, 0) for y in (20, 35)] == pytest.approx([1, 0.3])


@pytest.mark.parametrize("position", ["HFS", "HFP", "HFDL", "FFDR"])
@pytest.mark.parametrize("top, board", [(76, 1.0), (56, 0.2), (56, 1.4)])
def test_a_derived_body_has_both_arms_and_no_couch(position, top, board):
    down, side = {"HFS": (Y, X), "HFP": (-Y, X), "HFDL": (X, Y), "FFDR": (-X, Y)}[position]
    patient = (np.hypot(side / 100, down / 58) < 1) | (np.hypot(abs(side) - 140, down - 10) < 25)
    density = np.where((abs(side) < 180) & (down > top) & (down < top + 24), board, 0.0)
    density[(abs(abs(side) - 90) < 12) & (abs(down - 130) < 12)] = 1.05
    density[patient] = 1
    body = outline_of(Image(GRID, density.astype(np.float32)), position, [])
    assert body[patient].all() and not body[down > top + 4].any()


def test_other_formats_keep_the_tissue_that_their_body_misses():
    trunk = np.hypot(X, Y) < 90
    outline = trunk & (np.hypot(X - 30, Y) > 20)
    outline[2], notes = False, []
    density = (trunk | (abs(Y - 130) < 3)).astype(np.float32)
    density[-1] *= 0.4  # this slice only grazes the body's end
    outline[-1] = False
    image = without_surroundings(Image(GRID, density), {"Body": np.flatnonzero(outline)}, notes)
    trunk[-1] = False
    assert np.array_equal(image.density, trunk) and len(notes) == 2


@pytest.mark.parametrize("degrees, tilted_contours", [(20, True), (-12, False)])
def test_a_tilted_ct_and_its_contours_lie_where_the_patient_did(tmp_path, degrees, tilted_contours):
    centre, down = np.array([10, -12, 3]), np.array([0, np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    images, contours = ct(z=np.arange(-36, 37, 2)), []
    row, column = np.indices(images[0].pixel_array.shape)[..., None]
    for image in images:
        corner = np.array(image.ImagePositionPatient) + np.array([0, 0, -45 * down[2]])
        points = corner + 2.5 * row * down + 2 * column * np.array([1, 0, 0])
        values = np.where(np.linalg.norm(points - centre, axis=2) < 12, 1500, 0) - 1000 * (abs(points[..., 0]) > 40)
        image.ImagePositionPatient = corner.round(4).tolist()
        image.ImageOrientationPatient = [1, 0, 0, *down.round(6).tolist()]
        image.PixelData = (values + 1024).astype("<u2").tobytes()
        along = down if tilted_contours else np.array([0, 1, 0])
        normal, angles = np.cross([1, 0, 0], along), np.linspace(0, 2 * np.pi, 60)[:-1, None]
        if abs(off := (corner - centre) @ normal) < 12:
            rim = np.sqrt(144 - off**2) * (np.cos(angles) * [1, 0, 0] + np.sin(angles) * along)
            contours.append(centre + off * normal + rim)
    patient = read_patient(write(tmp_path, [*images, structure_set([("Ball", "PTV", contours)])]), 1.5)
    bone = (patient.image.density.ravel() - 1).clip(0) / 0.85
    assert volume_cc(patient, "Ball") == pytest.approx(7.24, rel=0.02)
    assert patient.grid.points_mm(patient.structures["Ball"]).mean(axis=0) == pytest.approx(centre, abs=0.3)
    assert bone @ patient.image.grid.points_mm(np.arange(len(bone))) / bone.sum() == pytest.approx(centre, abs=0.3)
    assert bone.sum() * patient.image.grid.voxel_cc == pytest.approx(7.24, rel=0.04)


def plan_for(structures, fractions):
    targets = [
        item(DoseReferenceStructureType="VOLUME", ReferencedROINumber=13, TargetPrescriptionDose=36.25),
        item(DoseReferenceStructureType="SITE", DoseReferenceDescription="CORD", TargetPrescriptionDose=20),
        item(DoseReferenceStructureType="SITE", DoseReferenceDescription="Zzyzx", TargetPrescriptionDose=11),
    ]
    return instance(
        uid.RTPlanStorage,
        DoseReferenceSequence=targets,
        FractionGroupSequence=[item(NumberOfFractionsPlanned=fractions)],
        ReferencedStructureSetSequence=[item(ReferencedSOPInstanceUID=structures)],
    )


def test_the_plan_of_the_structure_set_gives_defaults_and_a_dose_is_no_structure_set(tmp_path):
    drawn, dose = structure_set(), structure_set([CORD])
    dose.SOPClassUID, dose.Modality = uid.RTDoseStorage, "RTDOSE"
    files = [*ct(), drawn, dose, plan_for(drawn.SOPInstanceUID, 5), plan_for("1.9", 30)]
    patient = read_patient(write(tmp_path, files))
    assert patient.defaults == {"delivery": {"fractions": 5}, "prescription": {"Boost": 36.25, "Cord": 20}}
    assert len(patient.notes) == 1 and "11 Gy" in patient.notes[0] and "Zzyzx" not in patient.notes[0]
    patient = read_patient(write(tmp_path / "more", [plan_for(drawn.SOPInstanceUID, 6)]).parent)
    assert not patient.defaults and "several differ" in patient.notes[0]


def test_structures_that_share_a_number_keep_their_own_contours(tmp_path):
    drawn = structure_set([BODY, PTV, CORD])
    drawn.ROIContourSequence = list(drawn.ROIContourSequence)[::-1]
    drawn.StructureSetROISequence[2].ROINumber = drawn.ROIContourSequence[2].ReferencedROINumber = 13
    drawn.RTROIObservationsSequence[1].ReferencedROINumber = 13
    patient = read_patient(write(tmp_path, [*ct(), drawn]))
    assert [volume_cc(patient, name) for name in ("Boost", "Cord")] == pytest.approx([4.05, 3.16], rel=0.02)
    assert patient.targets == ["Boost"] and "shares ROI Number 13" in patient.notes[0]


@pytest.mark.parametrize("size", [0, 140, 200, 500])
def test_a_last_slice_that_is_cut_short_is_named(tmp_path, size):
    *images, last = ct()
    path = write(tmp_path, [*images, structure_set()]) / "CT13.dcm"
    last.save_as(path, enforce_file_format=True)
    path.write_bytes(path.read_bytes()[:size])
    assert "cut short, and are left out: file CT13.dcm" in read_patient(tmp_path).notes[0]
