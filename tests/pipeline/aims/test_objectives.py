import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import penalties, slab, slope

import bixel
from bixel.datasets.store.sources import open_case
from bixel.pipeline.aims.goal_terms import goal_limit
from bixel.pipeline.aims.goals import bind_goal
from bixel.pipeline.aims.objectives import bind_objectives
from bixel.pipeline.job.tables import ObjectiveTable
from bixel.solvers.objective import Objective
from bixel.solvers.terms import MeanTerm, Penalty, VolumeTerm, VoxelTerm

PROBLEM = slab()
X = np.random.default_rng(1).uniform(2, 22, PROBLEM.matrix.shape[1])
# At X the target's doses lie on both sides of 60 Gy, and every one of these is broken.
TABLES = {
    "both sides": {"structure": "Target", "dose": 60, "under": 3, "over": 7},
    "two powers": {"structure": "Target", "dose": 60, "under": 3, "over": 7, "over_power": 2},
    "exclude": {"structure": "Body", "dose": 30, "over": 2, "exclude": ["Target", "Organ"]},
    "mean over": {"type": "mean", "structure": "Organ", "dose": 10, "over": 2},
    "mean under": {"type": "mean", "structure": "Target", "dose": 90, "under": 2},
    "serial geud": {"type": "geud", "structure": "Organ", "dose": 10, "over": 2, "a": 8},
    "target geud": {"type": "geud", "structure": "Target", "dose": 90, "under": 2, "a": -10},
    "max-dvh": {"type": "max-dvh", "structure": "Body", "dose": 30, "over": 2, "volume": 20},
    "min-dvh": {"type": "min-dvh", "structure": "Target", "dose": 70, "under": 2, "volume": 95},
}
POWERS = [1, 1.5, 2, 3]


def evaluate(objective, x):
    value, y = objective.of_dose(PROBLEM.matrix @ x)
    gradient = PROBLEM.matrix.T @ y
    return value + objective.add_fluence_terms(x, gradient), gradient


def check_slopes(objective):
    for direction in np.random.default_rng(2).normal(size=(3, len(X))):
        measured = slope(lambda x: evaluate(objective, x)[0], X, direction)
        assert evaluate(objective, X)[1] @ direction == pytest.approx(measured, rel=1e-5)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return PROBLEM.case(tmp_path_factory.mktemp("objectives") / "case.zarr")


@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("name", TABLES)
def test_a_jobs_table_has_the_formulas_value(case, name, power):
    table = TABLES[name] | {"power": power}
    expected, gradient = PROBLEM.reference([table])(X)
    value, y = Objective(bind_objectives(case, [ObjectiveTable(**table)]).terms).of_dose(
        (PROBLEM.matrix @ X)[case.order]
    )
    assert expected > 0
    assert value == pytest.approx(expected, rel=1e-12)
    np.testing.assert_allclose(PROBLEM.matrix.T @ case.spread(y), gradient, atol=1e-12 * abs(gradient).max())


@pytest.mark.parametrize("softness", [0.0, 0.5])
@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("name", TABLES)
def test_gradients_match_finite_differences(name, power, softness):
    check_slopes(replace(PROBLEM.objective([TABLES[name] | {"power": power}]), softness=softness))


def test_terms_and_smoothness_add_up():
    tables = [*TABLES.values(), {"type": "smoothness", "weight": 40}]
    objective, expected = PROBLEM.objective(tables), [PROBLEM.reference([table])(X)[0] for table in tables]
    assert objective.values(X, PROBLEM.matrix @ X) == pytest.approx(expected)
    assert objective.value(X, PROBLEM.matrix @ X) == pytest.approx(sum(expected))
    check_slopes(objective)


def test_values_worked_by_hand():
    z, rows = np.array([1.0, 2, 4, 7]), np.arange(4)
    terms = {
        VoxelTerm(rows, Penalty(3.0, 2.0, 1.0, 2.0, 1.0), 4): (2 * (4 + 1) + 1 + 4) / 4,
        VolumeTerm(rows, Penalty(1.5, over=1.0), 4, 1): (0.5**2 + 2.5**2) / 4,
        VolumeTerm(rows, Penalty(5.0, under=1.0), 4, 3): 0,
        MeanTerm(rows, Penalty(1.0, over=2.0)): 2 * 2.5**2,
        MeanTerm(rows, Penalty(0.0, over=1.0), 2): (1 + 4 + 16 + 49) / 4,
    }
    assert Objective(tuple(terms)).values(np.zeros(1), z) == pytest.approx(list(terms.values()))


@pytest.mark.parametrize(("a", "limit"), [(5000, 80), (-5000, 0)])
def test_an_extreme_geud_is_the_highest_or_lowest_dose(a, limit):
    term = MeanTerm(np.arange(3), Penalty(100.0, under=1.0, under_power=1.0), a)
    value, y = Objective((term,)).of_dose(np.array([0.0, 40, 80]))
    assert 100 - value == pytest.approx(limit, abs=0.05)
    assert np.isfinite(y).all()


@pytest.mark.parametrize("power", [1, 1.5])
def test_softening_gives_a_lower_bound_that_closes(power):
    true, objective = PROBLEM.reference(penalties(power))(X)[0], PROBLEM.objective(penalties(power))
    values = [evaluate(replace(objective, softness=softness), X)[0] for softness in (1, 0.1, 1e-6)]
    assert values[0] < values[1] < values[2] <= true
    assert values[2] == pytest.approx(true, rel=1e-5)


@given(st.lists(st.integers(0, 40), unique=True))
def test_rows_survive_the_trip_to_a_worker(rows):
    term = VoxelTerm(np.array(rows, dtype=np.int64), Penalty(1.0), 1)
    assert pickle.loads(pickle.dumps(term)).rows.tolist() == rows


@pytest.mark.parametrize("require", ["D95% >= 50 Gy", "V40Gy <= 30%", "Dmin >= 50 Gy", "Dmean <= 20 Gy"])
def test_a_goals_term_reads_what_the_verdict_reads(require):
    case = open_case("phantom:cylinder", 8)
    goal, random = bind_goal(case, "Target", require, None), np.random.default_rng(0)
    limit, z = goal_limit(case, goal, finely=True), random.uniform(30, 60, len(case.order))
    if limit.filling:
        expected = np.sort(bixel.evaluate(case, case.spread(z)).doses("Target")[0])
        assert np.sort(limit.dose + limit.sign * limit.each_excess(z)) == pytest.approx(expected, abs=0.1)  # 255ths
    y, step = np.zeros(len(z)), 1e-5 * random.normal(size=len(z))
    value = limit.add(z, 0, y)
    assert (limit.add(z + step, 0, 0 * y) - limit.add(z - step, 0, 0 * y)) / 2 == pytest.approx(y @ step, rel=1e-3)
    rows, places = np.unique(limit.near(z, 0.1)), np.full(len(z), -1)
    places[rows] = np.arange(len(rows))
    assert value > 0 and limit.renumbered(places).add(z[rows], 0, 0 * y) == pytest.approx(value)
