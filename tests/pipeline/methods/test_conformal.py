"""Conformal fields in the dose engine, and whole conformal plans."""

import numpy as np
import pytest
from plans import command, tiny_case, tiny_job, write_job

import bixel
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.errors import InputError
from bixel.datasets.linac.field import Field
from bixel.datasets.linac.machines import load_machine
from bixel.datasets.store.case import write_case
from bixel.pipeline.methods.conformal import plan as conformal
from bixel.workers.pool import Stopped
from bixel.workers.tasks.beams import BeamSpec, Optics, compute_beam
from bixel.workers.tasks.fields import compute_field

WATER = Grid.of((41, 50, 41), (4, 4, 4), (-80, 2, -80))  # its surface is y = 0
JOB = {"method": "conformal", "case": "phantom:cylinder", "grid_mm": 8, "prescription": {"Target": 60}}
QUICK = {"count": 4, "voxels": 200, "step": 15, "energies": ["6MV"]}


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    image = Image(WATER, np.ones(WATER.shape, dtype=np.float32))
    patient = Patient("water", WATER.size, {"All": np.arange(WATER.size)}, [], WATER, image)
    return write_case(tmp_path_factory.mktemp("water") / "case.zarr", patient)


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as started:
        yield started


def dose_in(water, machine="6MV", collimator=0, jaws=(-50, 50, -50, 50), **more):
    field = Field(0, 0, collimator, (0, 0, 0), machine, load_machine(machine).key, 1000, jaws, **more)
    return water.matrix(compute_field(water.path, water.id, field)).toarray().reshape(WATER.shape)


def planned(client, job=JOB, **search):
    return client.submit(job | {"search": QUICK | search}).result()


def test_a_field_gives_the_dose_of_the_beamlets_that_fill_it(water):
    """A matrix places a voxel to an eighth of a mm, which is 2% in the steepest part of the penumbra."""
    optics = Optics("6MV", load_machine("6MV").key, ("All",), (0, 0, 0), 10, 0, 200, (50, 70))
    beamlets = water.matrix(compute_beam(water.path, water.id, BeamSpec(0, 0, 0, optics))).sum(axis=1)
    assert np.abs(dose_in(water, jaws=(-25, 25, -35, 35)).ravel() - beamlets).max() < 0.025 * beamlets.max()


@pytest.mark.parametrize(("machine", "angle"), [("6MV", 15), ("6MV", 30), ("6MV", 45), ("6MV", 60), ("15MV", 45)])
def test_a_wedge_tilts_the_isodose_by_its_nominal_angle(water, machine, angle):
    dose, depths = dose_in(water, machine, wedge_angle=angle)[:, 10:, 20], WATER.axis_mm(1)[10:]
    level, across = np.interp(100, depths, dose[20]), np.arange(14, 27)  # ±24 mm
    isodose = [np.interp(-level, -dose[step], depths) for step in across]
    assert np.degrees(np.arctan(np.polyfit(WATER.axis_mm(0)[across], isodose, 1)[0])) == pytest.approx(angle, abs=3)


@pytest.mark.parametrize(
    ("orientation", "collimator", "toe"),
    [(0, 0, (0, 1)), (90, 0, (-1, 0)), (180, 0, (0, -1)), (270, 0, (1, 0)), (0, 90, (-1, 0))],
)
def test_the_thin_edge_points_where_iec_61217_says(water, orientation, collimator, toe):
    """At gantry 0°, IEC's X is the patient's x and its Y is z; angles turn anticlockwise as seen from the source."""
    plane = dose_in(water, collimator=collimator, wedge_angle=45, wedge_orientation=orientation)[:, 12]
    centre = np.array([plane.sum(axis=0) @ WATER.axis_mm(2), plane.sum(axis=1) @ WATER.axis_mm(0)])
    np.testing.assert_allclose(centre / np.linalg.norm(centre), toe, atol=0.02)


def test_leaves_let_a_little_through_and_jaws_nothing(water):
    shut = dose_in(water, leaf_mm=10, left_mm=(0,) * 10, right_mm=(0,) * 10)
    np.testing.assert_allclose(shut, 0.015 * dose_in(water), atol=1e-6)
    half = dose_in(water, leaf_mm=50, left_mm=(-50, 0), right_mm=(0, 50))[:, 12]
    assert min(half[14, 14], half[26, 26]) > 10 * max(half[14, 26], half[26, 14])


def test_a_plan_has_its_fields_and_their_dose(client):
    result = planned(client, energies=None, noncoplanar=True)
    weights, target = np.concatenate(result.fluence), result.dose.ravel()[result.case.structures["Target"]]
    assert len(result.beams) == len(weights) == 4 and weights.min() > 0
    total = sum(result.case.matrix(beam) @ weight for beam, weight in zip(result.beams, result.fluence, strict=True))
    np.testing.assert_allclose(result.dose.ravel(), total, atol=1e-4)
    assert np.percentile(target, 5) > 54 and target.max() < 66
    counts, values = np.transpose(result.summary["conformal"]["reduction"])
    assert (np.diff(counts) < 0).all() and counts[-1] == 4 and result.objective == pytest.approx(values[-1], rel=0.1)
    assert planned(client, energies=None, noncoplanar=True).objective == result.objective


def test_importance_spares_an_organ_and_an_upper_dose_frees_the_target(client):
    def organ(result):
        return result.dose.ravel()[result.case.structures["Organ"]].mean()

    usual = planned(client, wedges=[])
    assert organ(planned(client, wedges=[], importance={"organ": 30})) < organ(usual) - 3
    assert planned(client, wedges=[], upper={"Target": 66}).objective < usual.objective


def test_given_directions_are_kept_or_named(client):
    beams = {"gantry": [0, 120, 135], "couch": [0, 350, 0], "field_mm": 90}
    result = planned(client, JOB | {"beams": beams}, wedges=[])
    dropped = [angle for angle in beams["gantry"] if f"gantry {angle}°" in " ".join(result.summary["warnings"])]
    assert dropped and sorted([*dropped, *(beam.gantry for beam in result.beams)]) == beams["gantry"]
    assert "collision" not in " ".join(result.summary["warnings"])


def test_a_tolerance_stops_the_reduction(client):
    result = planned(client, count=None, epsilon=0.05)
    curve = dict(result.summary["conformal"]["reduction"])
    best, count = curve[max(curve)], len(result.beams)
    assert curve[count] <= 1.05 * best < curve[min(curve)]


@pytest.mark.parametrize("leaves", ["fast", "slow", "organs"])
@pytest.mark.slow
def test_leaves_inside_a_concave_target_help(client, leaves):
    job, search = JOB | {"beams": {"gantry": [0, 72, 144, 216, 288]}}, {"count": 12, "wedges": []}
    result = planned(client, job, leaves=leaves, **search)
    assert result.objective < 0.95 * planned(client, job, **search).objective
    assert {beam.gantry for beam in result.beams} <= {0, 72, 144, 216, 288}
    for field in (Field.of(beam.conformal) for beam in result.beams):
        left, right = np.array(field.left_mm), np.array(field.right_mm)
        assert (left[1:] <= right[:-1]).all() and (left[:-1] <= right[1:]).all()


def test_a_stopped_reduction_keeps_its_plan_and_resumes(client, tmp_path, capsys, monkeypatch):
    path, offered = write_job(tmp_path / "job.toml", JOB | {"search": QUICK}), conformal.Planner.offered

    def stop_at_six(planner, fields):
        offered(planner, fields)
        if planner.curve and len(fields.names) <= 6:
            raise Stopped
        return fields

    with monkeypatch.context() as patch:
        patch.setattr(conformal.Planner, "offered", stop_at_six)
        stopped = bixel.run(path)
    assert stopped.summary["status"] == "cancelled" and len(stopped.beams) == 6 and stopped.dose.max() > 55
    assert command(capsys, "run", path, "--resume").status == 0
    result = bixel.Result.open(tmp_path / "runs" / "job")
    assert result.objective == pytest.approx(planned(client).objective, rel=1e-6)
    assert (result.folder / "report.html").read_text(encoding="utf-8").count("s-eye view of field") == 4


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"search": {"count": 0}}, "count must be greater than or equal to 1"),
        ({"beams": {"gantry": [90, 180], "couch": 85}}, "No direction in .beams. is allowed"),
        ({"beams": {"field_mm": 40}}, "too large for the MLC"),
        ({"search": {"importance": {"Orgn": 2}}}, "no structure 'Orgn'"),
        ({"search": {"upper": {"Target": 50}}}, "at least its dose"),
    ],
)
def test_bad_jobs_are_refused(client, changes, words):
    with pytest.raises(InputError, match=words):
        client.submit(JOB | changes).result()


def test_matrices_without_a_ct_are_refused(tmp_path):
    with pytest.raises(InputError, match="matrices but no CT"):
        bixel.run(tiny_job(tiny_case(tmp_path / "case.zarr").path, method="conformal"))


@pytest.mark.slow
def test_five_fields_cover_the_head_phantoms_target(client, data):
    job = {"method": "conformal", "case": data / "dicom" / "head-phantom.zip", "prescription": {"CTV": 60}}
    result = client.submit(job | {"search": {"count": 5}}).result()
    low, high = np.percentile(result.dose.ravel()[result.case.structures["CTV"]], [5, 98])
    assert len(result.beams) == 5 and low >= 0.95 * 60 and high <= 1.07 * 60
