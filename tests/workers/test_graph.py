import logging
import math
import os
import signal
import threading
from dataclasses import replace

import distributed
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import penalties, slab, slope
from traffic import traffic

import bixel
from bixel.datasets.errors import InputError
from bixel.datasets.store.blocks import padded
from bixel.solvers.fluence.descent import descend
from bixel.solvers.state import Settings, State
from bixel.workers.graph.beam_subsets import assign
from bixel.workers.graph.spread_solve import OnGraph
from bixel.workers.pool import Pool, WorkerInfo
from bixel.workers.resident import BeamSet

PROBLEM = slab()
X = np.random.default_rng(0).uniform(2, 22, PROBLEM.matrix.shape[1])


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return PROBLEM.case(tmp_path_factory.mktemp("graph") / "case.zarr")


@pytest.fixture(scope="module")
def scaled():
    """Gives the client of the one cluster, with so many worker processes."""
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.ERROR,
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:

        def scale(workers):
            cluster.scale(workers)
            cluster.sync(cluster._correct_state)  # unlike wait_for_workers, this also waits for those that leave
            client.wait_for_workers(workers, timeout=120)
            return client

        yield scale


class GraphMatrix(OnGraph):
    def __init__(self, pool, beams):
        super().__init__(pool, beams)
        self.rows, self.beamlets = beams.rows, beams.beamlets

    def evaluate(self, objective, x):
        value, y = objective.of_dose(self.dose(x))
        return value, self.gradient(y, False)


def beams_of(case, count=None):
    return BeamSet(case.path, case.id, padded(len(case.order)), case.beams[:count])


def objective_of(case, tables):
    rows = {name: case.rows(voxels) for name, voxels in PROBLEM.structures.items()}
    return replace(PROBLEM, structures=rows).objective(tables)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5 * np.abs(expected).max())


def assert_evaluates(matrix, case, tables, problem=PROBLEM):
    x = X[: matrix.beamlets]
    found, expected = matrix.evaluate(objective_of(case, tables), x), problem.reference(tables)(x)
    assert_close(found[0], expected[0])
    assert_close(found[1], expected[1])


def held(client, case):
    """The keys of the case's beams in each worker's memory."""

    def keys(case_id):
        from bixel.workers.resident import RESIDENT

        return [key for owner, key in RESIDENT._held if owner == case_id]

    return list(client.run(keys, case.id).values())


@pytest.mark.parametrize("workers", [1, 2, 3])
def test_the_graph_matches_scipy(scaled, tmp_path, workers):
    problem = slab(seed=workers)  # a case of its own, so that no worker holds its beams yet
    client, case = scaled(workers), problem.case(tmp_path / "case.zarr")
    matrix, rng = GraphMatrix(Pool(client), beams_of(case)), np.random.default_rng(0)
    for power in (2, 1.5):
        assert_evaluates(matrix, case, penalties(power), problem)
    y = rng.normal(size=matrix.rows)
    assert_close(case.spread(matrix.dose(X)), problem.matrix @ X)
    assert_close(matrix.gradient(y, False), problem.matrix.T @ case.spread(y))
    assert_close(matrix.gradient(y, squared=True), problem.matrix.power(2).T @ case.spread(y))

    objective, direction = objective_of(case, penalties()), rng.random(len(X))
    measured = slope(lambda x: matrix.evaluate(objective, x)[0], X, direction, step=1e-2)
    assert matrix.evaluate(objective, X)[1] @ direction == pytest.approx(measured, rel=1e-3)

    homes, sizes = held(client, case), {beam.key: beam.nbytes for beam in case.beams}
    assert len(homes) == workers
    assert sorted(key for keys in homes for key in keys) == sorted(sizes)
    assert np.ptp([sum(sizes[key] for key in keys) for keys in homes]) <= max(sizes.values())


def test_more_workers_than_beams(scaled, case):
    matrix = GraphMatrix(Pool(scaled(3)), beams_of(case, 2))
    assert_evaluates(matrix, case, penalties(), replace(PROBLEM, matrices=PROBLEM.matrices[:2]))


def test_a_lost_chunk_is_reported_from_the_worker(scaled, tmp_path):
    case = slab(seed=9).case(tmp_path / "case.zarr")
    chunks = (case.path / "beams" / case.beams[3].key / "data").rglob("*")
    next(path for path in chunks if path.is_file() and path.name != "zarr.json").unlink()
    with pytest.raises(InputError, match=case.beams[3].key):
        GraphMatrix(Pool(scaled(3)), beams_of(case)).evaluate(objective_of(case, penalties()), X)


def test_both_placements_give_the_same_plan(scaled, tmp_path):
    problem = slab(beamlets=(12, 13, 14))
    job = {"case": problem.case(tmp_path / "case.zarr"), "objective": penalties()}
    with bixel.Client(scaled(3)) as client:
        results = [client.submit(job | {"solver": {"placement": where}}).result() for where in ("task", "graph")]
    assert [result.summary["solver"]["placement"] for result in results] == ["task", "graph"]
    assert [result.objective for result in results] == pytest.approx([problem.optimum(penalties())] * 2, rel=1e-4)
    np.testing.assert_allclose(results[0].dose, results[1].dose, atol=0.1)


def test_the_graph_outlives_a_worker(scaled, case):
    matrix = GraphMatrix(Pool(scaled(3)), beams_of(case))
    assert_evaluates(matrix, case, penalties())
    scaled(2)
    assert_evaluates(matrix, case, penalties())


@pytest.mark.slow
def test_a_solve_goes_on_when_a_worker_is_killed_in_it(scaled, case):
    client, objective = scaled(3), objective_of(case, penalties())
    placed, state, victim = OnGraph(Pool(client), beams_of(case)), State(), min(client.run(os.getpid).values())
    state = placed.advance(descend, objective, state, Settings(max_iterations=8), math.inf)
    threading.Timer(0.1, os.kill, [victim, signal.SIGKILL]).start()
    state.reason = None
    while state.reason is None:
        state = placed.advance(descend, objective, state, Settings(tolerance=1e-7), math.inf)
    assert state.value == pytest.approx(PROBLEM.optimum(penalties()), rel=1e-4)
    assert victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_a_worker_moves_few_dose_vectors_and_the_driver_none(scaled, tmp_path):
    vectors, driver_bytes = traffic(scaled(4), tmp_path, beamlets=4000)
    assert 2 < vectors < 8 and driver_bytes < 0.2 * 4 * 16 * 4000


def team(*threads):
    return [WorkerInfo(f"worker {number}", count, 0) for number, count in enumerate(threads)]


def test_beams_are_balanced_by_size_and_not_by_count():
    homes = assign([10, 10, 60, 10, 10, 10, 10], team(1, 1), {})
    assert list(homes.values()).count(homes[2]) == 1


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=30), st.lists(st.integers(1, 4), min_size=1, max_size=9))
def test_no_worker_has_more_than_its_share_and_one_beam(sizes, threads):
    workers, homes = team(*threads), {}
    for present in (workers[:1], workers, workers[-2:]):
        homes = assign(sizes, present, homes)
        assert sorted(homes) == list(range(len(sizes)))
        assert set(homes.values()) <= {worker.address for worker in present}
        share = sum(sizes) / sum(worker.threads for worker in present)
        for worker in present:
            load = sum(sizes[beam] for beam, home in homes.items() if home == worker.address)
            assert load / worker.threads <= share + max(sizes) / np.mean([other.threads for other in present])
