"""Finished plans, calculated again: Bixel's own, and files that are written here as planning systems write them."""

import csv
import re
import runpy
import warnings
import zipfile
from pathlib import Path

import dicom_files
import numpy as np
import pydicom
import pytest
from dicom_files import item
from plans import command, prepare
from rt_plans import AGILITY, FOUR, HD, MILLENNIUM, TABLE, beam, point, square, write_plan
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

import bixel
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.linac.machines import load_machine
from bixel.datasets.store.case import write_case

GRID = Grid.of((20, 22, 26), (6, 6, 6), (-57, -63, -75))
POINTS = GRID.points_mm(np.arange(GRID.size))
HALF_MM = np.array([78, 66, 60])
ISOCENTRE, TARGET_MM = np.array([4.0, -3.0, 6.0]), np.array([18, -12, 14])
BEAMS = {"gantry": [0, 100, 250], "couch": [0, 30, -20], "collimator": [0, 35, 290], "isocentre_mm": ISOCENTRE.tolist()}
KINDS = {
    "ideal": {"beams": BEAMS | {"beamlet_mm": 7}},  # whose edges cut through the cells of the calculation
    "segments": {"beams": BEAMS, "delivery": {"segments": 9}},
    "named": {"beams": BEAMS, "delivery": {"mlc": "agility", "segments": 9}},
    "arcs": {"method": "vmat", "arc": [{"start": 330, "stop": 40, "direction": "cw", "collimator": 20, "couch": 15}]},
    "conformal": {"method": "conformal", "search": {"count": 3, "voxels": 100, "step": 30}, "solver": {}},
}


def box(folder, position="HFS", density=1.0):
    """Water, with a target off the isocentre."""
    target = np.flatnonzero(np.linalg.norm(POINTS - TARGET_MM, axis=1) < 16)
    image = Image(GRID, np.full(GRID.shape, density, dtype=np.float32))
    structures = {"PTV": target, "Body": np.arange(GRID.size)}
    patient = Patient("box", GRID.size, structures, ["PTV"], GRID, image, position=position)
    return write_case(folder / f"{position}-{density}.zarr", patient)


def planned(case, folder, kind):
    job = {"case": case, "output": folder, "prescription": {"PTV": 50}, "solver": {"max_iterations": 15, "rounds": 1}}
    return bixel.run(job | {"goal": [{"structure": "PTV", "require": "Dmean >= 10 Gy"}]} | KINDS[kind])


def exported(run, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bixel.InputWarning)
        return bixel.export(run, folder)[0]


def recalculated(case, plan, **keys):
    return bixel.run({"method": "recalculate", "case": case, "plan": str(plan)} | keys)


def checked(case, plan, **keys):
    return prepare(bixel.Job.load({"method": "recalculate", "case": case, "plan": str(plan)} | keys))


def said(study, words):
    return [text for text in study.warnings if words in text]


def assert_alike(dose, wanted, mean=0.003, worst=0.03):
    """As shares of the maximum, where there is a tenth of it."""
    errors = np.abs(dose - wanted)[wanted > 0.1 * wanted.max()] / wanted.max()
    assert errors.mean() < mean and errors.max() < worst, (errors.mean(), errors.max())


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    return box(tmp_path_factory.mktemp("water"))


@pytest.fixture(scope="module")
def run(water, tmp_path_factory):
    return planned(water, tmp_path_factory.mktemp("planned") / "run", "ideal")


@pytest.mark.parametrize(
    ("kind", "position"),
    [
        pytest.param(kind, position, marks=() if (kind, position) == ("ideal", "FFP") else pytest.mark.slow)
        for kind in KINDS
        for position in TABLE
        if kind != "conformal" or position == "HFDL"
    ],
)
def test_an_exported_plan_gives_its_delivered_dose(kind, position, tmp_path):
    case = box(tmp_path, position)
    first = planned(case, tmp_path / "run", kind)
    again = recalculated(case, exported(first, tmp_path / "dicom"))
    assert_alike(again.dose, first.judged.values)
    assert again.summary["delivery"]["mlc"] == ", ".join({one.mlc for one in first.treatments})
    assert again.summary["prescription"] == {"PTV": 50} and again.summary["verdict"]["dose"] == "delivered"
    assert not [text for text in again.summary["warnings"] if re.search("frame|position|generic|plan states", text)]


def test_a_run_folder_is_a_plan_with_its_goals_and_a_reference_shows_the_difference(run, water, tmp_path, capsys):
    again = recalculated(water, run.folder, output=tmp_path / "again", delivery={"fractions": 20})
    assert_alike(again.dose, 20 / 25 * run.judged.values)
    assert [goal["require"] for goal in again.summary["goals"]] == ["Dmean >= 10 Gy"]
    assert again.summary["prescription"] == {"PTV": 40} and "25 fractions" in " ".join(again.summary["warnings"])

    reference, page = exported(run, tmp_path / "dicom").with_name("rtdose.dcm"), tmp_path / "page.html"
    assert command(capsys, "report", run.folder, again.folder, "--reference", reference, "--output", page).status == 0
    section = page.read_text(encoding="utf-8").split('<section id="difference"')[1].split("</table>")[0]
    same, lower = np.array(re.findall(r'<td class="n">([-+\d.]+)%', section), dtype=float).reshape(2, 5)
    shares = run.judged.values / run.judged.values.max()
    assert same.tolist() == [100, 100, 100, 0, 0] and 90 > lower[0] > lower[1] > lower[2]
    assert -lower[3] == lower[4] == pytest.approx(20 * shares[shares >= 0.1].mean(), abs=0.1)


def test_on_another_ct_the_dose_follows_its_density_and_the_plan_keeps_its_place_in_the_patient(run, water, tmp_path):
    denser = recalculated(box(tmp_path, density=1.3), run.folder)
    # About 60 mm deep, 18 mm more water takes 5 to 10% of a 6 MV beam.
    assert 0.9 < denser.metric("PTV", "Dmean") / run.metric("PTV", "Dmean") < 0.95
    assert "taken as they are" in " ".join(denser.summary["warnings"])
    turned = recalculated(box(tmp_path, "FFP"), run.folder)
    assert_alike(turned.dose, run.judged.values)
    assert "position HFS, and the CT is FFP" in " ".join(turned.summary["warnings"])
    with pytest.raises(bixel.InputError, match="Beam 2 treats in position HFS with the couch at 30"):
        checked(box(tmp_path, "HFDL"), run.folder)


def direct_dose(opening, directions, couch, collimator, position, points):
    """The pencil beam's formula in the box of water, by IEC 61217's rotations. `directions`: gantry and MU."""
    machine, lattice = load_machine("6MV"), np.arange(-240, 241) / 2
    fine = (lattice[:, None] + [-0.125, 0.125]).ravel()
    fluence = opening(*np.meshgrid(fine, fine, indexing="ij")).reshape(481, 2, 481, 2).mean(axis=(1, 3))
    fluence, radii = (
        ndimage.gaussian_filter(fluence, machine.penumbra_mm / 2.3548 / 0.5),
        np.hypot(*np.ix_(*[lattice] * 2)),
    )
    kernels = (np.interp(radii, machine.radii_mm, kernel) / 4 for kernel in machine.kernels[0])
    planes, m, dose = [signal.fftconvolve(fluence, kernel, "same") for kernel in kernels], machine.attenuation, 0
    to_room = Rotation.from_euler("z", couch, degrees=True).as_matrix() @ TABLE[position]
    for gantry, units in directions:
        to_head = Rotation.from_euler("YZ", [gantry, collimator], degrees=True).as_matrix().T @ to_room
        x, y, z = to_head @ (points - ISOCENTRE).T
        back = ISOCENTRE + 1000 * to_head[2] - points
        distance = np.linalg.norm(back, axis=1)
        depth = distance * ((np.sign(back) * HALF_MM - points) / back).min(axis=1)
        at = 2 * np.array([x, y]) * 1000 / (1000 - z) + 240
        for beta, skin, mm, plane in zip(machine.betas, machine.skin, machine.skin_mm, planes, strict=True):
            curve = beta / (beta - m) * (np.exp(-m * depth) - np.exp(-beta * depth)) + skin * np.exp(-depth / mm)
            curve *= (1000 / distance) ** 2
            dose = dose + units / 100 * curve * ndimage.map_coordinates(plane, at, order=1)
    return dose


@pytest.mark.parametrize(
    ("position", "leaves", "stop"),
    [("HFS", "MLCX", 50), ("HFDL", "MLCY", 50), ("FFP", "MLCX", 10)],
    ids=["static", "leaves along y", "arc"],
)
def test_a_turned_collimator_and_couch_agree_with_a_direct_calculation(position, leaves, stop, tmp_path):
    edges = np.array(MILLENNIUM)
    left, right = np.where(edges[:-1] < 0, -22.0, 3.0), 31 + 0.4 * edges[:-1].clip(-30, 30)  # no symmetry
    devices = {"ASYMX": [-35, 38], "ASYMY": [-27, 33], leaves: [left, right]}
    first = {"GantryAngle": 50, "PatientSupportAngle": 325, "BeamLimitingDeviceAngle": 70}
    first |= {"IsocenterPosition": ISOCENTRE.tolist(), "GantryRotationDirection": "CC" if stop != 50 else "NONE"}
    middle = (50 + stop) / 2
    points = [point(0, devices), point(0.8, GantryAngle=middle), point(1, GantryAngle=stop)]
    plan = write_plan(tmp_path / "RP.dcm", [beam(points, MILLENNIUM, first=first)], {1: 150}, 4, position)

    def opening(x, y):
        along, across = (x, y) if leaves == "MLCX" else (y, x)
        pair = np.searchsorted(edges, across) - 1
        free = (left[pair] - 0.8 < along) & (along < right[pair] + 0.8)
        return np.where(free, 1, 0.015) * ((x > -35) & (x < 38) & (y > -27) & (y < 33))

    shares = (np.arange(20) + 0.5) / 20
    directions = [
        (a + (b - a) * s, 600 * w / 20) for a, b, w in ((50, middle, 0.8), (middle, stop, 0.2)) for s in shares
    ]
    inner = (np.abs(POINTS) < HALF_MM - 15).all(axis=1)
    wanted = direct_dose(opening, directions, 325, 70, position, POINTS[inner])
    assert_alike(recalculated(box(tmp_path, position), plan).dose.ravel()[inner], wanted, 0.003, 0.02)


@pytest.mark.parametrize(
    ("edges", "name", "transmission", "gap"),
    [
        (MILLENNIUM, "millennium-120", 0.015, 1.6),
        (HD, "hd-120", 0.012, 0.6),
        (AGILITY, "agility", 0.004, 0),
        (list(range(-200, 201, 10)), "generic", 0.015, 1.5),
    ],
)
def test_an_mlc_is_recognised_by_its_leaves_unless_the_job_names_one(water, edges, name, transmission, gap, tmp_path):
    plan = write_plan(tmp_path / "RP.dcm", [square(edges)])
    study, named = checked(water, plan), checked(water, plan, delivery={"mlc": "agility"})
    (own,), (other,) = study.given, named.given
    assert (own.mlc, own.transmission, own.leaf_gap_mm) == (name, transmission, gap)
    assert bool(said(study, "MLC of 40 pairs is unknown")) == (name == "generic")
    assert (other.mlc, other.transmission, other.leaf_edges_mm.tolist()) == ("agility", 0.004, edges)
    assert bool(said(named, "not those of the agility")) == (name != "agility")


@pytest.mark.parametrize(("method", "leaves"), [("fmo", "ideal"), ("conformal", "conformal")])
def test_the_releases_runs_and_plans_keep_their_leaves(method, leaves, tmp_path):
    with zipfile.ZipFile(Path(__file__).parents[2] / "client" / "released-bd235c7.zip") as archive:
        archive.extractall(tmp_path)
    case, path = tmp_path / "computed.zarr", exported(tmp_path / method, tmp_path / "dicom")
    plan = pydicom.dcmread(path)
    for one in plan.BeamSequence:  # the release did not say what its leaves let through
        del one.BeamDescription
    plan.save_as(path)
    for source in (tmp_path / method, path):
        study = checked(case, source)
        assert {(one.mlc, one.leaf_gap_mm) for one in study.given} == {(leaves, 0)} and not said(study, "generic")
        assert all(bool(one.transmission) == (method == "conformal") for one in study.given)


def test_each_beam_gets_the_machine_of_its_energy_or_a_word_on_why_not(water, tmp_path):
    beams = [square(number=n, first={"NominalBeamEnergy": mv}) for n, mv in enumerate((6, 15, 18), 1)]
    plan = write_plan(tmp_path / "RP.dcm", beams)
    with pytest.raises(bixel.InputError, match=r'Beam 3: there is no built-in machine of 18 MV.*"18 MV" = "FILE"'):
        checked(water, plan)
    study = checked(water, plan, machines={"18X": "6MV", "10 MV": "6MV"})
    assert [one.machine for one in study.given] == ["6MV", "15MV", "6MV"]
    assert said(study, "Beam 3: 18 MV is calculated with the machine 6MV") and said(study, "[machines] names 10 MV")
    assert said(checked(water, plan, beams={"machine": "6MV"}), "Beam 2: 15 MV is calculated with the machine 6MV")


def test_an_unflattened_beam_gets_that_machine_and_is_exported_as_one(water, tmp_path):
    first = recalculated(water, write_plan(tmp_path / "RP.dcm", [square(MILLENNIUM, **mode("FFF"))]))
    study = checked(water, exported(first, tmp_path / "dicom"))
    assert first.treatments[0].machine == study.given[0].machine == "6MV-FFF" and not said(study, "machine")
    assert said(checked(water, tmp_path / "RP.dcm", beams={"machine": "6MV"}), "6 MV FFF is calculated with")


def mode(name):
    return {"PrimaryFluenceModeSequence": [item(FluenceMode="NON_STANDARD", FluenceModeID=name)]}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"first": {"NominalBeamEnergy": 1.25}}, "no built-in machine of 1.25 MV"),
        ({"first": {"NominalBeamEnergy": 10}}, "no built-in machine of 10 MV"),
        ({"first": {"NominalBeamEnergy": 15}} | mode("FFF"), "no built-in machine of 15 MV FFF"),
        ({"first": {"NominalBeamEnergy": None}}, "states no energy"),
        (mode("SRS"), "no built-in machine of 6 MV SRS"),
        ({"first": {"IsocenterPosition": None}}, "gives no isocentre"),
    ],
)
def test_a_beam_that_fits_no_machine_or_place_is_refused_until_the_job_gives_one(water, keys, cause, tmp_path):
    plan = write_plan(tmp_path / "RP.dcm", [square(**keys)])
    with pytest.raises(bixel.InputError, match=f"Beam 1: .*{cause}"):
        checked(water, plan)
    (one,) = checked(water, plan, beams={"machine": "6MV", "isocentre_mm": [1, 2, 3]}).given
    assert (one.machine, one.isocentre_mm) == ("6MV", (1, 2, 3))


def test_a_built_in_machine_takes_the_plans_source_distance(water, tmp_path):
    def fall(sad_mm):
        one = square(MILLENNIUM, 30, SourceAxisDistance=sad_mm, first={"IsocenterPosition": [3, 3, 3]})
        result = recalculated(water, write_plan(tmp_path / "RP.dcm", [one]))
        return result.dose[10, 17, 13] / result.dose[10, 5, 13]  # 36 mm behind the isocentre, and before it

    assert fall(700) / fall(1000) == pytest.approx((664 / 736 / (964 / 1036)) ** 2, rel=0.002)
    with pytest.raises(bixel.InputError, match="source-axis distance is 100 mm"):
        fall(100)


@pytest.mark.parametrize(
    ("beams", "cause"),
    [
        ([[(170 * n % 360, 10) for n in range(9)]], "goes round 3.8 times"),
        ([[(0, 10), (170, 10), (340, 10)]] * 45, "42 turns of the gantry"),
        ([[(0, 10 + n % 2 * 900) for n in range(300)]], "269 metres of leaf travel"),
        ([[(0, 1000), (170, 1000), (340, 1000)]] * 3, "m² of fields"),
    ],
)
def test_a_plan_that_asks_for_too_much_work_is_refused_at_once(water, beams, cause, tmp_path):
    def made(number, states):
        points = [
            point(n, {"ASYMX": [-mm, mm], "ASYMY": [-mm, mm]}, GantryAngle=angle, GantryRotationDirection="CW")
            for n, (angle, mm) in enumerate(states)
        ]
        return beam(points, number=number)

    with pytest.raises(bixel.InputError, match=f"{cause}.* the limit is"):
        checked(water, write_plan(tmp_path / "RP.dcm", [made(*pair) for pair in enumerate(beams, 1)]))


def test_several_isocentres_each_get_their_dose_and_move_together(water, tmp_path):
    places = [[-33, 0, -27], [39, 0, 21]]
    beams = [square(AGILITY, 10, number=n, first={"IsocenterPosition": at}) for n, at in enumerate(places, 1)]
    plan = write_plan(tmp_path / "RP.dcm", beams, {1: 100, 2: 200})
    slab = recalculated(water, plan).dose[:, 11]
    x, z = np.meshgrid(GRID.axis_mm(2), GRID.axis_mm(0))
    for side, (at_x, _, at_z) in zip((x < 0, x > 0), places, strict=True):
        hot = side & (slab > slab[side].max() / 2)
        assert (x[hot].mean(), z[hot].mean()) == (at_x, at_z)
    assert slab[x > 0].max() / slab[x < 0].max() == pytest.approx(2, rel=0.02)
    moved = checked(water, plan, beams={"isocentre_mm": [30, 5, 0]})
    assert [one.isocentre_mm for one in moved.given] == [(30, 5, 0), (102, 5, 48)]
    assert said(moved, "Beam 2: the isocentre (102, 5, 48) lies outside the CT")


def test_the_plan_that_lies_with_a_dicom_ct_needs_no_naming_and_another_frame_is_warned_of(tmp_path):
    drawn = dicom_files.structure_set()
    folder = dicom_files.write(tmp_path / "patient", [*dicom_files.ct(), drawn])
    dose = item(DoseReferenceNumber=1, DoseReferenceType="TARGET", ReferencedROINumber=13, TargetPrescriptionDose=8)
    keys = {"DoseReferenceSequence": [dose], "FrameOfReferenceUID": dicom_files.FRAME}
    keys["ReferencedStructureSetSequence"] = [item(ReferencedSOPInstanceUID=drawn.SOPInstanceUID)]
    write_plan(folder / "RP.dcm", [square(MILLENNIUM)], fractions=8, **keys)
    other = write_plan(folder / "other.dcm", [square(MILLENNIUM)], FrameOfReferenceUID="1.2.9")
    study = prepare(bixel.Job.load({"method": "recalculate", "case": folder}))
    assert study.prescription == {"Boost": 8} and study.given[0].monitor_units[-1] == 800
    assert not said(study, "frame") and not said(study, "fits no structure")
    assert said(checked(folder, other), "another frame of reference")


def test_a_job_that_names_no_usable_plan_is_refused(water, run, tmp_path):
    (tmp_path / "notes.txt").write_text("not a plan")
    for keys, cause in (
        ({}, "needs a `plan`"),
        ({"plan": tmp_path / "absent.dcm"}, "does not exist"),
        ({"plan": tmp_path / "notes.txt"}, "no RT Plan in"),
        ({"plan": exported(run, tmp_path / "dicom").with_name("rtdose.dcm")}, "only DICOM of the kind RTDOSE"),
        ({"plan": run.folder, "output": run.folder}, "own output"),
        ({"plan": run.folder, "method": "fmo"}, 'use "recalculate"'),
    ):
        with pytest.raises(bixel.InputError, match=cause):
            prepare(bixel.Job.load({"method": "recalculate", "case": water} | keys))


def test_a_run_does_not_resume_with_another_plan(water, tmp_path):
    plan = write_plan(tmp_path / "RP.dcm", [square(FOUR)])
    recalculated(water, plan, output=tmp_path / "run")
    write_plan(plan, [square(FOUR)], {1: 90})
    with pytest.raises(bixel.InputError, match="its plan"):
        bixel.run({"method": "recalculate", "case": water, "plan": plan, "output": tmp_path / "run"}, resume=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "beams", "mlc", "fractions"),
    [
        ("agility-arcs", 2, "agility", 2),
        ("breast-arcs", 9, "millennium-120", 25),
        ("head-neck-arcs", 4, "millennium-120", 35),
        ("sliding-window", 4, "millennium-120", 7),
    ],
)
def test_the_clinics_plans_are_read(data, water, name, beams, mlc, fractions):
    path = data / "rt-plans" / f"{name}-plan.dcm"
    given = checked(water, path, machines={"10 MV": "15MV"}).given
    file = pydicom.dcmread(path, force=True)
    assert [one.mlc for one in given] == [mlc] * beams
    metersets = [one.BeamMeterset for one in file.FractionGroupSequence[0].ReferencedBeamSequence]
    assert [one.monitor_units[-1] / fractions for one in given] == pytest.approx(metersets)
    for one, written in zip(given, file.BeamSequence, strict=True):
        last = written.ControlPointSequence[-1]
        assert [*one.left_mm[-1], *one.right_mm[-1]] == last.BeamLimitingDevicePositionSequence[-1].LeafJawPositions
        assert (
            one.gantry[-1] % 360 == pytest.approx(last.get("GantryAngle", one.gantry[0])) and np.ptp(one.gantry) < 360
        )


@pytest.mark.slow
def test_the_breast_plan_gives_its_target_about_its_prescription(data, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(root := Path(__file__).parents[3])
    outlined = runpy.run_path(str(root / "benchmarks" / "sites.py"))["outlined_case"]
    drawn = "BODY", ("LUNG_LEFT", "LUNG_RIGHT"), ["PTV_TOT_EVAL"], ["HEART"]
    case = outlined(tmp_path / "breast.zarr", data / "rt-plans" / "breast-structures.dcm", *drawn, 7.5, every=3)
    result = recalculated(case, data / "rt-plans" / "breast-arcs-plan.dcm")
    assert result.metric("PTV_TOT_EVAL", "D95%") == pytest.approx(50, rel=0.05)
    assert result.metric("PTV_TOT_EVAL", "D5%") < 57 and result.metric("HEART", "Dmean") < 6


@pytest.mark.slow
def test_a_plan_is_swept_over_mlcs_and_simulated_with_setup_errors(water, tmp_path):
    plan, goal = write_plan(tmp_path / "RP.dcm", [square(AGILITY)]), {"structure": "Body", "require": "Dmean < 9 Gy"}
    sweep = {"delivery.mlc": ["agility", "millennium-120"]}
    recalculated(water, plan, goal=[goal], sweep=sweep, output=tmp_path / "swept")
    with (tmp_path / "swept" / "results.csv").open(encoding="utf-8-sig") as file:
        tight, leaky = (float(row["Body Dmean"]) for row in csv.DictReader(file))
    # Open areas in mm, and what leaks from the 20 mm beside them.
    assert leaky / tight == pytest.approx((31.6 + 0.015 * 18.4) / (30 + 0.004 * 20), rel=0.01)
    robust = {"scenarios": [{"shift_mm": [30, 0, 0], "probability": 0.5}], "courses": 20}
    plan = write_plan(plan, [square(AGILITY, 40)], {1: 5000})
    courses = recalculated(water, plan, prescription={"PTV": 50}, robust=robust).summary["courses"]
    least = courses["targets"]["PTV"]["minimum"]
    assert least["max"] > 30 > 3 * least["min"]
