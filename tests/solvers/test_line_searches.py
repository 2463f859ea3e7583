"""Projected gradient, against SciPy and against steps worked out by hand."""

import numpy as np
import pytest
from problems import penalties, slab

import bixel
from bixel.solvers.fluence.projected_gradient import LINE_SEARCHES, ProjectedGradient
from bixel.solvers.objective import Objective
from bixel.solvers.state import Pace, Settings, State
from bixel.solvers.terms import Penalty, VoxelTerm

PROBLEM = slab(beamlets=(4, 5, 3), side=13)
GOLD = (5**0.5 - 1) / 2


class Dense:
    """A matrix that notes each fluence that it is asked about."""

    def __init__(self, matrix):
        self.matrix, (self.rows, self.beamlets), self.asked = matrix, matrix.shape, []

    def dose(self, x):
        self.asked.append(x)
        return self.matrix @ x

    def gradient(self, y):
        return self.matrix.T @ y


@pytest.fixture(scope="module")
def client():
    with bixel.Client() as client:
        yield client


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return {"case": PROBLEM.case(tmp_path_factory.mktemp("lines") / "slab.zarr"), "objective": penalties()}


@pytest.mark.parametrize("name", LINE_SEARCHES)
def test_each_reaches_scipys_optimum_alone_and_through_a_job(name, client, job):
    best = PROBLEM.optimum(penalties())
    matrix, objective = Dense(PROBLEM.matrix.toarray()), PROBLEM.objective(penalties())
    state = ProjectedGradient(name)(matrix, objective, State(), Settings(tolerance=1e-10), Pace())
    assert state.x.min() >= 0 and (np.diff([value for *_, value in state.history]) < 0).all()
    assert PROBLEM.reference(penalties())(state.x)[0] == pytest.approx(best, rel=1e-5)
    solver = {"name": "projected-gradient", "line_search": name, "tolerance": 1e-8}
    result = client.submit(job | {"solver": solver}).result()
    assert PROBLEM.reference(penalties())(np.concatenate(result.fluence))[0] == pytest.approx(best, rel=1e-3)


def trials(name, goal, done=0):
    """One iteration on F(x) = (x − goal)² from 0: the points tried, and the one taken. Any x under 2·goal passes."""
    matrix, objective = Dense(np.eye(1)), Objective((VoxelTerm(np.arange(1), Penalty(goal, 1.0, 1.0), 1),))
    start = State(np.zeros(1), iterations=done)
    state = ProjectedGradient(name)(matrix, objective, start, Settings(max_iterations=done + 1), Pace())
    return [x[0] for x in matrix.asked[1:]], state.x[0]


@pytest.mark.parametrize(
    ("name", "goal", "done", "tried", "taken"),
    [
        ("backtracking", 1.0, 9, [50, 12.5, 3.125, 0.78125], -1),
        ("backtracking", 25.001, 0, [50, 12.5], -1),  # 50 is a decrease, but not a sufficient one
        ("reduced-step", 2.0, 2, [50, 12.5, 3.125], -1),
        ("reduced-step", 2.0, 3, [12.5, 3.125], -1),
        ("forward", 20.0, 0, [3, 24, 192], -2),
        ("forward", 1.0, 0, [3, 3 / 8], -1),
        ("forward", 0.1, 0, [3, 3 / 8, 3 / 64], -1),
        ("golden-section", 20.0, 0, [50 * GOLD], -1),
        ("golden-section", 4.0, 0, [50 * GOLD**n for n in (1, 2, 3, 4)], -1),
        ("dichotomous", 20.0, 0, [25.5], -1),
        ("dichotomous", 6.5, 0, [25.5, 24.5, 13.25, 12.25], -1),
        ("quadratic", 30.0, 0, [50], -1),
        ("quadratic", 7.0, 0, [50, 7], -1),
    ],
)
def test_each_takes_the_papers_steps(name, goal, done, tried, taken):
    points, end = trials(name, goal, done)
    assert points == pytest.approx(tried) and end == pytest.approx(tried[taken])


def test_by_default_it_starts_at_kappa_and_ends_at_the_first_gain_under_one_percent(client, job):
    values = client.submit(job | {"solver": {"name": "projected-gradient"}}).result().history["objective"]
    assert values[0] == pytest.approx(PROBLEM.reference(penalties())(np.full(12, 0.3))[0], rel=1e-5)
    gains = 1 - values[1:] / values[:-1]
    assert gains[-1] <= 0.01 < gains[:-1].min()


def test_a_jobs_steps_reach_the_solver(client, job):
    solver = {"name": "projected-gradient", "steps": {"first": 2}, "max_iterations": 1}
    x = np.concatenate(client.submit(job | {"solver": solver}).result().fluence)
    assert np.linalg.norm(x - 0.3) == pytest.approx(2)
    with pytest.raises(bixel.InputError, match="projected-gradient"):
        bixel.Job.load(job | {"solver": {"line_search": "forward"}})
