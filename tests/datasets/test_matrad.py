import json
import struct

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat

from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers import read_source
from bixel.datasets.importers.matfile import read_mat
from bixel.datasets.store.sources import import_case

pytestmark = pytest.mark.filterwarnings("error::bixel.datasets.errors.InputWarning")

SHAPE = (4, 3, 2)  # y, x, z
AXES = {"x": [10.0, 13, 16], "y": [-8.0, -4, 0, 4], "z": [0.0, 5]}
RESOLUTION = {"x": 3.0, "y": 4.0, "z": 5.0}


def cell(*values):
    result = np.empty(len(values), dtype=object)
    for index, value in enumerate(values):
        result[index] = value
    return result


def row(name, kind="TARGET", indices=(1, 2), priority=1, objectives=()):
    return cell(0, name, kind, cell(np.array(indices, dtype=float)), {"Priority": priority}, cell(*objectives))


def new(name, *parameters):
    return {"className": f"DoseObjectives.matRad_{name}", "parameters": cell(*parameters), "penalty": 7}


def old(kind, **fields):
    return {"type": kind, "penalty": 7, "dose": 20, "EUD": np.nan, "volume": np.nan, **fields}


@pytest.fixture
def load(tmp_path):
    def load(*rows, ct=(), grid_mm=None, **variables):
        ct = {"cube": cell(np.ones(SHAPE)), "resolution": RESOLUTION, **AXES, **dict(ct)}
        savemat(tmp_path / "case", {"ct": ct, "cst": np.stack(rows or [row("T")]), **variables}, appendmat=False)
        return read_source(tmp_path / "case", grid_mm)

    return load


def test_the_matrix_gives_the_files_own_dose(data, tmp_path):
    path = data / "matrad" / "photons_testData.mat"
    truth = loadmat(path, simplify_cells=True)["resultGUI"]
    case = import_case(path, tmp_path / "case.zarr")
    assert case.shape == (10, 20, 10)
    for beam, weights in enumerate(np.split(truth["w"], 2)):
        dose = (case.matrix(beam) @ weights).reshape(case.shape)
        np.testing.assert_allclose(dose, truth[f"physicalDose_beam{beam + 1}"].transpose(2, 0, 1), atol=1e-6)
    assert [(b.gantry, b.couch, b.beamlet_mm) for b in case.beams] == [(0, 0, 10), (180, 0, 10)]
    assert tuple(case.grid.points_mm(case.structures["Target"]).mean(axis=0)) == case.beams[0].isocentre_mm


def test_beamlets_deposit_their_dose_at_their_positions(data):
    patient = read_source(data / "matrad" / "photons_testData.mat", None)
    points = patient.grid.points_mm(np.arange(patient.voxels))
    for beam, sign in zip(patient.beams, (1, -1), strict=True):
        dose = beam.matrix.toarray()
        centres = dose.T @ (points - beam.isocentre_mm) / dose.sum(axis=0)[:, None]
        np.testing.assert_allclose(centres[:, [0, 2]] * (sign, 1), beam.positions_mm, atol=2)


def test_tg119(data):
    patient = read_source(data / "matrad" / "TG119.mat", None)
    assert {k: len(v) for k, v in patient.structures.items()} == {"Core": 1320, "OuterTarget": 7458, "BODY": 601736}
    assert patient.image.density.ravel()[patient.structures["BODY"]].mean() == pytest.approx(1, abs=0.05)
    assert patient.defaults["objective"] == [
        {"structure": "Core", "dose": 25, "over": 300, "exclude": ["OuterTarget"]},
        {"structure": "OuterTarget", "dose": 50, "under": 1000, "over": 1000},
        {"structure": "BODY", "dose": 30, "over": 100, "exclude": ["Core", "OuterTarget"]},
    ]
    words = json.dumps([patient.name, patient.defaults, patient.links, patient.notes])
    assert not any(secret in words for secret in ("Eclipse", "000-007", "2008"))


@pytest.mark.parametrize("saved", ["", "_2018_v73", "_rel2.1.0_v5"])
def test_structs_objects_and_old_objectives_give_one_case(data, saved):
    patient = read_source(data / "matrad" / f"BOXPHANTOM{saved}.mat", None)
    assert patient.defaults["objective"] == [
        {"structure": "BODY", "dose": 5, "over": 100, "exclude": ["OuterTarget"]},
        {"structure": "OuterTarget", "dose": 60, "under": 800, "over": 800},
    ]
    assert patient.image.density.ravel()[patient.structures["BODY"]].min() == 1


def test_objects_keep_their_class_defaults_and_a_plan_gives_beams(data):
    with pytest.warns(InputWarning, match="protons|const_RBExD"):
        defaults = read_source(data / "matrad" / "BOXPHANTOM_newCST_2018_v73.mat", None).defaults
    expected = {"structure": "OuterTarget", "type": "min-dvh", "dose": 60, "volume": 95, "under": 1000}
    assert defaults["objective"][2] == expected
    assert defaults["beams"] == {"gantry": [0], "couch": [0], "beamlet_mm": 5}


def test_objects_in_a_v5_file(data, tmp_path):
    """SciPy cannot write objects, so those of a real v7.3 file are put into v5's elements here."""

    def element(kind, payload):
        return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)

    def matrix(kind, *parts, shape=(1, 1), name=b""):
        size = element(5, struct.pack("<2i", *shape)) if shape else b""
        return element(14, element(6, struct.pack("<II", kind, 0)) + size + element(1, name) + b"".join(parts))

    def opaque(name, payload):
        return matrix(17, element(1, b"MCOS"), element(1, name), payload, shape=None)

    def plain(value):
        savemat(tmp_path / "part.mat", {"x": value})
        return (tmp_path / "part.mat").read_bytes()[128:]

    with h5py.File(data / "matrad" / "BOXPHANTOM_newCST_2018_v73.mat") as file:
        index = file[file["#subsystem#/MCOS"][0, 0]][()]
    defaults = cell([], {}, {}, {"parameters": cell(60.0, 95.0)})
    shared = opaque(b"FileWrapper__", plain(cell(index, [], 10.0, 100.0, 1000.0, defaults)))
    inner = b"\0\1IM" + bytes(4) + matrix(2, element(5, struct.pack("<i", 5)), element(1, b"MCOS\0"), shared)
    reference = opaque(b"matRad_MinDVH", plain(np.array([0xDD000000, 2, 1, 1, 3, 3], dtype=np.uint32)))
    body = matrix(1, reference, name=b"c") + matrix(9, element(2, inner), shape=(1, len(inner)))
    (tmp_path / "c.mat").write_bytes(b"MATLAB".ljust(124) + b"\0\1IM" + body)
    found = read_mat(tmp_path / "c.mat", ["c"])["c"].item()
    assert (found["className"], found["penalty"].item()) == ("DoseObjectives.matRad_MinDVH", 1000)
    assert [value.item() for value in found["parameters"].flat] == [60, 95]


def test_sparse_matrices_and_struct_arrays_in_a_v73_file(tmp_path):
    matrix = sparse.random_array((5, 3), density=0.5, format="csc", random_state=0)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["m/data"], file["m/ir"], file["m/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["m"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=5)
        for word in ("Rückenmark", "脊髄"):
            file[word] = np.frombuffer(word.encode("utf-16-le"), "<u2")[:, None]
            file[word].attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("s/name", data=[[file["Rückenmark"].ref], [file["脊髄"].ref]], dtype=h5py.ref_dtype)
        file["s"].attrs["MATLAB_class"] = np.bytes_("struct")
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3".ljust(124) + b"\0\2IM")
    found = read_mat(tmp_path / "a.mat", ["m", "s", "absent"])
    np.testing.assert_array_equal(found.pop("m").toarray(), matrix.toarray())
    assert found == {"s": [{"name": "Rückenmark"}, {"name": "脊髄"}]}


@pytest.mark.parametrize("name", ["photons_testData.mat", "BOXPHANTOM_2018_v73.mat"])
@pytest.mark.parametrize("kept", [60, 131, 5000, -10])
def test_truncated_files_are_refused(data, tmp_path, name, kept):
    (tmp_path / "cut.mat").write_bytes((data / "matrad" / name).read_bytes()[:kept])
    with pytest.raises(InputError, match=r"read: it is truncated"):
        read_source(tmp_path / "cut.mat", None)


def test_other_files_are_refused(data, tmp_path):
    with pytest.raises(InputError, match="a machine, not a patient"):
        read_source(data / "matrad" / "photons_Generic_matRad.mat", None)
    (tmp_path / "text.mat").write_text("hello")
    with pytest.raises(InputError, match="no format"):
        read_source(tmp_path / "text.mat", None)
    with pytest.raises(InputError, match="not a MAT file"):
        read_mat(tmp_path / "text.mat", ["ct"])


@pytest.mark.parametrize(("z", "expected"), [([0.0, 5], 5), ([5.0, 0], 0)])
def test_voxels_and_density_keep_their_place(load, z, expected):
    cube = np.zeros(SHAPE)
    cube[1, 2, 1] = 1
    patient = load(row("T", indices=[2 + 4 * 2 + 12]), ct={"cube": cube, "z": z})
    assert patient.grid.points_mm(patient.structures["T"]).tolist() == [[16, -4, expected]]
    assert np.flatnonzero(patient.image.density) == patient.structures["T"]


@pytest.mark.parametrize(("hlut", "density"), [([], 0.5), ([[-1000, 0], [0, 2]], 1), ([[2, 0], [0, -1000]], 1)])
def test_density_from_hounsfield_units(load, hlut, density):
    patient = load(ct={"cube": [], "cubeHU": cell(np.full(SHAPE, -500, dtype=np.int16)), "hlut": hlut})
    np.testing.assert_allclose(patient.image.density, density, atol=1e-3)


@pytest.mark.parametrize(
    ("entry", "table"),
    [
        (new("SquaredUnderdosing", 20), {"dose": 20, "under": 7}),
        (new("MeanDose"), {"type": "mean", "dose": 0, "over": 7, "power": 1}),
        (new("MeanDose", 20, 2), {"type": "mean", "dose": 20, "under": 7, "over": 7, "power": 2}),
        (new("EUD", 20, 4), {"type": "geud", "a": 4, "dose": 20, "under": 7, "over": 7, "power": 2}),
        (new("MaxDVH", 20, 30), {"type": "max-dvh", "dose": 20, "volume": 30, "over": 7}),
        (new("MinDVH") | {"parameters": [20, 30]}, {"type": "min-dvh", "dose": 20, "volume": 30, "under": 7}),
        (old("mean"), {"type": "mean", "dose": 0, "over": 7, "power": 1}),
        (old("EUD", EUD=4), {"type": "geud", "a": 4, "dose": 0, "over": 7, "power": 1}),
        (old("min DVH objective", volume=95), {"type": "min-dvh", "dose": 20, "volume": 95, "under": 7}),
    ],
)
def test_objectives(load, entry, table):
    assert load(row("T", objectives=[entry])).defaults["objective"] == [{"structure": "T", **table}]


@pytest.mark.parametrize(
    ("entry", "words", "kept"),
    [
        ({"className": "DoseConstraints.matRad_MinMaxDose"}, "MinMaxDose on 'T' is not imported: it is a constr", 0),
        (old("max dose constraint"), "it is a constraint", 0),
        (new("Novel", 1), "no such objective", 0),
        (new("MinDVH", 20), "volume", 0),
        (old("square deviation", robustness="COWC"), "COWC", 1),
        (new("EUD") | {"parameters": ["0", "0.25", "linear"]}, "1/k = 4", 1),
    ],
)
def test_nothing_is_dropped_in_silence(load, entry, words, kept):
    with pytest.warns(InputWarning, match=words) as caught:
        patient = load(row("T", objectives=[entry]))
    assert patient.notes == [str(warning.message) for warning in caught]
    assert len(patient.defaults.get("objective", ())) == kept


def test_only_structures_with_objectives_take_voxels(load):
    wish = [new("SquaredOverdosing", 1)]
    rows = [row("Bare"), row("A", "OAR", [1, 2], 2, wish), row("B", "OAR", [2], 2, wish)]
    with pytest.warns(InputWarning, match="on 'Covered' is not imported"):
        patient = load(*rows, row("C", "OAR", [2, 3], 3, wish), row("Covered", "OAR", [3], 4, wish))
    assert {t["structure"]: t.get("exclude") for t in patient.defaults["objective"]} == {
        "A": None,
        "B": None,
        "C": ["A", "B"],
    }


def test_duplicate_names_get_a_free_suffix(load):
    with pytest.warns(InputWarning, match="'T_3'"):
        assert list(load(row("T"), row("T"), row("T_2")).structures) == ["T", "T_3", "T_2"]


def test_empty_targets(load):
    with pytest.warns(InputWarning, match="'E' is empty"):
        assert load(row("T"), row("E", indices=[])).targets == ["T"]
    for rows in ([row("E", indices=[])], [row("T"), row("E", indices=[], objectives=[new("MeanDose")])]):
        with pytest.raises(InputError, match="'E' is empty"):
            load(*rows)


@pytest.mark.parametrize("indices", [[0], [25], [1.5], [np.nan]])
def test_indices_outside_the_ct_are_refused(load, indices):
    with pytest.raises(InputError, match="from 1 to 24"):
        load(row("T", indices=indices))


def plan(isocentre):
    return {"propStf": {"gantryAngles": [30, 90], "couchAngles": [0, 10], "bixelWidth": 5, "isoCenter": isocentre}}


@pytest.mark.parametrize("isocentre", [[10, -6, 0], [3, 6, 5]], ids=["patient coordinates", "cube coordinates"])
def test_a_dij_on_its_own_grid_with_beams_from_zero(load, isocentre):
    grid = {**AXES, "y": [-6.0, 2], "resolution": RESOLUTION | {"y": 8}}
    dij = {"doseGrid": grid, "physicalDose": cell(sparse.eye_array(12, 3, format="csc")), "beamNum": [0, 1, 1]}
    patient = load(dij=dij, pln=plan(isocentre))
    assert patient.grid.points_mm(patient.structures["T"]).tolist() == [[10, -6, 0]]
    assert [(b.gantry, b.couch, b.isocentre_mm) for b in patient.beams] == [(30, 0, (10, -6, 0)), (90, 10, (10, -6, 0))]
    assert patient.grid.points_mm(patient.beams[1].matrix.argmax(axis=0)).tolist() == [[10, 2, 0], [13, -6, 0]]
    with pytest.raises(InputError, match="fix its grid"):
        load(dij=dij, pln=plan(isocentre), grid_mm=2)
    with pytest.raises(InputError, match="12 rows, but its grid has 24"):
        load(dij=dij | {"doseGrid": {**AXES, "resolution": RESOLUTION}})


@pytest.mark.parametrize("slices", [(2, 4, 3), (2, 3, 4)], ids=["matRad's row order", "pyRadPlan 0.5's"])
def test_rows_of_a_grid_that_is_not_square(load, slices):
    dose = 1.0 + np.indices((2, 4, 3))[2]
    column = dose.reshape(slices).swapaxes(1, 2).reshape(-1, 1)
    grid = {**AXES, "resolution": RESOLUTION, "dimensions": [3, 4, 2]}
    dij = {"doseGrid": grid, "physicalDose": cell(sparse.csc_array(np.tile(column, 2))), "beamNum": [0, 1]}
    np.testing.assert_array_equal(load(dij=dij, pln=plan([])).beams[0].matrix.toarray().ravel(), dose.ravel())


def test_a_plan_gives_its_fractions_prescription_and_isocentre(load):
    pln = plan([-94, 4, 5]) | {"numOfFractions": np.uint8(5), "DRx": 40, "RxStruct": 2}
    centres = {"x": [-100.0, -97, -94]}
    defaults = load(row("O", "OAR"), row("T"), ct=centres, pln=pln).defaults
    assert (defaults["delivery"], defaults["prescription"]) == ({"fractions": 5}, {"T": 40})
    assert defaults["beams"]["isocentre_mm"] == [-94, 4, 5]


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"pln": {"numOfFractions": 2.5}}, "numOfFractions"),
        ({"pln": {"prescribed_dose": 60}}, "prescribes 60 Gy"),
        ({"pln": {"propOpt": {"bioOptimization": "const_RBExD"}}}, "biologically"),
        ({"pln": {"bioModel": {"model": "LEM"}}}, "biologically"),
        ({"pln": {"multScen": "wcScen"}}, "error scenarios"),
        ({"pln": {"machine": "Linac18"}}, "'Linac18'"),
        ({"pln": {"propOpt": {"runVMAT": True}}}, "arcs"),
        ({"pln": {"propStf": {"gantryAngles": [0, 1, 2], "couchAngles": [0, 1]}}}, "do not pair up"),
        ({"pln": plan([[10, -6, 0], [10, -6, 5]])}, "several isocentres"),
        ({"ct": {"cubeHU": cell(np.full(SHAPE, -700))}}, "disagree"),
        ({"ct": {"cube": np.full(SHAPE, -700)}}, "read as HU"),
        ({"ct": {"x": AXES["x"][:2]}}, "lengths"),
    ],
)
def test_what_changes_a_plans_meaning_is_noted(load, variables, words):
    with pytest.warns(InputWarning, match=words):
        load(**variables)


def test_a_plan_may_keep_the_density_outside_the_body(load):
    rows = row("T"), row("Body", "OAR", range(1, 23))
    assert load(*rows, pln={"propDoseCalc": {"ignoreOutsideDensities": False}}).image.density.min() == 1


def test_the_oldest_layouts(tmp_path):
    def read(**variables):
        savemat(tmp_path / "old.mat", variables)
        patient = read_source(tmp_path / "old.mat", None)
        assert patient.grid.spacing_mm == (5, 4, 3)
        assert patient.structures["T"].tolist() == [0, 3]
        return patient

    cube, sides, voxels = np.ones(SHAPE), np.array([3, 4, 5], "u1"), np.array([[1.0], [2.0]])
    aim = {"type": "square deviation", "parameter": [800, 60]}
    cst = cell(0, "T", "TARGET", voxels, {"Priority": 1}, aim)[None]
    patient = read(ct={"cube": cube, "resolution": sides}, cst=cst)
    assert patient.defaults["objective"] == [{"structure": "T", "dose": 60, "under": 800, "over": 800}]
    with pytest.warns(InputWarning, match="first layout"):
        read(ct=cube, pln={"resolution": sides}, cst=cell(0, "T", "TARGET", 20, 18, 100, 100, voxels)[None])


def test_tissue_in_a_hole_of_the_body_is_kept(load):
    cube = np.zeros((24, 24, 6))
    cube[2:-2, 2:-2] = 1
    body = cube > 0
    body[8:14, 8:14, 1:5] = False
    rows = row("T", indices=[24 * 4 + 5]), row("Body", "OAR", 1 + np.flatnonzero(body.ravel(order="F")))
    with pytest.warns(InputWarning):
        patient = load(*rows, ct={"cube": cube, "x": [], "y": [], "z": []})
    assert patient.image.density.sum() == cube.sum()
