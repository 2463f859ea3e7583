"""Seeing how a run is doing: its bars, and a handle's progress and best plan."""

import io
import sys
import threading

import numpy as np
import pytest
from holding import until
from plans import matrices, tiny_case, tiny_job

import bixel
from bixel.pipeline.work.run import Run


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return tiny_case(tmp_path_factory.mktemp("watching") / "tiny.zarr").path


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_script_is_quiet_unless_it_asks(case, capsys):
    bixel.run(tiny_job(case))
    assert capsys.readouterr() == ("", "")
    bixel.run(tiny_job(case), progress=True)
    out, err = capsys.readouterr()
    assert not out and "Solve: iteration" in err and "\x1b" not in err


def test_a_terminal_has_bars_unless_they_are_turned_off(case, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    bixel.run(tiny_job(case), progress=False)
    assert not screen.getvalue()
    bixel.run(tiny_job(case))
    assert "Solve" in screen.getvalue() and "\x1b[" in screen.getvalue()


@pytest.mark.parametrize("own", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_handle_gives_its_progress_and_best_plan_and_the_run_goes_on(case, own, tmp_path, monkeypatch):
    held, go, offer = threading.Event(), threading.Event(), Run.offer

    def holding(run, *plan):
        offer(run, *plan)
        held.set()
        go.wait(120)

    job = tiny_job(case, solver={"name": "projected-gradient"})
    if own:
        job["objective"].append({"structure": "PTV", "function": lambda d: (d @ d / 100, d / 50)})
    undisturbed = bixel.run(job)
    monkeypatch.setattr(Run, "offer", holding)
    with bixel.Client() as client:
        handles = client.submit(job | {"output": tmp_path / "run"}), bixel.Handle(tmp_path / "run")
        assert held.wait(60)
        for handle in handles:
            told = until(lambda handle=handle: handle.progress()["stage"] and handle.progress())
            assert told["status"] == "running" and told["stage"] == "Solve" and told["done"] > 0
            best = handle.best()
            dose = sum(matrix @ x for matrix, x in zip(matrices(), best.fluence, strict=True))
            np.testing.assert_allclose(best.dose, dose, rtol=1e-4)
            assert best.objective == pytest.approx(told["objective"], rel=1e-4)
            assert best.summary["status"] == "running" and best.folder is None
            assert not best.summary["verdict"]["met"] and "not finished" in repr(best)
        assert "not finished" in bixel.report(best, tmp_path / "so-far.html").read_text()
        go.set()
    for handle in handles:
        assert handle.progress()["status"] == "done"
        assert handle.best().objective == handle.result().objective == pytest.approx(undisturbed.objective)


def test_a_job_that_failed_before_it_had_a_plan_has_no_best(case):
    with bixel.Client() as client:
        handles = client.map([tiny_job(case, grid="fine"), tiny_job(case, goal=[{"structure": "?", "require": "?"}])])
    for handle in handles:
        assert handle.best() is None
        assert handle.progress() == {"status": "failed", "stage": None, "done": None, "total": None, "objective": None}
