"""The contract that every method's record keeps: starter, demos, cancel, resume, report and export."""

import tomllib

import numpy as np
import pydicom
import pytest
from browser import browser, console_errors, requests  # noqa: F401
from plans import command, prepare

import bixel
from bixel.pipeline.delivery.treatments import is_stand_in
from bixel.pipeline.job.method import METHOD_NAMES, demos, method_named
from bixel.pipeline.work.run import Run

SMALLER = {"max_evaluations": 6, "time_limit": 1, "step": 30, "voxels": 200}
ONE_ARC = {"arc": [{"start": 260, "stop": 100, "direction": "cw"}]}
every_method = pytest.mark.parametrize("method", METHOD_NAMES)
every_planner = pytest.mark.parametrize("method", [name for name in METHOD_NAMES if not method_named(name).given])


def starter(method, folder, capsys):
    job = tomllib.loads(command(capsys, "init", "phantom:cylinder", "--method", method).out)
    job |= {"grid_mm": 8, "output": folder / "run"}
    if ("beams", "beamlet_mm") not in prepare(bixel.Job.load(job)).ignored:
        job["beams"] = job.get("beams", {}) | {"beamlet_mm": 15}
    job |= ONE_ARC if "arc" in job else {}
    if "scenarios" in job.get("robust", {}):
        job["robust"] |= {"scenarios": job["robust"]["scenarios"][:2], "courses": 4}
    if table := method_named(method).search:
        job["search"] |= {key: value for key, value in SMALLER.items() if key in table.model_fields}
    return job


@pytest.mark.parametrize(
    "method", [pytest.param(name, marks=[pytest.mark.slow] * (name in ("robust", "vmat"))) for name in METHOD_NAMES]
)
def test_the_starter_job_is_cancelled_resumed_reported_and_exported(method, tmp_path, capsys, browser):  # noqa: F811
    job, offer = starter(method, tmp_path, capsys), Run.offer
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "offer", lambda run, *plan: (offer(run, *plan), run.pool.stop.set()))
        cancelled = bixel.run(job)
    assert cancelled.summary["status"] == bixel.Handle(tmp_path / "run").status() == "cancelled"

    ran, opened = bixel.run(job, resume=True), bixel.Result.open(tmp_path / "run")
    assert opened.summary["status"] == "done" and "Resuming at" in bixel.Handle(tmp_path / "run").logs()
    assert opened.summary["method"] == method and opened.objective == ran.objective
    assert not [text for text in opened.summary["warnings"] if "ignores" in text]
    dose = opened.dose.ravel()
    if not is_stand_in(opened.beams[0]):
        dose = sum(opened.case.matrix(beam) @ x for beam, x in zip(opened.beams, opened.fluence, strict=True))
        np.testing.assert_allclose(opened.dose.ravel(), dose, atol=3)  # the matrices lack the far scatter
    ideal = opened.treatments[0].mlc == "ideal"
    assert opened.summary["verdict"]["dose"] == ("ideal leaves" if ideal else "delivered")
    assert np.median(dose[opened.case.structures["Target"]]) == pytest.approx(60, rel=0.1)
    # The job as it was filled in means the same.
    again = prepare(bixel.Job.load(tmp_path / "run" / "job.toml"))
    assert again.job_text == opened.job_text and not [text for text in again.warnings if "ignores" in text]

    assert command(capsys, "export", tmp_path / "run", tmp_path / "dicom").status == 0
    assert pydicom.dcmread(tmp_path / "dicom" / "rtplan.dcm").BeamSequence

    page = (tmp_path / "run" / "report.html").as_uri()
    requests(browser)
    browser.get(page)
    own = browser.find_elements("css selector", "#search, #angles, #fields, #robustness, #arcs")
    assert [section.is_displayed() for section in own] == [True] * bool(method_named(method).section)
    assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
    assert console_errors(browser) == [] and requests(browser) == [page]


def c_shape(method, folder, capsys, **aims):
    """The starter's search, with other aims."""
    search = starter(method, folder, capsys).get("search")
    job = {"case": "phantom:c-shape", "grid_mm": 8, "method": method, "prescription": {"Target": 50}}
    job |= ONE_ARC if "arc" in method_named(method).takes else {}
    job |= {"delivery": {"sequence": True}, "search": search and search | {"time_limit": 30}} | aims
    if ("beams", "beamlet_mm") not in prepare(bixel.Job.load(job)).ignored:
        job["beams"] = {"beamlet_mm": 10}
    return bixel.run(job)


@pytest.mark.slow
@every_planner
def test_the_delivered_dose_keeps_a_maximum_and_a_dose_volume_limit(method, tmp_path, capsys):
    limits = [{"structure": "Target", "max": 55}, {"structure": "Core", "require": "V20Gy <= 30%"}]
    result = c_shape(method, tmp_path, capsys, limit=limits)
    assert result.summary["verdict"]["dose"] == "delivered"
    assert all(limit["met"] for limit in result.summary["verdict"]["limits"])
    bixel.export(result, tmp_path / "dicom")
    seen = bixel.evaluate(result.case, tmp_path / "dicom" / "rtdose.dcm")
    print(method, result.metric("Core", "V20Gy"), seen.metric("Core", "V20Gy"), result.metric("Target", "Dmean"))
    assert result.metric("Core", "V20Gy") <= 30 and result.metric("Target", "Dmax") <= 55.01
    assert result.metric("Target", "Dmean") > 35


@pytest.mark.slow
@every_planner
def test_goals_steer(method, tmp_path, capsys):
    means, limit = [], [{"structure": "Target", "max": 70}]
    for dose in (12, 45):
        goal = [{"structure": "Core", "require": f"Dmean <= {dose} Gy"}]
        means.append(c_shape(method, tmp_path, capsys, goal=goal, limit=limit).metric("Core", "Dmean"))
    print(method, means)
    assert means[0] < means[1] - 1


@every_method
def test_a_method_has_demos_whose_jobs_are_valid(method):
    names = list(method_named(method).demos)
    assert names and all(bixel.Job.load(demos()[name][1]).method == method for name in names)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in demos() if not name.startswith("tmi")])
def test_a_demo_runs(name, tmp_path, capsys):
    assert command(capsys, "demo", name, "--output", tmp_path / "run").status == 0
    assert (tmp_path / "run" / "report.html").is_file()


@pytest.mark.parametrize(
    ("method", "table", "keys"),
    [
        ("conformal", "solver", {"name": "lbfgs", "max_iterations": 5}),
        ("conformal", "beams", {"beamlet_mm": 3}),
        ("robust", "solver", {"name": "projected-gradient"}),
        ("fmo", "solver", {"seed": 3}),
        ("fmo", "robust", {"violation": 0.1}),
        ("angles", "solver", {"first_fluence": 1}),
    ],
)
def test_a_key_that_the_method_ignores_gets_a_warning(method, table, keys, tmp_path, capsys):
    job = starter(method, tmp_path, capsys)
    study = prepare(bixel.Job.load(job | {table: job.get(table, {}) | keys}))
    (warning,) = [text for text in study.warnings if "ignores" in text]
    assert all(f"[{table}] {key}" in warning for key in keys)
