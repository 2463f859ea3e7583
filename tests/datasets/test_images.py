"""NIfTI and NRRD files are written here byte by byte, by the two standards, and hold shapes of known places."""

import gzip
import struct
import subprocess
import sys

import dicom_files
import numpy as np
import pytest
from dicom_files import density_at
from scipy.spatial.transform import Rotation

import bixel
from bixel.datasets.importers.dicom import Options
from bixel.datasets.store.sources import open_case, read_patient

pytestmark = pytest.mark.filterwarnings("ignore::bixel.InputWarning")

MIDDLE = np.array([30.0, -110, 400])  # in DICOM's coordinates, as all places here are
PTV, BONE, CAVITY = MIDDLE + np.array([[16, -6, 8], [-18, 10, -9], [-8, -14, 12]])
RADIUS = 11
SPACING = np.diag([2, 2.5, 3])
TURNED = Rotation.from_euler("xyz", [20, -35, 50], degrees=True)
STEPS = {
    "LPS": SPACING,
    "RAS": SPACING * [-1, -1, 1],
    "left-handed": SPACING * [1, 1, -1],
    "sagittal": SPACING[[1, 2, 0]] * [1, -1, -1],
    "oblique": TURNED.apply(SPACING),
    "sheared": SPACING + np.array([[0, 0, 0], [0, 0, 0.7], [0, 0, 0]]),
}
TYPES = {"u1": (2, "uchar"), "i2": (4, "short"), "f4": (16, "float")}


class Lattice:
    """Voxel (i, j, k) lies at origin + (i, j, k) · steps."""

    def __init__(self, steps=SPACING, centre=MIDDLE, side_mm=96):
        self.steps = np.array(steps, dtype=float)
        self.shape = np.rint(side_mm / np.linalg.norm(steps, axis=1)).astype(int)
        self.origin = centre - (self.shape - 1) @ self.steps / 2
        self.points = self.origin + np.moveaxis(np.indices(self.shape), 0, -1) @ self.steps

    def ball(self, centre=PTV, radius=RADIUS):
        return (np.linalg.norm(self.points - centre, axis=-1) < radius).astype("u1")

    def hu(self):
        return (1000 * (self.ball(MIDDLE, 42) - 1.0 - self.ball(CAVITY, 8)) + 1500.0 * self.ball(BONE, 8)).astype("i2")

    def volume_cc(self, mask):
        return np.count_nonzero(mask) * abs(np.linalg.det(self.steps)) / 1000


def nifti(path, values, at, *, forms="s", mm=1, scale=(0, 0), order="<", qform_shift=0, extension=b"", packed=None):
    steps, origin = at.steps * [-1, -1, 1] / mm, at.origin * [-1, -1, 1] / mm
    sizes, hand = np.linalg.norm(steps, axis=1), np.sign(np.linalg.det(steps))
    extension = extension and extension.ljust(len(extension) // 16 * 16 + 24, b"\0")
    extension = extension and struct.pack(f"{order}2i", len(extension) + 8, 0) + extension
    header, kind = bytearray(352), values.dtype.str[1:]
    struct.pack_into(f"{order}i", header, 0, 348)
    struct.pack_into(f"{order}8h", header, 40, values.ndim, *values.shape, *[1] * (7 - values.ndim))
    struct.pack_into(f"{order}2h", header, 70, TYPES[kind][0], 8 * values.itemsize)
    struct.pack_into(f"{order}11f", header, 76, hand, *sizes, 1, 1, 1, 1, 352 + len(extension), *scale)
    header[123], header[344:349] = {1: 2, 1000: 1}[mm], b"n+1\0" + bytes([bool(extension)])
    struct.pack_into(f"{order}2h", header, 252, "q" in forms, "s" in forms)
    if "q" in forms:
        turn = Rotation.from_matrix((steps / sizes[:, None]).T * [1, 1, hand]).as_quat(canonical=True)
        struct.pack_into(f"{order}6f", header, 256, *turn[:3], *origin + qform_shift)
    if "s" in forms:
        struct.pack_into(f"{order}12f", header, 280, *np.vstack([steps, origin]).T.ravel())
    content = bytes(header) + extension + values.astype(order + kind).tobytes("F")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(content, 1) if (path.suffix == ".gz" if packed is None else packed) else content)
    return path


def nrrd(path, values, at, *, space="left-posterior-superior", unit="mm", more=()):
    factor = np.array([-1 if space[0] in "rR" else 1, 1 if "post" in space else -1, 1]) / {"mm": 1, "cm": 10}[unit]
    *steps, origin = ("({},{},{})".format(*(row * factor).tolist()) for row in (*at.steps, at.origin))
    lines = [
        "NRRD0004",
        f"type: {TYPES[values.dtype.str[1:]][1]}",
        f"dimension: {values.ndim}",
        f"space: {space}",
        f"sizes: {' '.join(map(str, values.shape))}",
        f"space directions: {'none ' * (values.ndim - 3)}{' '.join(steps)}",
        f'space units: "{unit}" "{unit}" "{unit}"',
        f"space origin: {origin}",
        "endian: little",
        "encoding: gzip",
        *more,
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("\n".join([*lines, "\n"]).encode() + gzip.compress(values.tobytes("F"), 1))
    return path


AT = Lattice()


@pytest.fixture
def folder(tmp_path):
    nifti(tmp_path / "in" / "ct.nii.gz", AT.hu(), AT)
    nifti(tmp_path / "in" / "PTV.nii.gz", AT.ball(), AT)
    return tmp_path / "in"


def assert_ball(patient, name, volume_cc, centre=PTV):
    shape = patient.shapes[name]
    found = np.average(shape.grid.points_mm(np.arange(shape.grid.size)), axis=0, weights=shape.shares.ravel())
    assert found == pytest.approx(centre, abs=0.3) and shape.volume_cc == pytest.approx(volume_cc, rel=0.003)
    assert patient.grid.points_mm(patient.structures[name]).mean(axis=0) == pytest.approx(centre, abs=0.6)


def assert_anatomy(patient):
    found = [density_at(patient, *at) for at in (BONE, CAVITY, PTV, MIDDLE + 30)]
    assert found == pytest.approx([1.85, 0.001, 1, 0], abs=1e-3)
    points, excess = patient.image.grid.points_mm(np.arange(patient.image.grid.size)), patient.image.density - 1
    assert np.average(points, axis=0, weights=excess.ravel().clip(0)) == pytest.approx(BONE, abs=0.5)


@pytest.mark.parametrize(
    ("way", "write", "suffix", "options"),
    [
        ("RAS", nifti, ".nii.gz", {}),
        ("LPS", nifti, ".nii", {"forms": "q", "order": ">"}),
        ("left-handed", nifti, ".NII.GZ", {"forms": "q", "mm": 1000}),
        ("sagittal", nifti, ".nii.gz", {"forms": "qs", "packed": False}),
        ("oblique", nifti, ".nii.gz", {"forms": "q"}),
        ("sheared", nifti, ".nii.gz", {}),
        ("LPS", nrrd, ".nrrd", {}),
        ("sagittal", nrrd, ".nrrd", {"space": "RAS", "unit": "cm"}),
        ("oblique", nrrd, ".nrrd", {"space": "left-anterior-superior"}),
    ],
)
def test_the_anatomy_is_where_it_belongs_in_any_orientation(tmp_path, way, write, suffix, options):
    at = Lattice(STEPS[way])
    write(tmp_path / f"CT{suffix}", at.hu(), at, **options)
    write(tmp_path / f"PTV{suffix}", at.ball(), at, **options)
    patient = read_patient(tmp_path)
    assert (list(patient.structures), patient.targets) == (["PTV", "Body"], ["PTV"])
    assert ["oblique" in note for note in patient.notes] == [True] * (way in ("oblique", "sheared")) + [False]
    assert_anatomy(patient)
    assert_ball(patient, "PTV", at.volume_cc(at.ball()))
    assert len(patient.structures["Body"]) * patient.grid.voxel_cc == pytest.approx(4 / 3 * np.pi * 4.2**3, rel=0.03)


def test_scaled_values_a_fourth_axis_and_two_forms_that_differ(folder):
    stored = ((AT.hu() + 1000) // 20).astype("u1")[..., None]
    nifti(folder / "ct.nii.gz", stored, AT, scale=(20, -1000), forms="qs", qform_shift=9)
    patient = read_patient(folder)
    assert_anatomy(patient)
    assert "ct.nii.gz has a qform and an sform that differ" in patient.notes[0]


def test_masks_as_other_programs_write_them(folder):
    fine, askew = Lattice(-np.eye(3)[[2, 0, 1]], PTV + 1, 30), Lattice(TURNED.apply(1.5 * np.eye(3)), PTV, 30)
    bare = Lattice()
    bare.steps, bare.origin = np.diag([-1.0, -1, 1]), np.zeros(3)
    blurred = (0.5 + (RADIUS - np.linalg.norm(AT.points - PTV, axis=-1)) / 2).clip(0, 1).astype("f4")
    written = {
        "segmentations/Cord.nii.gz": (255 * AT.ball(), AT),
        "segmentations/Ho\u0308hle 1.5.nii": (np.where(AT.ball(), 1, np.nan).astype("f4"), AT),
        "structures/deep/mask_CTV.nrrd": (fine.ball(), fine),
        "Lung-GTV.nii.gz": (7 * askew.ball(), askew),
        "Dose 95%.nii.gz": (AT.ball()[..., None], AT),
        "Bare.nii.gz": (AT.ball(), bare),
        "Blurred.nii.gz": (blurred, AT),
    }
    for name, (values, at) in written.items():
        (nrrd if name.endswith("nrrd") else nifti)(folder / name, values, at)
    nrrd(folder / "PTV.nrrd", AT.ball(), AT)
    nifti(folder / "segmentations" / "PTV.nii.gz", AT.ball(BONE), AT)
    patient = read_patient(folder)
    for name in ("PTV", "Cord", "Höhle 1.5", "Dose 95%", "Bare", "Blurred"):
        assert_ball(patient, name, AT.volume_cc(AT.ball()))
    assert_ball(patient, "mask_CTV", fine.volume_cc(fine.ball()))
    assert_ball(patient, "Lung-GTV", askew.volume_cc(askew.ball()))
    assert_ball(patient, "PTV_2", AT.volume_cc(AT.ball(BONE)), BONE)
    assert (len(patient.structures), patient.targets) == (10, ["PTV", "PTV_2", "mask_CTV"])
    assert all(
        words in " ".join(patient.notes) for words in ("Bare.nii.gz has no place", "Blurred.nii.gz holds shares")
    )


def test_what_is_no_structure_is_left_out(folder):
    gy = (60 * np.exp(-np.linalg.norm(AT.points - PTV, axis=-1) / 20)).astype("f4")
    others = {"plan.nii": gy, "relative.nii": gy / gy.max(), "rounded.nii": gy.astype("u1"), "cbct.nii": AT.hu()}
    others |= {"dose_sum.nii": 60 * AT.ball(), "field.nii": np.stack([AT.ball()] * 3, axis=-1)}
    for name, values in {**others, "dose.nii": AT.ball(), "liver.nii": 0 * AT.ball()}.items():
        nifti(folder / name, values, AT)
    for name, centre in (("Far", PTV + 500), ("Half", MIDDLE + np.array([0, 0, 48]))):
        nifti(folder / f"{name}.nii", Lattice(centre=centre).ball(centre), Lattice(centre=centre))
    for name in ("._ct.nii.gz", "._PTV.nii.gz", "__MACOSX/._a.nrrd", ".old/b.nii", "week 2/ct.nii", "week 2/a/GTV.nii"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(b"\0\5\26\7")
    (folder / "Heart.mha").touch()
    patient = read_patient(folder)
    assert list(patient.structures) == ["Half", "PTV", "Body"]
    told = (*others, "empty: 'liver'", "outside the CT: 'Far'", "'Half' reaches beyond", "week 2", "Heart.mha")
    assert [words for words in told if words not in " ".join(patient.notes)] == []


def test_label_maps(folder):
    labels, fields = AT.ball() + 3 * AT.ball(BONE), ("Name", "Layer", "LabelValue")
    segments = [("Rückenmark: 1", 0, 3), ("CTV", 0, 1), ("Overlap", 1, 1), ("Unused", 1, 2)]
    more = [f"Segment{n}_{k}:={v}" for n, one in enumerate(segments) for k, v in zip(fields, one, strict=True)]
    nrrd(folder / "Segmentation.seg.nrrd", np.stack([labels, AT.ball()]), AT, more=more)
    old = ["Segment0_Name:=Old bone", "Segment1_Name:=Old ball"]
    nrrd(folder / "Old.seg.nrrd", np.stack([AT.ball(BONE), AT.ball()]), AT, more=old)
    xml = b'<LabelTable><Label Key="1" Red="1"><![CDATA[spleen]]></Label> <Label Key="3">rib &amp; co</Label>'
    nifti(folder / "total.nii.gz", labels, AT, extension=xml)
    nifti(folder / "net.nii.gz", labels.astype("f4"), AT)
    patient = read_patient(folder)
    for name in ("CTV", "Overlap", "Old ball", "spleen", "net_1"):
        assert_ball(patient, name, AT.volume_cc(AT.ball()))
    for name in ("Rückenmark: 1", "Old bone", "rib & co", "net_3"):
        assert_ball(patient, name, AT.volume_cc(AT.ball(BONE)), BONE)
    assert len(patient.structures) == 11


def test_labels_in_windows_1252_keep_their_letters(folder):
    nifti(folder / "labels.nii", AT.ball(), AT, extension='<Label Key="1">Hüfte</Label>'.encode("cp1252"))
    path = nrrd(folder / "a.seg.nrrd", AT.ball(), AT, more=["Segment0_Name:=Rückenmark", "Segment0_LabelValue:=1"])
    path.write_bytes(path.read_bytes().replace("Rü".encode(), "Rü".encode("cp1252"), 1))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert {"Hüfte", "Rückenmark"} <= set(read_patient(folder).structures)


def test_a_file_that_inherited_a_label_table_keeps_its_own_name(folder):
    xml = b'<Label Key="1">spleen</Label><Label Key="2">kidney</Label>'
    nifti(folder / "Cord.nii", AT.ball(BONE), AT, extension=xml)
    nifti(folder / "GTV_mask.nii", 2 * AT.ball(), AT, extension=xml)
    nifti(folder / "Lens.nii", 255 * AT.ball(), AT, extension=xml)
    nifti(folder / "plan_dose.nii", AT.points[..., 0].astype("f4") / 7, AT, extension=xml)
    nifti(folder / "segmentations.nii", 2 * AT.ball(), AT, extension=xml)
    segments = ["Segment0_Name:=rib", "Segment0_LabelValue:=1", "Segment1_Name:=lung", "Segment1_LabelValue:=2"]
    nrrd(folder / "Heart.nrrd", AT.ball(), AT, more=segments)
    nrrd(folder / "mine.seg.nrrd", AT.ball() + 5 * AT.ball(BONE), AT, more=segments)
    patient = read_patient(folder)
    assert set(patient.structures) == {"Body", "PTV", "Cord", "GTV_mask", "Lens", "Heart", "kidney", "rib"}
    assert_ball(patient, "Cord", AT.volume_cc(AT.ball(BONE)), BONE)
    assert any("mine.seg.nrrd holds values that its label table does not name" in note for note in patient.notes)


@pytest.mark.parametrize("name", ["ct.seg.nrrd", "CT.nrrd", "drawn/image.seg.nrrd", "predicted/ct.nrrd"])
def test_a_segmentation_may_be_named_after_the_ct(folder, name):
    (folder / name).parent.mkdir(exist_ok=True)
    segments = ["Segment0_Name:=Bone", "Segment0_LabelValue:=1"]
    nrrd(folder / name, AT.ball(BONE), AT, more=segments)
    assert_ball(read_patient(folder), "Bone", AT.volume_cc(AT.ball(BONE)), BONE)


def test_structures_in_the_other_format_are_told(folder, tmp_path):
    dicom_files.write(folder, [dicom_files.structure_set()])
    assert any("DICOM structure sets and segmentations are not read" in note for note in read_patient(folder).notes)
    nifti(dicom_files.write(tmp_path / "dicom", dicom_files.ct()) / "Cord.nii", AT.ball(), AT)
    assert any("NIfTI and NRRD files are not read" in note for note in read_patient(tmp_path / "dicom").notes)


def test_a_density_table_a_position_a_body_and_a_couch(folder):
    couch = np.where(AT.points[..., 1] < MIDDLE[1] - 44, 200, AT.hu()).astype("i2")
    nifti(folder / "ct.nii.gz", couch, AT)
    nifti(folder / "External.nii.gz", AT.ball(MIDDLE, 42), AT)
    (folder / "ct.json").write_text('{"Modality": "CT", "PatientPosition": "FFP"}')
    case = open_case(folder, options=Options(density_table=[(-1000, 0), (0, 1), (1500, 2.2)]))
    assert (case.position, case.structure_names, case.notes) == ("FFP", ["External", "PTV"], [])
    assert density_at(case, *BONE) == pytest.approx(2.2) and not case.image.density[:, 0].any()


def changed(path, place, content):
    raw = bytearray(path.read_bytes())
    raw[place] = content
    path.write_bytes(raw)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: (f / "ct.nii.gz").rename(f / "scan.nii.gz"), "no file that is named as the CT"),
        (lambda f: nrrd(f / "ct.nrrd", AT.hu(), AT), "both ct.nii.gz and ct.nrrd"),
        (lambda f: nifti(f / "ct.nii.gz", AT.hu(), AT, forms=""), "left cannot be told from right"),
        (lambda f: nifti(f / "ct.nii.gz", np.stack([AT.hu()] * 2, axis=-1), AT), "holds 2 volumes"),
        (lambda f: changed(nifti(f / "a.nii", AT.ball(), AT), 123, 1), "check the unit"),
        (lambda f: changed(nifti(f / "a.nii", AT.ball(), AT), slice(42, 48), b"\0\4" * 3), "less than its header"),
        (lambda f: changed(nifti(f / "a.nii", AT.ball(), AT), slice(42, 48), b"\0\40" * 3), "the limit"),
        (lambda f: changed(nifti(f / "a.nii", AT.ball(), AT), slice(280, 296), bytes(16)), "do not span space"),
        (lambda f: changed(f / "PTV.nii.gz", slice(-60, None), b""), "PTV.nii.gz is damaged or cut short"),
        (lambda f: changed(f / "PTV.nii.gz", slice(-8, -4), b"abcd"), "PTV.nii.gz is damaged or cut short"),
        (lambda f: changed(nrrd(f / "a.nrrd", AT.ball(), AT), slice(-60, None), b""), "damaged or cut short"),
        (lambda f: nrrd(f / "a.nhdr", AT.ball(), AT, more=["data file: ../a.raw"]), "outside its own folder"),
        (lambda f: (f / "a.nii").write_text("version https://git-lfs"), "neither a NIfTI nor an NRRD"),
        (lambda f: (f / "ct.json").write_text('{"PatientPosition": "SITTING"}'), "position SITTING"),
    ],
)
def test_a_fault_is_named(folder, spoil, cause):
    spoil(folder)
    with pytest.raises(bixel.InputError, match=cause):
        read_patient(folder)


def test_a_ct_that_is_not_in_hu_earns_a_note(folder):
    nifti(folder / "ct.nii.gz", AT.hu() + np.int16(1024), AT)
    assert "Check that its numbers are HU" in read_patient(folder).notes[0]


def test_only_a_whole_dicom_case_goes_before_the_images(folder):
    dicom_files.write(folder / "dicom", dicom_files.ct())
    assert read_patient(folder).targets == ["PTV"]
    dicom_files.write(folder / "drawn", [dicom_files.structure_set()])
    patient = read_patient(folder)
    assert patient.targets == ["Boost"] and "NRRD files are not read" in patient.notes[-1]


@pytest.mark.parametrize(("way", "write", "name"), [("sheared", nifti, "a.nii.gz"), ("oblique", nrrd, "a.nrrd")])
def test_a_dose_is_sampled_on_its_own_grid(folder, way, write, name):
    def linear(points):
        return 40 + (points - MIDDLE) @ (0.2, -0.1, 0.15)

    case, at = open_case(folder), Lattice(STEPS[way], side_mm=120)
    seen = bixel.evaluate(case, write(folder.parent / name, linear(at.points).astype("f4"), at))
    assert seen.metric("PTV", "Dmean") == pytest.approx(linear(AT.points[AT.ball() > 0]).mean(), abs=0.01)
    body = case.structures["Body"]
    assert seen.dose.values.ravel()[body] == pytest.approx(linear(case.grid.points_mm(body)), abs=1e-3)
    with pytest.raises(bixel.InputError, match="so it is no dose"):
        bixel.evaluate(case, folder / "ct.nii.gz")
    with pytest.warns(bixel.InputWarning, match="cGy"):
        bixel.evaluate(case, write(folder.parent / name, 100 * linear(at.points).astype("f4"), at))


@pytest.mark.slow
def test_a_folder_is_planned_and_stays_the_same_case_with_its_export_in_it(folder):
    job = {"case": str(folder), "prescription": {"PTV": 60}, "beams": {"gantry": [0, 120, 240]}}
    result = bixel.run(job | {"solver": {"rounds": 1}})
    *_, dose = bixel.export(result, folder, format=["dicom", "nifti"])
    assert open_case(folder).id == result.case.id
    assert bixel.evaluate(folder, dose).metric("PTV", "Dmean") == pytest.approx(result.metric("PTV", "Dmean"), rel=0.01)


@pytest.mark.slow
def test_other_formats_do_not_load_the_libraries(tmp_path):
    code = (
        "import sys, bixel, bixel.cli; bixel.export, bixel.evaluate, bixel.run; "
        "bixel.import_case(sys.argv[1], sys.argv[2]); assert not {'nibabel', 'nrrd'} & set(sys.modules)"
    )
    source = dicom_files.write(tmp_path / "dicom", [*dicom_files.ct(), dicom_files.structure_set()])
    subprocess.run([sys.executable, "-c", code, source, tmp_path / "case.zarr"], check=True)
