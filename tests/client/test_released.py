"""Files that commit bd235c7 wrote, by write_released.py. Later versions must open them; never write them again."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from plans import command
from slurm import slurm  # noqa: F401

import bixel

METHODS = ["fmo", "add-drop", "angles", "conformal", "robust", "repair"]


@pytest.fixture
def stored(tmp_path):
    """As if they had been written here."""
    with zipfile.ZipFile(Path(__file__).with_name("released-bd235c7.zip")) as archive:
        archive.extractall(tmp_path)
    for path in [tmp_path / "jobs.json", *tmp_path.glob("*/job.toml"), *tmp_path.glob("*/batch/driver.sh")]:
        path.write_text(path.read_text().replace("/example/python", sys.executable).replace("/example", str(tmp_path)))
    return tmp_path


def test_the_stores_open_whole_and_plan(stored):
    expected = np.load(stored / "expected.npz")
    imported, computed = (bixel.Case.open(stored / name) for name in ("imported.zarr", "computed.zarr"))
    np.testing.assert_array_equal(imported.matrix(1).toarray(), expected["imported_matrix"])
    np.testing.assert_allclose(computed.matrix(1).sum(axis=0), expected["computed_column_sums"])
    np.testing.assert_array_equal(computed.structures["Target"], expected["target"])
    result = bixel.run({"case": computed, "beams": {"gantry": [0, 120, 240], "beamlet_mm": 30, "full_kernels": False}})
    assert result.objective == pytest.approx(expected["objective"], rel=1e-2)


@pytest.mark.parametrize("method", [*METHODS, "resumed"])
def test_a_run_folder_opens_whole_and_is_reported(stored, method, capsys):
    result, expected = bixel.Result.open(stored / method), np.load(stored / "expected.npz")
    assert result.summary == json.loads((stored / method / "summary.json").read_text(encoding="utf-8"))
    np.testing.assert_array_equal(result.dose, expected[f"{method}_dose"])
    np.testing.assert_array_equal(np.concatenate(result.fluence), expected[f"{method}_fluence"])
    assert bixel.Job.load(stored / method / "job.toml").method == result.summary["method"]
    assert command(capsys, "report", stored / method).status == 0
    assert command(capsys, "export", stored / method, stored / "dicom").status == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_stopped_run_resumes_from_the_users_job_and_from_its_own(stored, method):
    folder, job = stored / f"{method}-stopped", json.loads((stored / "jobs.json").read_text())[method]
    assert bixel.Result.open(folder).summary["status"] == "cancelled"
    resumed = bixel.run(job | {"output": folder}, resume=True)
    assert resumed.summary["status"] == "done" and "Resuming at" in (folder / "run.log").read_text()
    for finished in (job | {"output": stored / method}, stored / method / "job.toml"):
        assert bixel.run(finished, resume=True).objective == bixel.Result.open(stored / method).objective


@pytest.mark.cluster
def test_a_queued_script_runs_after_the_upgrade(stored, slurm):  # noqa: F811
    subprocess.run(["sbatch", "--wait", "driver.sh"], cwd=stored / "queued" / "batch", check=True, timeout=300)
    assert bixel.Result.open(stored / "queued").summary["status"] == "done"


def test_queued_workers_find_the_module_that_they_preload():
    subprocess.run([sys.executable, "-c", "import bixel.workers.resident"], env=os.environ, check=True)
