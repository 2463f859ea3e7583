"""Scenarios that steer a solve: the stacked problem against its definition, and plans by their shifted dose."""

from dataclasses import replace

import numpy as np
import pytest
from plans import prepare

import bixel
from bixel.datasets.store.blocks import from_columns
from bixel.pipeline.delivery.calculation import doses_of
from bixel.pipeline.delivery.fluence import maps_through
from bixel.pipeline.report.scenarios import scenarios
from bixel.pipeline.report.styles import runs_of
from bixel.solvers.chance.envelope import Stacking
from bixel.solvers.chance.scenario_objective import ScenarioObjective, View
from bixel.solvers.fluence.descent import stand_in_for, whole
from bixel.solvers.fluence.lbfgs import Point
from bixel.solvers.terms import Penalty, VoxelTerm
from bixel.workers.matrices.block_matrix import BlockMatrix
from bixel.workers.matrices.stacked_matrix import Diagonal, StackedMatrix

SHIFTS = [[7, 0, 0], [-7, 0, 0]]
JOB = {
    "case": "phantom:cylinder",
    "grid_mm": 8,
    "prescription": {"Target": 60},
    "goal": [{"structure": "Target", "require": "D95% >= 57 Gy"}],
    "limit": [{"structure": "Target", "max": 66}],
    "robust": {"scenarios": [{"shift_mm": shift} for shift in SHIFTS], "courses": 0},
    "delivery": {"sequence": True},
}
BEAMS = {"beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 10}}
TECHNIQUES = {
    "segments": BEAMS | {"delivery": {"mlc": "millennium-120", "segments": 30}},
    "arc": {"method": "vmat", "arc": [{"start": 260, "stop": 100, "direction": "cw"}]},
}


def steered(job, **robust):
    return job | {"robust": job["robust"] | robust}


def shifted_doses(result, shifts):
    """Of the control points, in the target."""
    plans = ([fluence_map.shifted(shift) for fluence_map in maps_through(result.treatments)] for shift in shifts)
    return [
        doses_of(result.case, [fluence_maps], None)[0].values.ravel()[result.case.structures["Target"]]
        for fluence_maps in plans
    ]


@pytest.mark.parametrize("exponent", [None, 30])
def test_a_working_set_of_a_stack_has_its_values_and_its_gradient(exponent):
    random, rows, n = np.random.default_rng(0), 8000, 40
    blocks = [from_columns(random.random((n, rows))) for _ in range(3)]
    matrices = [BlockMatrix([own], spare_bytes=room) for own, room in zip(blocks, (np.inf, 0, np.inf), strict=True)]
    matrix = StackedMatrix([*matrices, Diagonal(random.random(n), np.arange(n))], 1)
    penalties = [Penalty(11, under=1), Penalty(10, 1, 2), Penalty(11, over=3), Penalty(9, over=1), Penalty(10, 2, 1)]
    objective = ScenarioObjective(
        tuple(VoxelTerm(np.arange(100 * k + 3, 100 * k + 150), own, 147) for k, own in enumerate(penalties)),
        gain=1.1,
        offset=random.random(matrix.rows),
        stacking=Stacking(np.array([0.5, 0.2, 0.3]), rows, 4, 1.6),
        views=tuple(View),
        exponent=exponent,
    )
    x, step, true = random.random(n), 0.01 * random.standard_normal(n), whole(matrix, objective)
    start, z = Point(x, *true(x)), matrix.dose(x)
    assert (true(x + step)[0] - true(x - step)[0]) / 2 == pytest.approx(start.gradient @ step, rel=2e-3)
    stand_in = stand_in_for(matrix, objective, 1.0, np.ones(n, dtype=bool), start, z, objective.of_dose(z)[1], 100)
    assert stand_in(x + step)[0] == pytest.approx(true(x + step)[0], rel=1e-5)
    np.testing.assert_allclose(stand_in(x + step)[1], true(x + step)[1], atol=1e-4 * abs(start.gradient).max())
    sharp = replace(objective, exponent=exponent and 1e5)
    assert sum(objective.values(x, z)) == pytest.approx(sharp.value(x, z), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("technique", "optimise"), [("segments", "expected"), ("arc", "worst")])
def test_a_shifted_target_stays_covered(technique, optimise):
    job = JOB | TECHNIQUES[technique]
    plain = bixel.run(steered(job, courses=40, fractions=1) | {"delivery": job["delivery"] | {"fractions": 30}})
    robust = bixel.run(steered(job, optimise=optimise))
    before, after = ([np.percentile(z, 5) for z in shifted_doses(own, SHIFTS)] for own in (plain, robust))
    assert robust.summary["verdict"]["met"] and min(after) > max(56, min(before) + 2)
    # What is told of the scenarios and of the courses is of the delivered plan.
    told = [own["goals"][0]["value"] for own in robust.summary["scenarios"]["each"][1:]]
    assert told == pytest.approx(after, abs=0.4)
    coldest = [z.min() for z in shifted_doses(plain, [[0, 0, 0], *SHIFTS])]
    courses = plain.summary["courses"]["targets"]["Target"]["minimum"]
    assert (courses["min"], courses["max"]) == pytest.approx((min(coldest), max(coldest)), abs=0.15)
    page = scenarios(runs_of([robust], None))
    assert "7, 0, 0) mm" in page and f"{min(told):.2f} Gy" in page


@pytest.mark.slow
def test_from_a_prescription_the_limits_hold_with_their_chance():
    limits = [{"structure": "Target", "min": 56}, {"structure": "Organ", "require": "V40Gy <= 30%"}]
    job = JOB | BEAMS | {"method": "robust", "limit": limits}
    job = steered(job, scenarios=[{"shift_mm": [4, 0, 0]}, {"shift_mm": [-4, 0, 0]}], courses=500, dose_error=0.02)
    robust, nominal = bixel.run(job), bixel.run(steered(job, nominal=True))
    broken = [[limit["worst_frequency"] for limit in own.summary["courses"]["limits"]] for own in (robust, nominal)]
    assert robust.summary["verdict"]["met"] and nominal.summary["verdict"]["met"]
    assert max(broken[0]) < 0.08 and max(broken[1]) > 0.3


def test_only_a_job_that_asks_for_it_is_steered_and_gets_room_for_its_shifts():
    def study(job):
        return prepare(bixel.Job.load(job))

    jobs = JOB, steered(JOB, optimise="worst"), steered(JOB, optimise="worst") | {"beams": {"margin_mm": 3}}
    assert [(own.optimise, own.job.beams.margin_mm) for own in map(study, jobs)] == [
        (None, 10),
        ("worst", 17),
        ("worst", 3),
    ]
    assert study(JOB).job.robust.probabilities == pytest.approx([1 / 3] * 3)
    other = study(steered(JOB, optimise="worst") | {"method": "repair"})
    assert other.optimise is None and any("[robust] optimise" in text for text in other.warnings)
