"""Where features meet: a job means the same whichever way it is run."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from plans import prepare
from scipy import sparse

import bixel
from bixel.datasets.anatomy.patient import ImportedBeam
from bixel.datasets.phantoms import make_phantom
from bixel.datasets.store.case import write_case
from bixel.pipeline.runs.folder import claim

CYLINDER = {"case": "phantom:cylinder", "grid_mm": 8}
BEAMS = {"gantry": [0, 120, 240], "beamlet_mm": 10}
COSTS = [{"structure": "Target", "dose": 60, "under": 10, "over": 10}, {"structure": "Organ", "dose": 0, "over": 1}]
ON_MATRICES = CYLINDER | {"beams": BEAMS | {"full_kernels": False}, "objective": COSTS}


def at_centres(result, name):
    return result.dose.ravel()[result.case.structures[name]]


def test_a_goal_does_not_change_the_matrices_own_problem():
    free = bixel.run(ON_MATRICES)
    coldest = at_centres(free, "Target").min()
    assert free.metric("Target", "Dmin") < coldest - 0.2  # so the goal is met at the centres alone
    judged = bixel.run(ON_MATRICES | {"goal": [{"structure": "Target", "require": f"Dmin >= {coldest - 0.1:.3f} Gy"}]})
    np.testing.assert_array_equal(judged.dose, free.dose)


def test_a_limit_on_the_matrices_shows_the_value_that_it_is_judged_by():
    result = bixel.run(ON_MATRICES | {"limit": [{"structure": "Target", "require": "Dmin >= 58 Gy"}]})
    (limit,) = result.summary["verdict"]["limits"]
    assert limit["met"] and limit["value"] == at_centres(result, "Target").min() >= 58


@pytest.mark.slow
def test_conformal_fields_are_judged_alike_with_and_without_a_run_folder(tmp_path):
    job = CYLINDER | {"method": "conformal", "prescription": {"Target": 60}, "search": {"step": 30, "voxels": 200}}
    job |= {"beams": {"gantry": [0, 120, 240]}, "limit": [{"structure": "Target", "min": 58}]}
    result = bixel.run(job)
    (limit,) = result.summary["verdict"]["limits"]
    assert limit["met"] and result.metric("Target", "Dmin") >= 57.99
    assert bixel.run(job | {"output": tmp_path}).summary["verdict"]["limits"][0] == pytest.approx(limit)


@pytest.mark.parametrize("imported", [False, True])
def test_a_queued_driver_takes_over_arcs_that_have_no_beams_table(imported, tmp_path):
    patient = make_phantom("cylinder", 8)
    beams = [ImportedBeam(sparse.csr_array(np.ones((patient.voxels, 1))), 0.0)] * imported
    case = write_case(tmp_path / "case.zarr", replace(patient, beams=beams))
    job = {"case": case, "method": "vmat", "prescription": {"Target": 60}, "output": tmp_path / "run"}
    (tmp_path / "run").mkdir()
    claim(tmp_path / "run", study := prepare(bixel.Job.load(job)), "new", "queued")
    assert claim(tmp_path / "run", prepare(bixel.Job.load(tmp_path / "run" / "job.toml")), "queued", "running")
    assert study.full_kernels and study.candidates[0] not in case.imported


def test_a_runs_job_file_gives_the_same_plan(tmp_path):
    job = CYLINDER | {"beams": BEAMS, "objective": COSTS, "output": tmp_path / "run"}
    first = bixel.run(job)
    keys = tomllib.loads(first.job_text)
    again = bixel.run(keys | {"output": tmp_path / "again"})
    assert again.summary["solver"] == first.summary["solver"] and again.objective == pytest.approx(first.objective)
    assert bixel.run(job, resume=True).objective == first.objective
