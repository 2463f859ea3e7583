"""The searches on real Dask workers: they keep all threads solving, and no plan depends on which task ends first."""

import logging
import random
import threading
import time
from contextlib import contextmanager, nullcontext

import dask
import distributed
import numpy as np
import pytest
from holding import until
from problems import penalties, slab

import bixel
from bixel.datasets.store.beam import Beam
from bixel.pipeline.methods.add_drop import plan as add_drop
from bixel.pipeline.runs.driver import drive
from bixel.pipeline.runs.folder import mode_of
from bixel.pipeline.work.progress import Progress
from bixel.pipeline.work.run import Run
from bixel.schedulers.cluster import Cluster
from bixel.schedulers.local import QUIET
from bixel.solvers import Ecam
from bixel.workers.graph.window import Task, Window
from bixel.workers.pool import Pool, Stopped

SEARCH_TASKS = ("neighbour", "start", "angles", "field-dose", "deletion")


class Traffic:
    """Sees the searches' tasks inside the workers' threads, and calls `before(number)` at the start of each."""

    now = None

    def __init__(self, before):
        self.before, self.lock = before, threading.Lock()
        self.started, self.ended, self.peak = 0, [], 0
        Traffic.now = self


def watched(function, *arguments):
    traffic = Traffic.now
    with traffic.lock:
        number, traffic.started = traffic.started, traffic.started + 1
        traffic.peak = max(traffic.peak, traffic.started - len(traffic.ended))
    try:
        traffic.before(number)
        return function(*arguments)
    finally:
        traffic.ended.append(number)


def delayed(seed):
    return Traffic(lambda number: time.sleep(0.1 * random.Random(1000 * seed + number).random() ** 3))


@pytest.fixture(autouse=True)
def watching(monkeypatch):
    submit = Pool.submit

    def through_traffic(pool, name, *call, on=None):
        return submit(pool, name, *([watched] if name in SEARCH_TASKS else []), *call, on=on)

    monkeypatch.setattr(Pool, "submit", through_traffic)
    Traffic(lambda _: None)


@contextmanager
def workers(count, threads):
    options = {"processes": False, "memory_limit": 0, "silence_logs": logging.ERROR}
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with dask.config.set(QUIET):
        cluster = distributed.LocalCluster(n_workers=count, threads_per_worker=threads, **options, **addresses)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def run(job, client, expected, resume=False):
    def connect(*_):
        return nullcontext(Cluster(client, expected))

    return drive(bixel.Job.load(job), connect, Progress(), threading.Event(), mode_of(overwrite=False, resume=resume))


@pytest.fixture(scope="module")
def twelve():
    with workers(4, 3) as client:
        yield client


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    problem, path = slab(beamlets=(3, 4, 5) * 12, side=13), tmp_path_factory.mktemp("order") / "slab.zarr"
    bixel.Case.from_matrices(path, problem.matrices, problem.structures, targets=["Target"], gantry=range(0, 360, 10))
    choosing = {"method": "add-drop", "case": str(path), "objective": penalties()}
    cylinder = {"case": "phantom:cylinder", "grid_mm": 8}
    moving = cylinder | {"method": "angles", "beams": {"beamlet_mm": 15, "full_kernels": False}}
    search = {"count": 2, "max_evaluations": 70, "gap": 0}
    return {
        "ranked": choosing | {"search": {"start": [0, 2, 4, 6]}},
        "cycle": choosing | {"search": {"start": [0, 2, 4, 6], "order": "cycle", "early_drop": "never"}},
        "starts": choosing | {"search": {"count": 3, "start": "random", "starts": 4, "radius": 1}},
        "ecam": moving | {"search": search},
        "annealing": moving | {"search": search | {"algorithm": "annealing"}},
        "conformal": cylinder | {"method": "conformal", "search": {"count": 3}},
    }


def assert_same(one, other):
    for key in ("search", "angles", "conformal"):
        assert one.summary.get(key) == other.summary.get(key)
    assert [beam.key for beam in one.beams] == [beam.key for beam in other.beams]
    np.testing.assert_array_equal(np.concatenate(one.fluence), np.concatenate(other.fluence))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ranked", "cycle", "starts", "ecam", "annealing", "conformal"])
def test_the_plan_depends_neither_on_arrival_nor_on_when_workers_come(jobs, twelve, name):
    one, first = delayed(1), run(jobs[name], twelve, 4)
    other, second = delayed(2), run(jobs[name], twelve, 4)
    assert one.ended != other.ended
    assert_same(first, second)
    with workers(1, 3) as client:
        Traffic(lambda number: number == 12 and client.cluster.scale(3))  # and the fourth never comes
        assert_same(first, run(jobs[name], client, 4))


@pytest.mark.parametrize("name", ["ranked", "cycle", pytest.param("ecam", marks=pytest.mark.slow)])
def test_every_thread_solves_and_a_slow_task_holds_up_no_other(jobs, twelve, name):
    def before(number):
        until(lambda: traffic.peak >= 12, 30)
        until(lambda: number or len(traffic.ended) >= 15, 30)

    job = jobs[name] if name == "ecam" else jobs[name] | {"search": jobs[name]["search"] | {"start": [0, 5, 10, 15]}}
    traffic = Traffic(before)
    run(job, twelve, 4)
    assert traffic.peak == 12 and traffic.ended.index(0) >= 15


@pytest.mark.slow
def test_solving_ahead_makes_the_moves_of_a_cycle_that_does_not(jobs, twelve, monkeypatch):
    ahead, fast = Traffic(lambda _: None), run(jobs["cycle"], twelve, 4)
    monkeypatch.setattr(add_drop, "AHEAD", 0)
    plain, slow = Traffic(lambda _: None), run(jobs["cycle"], twelve, 1)
    assert_same(fast, slow)
    assert ahead.started > plain.started == slow.summary["search"]["solves"] - 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cycle", "starts", "ecam", "annealing"])
def test_a_cancelled_search_resumes_to_the_plan_of_an_unbroken_one(jobs, twelve, name, tmp_path, monkeypatch):
    whole = run(jobs[name] | {"output": tmp_path / "whole"}, twelve, 4)
    job, offer = jobs[name] | {"output": tmp_path / "run"}, Run.offer

    def stopping(run, plan, dose):
        offer(run, plan, dose)
        if plan.history[-1][0] >= 25 and not run.pool.stop.is_set():
            run.pool.stop.set()
            raise Stopped

    with monkeypatch.context() as patch:
        patch.setattr(Run, "offer", stopping)
        assert run(job, twelve, 4).summary["status"] == "cancelled"
    assert_same(whole, run(job, twelve, 4, resume=True))


def test_hops_make_up_for_the_polish_with_many_points_out(monkeypatch):
    def best(seed):
        search, out = Ecam([(0, 1)] * 4, seed=seed, memory_mb=8), []
        while search.count < 200:
            out += [search.ask() for _ in range(30 - len(out))]
            search.tell(out[0], np.sum((out.pop(0) - 0.3) ** 2))
        return search.fun

    hopping = sum(map(best, range(8)))
    monkeypatch.setattr(Ecam, "_polish_lags", lambda _: False)
    assert hopping < 0.8 * sum(map(best, range(8)))


def test_a_window_sends_tasks_to_their_beams_and_keeps_errors_until_they_are_taken(twelve):
    pool, homes = Pool(twelve), {}
    window = Window(pool)

    def put(key, beam, divisor=1):
        def start(home):
            homes[key] = home
            return pool.submit("divide", divmod, 7, divisor, on=home)

        window.put(key, Task(start, [Beam(beam, 0.0, 0.0, 0.0, 1, 100)]))

    for beam in "abcd":
        put(beam, beam)
    window.take("abcd")
    for beam in "dcba":
        put(beam.upper(), beam, int(beam != "d"))
    assert window.take("ABC") == [(7, 0)] * 3
    assert len(set(homes.values())) == 4 and all(homes[beam] == homes[beam.upper()] for beam in "abcd")
    with pytest.raises(ZeroDivisionError):
        window.take("D")
