"""The planning loop on a model small enough to solve by hand: each variable is one voxel's dose."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy import optimize

from bixel.solvers.limits.limit import Limit
from bixel.solvers.objective import Objective
from bixel.solvers.optimise.bounds import Bound, Kind
from bixel.solvers.optimise.problem import Problem
from bixel.solvers.optimise.search import Judgement, Search, optimise
from bixel.solvers.state import Settings, State

LEVEL, ROWS = 50.0, np.arange(100)


@dataclass
class Voxels:
    limits: tuple
    true_dose: Callable
    rounded: bool = False
    true_doses: list = field(default_factory=list)  # after each descent

    def descend(self, objective, state, settings):
        def value_and_slope(x):
            slope = np.zeros(len(x))
            value = sum(term.add(objective.corrected(x), 0.0, slope) for term in objective.terms)
            return value, objective.gain * slope

        x = optimize.minimize(value_and_slope, state.x, jac=True, method="L-BFGS-B", tol=1e-14).x
        self.true_doses.append(self.true_dose(x))
        return replace(state, x=x, iterations=settings.max_iterations)

    def doses(self, x):
        return x, x

    def value(self, objective, x, z):
        return objective.value(x, z)

    def judge(self, x, modelled):
        return Judgement(self.true_dose(modelled), self.limits)

    def scaled(self, x, factor):
        return factor * x

    def offer(self, search):
        pass


def solved(wanted_gy, goal, true_dose=lambda z: z, coverage=()):
    """Each voxel wants its own dose, and the goal has to be kept. The coverage comes before it."""
    sides = (Limit(ROWS, sign, wanted_gy, weight=1 / len(ROWS)) for sign in (1, -1))
    bounds = Bound(goal, Kind.GOAL, (2,), "goal"), *(Bound(own, Kind.COVERAGE, (1,), "coverage") for own in coverage)
    problem = Problem(Objective(tuple(sides)), bounds, LEVEL, exact=False)
    model, search = Voxels((goal, *coverage), true_dose), Search.of(problem, State(np.zeros(len(ROWS))))
    optimise(problem, model, search, Settings(0.01, -np.inf, 10_000))
    return model, search


@pytest.mark.parametrize("unseen", [2.0, 4.0])
def test_what_a_judgement_adds_to_a_miss_is_made_up_for_once(unseen):
    """The first descent finds the goal kept, and the true dose then shows that it is not."""
    model, search = solved(np.full(100, LEVEL), Limit(ROWS, 1, LEVEL + 0.5, mean=True), lambda z: z + unseen)
    assert search.state.reason == "converged"
    assert min(dose.mean() for dose in model.true_doses) > LEVEL - 0.05
    assert model.true_doses[-1].mean() == pytest.approx(LEVEL, abs=0.05)


def test_a_goal_on_a_flat_dvh_that_is_well_kept_does_not_hold_up_the_end():
    """A fifth of the voxels may pass 40 Gy, and 19 want to. Some of those guide the goal's term, and always pull."""
    model, search = solved(np.where(ROWS < 19, LEVEL + ROWS / 10, 10.0), Limit(ROWS, 1, 40.0, excused=20))
    assert search.pressures[0].pull > 0 and np.count_nonzero(model.true_doses[-1] > 40) <= 20
    assert search.state.reason == "converged" and search.rounds < 6


def test_a_true_dose_that_answers_twice_as_strongly_as_the_model_is_still_found():
    goal = Limit(ROWS, 1, 2 * LEVEL, mean=True)
    model, search = solved(np.full(100, LEVEL), goal, lambda z: 2.2 * (z - LEVEL) + LEVEL + 3)
    assert search.state.reason == "converged"
    assert model.true_doses[-1] == pytest.approx(LEVEL, abs=0.05)


def test_a_bound_gives_half_its_room_to_a_goal_that_it_is_in_the_way_of():
    """The whole room is 0.15 Gy."""
    goal, coverage = Limit(ROWS, 1, 47.8, mean=True), Limit(ROWS, -1, 48.0, mean=True)
    _, search = solved(np.full(100, LEVEL), goal, coverage=[coverage])
    assert 48 <= search.best.judgement.dose.mean() < 48.11
