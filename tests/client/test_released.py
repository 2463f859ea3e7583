"""Files that earlier commits wrote, by write_released.py. Later versions must open them; never write them again."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from plans import command

import bixel

OLDER, NEWER = "bd235c7", "81e1824"
METHODS = ["fmo", "add-drop", "angles", "conformal", "robust", "repair"]
STOPPED = [*((OLDER, method) for method in METHODS), *((NEWER, method) for method in [*METHODS, "vmat"])]
FINISHED = [*STOPPED, (NEWER, "recalculate")]


@pytest.fixture
def stored(tmp_path, commit):
    """As if they had been written here."""
    with zipfile.ZipFile(Path(__file__).with_name(f"released-{commit}.zip")) as archive:
        archive.extractall(tmp_path)
    for path in [tmp_path / "jobs.json", *tmp_path.glob("*/*/job.toml"), *sorted(tmp_path.glob("*/job.toml"))]:
        path.write_text(path.read_text().replace("/example", str(tmp_path)))
    return tmp_path


def users_job(stored, name, output):
    return json.loads((stored / "jobs.json").read_text())[name] | {"output": stored / output}


@pytest.mark.parametrize("commit", [OLDER, NEWER])
def test_the_stores_open_whole_and_plan(stored):
    expected = np.load(stored / "expected.npz")
    imported, computed = (bixel.Case.open(stored / name) for name in ("imported.zarr", "computed.zarr"))
    np.testing.assert_array_equal(imported.matrix(1).toarray(), expected["imported_matrix"])
    np.testing.assert_allclose(computed.matrix(1).sum(axis=0), expected["computed_column_sums"])
    np.testing.assert_array_equal(computed.structures["Target"], expected["target"])
    result = bixel.run({"case": computed, "beams": {"gantry": [0, 120, 240], "beamlet_mm": 30, "full_kernels": False}})
    assert result.objective == pytest.approx(expected["objective"], rel=1e-2)


@pytest.mark.parametrize(("commit", "name"), [*FINISHED, (OLDER, "resumed"), (NEWER, "resumed")])
def test_a_run_folder_opens_whole_and_is_reported(stored, name, capsys):
    result, expected = bixel.Result.open(stored / name), np.load(stored / "expected.npz")
    assert result.summary == json.loads((stored / name / "summary.json").read_text(encoding="utf-8"))
    np.testing.assert_array_equal(result.dose, expected[f"{name}_dose"])
    np.testing.assert_array_equal(np.concatenate(result.fluence), expected[f"{name}_fluence"])
    assert bixel.Job.load(stored / name / "job.toml").method == result.summary["method"]
    assert command(capsys, "report", stored / name).status == 0
    assert command(capsys, "export", stored / name, stored / "dicom").status == 0


@pytest.mark.parametrize(("commit", "method"), FINISHED)
def test_a_finished_run_is_kept_on_resuming_from_the_users_job_and_from_its_own(stored, method):
    objective = bixel.Result.open(stored / method).objective
    for job in (users_job(stored, method, method), stored / method / "job.toml"):
        assert bixel.run(job, resume=True).objective == objective


@pytest.mark.parametrize(
    ("commit", "method"), [pytest.param(*run, marks=[pytest.mark.slow] * ("vmat" in run)) for run in STOPPED]
)
def test_a_stopped_run_opens_is_reported_and_exported_and_resumes(stored, method, capsys):
    folder = stored / f"{method}-stopped"
    assert bixel.Result.open(folder).summary["status"] == "cancelled"
    assert command(capsys, "report", folder).status == 0
    assert command(capsys, "export", folder, stored / "dicom").status == 0
    resumed = bixel.run(users_job(stored, method, folder), resume=True)
    assert resumed.summary["status"] == "done" and "Resuming at" in (folder / "run.log").read_text()


@pytest.mark.parametrize("commit", [NEWER])
def test_a_cohort_opens_whole_is_reported_and_resumes(stored, capsys):
    cohort, doses = bixel.Cohort.open(stored / "cohort"), np.load(stored / "expected.npz")["cohort_doses"]
    np.testing.assert_array_equal([result.dose for result in cohort.results()], doses)
    means = doses[:, :20].mean(axis=1)
    assert cohort.table["PTV Dmean"].to_pylist() == pytest.approx(means)
    assert command(capsys, "report", cohort.folder).status == 0
    assert all(f"{mean:.2f} Gy" in (cohort.folder / "report.html").read_text() for mean in means)

    kept = bixel.run(users_job(stored, "cohort", "cohort"), resume=True)
    assert kept.table["seconds"] == cohort.table["seconds"]
    resumed = bixel.run(users_job(stored, "cohort", "cohort-stopped"), resume=True)
    assert resumed.table["PTV Dmean"].to_pylist() == pytest.approx(means, rel=0.02)
