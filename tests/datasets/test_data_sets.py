"""OpenKBP, CORT and PortPy folders."""

import json
import re
import shutil

import numpy as np
import pytest
from portpy_files import GANTRY, MASKS, POSITIONS, at_ct_voxels, write_portpy
from scipy import sparse
from scipy.io import loadmat, savemat

import bixel
from bixel.datasets.errors import InputError, InputWarning
from bixel.datasets.importers import read_source
from bixel.datasets.importers.openkbp import read_openkbp_dose
from bixel.pipeline.aims.goals import bind_goal

CUBE = np.arange(128**3).reshape(128, 128, 128)
SHEETS = {
    "ct": ",data\n" + "".join(f"{index},1024.0\n" for index in CUBE[60:66, 58:66, 60:70].ravel()),
    "PTV70": ",data\n" + "".join(f"{index},\n" for index in CUBE[61:63, 60:62, 62:64].ravel()),
    "dose": ",data\n" + "".join(f"{index},70.25\n" for index in CUBE[61:63, 60:62, 62:64].ravel()),
    "voxel_dimensions": "3.5e+00\n4.0\n2.5\n",
}


def write_openkbp(folder, change=str, encoding="utf-8", rename=str):
    folder.mkdir()
    for name, text in SHEETS.items():
        (folder / rename(f"{name}.csv")).write_bytes(change(text).encode(encoding))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pt_1", "pt_201"])
def test_openkbp_anatomy_lies_as_in_a_patient(data, tmp_path, name):
    folder = data / "openkbp" / name
    case = bixel.import_case(folder, tmp_path / "case.zarr")
    x, y, z = ({key: case.grid.points_mm(v)[:, axis].mean() for key, v in case.structures.items()} for axis in range(3))
    assert x["LeftParotid"] > x["Brainstem"] > x["RightParotid"]
    assert y["Mandible"] < y["SpinalCord"]
    assert z["Brainstem"] > z["SpinalCord"]
    assert case.defaults["prescription"] == {"PTV70": 70, "PTV63": 63, "PTV56": 56}
    assert np.median(case.image.density.ravel()[case.structures["Brainstem"]]) == pytest.approx(1.02, abs=0.03)
    listed = dict(np.loadtxt(folder / "dose.csv", delimiter=",", skiprows=1))
    parotid = np.loadtxt(folder / "LeftParotid.csv", delimiter=",", skiprows=1, usecols=0)
    dose = read_openkbp_dose(folder / "dose.csv", case, [])[0].ravel()
    assert np.sort(dose[case.structures["LeftParotid"]]) == pytest.approx(sorted(listed[i] for i in parotid))
    assert dose[case.structures["Body"]].sum() == pytest.approx(sum(listed.values()))


@pytest.mark.parametrize(
    "saved",
    [
        {"encoding": "utf-8-sig", "change": lambda text: text.replace(",\n", "\n").replace("\n", "\r\n\r\n")},
        {"encoding": "utf-16", "change": lambda text: text.replace(",", "\t"), "rename": str.upper},
        {"change": lambda text: "Patient 1;\n;\n" + text.replace(",", ";").replace(".", ",")},
        {"change": lambda text: re.sub(r"(?<=\d)(?=(\d{3})+[.,])", " ", text).replace("\n", ",\n")},
        {"change": lambda text: text.replace(",data\n", "").replace("70.25", '"70,25"')},
        {"change": lambda text: re.sub(r"(?<=\d)(?=(\d{3})+[;,])", ".", text.replace(",", ";").replace(".", ","))},
        {"change": lambda text: re.sub(r"(?m)^(.*),(.*)$", r"x,\2,\1", text)},
        {"change": lambda text: re.sub(r"(?m)^(.*),(.*)$", r"\2,\1", text)},
    ],
)
def test_openkbp_sheets_as_people_save_them(tmp_path, saved):
    folder = write_openkbp(tmp_path / "saved", **saved)
    case = bixel.import_case(folder, tmp_path / "case.zarr")
    assert case.grid.spacing_mm == (2.5, 3.5, 4.0)
    assert np.array_equal(case.structures["PTV70"], CUBE[64:66, 61:63, 60:62].ravel())
    assert np.array_equal(np.flatnonzero(case.image.density == 1), CUBE[58:68, 60:66, 58:66].ravel())
    dose = read_openkbp_dose(folder / saved.get("rename", str)("dose.csv"), case, [])[0]
    assert np.array_equal(np.flatnonzero(dose == 70.25), case.structures["PTV70"])


def test_an_openkbp_dose_follows_the_case_to_another_grid(tmp_path):
    folder = write_openkbp(tmp_path / "pt")
    (folder / "protocol.csv").write_text("structure,goal\nPTV70,D95% >= 66 Gy\n")
    with pytest.warns(InputWarning, match="protocol.csv"):
        case = bixel.import_case(folder, tmp_path / "case.zarr", grid_mm=(8, 3.5, 5))
    assert list(case.structures) == ["PTV70", "Body"]
    dose = bixel.evaluate(case, folder / "dose.csv").dose.values
    assert np.array_equal(np.flatnonzero(dose), case.structures["PTV70"])
    assert dose.sum() * case.voxel_cc == pytest.approx(70.25 * 8 * 0.035)


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("PTV70", ",data\n2097152,\n", "from 0 to 2097151"),
        ("PTV70", ",data\n1.07E+06,\n1.07E+06,\n", "twice"),
        ("ct", ",data\n5,1\n6,x\n", "Line 3"),
        ("ct", ",data\n5,1\n6,\n", "a value for each"),
        ("voxel_dimensions", "3\n3\n", "three sides"),
    ],
)
def test_damaged_openkbp_sheets_are_refused(tmp_path, name, text, words):
    (write_openkbp(tmp_path / "pt") / f"{name}.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_source(tmp_path / "pt", None)


def test_an_openkbp_row_that_gives_no_voxel_is_noted(tmp_path):
    folder = write_openkbp(tmp_path / "pt")
    (folder / "PTV70.csv").write_text(SHEETS["PTV70"].replace("data\n", "data\n#REF!,\n"))
    with pytest.warns(InputWarning, match="Line 2 of PTV70.csv"):
        read_source(folder, None)


def test_cort(data, tmp_path):
    case = bixel.import_case(data / "cort", tmp_path / "case.zarr")
    assert [beam.gantry for beam in case.beams] == [17, 353]
    assert case.targets == ("tumorEx",)
    assert case.structures["rectumEx"].tolist() == [1674686, 1675606]
    theirs = loadmat(data / "cort" / "Gantry353_Couch0_D.mat")["D"]
    assert abs(case.matrix(1) - theirs).max() < 1e-6 * theirs.max()


def test_cort_angles_targets_and_files_of_another_case(tmp_path):
    for name in ("Gantry100_Couch-20", "Gantry20_Couch-20"):
        savemat(tmp_path / f"{name}_D.mat", {"D": sparse.eye(5, 2, format="csc")})
    with pytest.raises(InputError, match="VOILIST"):
        read_source(tmp_path, None)
    for name in ("PTV_68", "Liver-GTV"):
        savemat(tmp_path / f"{name}_VOILIST.mat", {"v": [5.0, 1.0]})
    patient = read_source(tmp_path, None)
    assert [(beam.gantry, beam.couch) for beam in patient.beams] == [(20, -20), (100, -20)]
    assert patient.targets == ["PTV_68"]
    savemat(tmp_path / "Cord_VOILIST.mat", {"v": [0, 1]})
    with pytest.raises(InputError, match="from 1 to 5"):
        read_source(tmp_path, None)
    savemat(tmp_path / "Gantry0_Couch0_D.mat", {"D": sparse.eye(6, 2, format="csc")})
    with pytest.raises(InputError, match="6 rows"):
        read_source(tmp_path, None)


def test_portpy_doses_and_structures_keep_their_place(tmp_path):
    row_map, matrices = write_portpy(tmp_path / "pt")
    with pytest.warns(InputWarning, match="sparse|no dose in part of BODY"):
        case = bixel.import_case(tmp_path / "pt", tmp_path / "case.zarr")
        patient = read_source(tmp_path / "pt", None)
    assert [beam.gantry for beam in case.beams] == list(GANTRY.values())
    assert np.array_equal(patient.beams[0].positions_mm, POSITIONS)
    assert case.grid.points_mm(case.structures["PTV"]).mean(axis=0) == pytest.approx(case.beams[0].isocentre_mm)
    fluence = np.arange(1.0, 7)
    for number, matrix in enumerate(matrices):
        expected = np.where(row_map >= 0, (matrix @ fluence)[row_map], 0)
        np.testing.assert_allclose(at_ct_voxels(case, case.matrix(number) @ fluence), expected, rtol=1e-5)
    for name, mask in MASKS.items():
        assert np.array_equal(at_ct_voxels(case, np.isin(np.arange(case.voxels), case.structures[name])), mask)


@pytest.mark.filterwarnings("ignore::bixel.datasets.errors.InputWarning")
def test_uneven_portpy_voxels_keep_the_integral_dose_and_criteria_become_goals(data, tmp_path):
    row_map, matrices = write_portpy(tmp_path / "pt", merged=True)
    real = data / "portpy" / "Lung_Phantom_Patient_1"
    shutil.copy(real / "ClinicalCriteria_MetaData.json", tmp_path / "pt")
    shutil.copy(real / "Beams" / "Beam_1_MetaData.json", tmp_path / "pt" / "Beams")
    case = bixel.import_case(tmp_path / "pt", tmp_path / "case.zarr")
    assert all(words in " ".join(case.notes) for words in ("averaged", "1 of 4 beams"))
    assert 12 * case.matrix(0).sum() == pytest.approx(matrices[0][row_map[row_map >= 0]].sum(), rel=1e-5)
    assert case.defaults["prescription"] == {"PTV": 60}
    goals = [bind_goal(case, goal["structure"], goal["require"], None) for goal in case.defaults["goal"]]
    assert [(goal.structure, goal.requirement.bound) for goal in goals] == [("PTV", 69), ("CORD", 50)]
    with pytest.raises(InputError, match=r"download its \.h5 files"):
        read_source(real, None)


@pytest.mark.filterwarnings("ignore::bixel.datasets.errors.InputWarning")
def test_portpy_names_lose_their_padding_and_an_endless_origin_is_refused(tmp_path):
    write_portpy(tmp_path)
    names, scan = tmp_path / "StructureSet_MetaData.json", tmp_path / "CT_MetaData.json"
    names.write_text(names.read_text().replace('"PTV"', '" PTV "'))
    assert list(read_source(tmp_path, None).targets) == ["PTV"]
    scan.write_text(json.dumps(json.loads(scan.read_text()) | {"origin_xyz_mm": [np.inf, 0, 0]}))
    with pytest.raises(bixel.InputError, match="origin"):
        read_source(tmp_path, None)


def test_portpy_fractions_and_criteria_in_other_units(tmp_path):
    def criterion(kind, constraints, **parameters):
        return {"type": kind, "parameters": {"structure_name": "CORD", **parameters}, "constraints": constraints}

    write_portpy(tmp_path / "pt")
    criteria = [
        criterion("max_dose", {"limit_dose_perc": 110, "goal_dose_gy": 30}),
        criterion("dose_volume_V", {"limit_volume_cc": 2}, dose_perc=50),
        criterion("dose_volume_D", {"goal_dose_gy": 25}, volume_perc=5),
        criterion("dose_volume_D", {"limit_dose_gy": 25, "constraint_type": "lower"}, volume_perc=95),
    ]
    protocol = {"pres_per_fraction_gy": 8, "num_of_fractions": 5, "criteria": criteria}
    (tmp_path / "pt" / "ClinicalCriteria_MetaData.json").write_text(json.dumps(protocol))
    patient = read_source(tmp_path / "pt", None)
    assert (patient.defaults["delivery"], patient.defaults["prescription"]) == ({"fractions": 5}, {"PTV": 40})
    assert [goal["require"] for goal in patient.defaults["goal"]] == ["Dmax <= 44 Gy", "V20Gy <= 2 cc", "D5% <= 25 Gy"]
    assert "dose_volume_D on 'CORD' is not imported" in patient.notes[-1]


@pytest.mark.parametrize("kept", [SHEETS["ct"].index(str(CUBE[61, 58, 60])), -4])
def test_an_openkbp_ct_that_is_cut_short_is_noted(tmp_path, kept):
    folder = write_openkbp(tmp_path / "pt")
    (folder / "ct.csv").write_text(SHEETS["ct"][:kept])
    with pytest.warns(InputWarning, match="ct.csv .* cut short"):
        read_source(folder, None)
