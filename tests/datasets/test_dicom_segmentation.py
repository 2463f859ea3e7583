"""DICOM Segmentations of boxes whose sizes and places are known."""

import dicom_files
import numpy as np
import pytest
from dicom_files import FRAME, SERIES, X, Y, Z, instance, item
from pydicom import uid
from pydicom.pixels import pack_bits

from bixel.datasets.store.sources import read_patient

pytestmark = pytest.mark.filterwarnings("ignore::bixel.InputWarning")

# Each is marked on these slices, between these x and between these y. The node skips a slice.
BOXES = {"GTV node": ([-9, -3], (10, 22), (-11.25, -1.25)), "Cord": ([0, 3, 6], (-30, -22), (1.25, 8.75))}


def segmentation(kind="BINARY", boxes=BOXES, flip=1, measures=None, **changes):
    x, y = np.meshgrid(X[::flip], Y)  # 50 × 37, so most binary frames begin within a byte
    frames = [
        (number, z, (x > across[0]) & (x < across[1]) & (y > down[0]) & (y < down[1]))
        for number, (heights, across, down) in enumerate(boxes.values(), 1)
        for z in heights
    ][::-1]
    masks = np.array([mask for _, _, mask in frames], dtype=np.uint8)
    numbers = np.array([number for number, _, _ in frames], dtype=np.uint8)[:, None, None]
    pixels = {
        "BINARY": pack_bits(masks),
        "FRACTIONAL": (40 + 20 * masks).tobytes(),
        "LABELMAP": (numbers * masks).tobytes(),
    }
    groups = [item(PlanePositionSequence=[item(ImagePositionPatient=[x[0, 0], Y[0], z])]) for _, z, _ in frames]
    for group, (number, _, _) in zip(groups, frames, strict=True) if kind != "LABELMAP" else ():
        group.SegmentIdentificationSequence = [item(ReferencedSegmentNumber=number)]
    shared = item(
        PlaneOrientationSequence=[item(ImageOrientationPatient=[flip, 0, 0, 0, 1, 0])],
        PixelMeasuresSequence=[item(PixelSpacing=[2.5, 2], **(measures or {"SliceThickness": 3}))],
    )
    bits = 1 if kind == "BINARY" else 8
    dataset = instance(
        uid.SegmentationStorage,
        Modality="SEG",
        FrameOfReferenceUID=FRAME,
        ReferencedSeriesSequence=[item(SeriesInstanceUID=SERIES)],
        SegmentationType=kind,
        MaximumFractionalValue=100,
        SegmentSequence=[item(SegmentNumber=n, SegmentLabel=name) for n, name in enumerate([*boxes, "Unused"], 1)],
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=groups,
        NumberOfFrames=len(frames),
        Rows=len(Y),
        Columns=len(X),
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=bits,
        BitsStored=bits,
        PixelRepresentation=0,
        PixelData=pixels[kind],
    )
    dataset.update(changes)
    return dataset


def read(folder, *more, z=Z):
    return read_patient(dicom_files.write(folder, [*dicom_files.ct(z=z), *more]))


@pytest.mark.parametrize(("kind", "flip"), [("BINARY", 1), ("BINARY", -1), ("FRACTIONAL", 1), ("LABELMAP", -1)])
def test_segments_join_the_structure_set(tmp_path, kind, flip):
    patient = read(tmp_path, dicom_files.structure_set(), segmentation(kind, flip=flip))
    assert list(patient.structures) == ["Outline", "Boost", "Cord", "GTV node", "Cord_2"]
    assert patient.targets == ["Boost", "GTV node"] and "Left out, as empty: 'Unused'." in patient.notes
    node, cord = patient.shapes["GTV node"], patient.shapes["Cord_2"]
    assert [node.volume_cc, cord.volume_cc] == pytest.approx([12 * 10 * 6 / 1000, 8 * 7.5 * 9 / 1000])
    assert pytest.approx(np.array([[-10.5, -1.5], [-11.25, -1.25], [10, 22]])) == node.grid.bounds_mm.T


@pytest.mark.parametrize(
    ("z", "heights", "measures", "ends"),
    [
        (Z, [-6, 0], {"SliceThickness": 6, "SpacingBetweenSlices": 6}, [-9, 3]),
        (Z, [1, 2, 3], {"SliceThickness": 1}, [0.5, 3.5]),
        ([-15, -10, -5, 0, 2, 4, 6], [-5, 0, 2], {"SliceThickness": 2}, [-7.5, 3]),
    ],
    ids=["coarser", "finer", "uneven CT"],
)
def test_frames_are_as_thick_as_they_were_drawn(tmp_path, z, heights, measures, ends):
    drawn = segmentation(boxes={"PTV": (heights, (0, 10), (1.25, 11.25))}, measures=measures)
    patient = read(tmp_path, drawn, z=z)
    assert patient.shapes["PTV"].grid.bounds_mm[:, 0] == pytest.approx(ends)
    assert patient.shapes["PTV"].volume_cc == pytest.approx(np.ptp(ends) / 10)
    assert patient.targets == ["PTV"] and not any("no target" in note for note in patient.notes)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"FrameOfReferenceUID": "1.9", "ReferencedSeriesSequence": []}, "not drawn on this CT"),
        ({"PixelData": bytes(10)}, "cannot be read"),
    ],
)
def test_one_that_cannot_be_placed_is_told(tmp_path, changes, reason):
    patient = read(tmp_path, dicom_files.structure_set(), segmentation(**changes))
    assert "GTV node" not in patient.structures
    assert any("Segmentation" in note and reason in note for note in patient.notes)
