"""Add/Drop on imported matrices, against brute force with SciPy."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plans import command, write_job
from problems import Problem, penalties, slab
from scipy import optimize

import bixel
from bixel.pipeline.methods.add_drop import plan as searching
from bixel.pipeline.work.run import Run
from bixel.solvers.fluence import warm_start
from bixel.solvers.fluence.descent import descend
from bixel.solvers.fluence.lower_bound import cannot_beat
from bixel.solvers.search.add_drop import Walk, neighbourhoods
from bixel.solvers.state import Pace, Settings, State
from bixel.workers.matrices.block_matrix import BlockMatrix

AXES = ((0, 90, 180, 270), (350, 10), (-40, 0, 40))  # gantry, couch, couch_z
PLACES = list(itertools.product(*(range(len(axis)) for axis in AXES)))
ANGLES = [tuple(axis[i] for axis, i in zip(AXES, place, strict=True)) for place in PLACES]
PROBLEM = slab(beamlets=(3, 4, 5) * 8, side=13)


def adjacent(a, b):
    gantry, couch, couch_z = np.abs(np.subtract(PLACES[a], PLACES[b]))
    return min(gantry, 4 - gantry) + couch + couch_z == 1


@cache
def optimum(numbers):
    return Problem([PROBLEM.matrices[n] for n in numbers], PROBLEM.structures).optimum(penalties())


def assert_local_minimum(result):
    chosen = {ANGLES.index((beam.gantry, beam.couch, beam.couch_z)) for beam in result.beams}
    assert chosen == set(result.summary["search"]["chosen"]) and result.summary["solver"]["reason"] == "local_minimum"
    assert result.objective == pytest.approx(optimum(frozenset(chosen)), rel=1e-3)
    others = [chosen - {a} | {b} for a in chosen for b in range(len(PLACES)) if adjacent(a, b) and b not in chosen]
    assert min(optimum(frozenset(other)) for other in others) > result.objective * (1 - 1e-3)


@pytest.fixture(scope="module")
def client():
    with bixel.Client(cores=2) as client:
        yield client


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    gantry, couch, couch_z = np.transpose(ANGLES)
    path = tmp_path_factory.mktemp("search") / "slab.zarr"
    keys = {"targets": ["Target"], "gantry": gantry, "couch": couch, "couch_z": couch_z}
    bixel.Case.from_matrices(path, PROBLEM.matrices, PROBLEM.structures, **keys)
    common = {"method": "add-drop", "case": str(path), "objective": penalties()}
    return lambda **search: common | {"search": {"count": 2, "radius": 1, "start": [0, 3]} | search}


@pytest.fixture
def solved(monkeypatch):
    """The sets of beams whose values the search takes."""
    sets, solve = [], searching._Search._solve

    def noting(search, trials):
        sets.extend(frozenset(search.walks[index].after(move)) for index, _, move in trials)
        return solve(search, trials)

    monkeypatch.setattr(searching._Search, "_solve", noting)
    return sets


def test_the_gantry_wraps_and_the_couch_does_not():
    degrees = neighbourhoods(dict(enumerate(ANGLES)), 1)
    for a in range(len(PLACES)):
        assert sorted(b for near in degrees for b in near[a]) == [b for b in range(len(PLACES)) if adjacent(a, b)]
    assert neighbourhoods({n: (60.0 * n, 0, 0) for n in range(6)}, 2)[0][0] == [1, 5, 2, 4]
    assert neighbourhoods({n: (0, 0, 10.0 * n) for n in range(6)}, 2)[0][0] == [1, 2]
    couches = {n: (0, couch, 0) for n, couch in enumerate((270, 0, 90, 180))}
    assert neighbourhoods(couches, 1) == [{0: [1], 1: [2, 0], 2: [3, 1], 3: [2]}]


def test_cycling_takes_each_beam_and_degree_in_turn():
    walk, degrees = Walk([0, 23], 1.0), neighbourhoods(dict(enumerate(ANGLES)), 1)
    asked = [sorted(move.entering for move in walk.ask_in_turn(degrees, set())) for _ in range(7)]
    assert asked == [[6, 18], [1], [3], [5, 17], [22], [20], [6, 18]]


@pytest.mark.parametrize(
    ("warm", "order", "early_drop"),
    [
        ("cold", "ranked", "bound"),
        ("cold", "cycle", "estimate"),
        ("average", "ranked", "never"),
        ("average", "cycle", "bound"),
        ("least-squares", "ranked", "estimate"),
        ("least-squares", "cycle", "never"),
    ],
)
def test_the_answer_is_a_local_minimum_and_no_set_is_solved_twice(client, job, solved, warm, order, early_drop):
    result = client.submit(job(warm_start=warm, order=order, early_drop=early_drop)).result()
    assert_local_minimum(result)
    facts = result.summary["search"]
    assert facts["start"] == [0, 3] and facts["moves"] > 0
    assert early_drop != "never" or not facts["dropped_early"]
    assert len(set(solved)) == len(solved) == facts["solves"] - 1


def test_the_strongest_start_and_projected_gradient_end_at_a_local_minimum_too(client, job):
    assert_local_minimum(client.submit(job(start="strongest")).result())
    solver = {"name": "projected-gradient", "tolerance": 1e-7}
    assert_local_minimum(client.submit(job() | {"solver": solver}).result())


def test_several_starts_give_the_best_and_repeat_for_a_seed(client, job, solved):
    def search(seed, **keys):
        return client.submit(job(start="random", starts=2, **keys) | {"solver": {"seed": seed}}).result()

    first = search(1)
    assert len(set(solved)) == len(solved)
    assert_local_minimum(first)
    ends = first.summary["search"]["objectives"]
    assert len(ends) == 2 and first.objective == pytest.approx(min(ends), rel=1e-5)
    again = search(1)
    assert again.summary["search"] == first.summary["search"]
    np.testing.assert_array_equal(again.dose, first.dose)
    assert search(2, time_limit=1e-9).summary["search"]["start"] != first.summary["search"]["start"]


def test_a_search_that_ran_out_of_time_resumes_to_the_same_answer(client, job, tmp_path, monkeypatch, solved):
    whole, kept = client.submit(job()).result(), job(time_limit=600) | {"output": tmp_path / "run"}
    solved.clear()
    with monkeypatch.context() as patch:
        patch.setattr(searching._Search, "ended", lambda search: "time_limit" if search.walks[0].moves else None)
        cut = client.submit(kept).result()
    assert cut.summary["solver"]["reason"] == "time_limit"
    resumed = client.submit(kept, resume=True).result()
    assert resumed.summary["search"] == whole.summary["search"] != cut.summary["search"]
    assert len(set(solved)) == len(solved)
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "from candidates 0, 3 " in page and f"Solves: {len(solved) + 1}," in page


def test_starts_that_time_cut_short_are_finished_on_resuming(client, job, tmp_path):
    best = client.submit(job()).result().summary["search"]["chosen"]
    kept = job(start=best, starts=2, time_limit=1e-9) | {"output": tmp_path / "run"}
    cut = client.submit(kept).result()
    assert cut.summary["solver"]["reason"] == "time_limit"
    assert cut.summary["search"]["objectives"][0] > 1.01 * optimum(frozenset(best))
    resumed = client.submit(kept | job(start=best, starts=2), resume=True).result()
    assert_local_minimum(resumed)
    ends = resumed.summary["search"]["objectives"]
    assert len(ends) == 2 and ends[0] == pytest.approx(optimum(frozenset(best)), rel=1e-3)


def test_a_cancelled_search_keeps_its_best_plan(client, job, monkeypatch):
    offer = Run.offer
    monkeypatch.setattr(Run, "offer", lambda run, *plan: (offer(run, *plan), run.pool.stop.set()))
    result = client.submit(job()).result()
    assert result.summary["status"] == "cancelled"
    matrices = [PROBLEM.matrices[number] for number in result.summary["search"]["chosen"]]
    np.testing.assert_allclose(result.dose, sum(m @ x for m, x in zip(matrices, result.fluence, strict=True)), 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_warm_least_squares_is_scipys_nnls(seed):
    problem, rng = slab(seed, beamlets=(12,) * 18), np.random.default_rng(seed)
    leaving, entering = problem.matrices[:2]
    fluence, matrix = rng.uniform(0, 30, 12) * (rng.random(12) < 0.6), BlockMatrix(problem.blocks()[1:2], 1)
    dose, weights, rows = np.zeros(matrix.rows), np.zeros(matrix.rows), problem.structures["Target"]
    dose[: leaving.shape[0]], weights[rows] = leaving @ fluence, 1
    x = warm_start.least_squares(matrix, dose, weights, warm_start.averaged(fluence, 12))
    best, misfit = optimize.nnls(entering[rows].toarray(), dose[rows])
    assert x.min() >= 0 and np.linalg.norm(entering[rows] @ x - dose[rows]) == pytest.approx(misfit, rel=2e-3)
    assert np.linalg.norm(entering[rows] @ (x - best)) < 0.03 * np.linalg.norm(dose[rows])


@cache
def bounded(seed, power, gain):
    """A matrix, an objective that scales its dose by `gain` and adds 2 Gy, and SciPy's optimum."""
    problem = slab(seed, beamlets=(4, 3, 5), side=13)
    matrix = BlockMatrix(problem.blocks(), 1)
    objective, tables = problem.objective(penalties(power)), penalties(power)
    if gain != 1:
        objective = replace(objective, gain=gain, offset=np.full(matrix.rows, 2.0))
        tables = [table | {"dose": table["dose"] - 2} for table in tables]
    return matrix, objective, problem.optimum(tables)


@given(st.integers(0, 2), st.sampled_from([1, 2, 3]), st.sampled_from([1, 0.5, 1.5]), st.integers(0, 40))
def test_the_bound_never_drops_a_set_that_could_win(seed, power, gain, iterations):
    matrix, objective, best = bounded(seed, power, gain)
    start = np.random.default_rng(iterations).uniform(0, 60, matrix.beamlets)
    near = descend(matrix, objective, State(start), Settings(max_iterations=iterations), Pace()).x
    for x, margin in itertools.product((0 * start, start, near), (1.0001, 1.1, 3)):
        assert not cannot_beat(matrix, objective, x, margin * best)


def test_the_bound_drops_a_loser_but_only_where_the_objective_is_convex():
    matrix, objective, best = bounded(0, 2, 1)
    x = descend(matrix, objective, State(), Settings(), Pace()).x
    assert cannot_beat(matrix, objective, x, 0.9 * best) and cannot_beat(matrix, objective, x, 0.0)
    dvh = {"type": "max-dvh", "structure": "Organ", "dose": 20, "over": 1e-6, "volume": 50}
    assert not cannot_beat(matrix, slab(0, (4, 3, 5), 13).objective([*penalties(), dvh]), x, 0.9 * best)


@pytest.mark.parametrize(
    ("search", "words"),
    [
        ({"count": 25}, "only 24 candidates"),
        ({"start": [0, 24]}, "candidate 24"),
        ({"start": [-1, 2]}, "candidate -1"),
        ({"start": [1, 1]}, "different candidates"),
        ({"start": 1}, "different candidates"),
        ({"start": [True, 2]}, "start"),
        ({"start": "best"}, "strongest"),
    ],
)
def test_bad_input_exits_with_2(job, tmp_path, capsys, search, words):
    answer = command(capsys, "run", write_job(tmp_path / "job.toml", job(**search)))
    assert answer.status == 2 and words in answer.err and not (tmp_path / "runs").exists()


def test_a_beam_that_misses_is_dropped_with_a_warning(client):
    beams = {"gantry": [0, 120, 240, 0], "couch_z": [0, 0, 0, 900], "beamlet_mm": 20}
    job = {"method": "add-drop", "case": "phantom:c-shape", "grid_mm": 12, "beams": beams}
    summary = client.submit(job | {"search": {"start": np.arange(2)}}).result().summary
    assert 3 not in summary["search"]["chosen"] and sum("misses the target" in w for w in summary["warnings"]) == 1
    for search, words in (({"count": 4}, "only 3 candidates see"), ({"start": [0, 3]}, "misses the target")):
        with pytest.raises(bixel.InputError, match=words):
            client.submit(job | {"search": search}).result()


def test_the_job_that_init_prints_runs_as_it_is(tmp_path, capsys):
    case = slab(beamlets=(3, 4, 5, 4), side=13).case(tmp_path / "slab.zarr")
    (tmp_path / "job.toml").write_text(command(capsys, "init", case.path, "--method", "add-drop").out, "utf-8")
    assert command(capsys, "run", tmp_path / "job.toml").status == 0
    result = bixel.Result.open(tmp_path / "runs" / "job")
    assert len(result.beams) == 2 and result.summary["solver"]["reason"] == "local_minimum"
