from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from problems import penalties, slab

import bixel
from bixel.solvers.fluence.descent import descend
from bixel.solvers.state import Pace, Settings, State
from bixel.workers.matrices.block_matrix import BlockMatrix

PROBLEM = slab()
TARGET, ORGAN, BODY = penalties()
OBJECTIVES = {
    **{f"power {power}": penalties(power) for power in (1, 1.2, 1.5, 2, 3, 4)},
    "mixed powers": [TARGET | {"under_power": 4}, ORGAN | {"power": 1.5}, BODY],
    "mean": [TARGET, ORGAN | {"type": "mean", "dose": 5}, BODY],
    "geud": [TARGET, ORGAN | {"type": "geud", "a": 8}, BODY],
    "target geud": [{"type": "geud", "structure": "Target", "dose": 60, "under": 100, "a": -10}, ORGAN, BODY],
    "smoothness": [*penalties(), {"type": "smoothness", "weight": 5}],
}


@cache
def optimum(name):
    return PROBLEM.optimum(OBJECTIVES[name])


def solve(problem, tables, state=None, pace=None, **settings):
    matrix = BlockMatrix(problem.blocks())
    return descend(matrix, problem.objective(tables), state or State(), Settings(**settings), pace or Pace())


def assert_optimal(state, problem, name):
    true = problem.reference(OBJECTIVES[name])(state.x)[0]
    assert state.reason in ("converged", "optimal")
    assert state.x.min() >= 0
    assert state.value == pytest.approx(true, rel=1e-5)
    assert true == pytest.approx(optimum(name), rel=1e-3)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_it_reaches_scipys_optimum(name):
    state = solve(PROBLEM, OBJECTIVES[name])
    assert_optimal(state, PROBLEM, name)
    assert (np.diff([value for _, _, value in state.history]) <= 0).all()


@pytest.mark.parametrize("name", ["power 1", "power 2"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_of_fluence_does_not_matter(factor, name):
    problem = PROBLEM.scaled(factor)
    assert_optimal(solve(problem, OBJECTIVES[name]), problem, name)


@pytest.mark.parametrize("organ", [ORGAN, ORGAN | {"type": "geud", "a": 4}], ids=["penalty", "geud"])
def test_voxels_far_from_any_penalty_do_not_change_the_optimum(organ):
    """Most of the body is far under its bound here, so the solver iterates on a working set."""
    problem = slab(seed=1, side=70)
    problem = replace(problem, structures=problem.structures | {"Target": problem.structures["Target"][:250]})
    tables = [TARGET, organ | {"dose": 5}, BODY | {"dose": 55}]
    assert problem.reference(tables)(solve(problem, tables).x)[0] == pytest.approx(problem.optimum(tables), rel=1e-3)


@pytest.mark.parametrize("level", [0.0, 1e4])
def test_the_start_does_not_matter(level):
    start = State(x=np.full(PROBLEM.matrix.shape[1], level))
    assert_optimal(solve(PROBLEM, penalties(), start), PROBLEM, "power 2")


def test_a_solve_that_pauses_after_every_round_arrives_too():
    state, pauses = State(), 0
    while state.reason is None:
        state, pauses = solve(PROBLEM, penalties(), state, Pace(pause=0)), pauses + 1
    assert pauses > 2
    assert_optimal(state, PROBLEM, "power 2")


@pytest.mark.parametrize("power", [1, 2, 4])
def test_objectives_that_can_all_be_met_are(power):
    tables = [
        {"structure": "Target", "dose": 55, "under": 100, "power": power},
        {"structure": "Body", "dose": 70, "over": 100, "power": power},
        {"structure": "Organ", "dose": 45, "over": 100, "power": power},
    ]
    state = solve(PROBLEM, tables)
    z, voxels = PROBLEM.matrix @ state.x, PROBLEM.structures
    assert state.reason in ("zero", "converged", "optimal")
    assert max(55 - z[voxels["Target"]].min(), z.max() - 70, z[voxels["Organ"]].max() - 45) < 0.1


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    case = PROBLEM.case(tmp_path_factory.mktemp("solver") / "case.zarr")
    with bixel.Client(cores=1) as client:
        yield lambda **solver: client.submit({"case": case, "objective": penalties(), "solver": solver}).result()


def true_value(result):
    """The objective of a result's fluence, once its dose and its own figure are seen to belong to that."""
    x = np.concatenate(result.fluence)
    value = PROBLEM.reference(penalties())(x)[0]
    np.testing.assert_allclose(result.dose, PROBLEM.matrix @ x, rtol=1e-5)
    assert result.objective == pytest.approx(value, rel=1e-5)
    return value


def test_a_job_converges_by_default(run):
    result = run()
    assert true_value(result) == pytest.approx(optimum("power 2"), rel=1e-3)
    assert "Converged" in result.summary["stopped"]


def test_stop_below_ends_the_solve_early(run):
    result = run(stop_below=1.5 * optimum("power 2"))
    assert 1.01 < true_value(result) / optimum("power 2") < 1.5
    assert "stop_below" in result.summary["stopped"]


def test_a_stop_below_out_of_reach_is_not_claimed(run):
    assert "Converged" in run(stop_below=0.9 * optimum("power 2")).summary["stopped"]


def test_max_iterations_is_kept(run):
    result = run(max_iterations=3)
    assert true_value(result) > 1.01 * optimum("power 2")
    assert result.history["iteration"][-1] == 3
    assert "max_iterations" in result.summary["stopped"]


def test_a_time_limit_still_gives_a_plan(run):
    result = run(time_limit=1e-9)
    assert true_value(result) > 1.01 * optimum("power 2")
    assert "time limit" in result.summary["stopped"]
