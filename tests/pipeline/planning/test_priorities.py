"""Ranked goals and dose-volume limits, against sequences of linear programs and against counting."""

import clarabel
import numpy as np
import pytest
from problems import penalties, slab
from scipy import sparse

import bixel

COVERAGE = [("Target", "Dmin >= 56 Gy", 1), ("Target", "Dmax <= 66 Gy", 1), ("Body", "Dmax <= 66 Gy", 1)]


def goals(*rows):
    return [{"structure": name, "require": require, "priority": priority} for name, require, priority in rows]


def least(problem, structure, mean, rows, bounds):
    """The least mean or maximum of a structure, subject to rows·x ≤ bounds; and the rows that state it."""
    own = problem.matrix[problem.structures[structure]].toarray()
    own, size = own.mean(axis=0, keepdims=True) if mean else own, own.shape[1]
    matrix = np.block([[rows, np.zeros((len(rows), 1))], [own, -np.ones((len(own), 1))], [-np.eye(size, size + 1)]])
    settings, sides = clarabel.DefaultSettings(), np.r_[bounds, np.zeros(len(own) + size)]
    settings.verbose = False
    arguments = np.r_[np.zeros(size), 1.0], sparse.csc_matrix(matrix), sides, [clarabel.NonnegativeConeT(len(sides))]
    return clarabel.DefaultSolver(sparse.csc_matrix((size + 1, size + 1)), *arguments, settings).solve().obj_val, own


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "later",
    [
        [("Organ", "Dmean", 1), ("Body", "Dmean", 1)],
        [("Organ", "Dmax", 1), ("Body", "Dmean", 1)],
        [("Organ", "Dmean", 35), ("Body", "Dmean", 1)],
    ],
)
def test_each_priority_gets_what_a_sequence_of_linear_programs_gives(later, seed, tmp_path):
    problem = slab(seed, beamlets=(15,) * 9)
    target, body = (problem.matrix[problem.structures[name]].toarray() for name in ("Target", "Body"))
    rows, bounds = np.vstack([-target, body]), np.r_[np.full(len(target), -56.0), np.full(len(body), 66.0)]
    ranked = [(name, f"{metric} <= {dose} Gy", n) for n, (name, metric, dose) in enumerate(later, 2)]
    job = {"case": problem.case(tmp_path / "case.zarr"), "prescription": {"Target": 60}}
    found = bixel.run(job | {"goal": goals(*COVERAGE, *ranked)}).summary["verdict"]["goals"]
    assert all(goal["met"] for goal in found[:3])
    for (name, metric, dose), goal in zip(later, found[3:], strict=True):
        best, own = least(problem, name, metric == "Dmean", rows, bounds)
        assert goal["value"] <= max(dose, 1.01 * best) and goal["met"] == ("blocked_by" not in goal)
        rows, bounds = np.vstack([rows, own]), np.r_[bounds, np.full(len(own), max(dose, best * (1 + 1e-6)))]


def test_a_target_does_not_go_cold_for_an_organ(tmp_path):
    job = {"case": slab(0, beamlets=(15,) * 9).case(tmp_path / "case.zarr"), "prescription": {"Target": 60}}
    result = bixel.run(job | {"goal": goals(("Target", "D90% >= 57 Gy", 1), ("Organ", "Dmean <= 1 Gy", 2))})
    assert result.metric("Target", "D99%") >= 53.9 and result.metric("Target", "D90%") >= 57
    assert result.summary["verdict"]["goals"][1]["blocked_by"].startswith("Target D")


@pytest.mark.parametrize("require", ["V20Gy <= 30%", "D25% < 18 Gy"])
def test_a_dose_volume_limit_holds_exactly_and_no_further(require, tmp_path):
    problem = slab()
    job = {"case": problem.case(tmp_path / "case.zarr"), "objective": penalties()[::2]}
    dose, share = (20, 0.3) if require[0] == "V" else (18, 0.25)
    free, held = (
        problem.matrix[problem.structures["Organ"]] @ np.concatenate(bixel.run(job | more).fluence)
        for more in ({}, {"limit": [{"structure": "Organ", "require": require}]})
    )
    assert np.mean(free >= dose) > 0.8 and share - 0.1 < np.mean(held >= dose) <= share


@pytest.mark.slow
def test_dose_volume_limits_that_conflict_get_a_least_change(tmp_path):
    limits = [{"structure": "Target", "require": text} for text in ("D60% >= 62 Gy", "D50% <= 58 Gy")]
    result = bixel.run({"case": slab().case(tmp_path / "case.zarr"), "objective": penalties(), "limit": limits})
    assert result.summary["repair"]["conflict"] == ["Target"] and not result.summary["verdict"]["met"]
    assert 3.9 < sum(limit["violation"] for limit in result.summary["verdict"]["limits"]) < 5


@pytest.mark.slow
@pytest.mark.parametrize("patient", ["pt_201"])
def test_an_impossible_second_priority_costs_no_first(patient, data):
    doses = {"PTV70": 70, "PTV63": 63, "PTV56": 56}
    first = [(name, "D95% >= 95%", 1) for name in doses]
    first += [("SpinalCord", "D0.1cc <= 45 Gy", 1), ("Brainstem", "D0.1cc <= 50 Gy", 1)]
    second = [(name, "Dmean <= 5 Gy", 2) for name in ("LeftParotid", "RightParotid")]
    job = {"case": data / "openkbp" / patient, "prescription": doses, "delivery": {"sequence": True}}
    result = bixel.run(job | {"goal": goals(*first, *second)})
    found = result.summary["verdict"]["goals"]
    assert [goal["met"] for goal in found] == [True] * 5 + [False] * 2 and all(g["blocked_by"] for g in found[5:])
    assert all(result.metric(name, "D99%") > 0.88 * dose for name, dose in doses.items())
