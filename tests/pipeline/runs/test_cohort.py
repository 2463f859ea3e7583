"""Cohorts and sweeps, as their users meet them."""

import csv
import json
import os
import shutil
import signal
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
from browser import browser, console_errors, requests  # noqa: F401
from holding import Hold, until
from plans import STRUCTURES, command, contents, tiny_case, tiny_job, write_job
from slurm import queued_jobs, slurm  # noqa: F401

import bixel
from bixel.pipeline.job.members import members_of
from bixel.pipeline.job.method import METHOD_NAMES
from bixel.pipeline.report.cohort import unbeaten

OUT, KEY = Path("runs/job"), "objective.2.over"
GOALS = [{"structure": "PTV", "require": "Dmean >= 5 Gy"}, {"structure": "spinal_cord", "require": "Dmean<=99 Gy"}]
ODD = '=1+1 <img src=x> [é], "it\'s"'


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (folder := tmp_path / "a [b] *").mkdir()
    monkeypatch.chdir(folder)


def cohort_job(count=0, weights=(1, 64), **changes):
    for number in range(1, count + 1):
        tiny_case(f"patients/pt_{number}", number)
    job = tiny_job("", goal=GOALS, cases=["patients/*"], sweep={KEY: list(weights)}) | changes
    return {key: value for key, value in job.items() if value}


def alone(case, weight):
    job = tiny_job(case, goal=GOALS)
    job["objective"][1]["over"] = weight
    return bixel.run(job)


def rows():
    return bixel.Cohort.open(OUT).table.to_pylist()


def test_each_row_is_the_run_made_alone_and_a_bad_patient_fails_alone(capsys):
    tiny_case(Path("patients", ODD), 1)
    tiny_case("patients/007", structures={"PTV": STRUCTURES["PTV"]})
    path = write_job(Path("job.toml"), cohort_job(cluster={"dashboard": False}))
    answer = command(capsys, "run", path, "--strict")
    assert answer.status == 3 and "2 failed" in answer.out
    table = rows()
    assert [(row["case"], row[KEY], row["status"]) for row in table] == [
        *(("007", weight, "failed") for weight in (1, 64)),
        *((ODD, weight, "done") for weight in (1, 64)),
    ]
    assert "Spinal Cord" in table[0]["error"] and "Spinal Cord" in command(capsys, "logs", OUT / table[0]["run"]).out
    single, cohort = alone(Path("patients", ODD), 64), bixel.Handle(OUT).result()
    assert table[3]["objective"] == pytest.approx(single.objective) != table[2]["objective"]
    assert table[3]["spinal_cord Dmean"] == pytest.approx(single.dose[STRUCTURES["Spinal Cord"]].mean())
    assert cohort.result(3).dose == pytest.approx(single.dose) and len(list(cohort.results())) == 2
    with pytest.raises(bixel.InputError, match="Spinal Cord"):
        cohort.result(0)
    with (OUT / "results.csv").open(encoding="utf-8", newline="") as file:
        assert [row["case"] for row in csv.DictReader(file)][::2] == ["'007", f"'{ODD}"]
    assert [run["met"] for run in json.loads(command(capsys, "status", "--json").out)] == [False]

    assert "--resume" in command(capsys, "run", path).err
    assert "holds a cohort" in command(capsys, "demo", "--output", OUT, "--overwrite").err
    changed = write_job(Path("other.toml"), cohort_job(weights=(64, 1), output=str(OUT)))
    assert "in sweep" in command(capsys, "run", changed, "--resume").err
    kept = contents(OUT / table[3]["run"])
    tiny_case("patients/007", overwrite=True)
    assert command(capsys, "run", path, "--resume", "--strict").status == 0
    assert [row["status"] for row in rows()] == ["done"] * 4 and contents(OUT / table[3]["run"]) == kept
    assert "finished already" in command(capsys, "run", path, "--resume").err
    (OUT / "report.html").unlink()
    assert command(capsys, "report", OUT).status == 0 and "&lt;img src=x&gt;" in (OUT / "report.html").read_text()


def test_cases_are_found_in_order_and_twins_are_told_apart():
    for name in ("a/pt_10", "a/pt_2", "b/pt_2", "b/PT 2", "b/[x]", "b/患者", "b/病人"):
        Path(name).mkdir(parents=True)
    job = bixel.Job.load({"cases": ["a/pt_*", "b/[x]", "b/*", "a/pt_2", "phantom:lung", "gone"]})
    members = members_of(job)
    assert [m.case for m in members] == [
        "a/pt_2",
        "pt_10",
        "[x]",
        "PT 2",
        "b/pt_2",
        "患者",
        "病人",
        "phantom:lung",
        "gone",
    ]
    assert len({m.run.casefold() for m in members}) == len(members)
    assert bixel.Job.load(tomllib.loads(job.to_toml())) == job


def test_a_swept_key_may_be_a_name_with_a_dot_a_list_or_a_path():
    Path("jobs").mkdir()
    Path("jobs/job.toml").write_text(
        'case = "c"\nprescription = { "PTV59.4" = 59.4 }\n[sweep]\n"prescription.ptv59.4" = [50, 60]\n'
        'beams.gantry = [[0, 90], [180]]\ngoals = ["a.csv", "b.csv"]\n'
    )
    job = bixel.Job.load("jobs/job.toml")
    last = job._member("c", (members := members_of(job))[-1].values)
    assert len(members) == 8 and last.prescription == {"PTV59.4": 60} and last.beams.gantry == [180]
    assert Path(last.goals) == Path("jobs/b.csv").resolve() and last.beams.model_fields_set == {"gantry"}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cases": ["nobody/*"]}, "'nobody/*' in `cases` matches nothing"),
        ({"case": "c"}, "both `case` and `cases`"),
        ({"output": None}, "Give it an `output`"),
        ({"sweep": {}}, "sweep is empty"),
        ({"sweep": {KEY: []}}, "no values"),
        ({"sweep": {KEY: [1, 1]}}, "same value twice"),
        ({"sweep": {KEY: [1, None]}}, "which no key takes"),
        ({"sweep": {KEY: [1, -1]}}, '"objective.2.over" = -1. The job: objective 2 over must not be negative'),
        ({"sweep": {"objective.0.over": [1]}}, "count from 1"),
        ({"sweep": {"objective.3.over": [1]}}, "the job has 2"),
        ({"sweep": {"objective.over": [1]}}, "'objective.1.over'"),
        ({"sweep": {"objective.2.ovre": [1]}}, "Did you mean 'over'"),
        ({"sweep": {"objective.2.over.x": [1]}}, "is one value"),
        ({"sweep": {"limit.1.max": [1]}}, "has no limit 1"),
        ({"sweep": {"cluster.workers": [1]}}, "cannot vary"),
        ({"sweep": {KEY: [1], "Objective.2": [{}]}}, "same thing twice"),
        ({"sweep": {KEY: range(1000), "solver.seed": np.arange(1000)}}, "1,000,000 runs"),
    ],
)
def test_a_bad_cohort_is_refused_before_anything_is_written(changes, words):
    with pytest.raises(bixel.InputError) as refusal:
        bixel.run(cohort_job(cases=["c"], output="out") | changes)
    assert words in str(refusal.value) and not Path("out").exists()


def test_a_plan_is_beaten_only_by_one_that_is_nowhere_worse():
    assert unbeaten(np.array([[1, 5], [2, 2], [2, 2], [2, 3], [5, 1], [6, 6]])).tolist() == [1, 1, 1, 0, 1, 0]


@pytest.mark.slow
def test_an_overwritten_cohort_is_kept_until_the_new_one_has_a_plan(capsys):
    bixel.run(write_job(Path("job.toml"), cohort_job(2, sweep=None)))
    (OUT / "notes.txt").write_text("mine")
    answer = command(capsys, "run", write_job(Path("job.toml"), cohort_job(cases=["gone"])), "--overwrite")
    assert answer.status == 2 and "Every run failed. gone: The case" in answer.err
    assert bixel.Cohort.open(OUT / "overwritten").result("pt_2-1").objective > 0
    bixel.run(write_job(Path("job.toml"), cohort_job(cases=None, case="patients/pt_1")), overwrite=True)
    assert sorted(path.name for path in OUT.glob("*/")) == ["pt_1-1", "pt_1-2"] and (OUT / "notes.txt").exists()


@pytest.mark.slow
def test_cancel_keeps_the_best_plans_and_resume_finishes(tmp_path, monkeypatch):
    job, hold = cohort_job(2, output=str(OUT)), Hold(tmp_path, monkeypatch)
    with bixel.Client(cores=1) as client:
        handle = client.submit(job)
        until((tmp_path / "hold.reached").exists)
        bixel.Handle(OUT).cancel()
        hold.release()
        assert handle.status() == "cancelled" and [row["status"] for row in rows()] == ["cancelled"] * 4
        assert [row["objective"] is None for row in rows()] == [False, True, True, True]
        stopped = handle.result().result(0).objective
        resumed = client.submit(job, resume=True).result()
    assert resumed.table["status"].to_pylist() == ["done"] * 4 and resumed.result(0).objective < stopped


@pytest.mark.slow
def test_a_killed_workers_run_goes_on_from_its_checkpoint(tmp_path, monkeypatch):
    job, hold = cohort_job(2, output=str(OUT)), Hold(tmp_path, monkeypatch)

    def pid(run):
        return json.loads((OUT / run / "driver.json").read_text())["pid"]

    with bixel.Client(workers=2, cores=1, processes=True) as client:
        handle = client.submit(job)
        until(lambda: len(list(OUT.glob("*/checkpoint.npz"))) == 2)
        assert len({os.getpid(), pid("pt_1-1"), pid("pt_2-1")}) == 3
        os.kill(pid("pt_1-1"), signal.SIGKILL)
        until(lambda: "Resuming at iteration" in (OUT / "pt_1-1" / "run.log").read_text())
        hold.release()
        assert handle.result().table["status"].to_pylist() == ["done"] * 4
    assert rows()[0]["objective"] == pytest.approx(alone("patients/pt_1", 1).objective, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHOD_NAMES)
def test_every_method_plans_inside_a_task(method, capsys):
    source = bixel.import_case("phantom:cylinder", "c.zarr", grid_mm=10).path
    job = tomllib.loads(command(capsys, "init", source, "--method", method).out)
    job["beams"] = job.get("beams", {}) | {"beamlet_mm": 20}
    job["solver"] = job.get("solver", {}) | {"max_iterations": 10}
    if "search" in job:
        job["search"]["time_limit"] = 1
    cohort = bixel.run(job | {"output": "out", "sweep": {"solver.placement": ["graph"]}})
    assert cohort.table["error"].to_pylist() == [None] and cohort.result(-1).dose.max() > 0


@pytest.mark.slow
def test_the_report_and_the_dashboard_in_a_browser(browser):  # noqa: F811
    def found(selector, what="textContent"):
        return browser.execute_script(
            f"return [...document.querySelectorAll(arguments[0])].map(e => e.{what})", selector
        )

    job = cohort_job(2, weights=(1, 8, 64), output=str(OUT))
    shutil.move("patients/pt_2", Path("patients", ODD))
    Path("patients/z").write_text("no patient")
    with bixel.Client(dashboard=True) as client:
        table = client.submit(job).result().table.to_pylist()
        browser.get(client.dashboard.replace("/status", "/bixel"))
        until(lambda: "Ended" in "".join(found(".stage")))
        assert [title.split(": ")[1] for title in found(".cells i", "title")] == ["met"] * 6 + ["failed"] * 3
        assert min(table[:6], key=lambda row: row["objective"])["run"] in found("caption")[0]
        assert found("figcaption span") == ["PTV", "Spinal Cord"] and len(found("figure polyline")) == 2
        browser.save_screenshot("dashboard.png")
        assert not console_errors(browser)
        browser.get("about:blank")
    console_errors(browser), requests(browser)
    browser.get((OUT / "report.html").resolve().as_uri())
    assert found("#patients tbody th") == [ODD, "pt_1", "z"] and not found("img")
    assert len(found("#spread circle")) == 12 and len(requests(browser)) == 1 and not console_errors(browser)
    points = [(row["case"], -row["PTV Dmean"], row["spinal_cord Dmean"], row["run"]) for row in table[:6]]
    best = [p[3] for p in points if not any(q[0] == p[0] and q[1] < p[1] and q[2] < p[2] for q in points)]
    assert found("tr.unbeaten a", "getAttribute('href')") == [f"{run}/report.html" for run in best]


@pytest.mark.cluster
def test_20_cases_by_3_weights_end_whole_after_a_requeue_and_killed_workers(slurm, capsys):  # noqa: F811
    def named(name):
        return [job for job, own in queued_jobs().items() if own == name]

    def ended(count):
        until(lambda: len(rows()) >= count)
        assert len(rows()) < 60

    cluster = {"kind": "slurm", "workers": 2, "interface": "lo", "cores": 1, "memory": "1GB", "driver_memory": "1GB"}
    path = write_job(Path("job.toml"), cohort_job(20, (1, 8, 64), cluster=cluster | {"dashboard": False}))
    handle = bixel.submit(path)
    try:
        ended(4)
        subprocess.run(["scancel", "--signal=KILL", "--full", *named("bixel-worker")], check=True)
        ended(len(rows()) + 6)
        first = contents(OUT / "pt_1-1")
        driver = json.loads(command(capsys, "status", OUT, "--json").out)["batch_job"].partition(";")[0]
        subprocess.run(["scontrol", "requeue", driver], check=True)
        until(lambda: "JobState=PENDING" in subprocess.check_output(["scontrol", "show", "job", driver], text=True))
        assert handle.status() == "queued"
        subprocess.run(["scontrol", "update", f"JobId={driver}", "StartTime=now"], check=True)
        ended(len(rows()) + 6)
        subprocess.run(["scancel", *named("bixel-worker")[:1]], check=True)
        table = handle.result(240).table.to_pylist()
        until(lambda: not queued_jobs(), 30)
    finally:
        if left := queued_jobs():
            subprocess.run(["scancel", *left], check=False)
    assert [(r["case"], r[KEY], r["status"]) for r in table] == [
        (f"pt_{number}", weight, "done") for number in range(1, 21) for weight in (1, 8, 64)
    ]
    assert (OUT / "run.log").read_text().count("Runs to do") == 2 and contents(OUT / "pt_1-1") == first
    assert table[-1]["objective"] == pytest.approx(alone("patients/pt_20", 64).objective, rel=1e-3)
    assert not list(OUT.rglob("*.pem"))
