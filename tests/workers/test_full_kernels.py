"""The forward dose, plans on matrices that are cut short, and the estimate of their size."""

import re
import shutil
from dataclasses import replace

import depth_doses as published
import numpy as np
import pytest
from plans import command, prepare, write_job
from test_engine import chest, lattice, spec, water  # noqa: F401

import bixel
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.store.blocks import padded
from bixel.datasets.store.case import write_case
from bixel.pipeline.delivery.calculation import doses_of, maps_of
from bixel.pipeline.study import size as estimate
from bixel.pipeline.work.run import Run
from bixel.workers.resident import BeamSet, matrix_of
from bixel.workers.tasks.beams import compute_beam

TERMS = [
    {"structure": "Target", "dose": 50, "under": 100, "over": 100},
    {"structure": "Organ", "dose": 10, "over": 20},
]
BEAMS = {"gantry": [0, 120, 240], "beamlet_mm": 20}


def forward(case, beam, x):
    beams = BeamSet(case.path, case.id, padded(len(case.order)), (beam,))
    return doses_of(case, [maps_of(beams, x)], None)[0].values.ravel()


def both_forms(case, optics):
    beam, factored = (compute_beam(case.path, case.id, replace(optics, factored=f)) for f in (False, True))
    return case.matrix(beam), matrix_of(BeamSet(case.path, case.id, padded(len(case.order)), (factored,)))


@pytest.mark.parametrize(("gantry", "couch", "beamlet_mm"), [(0, 0, 10.0), (130, 25, 7.5)])
def test_a_factored_beam_is_nearly_the_matrix_and_has_its_adjoint(chest, gantry, couch, beamlet_mm):  # noqa: F811
    matrix, factored = both_forms(chest, spec(gantry, couch, 4, beamlet_mm=beamlet_mm, cutoff_mm=130.0))
    random = np.random.default_rng(0)
    x, y = random.random(factored.beamlets), random.normal(size=factored.rows)
    y[len(chest.order) :] = 0
    dose, expected = chest.spread(factored.dose(x)).ravel(), matrix @ x
    assert abs(dose - expected).max() < 0.04 * expected.max()  # a solver's pixels are 2.5 mm wide
    reached = dose > 0
    assert (
        dose.sum() == pytest.approx(expected[reached].sum(), rel=0.005) and expected[~reached].max() < 0.02 * dose.max()
    )
    assert factored.gradient(y) @ x == pytest.approx(y @ factored.dose(x), rel=1e-4)


@pytest.mark.parametrize("side", [200, 300])
def test_wide_fields_have_the_published_depth_doses_whatever_the_cut_off(water, side):  # noqa: F811
    centres = np.arange(10 - side / 2, side / 2, 20)
    optics = spec(isocentre_mm=(0.0, 0.0, 0.0), beamlet_mm=20.0, cutoff_mm=15.0)
    beam = compute_beam(water.path, water.id, optics, positions_mm=lattice(centres, centres))
    curve = forward(water, beam, np.ones(beam.beamlets)).reshape(water.shape)[0, :, 0]
    errors = 100 * curve[list(published.DEPTHS_MM)] / curve.max() - published.PERCENT_DEPTH_DOSE[side]
    assert abs(errors[1:]).max() < 1.5


def block(path, **keys):
    """A cube of water, with a wide target and an organ beside it."""
    grid = Grid.of((17, 17, 17), (13, 13, 13), (-104, -104, -104))
    points = grid.points_mm(np.arange(grid.size))
    target = (abs(points) < (70, 30, 70)).all(axis=1)
    organ = (abs(points - (0, 60, 0)) < 25).all(axis=1)
    structures = {"Target": np.flatnonzero(target), "Organ": np.flatnonzero(organ)}
    image = Image(grid, np.ones(grid.shape, dtype=np.float32))
    return write_case(path, Patient("block", grid.size, structures, ["Target"], grid, image, **keys))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return block(tmp_path_factory.mktemp("block") / "case.zarr", structures_only=True)


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as client:
        yield client


def job(case, beams=None, **keys):
    return {"case": str(case.path), "objective": TERMS, "beams": BEAMS | (beams or {"cutoff_mm": 25})} | keys


@pytest.fixture(scope="module")
def uncut(client, case):
    return client.submit(job(case, {"cutoff_mm": 250, "full_kernels": False})).result()


def value_of(case, dose):
    target, organ = (dose.ravel()[case.structures[name]] for name in ("Target", "Organ"))
    return 100 * np.mean((target - 50) ** 2) + 20 * np.mean(np.maximum(organ - 10, 0) ** 2)


def assert_honest(result, uncut):
    case, whole = result.case, {beam.gantry: beam for beam in uncut.beams}
    pairs = list(zip(result.beams, result.fluence, strict=True))
    cut, full = sum(case.matrix(b) @ x for b, x in pairs), sum(case.matrix(whole[b.gantry]) @ x for b, x in pairs)
    dose, target = result.dose.ravel(), case.structures["Target"]
    assert abs(dose - full)[case.order].max() < 0.015 * full.max()
    assert dose[target].mean() == pytest.approx(full[target].mean(), rel=0.003)
    assert dose[target].mean() > 1.05 * cut[target].mean()
    assert np.delete(dose, case.order).max() > 0.5 * dose[target].mean()  # tissue with no row has its dose too
    assert result.objective == pytest.approx(value_of(case, dose), rel=1e-4)
    assert result.summary["matrix_objective"] == pytest.approx(value_of(case, cut), rel=1e-4)


def test_a_short_cut_off_gives_the_full_dose_and_nearly_the_uncut_plan(client, case, uncut, tmp_path):
    goal = {"structure": "Target", "require": "Dmean >= 49 Gy"}
    result = client.submit(job(case, goal=goal, output=tmp_path / "run")).result()
    assert_honest(result, uncut)
    assert result.objective == pytest.approx(uncut.objective, rel=0.05)
    assert result.summary["corrected_objective"] == pytest.approx(result.objective, rel=0.01)
    assert result.summary["goals"][0]["met"] and "matrix_objective" not in uncut.summary
    assert result.history["objective"][-1] == result.objective


@pytest.mark.parametrize("method", [{}, {"method": "add-drop", "search": {"count": 2}}], ids=["fmo", "add-drop"])
@pytest.mark.parametrize("reason", ["time_limit", "cancelled"])
def test_the_dose_is_the_full_one_however_the_run_ends(client, case, uncut, monkeypatch, method, reason):
    if reason == "cancelled":
        offer = Run.offer
        monkeypatch.setattr(Run, "offer", lambda run, *plan: (offer(run, *plan), run.pool.stop.set()))
    result = client.submit(job(case, solver={"time_limit": 1e-9 if reason == "time_limit" else 600}, **method)).result()
    assert result.summary["solver"]["reason"] == reason
    assert_honest(result, uncut)


def test_a_resumed_solve_goes_on_from_a_corrected_objective(client, case, monkeypatch, tmp_path):
    kept, offer, offered = job(case, output=tmp_path / "run"), Run.offer, []

    def stopping(run, plan, dose):
        offer(run, plan, dose)
        if plan.solver["iterations"] >= 24:  # after the first correction
            offered.append(plan.x)
            run.pool.stop.set()

    monkeypatch.setattr(Run, "offer", stopping)
    before = client.submit(kept).result()
    after = client.submit(kept, resume=True).result()
    assert len(offered) >= 2 and after.objective < 1.05 * before.objective


def test_lost_scatter_and_hot_tissue_are_warned_of(client, case, uncut):
    def warning(result, words):
        return next((text for text in result.summary["warnings"] if words in text), None)

    usual = client.submit(job(case, {"cutoff_mm": 50, "full_kernels": False})).result()
    target = case.structures["Target"]
    full = sum(case.matrix(beam) @ x for beam, x in zip(uncut.beams, usual.fluence, strict=True))
    told = float(re.search(r"([\d.]+)% higher", warning(usual, "true dose"))[1])
    assert told == pytest.approx(100 * (full[target].mean() / usual.dose.ravel()[target].mean() - 1), abs=0.3)
    assert not warning(uncut, "true dose") and not warning(uncut, "outside every structure")
    one_beam = client.submit(job(case, {"gantry": [0], "cutoff_mm": 25})).result()
    assert f"{one_beam.dose.max():.3g} Gy" in warning(one_beam, "outside every structure")
    assert not warning(one_beam, "true dose")


@pytest.mark.parametrize(("beamlet_mm", "cutoff_mm"), [(5, 12), (10, 50)])
def test_the_estimate_is_within_15_percent_of_the_size(tmp_path, monkeypatch, beamlet_mm, cutoff_mm):
    monkeypatch.setattr(estimate, "LARGE_BYTES", 1)
    case = block(tmp_path / "case.zarr")
    beams = {"gantry": list(range(0, 360, 24)), "full_kernels": False, "beamlet_mm": beamlet_mm, "cutoff_mm": cutoff_mm}
    study = prepare(bixel.Job.load(job(case, beams)))
    size = sum(compute_beam(case.path, case.id, beam).nbytes for beam in study.candidates)
    assert float(re.search(r"disk: (\S+) GB", study.size)[1]) * 1e9 == pytest.approx(size, rel=0.15)
    assert "disk: 0 GB" in prepare(bixel.Job.load(job(case, beams))).size


def test_a_job_too_large_for_the_disk_is_refused_at_once(tmp_path, monkeypatch, capsys):
    case, usage = block(tmp_path / "case.zarr"), shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10_000))
    answer = command(capsys, "run", write_job(tmp_path / "job.toml", job(case)))
    assert answer.status == 2 and "GB of disk" in answer.err
    assert not bixel.Case(case.path).beams and not (tmp_path / "runs").exists()
