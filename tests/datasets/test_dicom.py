import shutil
import zipfile

import numpy as np
import pytest
from dicom_files import (
    BODY,
    FRAME,
    PRIVATE,
    PTV,
    SERIES,
    STUDY,
    Z,
    box,
    ct,
    density_at,
    instance,
    item,
    structure_set,
    volume_cc,
    write,
)
from plans import command, contents
from pydicom import uid

import bixel
from bixel.datasets.importers.dicom import Options, files
from bixel.datasets.importers.dicom.calibration import checked_table
from bixel.datasets.store.sources import open_case, read_patient

pytestmark = pytest.mark.filterwarnings("ignore::bixel.InputWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(tmp_path_factory.mktemp("dicom") / "Zzyzx_ID77123456", [*ct(), structure_set()])


@pytest.fixture(scope="module")
def clean(folder):
    return read_patient(folder)


def assert_same(patient, clean):
    assert (patient.grid, patient.image.grid, patient.targets) == (clean.grid, clean.image.grid, clean.targets)
    np.testing.assert_allclose(patient.image.density, clean.image.density, atol=1e-6)
    np.testing.assert_equal(patient.structures, clean.structures)


def test_tissue_and_structures_lie_where_they_were_drawn(clean):
    assert clean.targets == ["Boost"] and not clean.notes
    places = [(21, -15, 9), (21, -15, -9), (-21, -15, 9), (21, 15, 9), (-21, 15, 0), (1, 40, 0)]
    assert [density_at(clean, *place) for place in places] == pytest.approx([1.85, 1, 1, 1, 0.001, 0])
    assert volume_cc(clean, "Boost") == pytest.approx(1.8 * 1.5 * 1.5, abs=clean.grid.voxel_cc / 2)
    assert (np.abs(clean.grid.points_mm(clean.structures["Boost"]) - [9, -4.5, 3]) <= [9, 7.5, 7.5]).all()


@pytest.mark.parametrize("bare", ["implicit", "explicit"])
def test_a_zip_of_bare_files_with_strays_and_copies(tmp_path, clean, bare):
    source = write(tmp_path / "in" / "a" / "b", [*ct(slope=0.5, intercept=0.0), structure_set()], bare=bare)
    shutil.copytree(source, tmp_path / "in" / "copy")
    scout = ct(z=[0], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    write(tmp_path / "in", [*scout, *ct(Modality="MR", SOPClassUID=uid.MRImageStorage), instance(uid.RTPlanStorage)])
    (source / "notes.dcm").write_text("not DICOM")
    (source / "empty").touch()
    zipped = shutil.make_archive(tmp_path / "export", "zip", tmp_path / "in")
    with zipfile.ZipFile(zipped, "a") as archive:
        archive.writestr("../stray", "text")
    before = contents(tmp_path)
    assert_same(read_patient(zipped), clean)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("orientation", [[0, 1, 0, 1, 0, 0], [0, -1, 0, 1, 0, 0], [0, 1, 0, -1, 0, 0]])
def test_rows_may_run_along_y(tmp_path, clean, orientation):
    assert_same(read_patient(write(tmp_path, [*ct(orientation=orientation), structure_set()])), clean)


@pytest.mark.parametrize("syntax", ["RLELossless", "JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless"])
def test_compressed_pixels(tmp_path, clean, syntax):
    import gdcm

    for path in write(tmp_path / "ct", ct()).iterdir():
        reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
        reader.SetFileName(str(path))
        change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
        assert reader.Read()
        change.SetInput(reader.GetImage())
        assert change.Change()
        size = path.stat().st_size
        writer.SetFileName(str(path))
        writer.SetFile(reader.GetFile())
        writer.SetImage(change.GetOutput())
        assert writer.Write() and path.stat().st_size < size
    assert_same(read_patient(write(tmp_path, [structure_set()])), clean)


def test_an_enhanced_ct_holds_its_slices_in_one_file(tmp_path, clean):
    images = ct()[::-1]
    whole = ct(z=[0], SOPClassUID=uid.EnhancedCTImageStorage, RescaleIntercept=None, ImagePositionPatient=None)[0]
    whole.set_pixel_data(np.stack([image.pixel_array for image in images]), "MONOCHROME2", 16)
    whole.SharedFunctionalGroupsSequence = [item(PixelValueTransformationSequence=[item(RescaleIntercept=-1024)])]
    whole.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=[item(ImagePositionPatient=image.ImagePositionPatient)]) for image in images
    ]
    assert_same(read_patient(write(tmp_path, [whole, structure_set()])), clean)


def test_uneven_slices_each_count_half_way_to_the_next(tmp_path):
    z = [-15, -9, -3, 0, 3, 4, 5, 9, 15]
    regions = [("Body", "EXTERNAL", box((-40, 40), (-30, 30), z)), ("PTV", "", box((0, 20), (0, 20), z[2:7]))]
    patient = read_patient(write(tmp_path, [*ct(z=z), structure_set(regions)]))
    assert volume_cc(patient, "PTV") == pytest.approx(2 * 2 * 1.3, abs=0.02)
    grid = patient.image.grid
    bone_mm = sum(density_at(patient, 21, -15, at) - 1 for at in grid.axis_mm(0)) / 0.85 * grid.spacing_mm[0]
    assert bone_mm == pytest.approx(18 - 1.5, abs=0.01) and "1 to 6 mm apart" in patient.notes[0]


def test_holes_islands_points_and_odd_spacings(tmp_path):
    square = box((-20, 20), (-20, 20), Z[2:6])
    regions = [
        BODY,
        ("Nested", "", square + box((-10, 10), (-10, 10), Z[2:6]) + box((-5, 5), (-5, 5), Z[2:6])),
        ("Parts", "", box((0, 10), (0, 10), Z[[1, 2, 8, 9]]) + box((20, 30), (0, 10), Z[[1]])),
        ("Twice", "", square + square),
        ("Twice", "", box((0, 10), (0, 10), np.arange(-4.5, 5))),
        ("Sparse", "", box((0, 10), (0, 10), Z[2:9:2])),
        ("Cut", "", box((0, 10), (0, 10), np.arange(15, 40, 3))),
        ("Marker", "MARKER", [[(0, 0, 0)]]),
        ("PTV", "PTV", []),
    ]
    patient = read_patient(write(tmp_path, [*ct(), structure_set(regions)]))
    expected = {"Nested": 13 * 1.2, "Parts": 1.5, "Twice": 16 * 1.2, "Twice_2": 1, "Sparse": 2.1, "Cut": 0.6}
    assert list(patient.structures) == ["Outline", *expected] and not patient.targets
    assert {name: volume_cc(patient, name) for name in expected} == pytest.approx(expected, rel=0.01, abs=0.012)
    assert all(repr(name) in " ".join(patient.notes) for name in ["Twice_2", "Sparse", "Cut", "Marker", "PTV"])


def test_targets_are_told_by_type_or_name(tmp_path):
    targets = {"Tumour": "GTV", "ptv_70": "", "2 CTVn": "ORGAN", "iGTV": ""}
    others = {"Lung-GTV": "", "PTV ring": "CONTROL", "PTV+5": "AVOIDANCE", "Brain": "ORGAN"}
    regions = [(name, kind, PTV[2]) for name, kind in (targets | others).items()]
    assert read_patient(write(tmp_path, [*ct(), structure_set([BODY, *regions])])).targets == list(targets)


@pytest.mark.parametrize(
    "name, written, declared",
    [
        ("Rückenmark", "Rückenmark", "ISO_IR 100"),
        ("Сердце", "Сердце", "ISO_IR 144"),
        ("脊髄", "脊髄", ["", "ISO 2022 IR 87"]),
        ("脊髓", "脊髓", "ISO_IR 192"),
        ("Œil", "Œil".encode(), ""),
    ],
)
def test_names_in_any_character_set(tmp_path, name, written, declared):
    drawn = structure_set([BODY, (written, "", PTV[2])], SpecificCharacterSet=declared)
    assert name in read_patient(write(tmp_path, [*ct(), drawn])).structures


def test_a_derived_body_has_the_cavity_and_not_the_couch(tmp_path):
    patient = read_patient(write(tmp_path, [*ct(), structure_set([PTV, ("Brain", "", box((-38, 38), (-26, 26), Z))])]))
    assert volume_cc(patient, "Body") == pytest.approx(8 * 6 * 3.9, rel=0.01)
    assert density_at(patient, 1, 40, 0) == 0 and density_at(patient, 1, -30, 0) == 1
    assert "derived" in patient.notes[0]


def test_a_density_in_the_structure_set_replaces_the_cts(tmp_path):
    drawn = structure_set([BODY, ("Bolus", "BOLUS", box((-20, 20), (-41.25, -31.25), Z))])
    given = item(ROIPhysicalProperty="REL_ELEC_DENSITY", ROIPhysicalPropertyValue=1.1)
    drawn.RTROIObservationsSequence[0].ROIPhysicalPropertiesSequence = [given]
    assert density_at(read_patient(write(tmp_path, [*ct(), drawn])), 1, -35, 0) == pytest.approx(1.1)


@pytest.mark.parametrize(
    "text, encoding",
    [
        ("-1000,0\n0,1.0\n1500,1.5\n", "utf-8"),
        ("Scanner 2\r\nHU;Dichte\r\n\r\n1500;1,5\r\n−1000;0\r\n0;1,0\r\n", "utf-16"),
        ('"-1000","0"\n0,"1,0"\n"1500","1,5"', "utf-8-sig"),
        ("# air first\n-1000  0\n0\t1\n1500, 1.5", "utf-8"),
    ],
)
def test_a_density_table_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "table").write_bytes(text.encode(encoding))
    assert checked_table(tmp_path / "table").tolist() == [[-1000, 0], [0, 1], [1500, 1.5]]


@pytest.mark.parametrize("rows", [[(0, 1)], [(0, -1000), (1, 0)], [(0, 0), (1000, 1)], [(0, 1), (0, 1.1)]])
def test_a_wrong_density_table_is_refused(rows):
    with pytest.raises(bixel.InputError, match="density table"):
        checked_table(rows)


def test_the_density_table_is_used_and_cached_by_content(tmp_path, folder):
    table = tmp_path / "table.csv"
    cases = []
    for bone in (1.5, 1.7):
        table.write_text(f"-1000,0\n0,1\n1500,{bone}")
        assert density_at(read_patient(folder, None, Options(density_table=table)), 21, -15, 9) == pytest.approx(bone)
        cases.append(open_case(folder, options=Options(density_table=table)))
    assert cases[0].id != cases[1].id
    with pytest.raises(bixel.InputError, match="only for DICOM"):
        bixel.import_case("phantom:c-shape", tmp_path / "case.zarr", density_table=table)


def test_several_series_and_sets_are_listed_and_chosen(tmp_path, capsys):
    source = tmp_path / "in"
    write(source / "a", [*ct(), structure_set()])
    write(source / "b", [*ct(z=Z[::2]), structure_set([BODY, ("Other", "CTV", PTV[2])])])  # the same series UID
    answer = command(capsys, "import", source, tmp_path / "case.zarr")
    assert answer.status == 2 and "--series N --structure-set N" in answer.err
    assert "1: 13 slices" in answer.err and "2: 7 slices" in answer.err and "2: Outline, Other" in answer.err
    assert "Zzyzx" not in answer.err and "1987" not in answer.err
    assert command(capsys, "import", source, tmp_path / "case.zarr", "--series", 2, "--structure-set", 1).status == 0
    case = bixel.Case.open(tmp_path / "case.zarr")
    assert case.grid.spacing_mm[0] == 6 and "Boost" in case.structures
    assert "Other" in command(capsys, "info", source, "--series", "a", "--structure-set", 2).out
    assert "no CT series '3'" in command(capsys, "info", source, "--series", 3).err


@pytest.mark.parametrize(
    "datasets, cause",
    [
        (lambda: [structure_set()], "no CT series"),
        (lambda: [*ct(), structure_set(frame="1.9")], "another frame of reference"),
        (lambda: ct(ImageOrientationPatient=[1, 0, 0, 0, 0.5, 0.866]), "more than 45°"),
        (lambda: ct(PatientPosition="SITTING"), "position SITTING"),
        (lambda: ct(RescaleType="Z_EFF"), "not HU"),
        (lambda: ct(PixelSpacing=[900, 900]), "the limit is 5000"),
        (lambda: ct(z=[0, 3, 6, 60]), "no slices between z = 6 and 60"),
        (lambda: ct(z=[0, 3, 3, 6]), "more than one image at z = 3"),
        (lambda: ct(PixelData=b"00"), "missing or damaged"),
        (lambda: ct(Rows=60_000, Columns=60_000), "the limit is"),
    ],
)
def test_what_cannot_be_read_right_is_refused(tmp_path, datasets, cause):
    with pytest.raises(bixel.InputError, match=cause):
        read_patient(write(tmp_path, datasets()))


def test_files_cut_short_and_zips_too_large(tmp_path, folder, monkeypatch):
    write(tmp_path / "in" / "ct", ct())
    path = write(tmp_path / "in", [structure_set()]) / "Zzyzx0"
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(bixel.InputError, match="structure set is damaged"):
        read_patient(tmp_path / "in")
    shutil.make_archive(tmp_path / "export", "zip", folder)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "export.zip").read_bytes()[:-500])
    with pytest.raises(bixel.InputError, match="zip is damaged"):
        read_patient(tmp_path / "cut.zip")
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 10_000)
    with pytest.raises(bixel.InputError, match="the limit is 10,000"):
        read_patient(tmp_path / "export.zip")


def plan(source, gantry, couch, **keys):
    objectives = [
        {"structure": "Boost", "dose": 50, "under": 100, "over": 100},
        {"structure": "Outline", "dose": 0, "over": 10},
    ]
    beams = {"gantry": gantry, "couch": couch}
    return bixel.run({"case": str(source), "beams": beams, "objective": objectives, **keys})


def test_nothing_kept_names_the_patient(tmp_path, folder):
    case = plan(folder, [0], [0], output=str(tmp_path / "run")).case
    link = dict(case.links["dicom"])
    assert link.pop("structure_set") and link == {"frame_of_reference": FRAME, "study": STUDY, "series": SERIES}
    kept = contents(case.path) | contents(tmp_path / "run")
    for path, content in kept.items():
        if path.name == "job.toml":  # it has the path that the user typed
            content = content.replace(str(folder).encode(), b"")
        assert not [word for word in ["Zzyzx", *PRIVATE.values()] if word.encode() in content], path
    assert "Zzyzx" not in case.path.name


@pytest.mark.parametrize(
    "position, gantry, couch",
    [
        ("HFDL", [90, 160, 290], [0, 0, 0]),
        ("FFS", [0, 290, 160], [0, 20, 0]),
        ("HFP", [180, 250, 20], [0, 340, 0]),
        ("FFP", [180, 110, 340], [0, 340, 0]),
    ],
)
def test_a_turned_patient_gets_the_same_plan_from_the_same_directions(tmp_path, folder, position, gantry, couch):
    supine = plan(folder, [0, 70, 200], np.where(couch, 20, 0).tolist())
    turned = plan(write(tmp_path, [*ct(position), structure_set()]), gantry, couch)
    assert turned.case.position == position and turned.case.grid == supine.case.grid
    assert turned.objective == pytest.approx(supine.objective, rel=1e-3)
    assert np.abs(turned.dose - supine.dose).max() < 0.01 * supine.dose.max()
