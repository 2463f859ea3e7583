"""Runs on this machine that are killed, stopped, starved of disk or run side by side."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from disks import fill_disk
from holding import Hold, until
from plans import command, contents, tiny_case, tiny_job, write_job

import bixel

RUN = Path("runs/job")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return tiny_case(
        tmp_path_factory.mktemp("survival") / "tiny.zarr", seed=4
    ).path  # still far from solved after a round


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as client:
        yield client


@pytest.fixture(scope="module")
def optimum(client, case):
    return client.submit(tiny_job(case)).result().objective


@pytest.fixture(autouse=True)
def job(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_job(tmp_path / "job.toml", tiny_job(case))


@pytest.fixture
def hold(optimum, tmp_path, monkeypatch):
    hold = Hold(tmp_path, monkeypatch)
    yield hold
    hold.release()


@pytest.fixture
def driver(hold, job):
    """`bixel run` in another process, held in its solve."""
    with subprocess.Popen([sys.executable, "-m", "bixel", "run", job]) as process:
        try:
            hold.reached()
            yield process
        finally:
            process.kill()


def status(capsys, *run):
    return json.loads(command(capsys, "status", *run, "--json").out)


def assert_best_plan_kept(optimum):
    kept = bixel.Result.open(RUN)
    assert kept.summary["status"] == "cancelled" and (RUN / "report.html").exists()
    assert 1.001 * optimum < kept.objective < kept.history["objective"][0]
    assert kept.objective == pytest.approx(min(kept.history["objective"]), rel=1e-5)


def test_a_killed_run_is_noticed_and_goes_on_from_its_checkpoint(driver, hold, job, case, optimum, capsys):
    assert status(capsys, RUN).items() >= {"status": "running", "pid": driver.pid}.items()
    assert "still running" in command(capsys, "run", job, "--resume").err
    driver.kill()
    driver.wait()
    hold.release()
    assert status(capsys, RUN)["status"] == "failed" and "driver died" in command(capsys, "status", RUN).out
    assert "--resume" in command(capsys, "run", job).err

    before = contents(RUN)
    changed = write_job(Path("changed.toml"), tiny_job(case, output=str(RUN), solver={"tolerance": 0.01}))
    refusal = command(capsys, "run", changed, "--resume")
    assert refusal.status == 2 and "solver tolerance" in refusal.err and contents(RUN) == before

    with np.load(RUN / "checkpoint.npz") as saved:
        earlier = [seconds for _, seconds, _ in json.loads(saved["facts"].tobytes())["history"]]
    assert command(capsys, "run", job, "--resume").status == 0
    result = bixel.Result.open(RUN)
    assert result.objective == pytest.approx(optimum, rel=1e-3)
    # A fresh start would repeat the objectives, but neither their times nor their steady fall.
    assert list(result.history["seconds"][: len(earlier)]) == earlier
    assert np.all(np.diff(result.history["objective"]) <= 1e-6 * optimum)
    assert command(capsys, "logs", RUN).out.count("Solving for") == 2
    assert "finished already" in command(capsys, "run", job, "--resume").err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_keeps_the_best_plan(driver, optimum, number):
    driver.send_signal(number)
    assert driver.wait(60) == 1
    assert_best_plan_kept(optimum)


def test_the_cancel_command_keeps_the_best_plan(client, hold, job, optimum, capsys):
    handle = client.submit(job)
    hold.reached()
    assert "cancelled" in command(capsys, "cancel", RUN).out
    assert_best_plan_kept(optimum)
    until(lambda: handle.status() == "cancelled")


def test_a_cancelled_handle_keeps_the_best_plan_and_can_be_resumed(client, hold, job, optimum):
    handle = client.submit(job)
    hold.reached()
    assert handle.status() == "running"
    handle.cancel()
    assert_best_plan_kept(optimum)
    hold.release()
    assert client.submit(job, resume=True).result().objective == pytest.approx(optimum, rel=1e-3)


def test_a_time_limit_keeps_a_plan_that_can_be_resumed(client, case, job, optimum):
    short = client.submit(tiny_job(case, output=str(RUN), solver={"time_limit": 1e-9})).result()
    assert short.summary["solver"]["reason"] == "time_limit"
    assert bixel.Result.open(RUN).objective == short.objective > 1.001 * optimum
    assert client.submit(job, resume=True).result().objective == pytest.approx(optimum, rel=1e-3)


def test_one_failed_job_does_not_stop_a_sweep_and_status_lists_the_runs(client, case, optimum, capsys):
    wrong = tiny_job(case, objective=[{"structure": "Liver", "dose": 1, "over": 1}])
    handles = client.map([tiny_job(case, output="runs/a"), wrong, "absent.toml", tiny_job(case, output="runs/b")])
    for handle, word in zip(handles[1:3], ("Liver", "absent.toml"), strict=True):
        with pytest.raises(bixel.InputError, match=word):
            handle.result()
    assert [handle.result().objective for handle in handles[::3]] == pytest.approx([optimum] * 2)
    assert [handle.status() for handle in handles] == ["done", "failed", "failed", "done"]
    assert {Path(run["run"]).name: run["status"] for run in status(capsys)} == {"a": "done", "b": "done"}
    assert "runs/b" in command(capsys, "status").out
    assert "Objective" in command(capsys, "logs", "runs/a", "--follow").out
    for word in ("status", "logs", "cancel"):
        assert "not a run folder" in command(capsys, word, "runs").err


@pytest.mark.slow
def test_two_runs_fill_one_store_at_once(client, tmp_path, monkeypatch):
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path / "cache"))
    keys = {"case": "phantom:c-shape", "grid_mm": 10, "beams": {"gantry": [0, 70, 140, 210], "beamlet_mm": 10}}
    keys["beams"]["full_kernels"] = False
    jobs = [write_job(tmp_path / f"{name}.toml", keys) for name in "ab"]
    drivers = [subprocess.Popen([sys.executable, "-m", "bixel", "run", job]) for job in jobs]
    assert [driver.wait(200) for driver in drivers] == [0, 0]
    results = [bixel.Result.open(f"runs/{name}") for name in "ab"]
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-3)
    assert len(bixel.Case(results[0].summary["case"]["path"]).beams) == 4
    for result in results:
        dose = sum(result.case.matrix(beam) @ x for beam, x in zip(result.beams, result.fluence, strict=True))
        np.testing.assert_allclose(dose, result.dose.ravel(), rtol=1e-4, atol=1e-4)


def test_a_full_disk_is_a_clear_error_and_loses_no_work(client, job, optimum, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(bixel.InputError, match="disk is full"):
        fill_disk(patch, after="history")
        client.submit(job).result()
    assert bixel.Handle(RUN).status() == "failed"
    handle = client.submit(job, resume=True)
    assert handle.result().objective == pytest.approx(optimum, rel=1e-3) and "Resuming" in handle.logs()


def test_an_overwritten_plan_is_kept_until_there_is_a_new_one(client, job, monkeypatch):
    first = client.submit(job).result()
    with monkeypatch.context() as patch, pytest.raises(bixel.InputError):
        fill_disk(patch, after="checkpoint")
        client.submit(job, overwrite=True).result()
    np.testing.assert_array_equal(bixel.Result.open(RUN / "overwritten").dose, first.dose)
    client.submit(job, overwrite=True).result()
    assert not (RUN / "overwritten").exists()


class Marker:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_a_pickle_in_a_checkpoint_is_not_loaded(client, case, job):
    client.submit(tiny_job(case, output=str(RUN), solver={"time_limit": 1e-9})).result()
    np.savez(RUN / "checkpoint.npz", facts=np.array([Marker()]), fluence=np.array([Marker()]))
    with pytest.raises(bixel.InputError, match="Cannot resume"):
        client.submit(job, resume=True).result()
    assert not Path("unpickled").exists()
