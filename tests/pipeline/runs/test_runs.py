"""Runs through the Python interface, and the folders that they leave."""

import json
import shutil
import tomllib

import numpy as np
import pyarrow.parquet
import pytest
from manual import recipe
from plans import STRUCTURES, contents, matrices, tiny_case, tiny_job, write_job
from scipy import optimize, sparse

import bixel
from bixel.workers.tasks import beams as dose_module

PTV, CORD = STRUCTURES["PTV"], np.arange(35, 60)


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as client:
        yield client


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("runs") / "tiny.zarr")


@pytest.fixture(scope="module")
def finished(client, case):
    return client.submit(write_job(case.path.with_name("plan.toml"), tiny_job("tiny.zarr"))).result()


def dose_of(result):
    return sum(result.case.matrix(index) @ fluence for index, fluence in enumerate(result.fluence))


def penalty(z, dose, under=0, over=0, p=2, q=2):
    return np.mean(under * np.maximum(dose - z, 0) ** p + over * np.maximum(z - dose, 0) ** q)


def tiny_objective(z):
    return penalty(z[PTV], 50, 10, 5) + penalty(z[CORD], 20, over=1)


def test_the_plan_is_the_optimum_and_its_dose_is_matrix_times_fluence(finished):
    matrix = sparse.hstack(matrices()).toarray().astype(np.float64)
    x = np.concatenate(finished.fluence)
    assert x.min() >= 0
    np.testing.assert_allclose(finished.dose, matrix @ x, rtol=1e-5)
    np.testing.assert_allclose(finished.dose, dose_of(finished), rtol=1e-5)
    assert finished.objective == pytest.approx(tiny_objective(matrix @ x), rel=1e-5)
    best = optimize.minimize(lambda x: tiny_objective(matrix @ x), np.ones(len(x)), bounds=[(0, None)] * len(x))
    assert finished.objective == pytest.approx(best.fun, rel=1e-3)


def test_every_objective_type_is_the_formula_in_the_manual(client, case):
    terms = [
        {"structure": "ptv", "dose": 50, "under": 10, "over": 5, "under_power": 1.5, "over_power": 3},
        {"type": "mean", "structure": "spinal_cord", "dose": 5, "over": 0.1, "exclude": "PTV"},
        {"type": "gEUD", "structure": "PTV", "dose": 55, "under": 0.2, "a": -4},
        {"type": "min-dvh", "structure": "PTV", "dose": 50, "under": 1, "volume": 85},
        {"type": "max-dvh", "structure": "PTV", "dose": 30, "over": 0.1, "volume": 25, "power": 1},
    ]
    result = client.submit(tiny_job(case.path, objective=terms, solver={"max_iterations": 30})).result()
    z = np.sort(result.dose[PTV])
    expected = [
        penalty(z, 50, 10, 5, 1.5, 3),
        penalty(result.dose[CORD].mean(), 5, over=0.1),
        penalty(np.mean(z**-4.0) ** -0.25, 55, under=0.2),
        penalty(z[4:], 50, under=1) * 26 / 30,
        penalty(z[:-7], 30, over=0.1, q=1) * 23 / 30,
    ]
    assert min(expected) > 0
    assert [term["value"] for term in result.summary["terms"]] == pytest.approx(expected, rel=1e-5)
    assert result.objective == pytest.approx(sum(expected), rel=1e-5)


def test_a_dose_in_percent_is_of_the_structures_own_prescription_or_else_the_highest(client, tmp_path):
    case = tiny_case(tmp_path / "c.zarr", structures={"PTV": PTV, "Nodes": CORD, "Skin": np.arange(60, 75)})
    terms = [{"structure": n, "dose": d, "under": 1, "over": 1} for n, d in (("PTV", 60), ("PTV", 55), ("Nodes", 40))]
    goals = [{"structure": name, "require": "Dmean >= 50%"} for name in case.structures]
    result = client.submit({"case": case, "objective": terms, "goal": goals}).result()
    means = np.array([result.dose[rows].mean() for rows in case.structures.values()])
    assert [goal["value"] for goal in result.summary["goals"]] == pytest.approx(100 * means / [60, 40, 60])


def test_the_run_folder_holds_what_the_manual_says(finished, case):
    folder = case.path.parent / "runs" / "plan"
    names = {"job.toml", "summary.json", "plan.zarr", "history.parquet", "dvh.parquet", "report.html", "run.log"}
    assert finished.folder == folder and {path.name for path in folder.iterdir()} == names | {"driver.json", ".lock"}
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert (summary["method"], summary["status"], summary["objective"]) == ("fmo", "done", finished.objective)
    assert [beam["gantry"] for beam in summary["beams"]] == [0, 120, 240]
    assert [goal["met"] for goal in summary["goals"]] == [True, False]
    assert summary["goals"][0]["value"] == pytest.approx(finished.dose[PTV].mean())
    assert summary["stopped"] in (folder / "run.log").read_text(encoding="utf-8")
    history = pyarrow.parquet.read_table(folder / "history.parquet").to_pydict()
    assert history["objective"][0] > history["objective"][-1] == pytest.approx(finished.objective, rel=1e-4)


def test_a_moved_run_opens_with_its_store_gone_or_replaced(client, tmp_path):
    case = tiny_case(tmp_path / "c.zarr")
    result = client.submit(tiny_job(case.path, output=tmp_path / "run")).result()
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    np.testing.assert_allclose(dose_of(bixel.Result.open(moved)), result.dose, rtol=1e-5)
    shutil.rmtree(case.path)
    opened = bixel.Result.open(moved)
    assert opened.summary == result.summary and opened.beams == result.beams
    np.testing.assert_array_equal(opened.dose, result.dose)
    np.testing.assert_array_equal(np.concatenate(opened.fluence), np.concatenate(result.fluence))
    np.testing.assert_array_equal(opened.case.structures["PTV"], PTV)

    other = client.submit(tiny_job(tiny_case(case.path, seed=1).path)).result()
    np.testing.assert_allclose(other.dose, sparse.hstack(matrices(1)) @ np.concatenate(other.fluence), rtol=1e-5)
    with pytest.raises(IndexError):  # not the other case's matrix
        bixel.Result.open(moved).case.matrix(0)


def test_a_runs_job_file_runs_again_but_overwrites_only_when_asked(client, finished):
    path, before = finished.folder / "job.toml", contents(finished.folder)
    handle = client.submit(path)
    with pytest.raises(bixel.InputError, match="holds a run already"):
        handle.result()
    assert handle.status() == "failed" and contents(finished.folder) == before
    again = client.submit(tomllib.loads(path.read_text(encoding="utf-8")) | {"output": None}).result()
    np.testing.assert_allclose(again.dose, finished.dose, rtol=1e-6)


def test_a_dict_or_a_job_writes_nothing_in_the_current_folder(case, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for job in (tiny_job(case.path), bixel.Job(**tiny_job(case.path))):
        result = bixel.run(job)
        assert result.folder is None and result.objective == pytest.approx(finished.objective)
    assert not list(tmp_path.iterdir())


def test_map_keeps_the_order_of_its_jobs(client, case):
    choices = [[240, 0], [120], [0, 120, 240]]
    handles = client.map(tiny_job(case.path, beams={"gantry": gantry}) for gantry in choices)
    for gantry, handle in zip(choices, handles, strict=True):
        result = handle.result()
        assert handle.status() == "done" and [beam.gantry for beam in result.beams] == gantry
        given = sparse.hstack([matrices()[angle // 120] for angle in gantry])
        np.testing.assert_allclose(result.dose, given @ np.concatenate(result.fluence), rtol=1e-5)


def test_a_stored_beam_is_never_computed_twice(client, tmp_path, monkeypatch):
    computed, engine = [], dose_module.dose_matrix
    monkeypatch.setattr(dose_module, "dose_matrix", lambda *given: computed.append(1) or engine(*given))
    case = bixel.import_case("phantom:c-shape", tmp_path / "c.zarr", grid_mm=10)

    def run(gantry, beamlet_mm=15):
        beams = {"gantry": gantry, "beamlet_mm": beamlet_mm, "full_kernels": False}
        return client.submit({"case": case, "beams": beams, "solver": {"max_iterations": 5}}).result()

    first = run([0, 90])
    assert len(computed) == 2
    client.submit(tomllib.loads(first.job_text)).result()
    result = run([180, 450, 360])
    assert len(computed) == 3
    assert result.dose.shape == case.grid.shape
    np.testing.assert_allclose(dose_of(result), result.dose.ravel(), rtol=1e-4, atol=1e-4)
    assert abs(recipe()(case.path, result.beams[0].key) - result.case.matrix(0)).max() < 1e-9
    run([0], beamlet_mm=20)
    assert len(computed) == 4


@pytest.mark.slow
def test_tg119_meets_its_goals_with_the_files_own_objectives(client, data):
    job = {"case": data / "matrad" / "TG119.mat", "grid_mm": 5, "beams": {"gantry": range(0, 360, 40)}}
    result = client.submit(job).result()
    target, core = (result.dose.ravel()[result.case.structures[name]] for name in ("OuterTarget", "Core"))
    assert len(result.beams) == 9
    assert np.percentile(target, 5) >= 47.5
    assert np.percentile(target, 90) <= 55
    assert np.percentile(core, 90) <= 26
