"""The least change of conflicting limits, and plans under hard limits, against Clarabel."""

import clarabel
import cones
import numpy as np
import pytest
from plans import command, write_job
from scipy import sparse

import bixel
from bixel.datasets.errors import InputError
from bixel.pipeline.job.method import demos
from bixel.solvers import repair

FORMS = [{}, {"form": "barrier"}, {"linear_solver": "cg"}, {"form": "barrier", "linear_solver": "cg"}]


def system(seed, feasible=False):
    """Like a plan's: doses that are not negative, and bounds on both sides. Some are wide, or have equal columns."""
    random = np.random.default_rng(seed)
    doses = random.random((random.integers(10, 120), random.integers(2, 40))) ** 3
    doses = np.c_[doses, doses[:, :2], np.zeros(len(doses))] if seed % 2 else doses
    doses *= 10 ** random.uniform(-2, 2, doses.shape[1])
    x = random.random(doses.shape[1]) * (random.random(doses.shape[1]) < 0.7) / doses.max(axis=0, initial=1e-3)
    z = doses @ x
    z = z if feasible else z.max() * random.random(len(z))
    return np.r_[doses, -doses], np.r_[1.01 * z + 0.01, -0.99 * z]


@pytest.mark.parametrize("options", FORMS, ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_repair_equals_clarabel(seed, options):
    matrix, right = system(seed)
    weights = np.random.default_rng(seed).uniform(0.1, 10, len(right)) if seed % 3 == 0 else None
    found = repair(sparse.csr_array(matrix) if seed % 4 == 0 else matrix, right, weights=weights, **options)
    assert found.success and found.x.min() >= 0
    np.testing.assert_allclose(found.r, np.maximum(matrix @ found.x - right, 0), atol=1e-12)
    assert found.fun == pytest.approx(cones.least_excess(matrix, right, weights)[1], rel=1e-6)


@pytest.mark.parametrize("options", FORMS, ids=str)
@pytest.mark.parametrize("seed", range(8))
def test_a_system_that_can_be_solved_needs_no_change(seed, options):
    matrix, right = system(seed, feasible=True)
    scales = (
        10 ** np.random.default_rng(seed).uniform(-3, 3, len(right))
        if seed >= 6 and not options
        else np.ones(len(right))
    )
    matrix, right = scales[:, None] * matrix, scales * right
    found = repair(matrix, right, **options)
    assert not found.r.any() and (matrix @ found.x <= right).all() and found.x.min() >= 0


@pytest.mark.parametrize("form", ["penalty", "barrier"])
def test_systems_with_any_signs_and_with_free_variables(form):
    random = np.random.default_rng(0)
    matrix, right = random.normal(size=(80, 15)), random.normal(size=80)
    assert repair(matrix, right, form=form).fun == pytest.approx(cones.least_excess(matrix, right)[1], rel=1e-6)
    assert not repair([[-1.0, -2.0], [1.0, 0.0]], [-5, np.inf], form=form).r.any()
    assert repair(sparse.eye_array(300), -np.ones(300), form=form).fun == pytest.approx(150)


@pytest.mark.parametrize(("matrix", "right", "words"), [([[1, 2]], [1, 2], "a row for each"), ([[np.nan]], [1], "NaN")])
def test_bad_systems_are_refused(matrix, right, words):
    with pytest.raises(ValueError, match=words):
        repair(matrix, right)


@pytest.fixture(scope="module")
def client():
    with bixel.Client(workers=2) as started:
        yield started


BEAMS = {"gantry": [0, 120, 240], "beamlet_mm": 15, "full_kernels": False}
BASE = {"case": "phantom:cylinder", "grid_mm": 8, "beams": BEAMS}
OBJECTIVES = [
    {"structure": "Target", "dose": 60, "under": 10, "over": 10},
    {"structure": "Organ", "dose": 0, "over": 1},
]
KEPT = [{"structure": "Target", "min": 54, "max": 65}, {"structure": "Body", "mean_max": 17.5}]
CONFLICT = [{"structure": "Target", "min": 58, "max": 63}, {"structure": "Organ", "max": 8, "weight": 2}]


def stacked(result, limits):
    """A, b, the weights, and which rows may not be relaxed."""
    matrix, rows = sparse.hstack([result.case.matrix(beam) for beam in result.beams], "csr"), []
    for limit in limits:
        own = matrix[result.case.structures[limit["structure"]]].toarray()
        for key in sorted({"min", "max", "mean_min", "mean_max"} & set(limit)):
            sign, lines = -1 if "min" in key else 1, own.mean(axis=0, keepdims=True) if "mean" in key else own
            more = [sign * limit[key], limit.get("weight", 1), not limit.get("relax", True)]
            rows.append(np.c_[sign * lines, np.tile(more, (len(lines), 1))])
    table = np.vstack(rows)
    return table[:, :-3], *table[:, -3:].T


def optimum(result, matrix, right):
    parts = [stacked(result, [{"structure": name, "max": 0}])[0] for name in ("Target", "Organ")]
    quadratic = 2 * (10 * parts[0].T @ parts[0] / len(parts[0]) + parts[1].T @ parts[1] / len(parts[1]))
    n = matrix.shape[1]
    sides = np.r_[matrix, -np.eye(n)], np.r_[right, np.zeros(n)], [clarabel.NonnegativeConeT(len(right) + n)]
    return cones.solve(np.triu(quadratic), -1200 * parts[0].mean(axis=0), *sides, 1e-9)[1] + 36_000


@pytest.mark.parametrize("placement", ["task", pytest.param("graph", marks=pytest.mark.slow)])
def test_fmo_keeps_its_limits_and_reaches_clarabels_optimum(client, placement):
    free = client.submit(BASE | {"objective": OBJECTIVES}).result()
    result = client.submit(BASE | {"objective": OBJECTIVES, "limit": KEPT, "solver": {"placement": placement}}).result()
    matrix, right, *_ = stacked(result, KEPT)
    worst = (matrix @ np.concatenate(result.fluence) - right).max()
    assert (matrix @ np.concatenate(free.fluence) - right).max() > 1
    assert worst < 0.01 and result.summary["worst_violation"] == pytest.approx(max(worst, 0), abs=1e-4)
    assert result.objective == pytest.approx(optimum(result, matrix, right), rel=2e-3)
    assert "repair" not in result.summary and not result.summary["warnings"]


def test_fmo_says_that_limits_conflict_and_plans_within_the_repaired_ones(client):
    result = client.submit(BASE | {"objective": OBJECTIVES, "limit": CONFLICT}).result()
    matrix, right, weights, _ = stacked(result, CONFLICT)
    least = np.maximum(matrix @ cones.least_excess(matrix, right, weights)[0] - right, 0)
    facts = result.summary["repair"]
    assert facts["conflict"] == ["Target", "Organ"] and facts["norm"] == pytest.approx(np.linalg.norm(least), rel=1e-4)
    assert not all(limit["met"] for limit in result.summary["limits"])
    assert sum("cannot all be met" in text or "NOT meet" in text for text in result.summary["warnings"]) == 2
    eased = right + least + 0.05 * (least > 0.005)
    assert (matrix @ np.concatenate(result.fluence) - eased).max() < 0.011
    assert result.objective == pytest.approx(optimum(result, matrix, eased), rel=5e-3)


@pytest.mark.parametrize(
    ("changes", "accuracy"),
    [
        ({}, 1e-5),
        ({"repair": {"form": "barrier"}}, 1e-5),
        ({"beams": BEAMS | {"beamlet_mm": 4}}, 3e-3),
        pytest.param({"solver": {"placement": "graph"}}, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_the_method_finds_the_least_change(client, changes, accuracy):
    limits = [*CONFLICT, {"structure": "Body", "mean_max": 11}]
    result = client.submit(BASE | {"method": "repair", "limit": limits} | changes).result()
    assert result.objective == pytest.approx(
        cones.least_excess(*stacked(result, limits)[:3], None, 1e-9)[1], rel=accuracy
    )
    organ = result.case.structures["Organ"]
    np.testing.assert_allclose(
        result.relaxation.ravel()[organ], np.maximum(result.dose.ravel()[organ] - 8, 0), atol=0.01
    )


def test_a_limit_that_may_not_be_relaxed_holds(client):
    limits = [CONFLICT[0], CONFLICT[1] | {"relax": False}]
    result = client.submit(BASE | {"method": "repair", "limit": limits}).result()
    assert [line["met"] for line in result.summary["limits"]] == [False, False, True]
    assert result.summary["repair"]["conflict"] == ["Target", "Organ"]
    matrix, right, weights, fixed = stacked(result, limits)
    right += fixed * result.summary["limits"][2]["violation"]  # under the 0.01 Gy by which a limit counts as met
    assert result.objective == pytest.approx(cones.least_excess(matrix, right, weights, fixed)[1], rel=2e-3)
    result = client.submit(BASE | {"method": "repair", "limit": [one | {"relax": False} for one in limits]}).result()
    assert any("among themselves" in text for text in result.summary["warnings"])


def test_limits_that_agree_need_no_repair(client):
    result = client.submit(BASE | {"method": "repair", "limit": KEPT}).result()
    assert result.summary["repair"]["conflict"] == [] and result.summary["worst_violation"] < 1e-3


@pytest.mark.slow
def test_apertures_and_the_run_folder(tmp_path, capsys):
    answer = command(capsys, "run", write_job(tmp_path / "job.toml", demos()["repair"][1]))
    result = bixel.Result.open(tmp_path / "runs" / "job")
    assert answer.status == 0 and "of 6 limits met" in answer.out and len(result.summary["apertures"]) == 54
    assert all(len(np.unique(fluence.round(6))) < 40 < len(fluence) for fluence in result.fluence)
    np.testing.assert_allclose(result.sequenced_dose, result.dose, atol=1e-3)  # apertures are delivered as they are
    worst = max(limit["violation"] for limit in result.summary["verdict"]["limits"])
    assert worst == pytest.approx(result.summary["repair"]["largest"], abs=0.03)
    assert np.count_nonzero(result.relaxation) == result.summary["repair"]["voxels"] > 0
    assert "Relaxed voxels" in (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"limit": [{"structure": "Target", "min": 60, "max": 50}]}, "min = 60 above max = 50"),
        ({"limit": [{"structure": "Target"}]}, "needs one of"),
        ({"method": "repair"}, "nothing to repair"),
        ({"method": "repair", "limit": [{"structure": "Target", "min": 0}]}, "nothing to repair"),
        ({"limit": [{"structure": "Target", "require": "V20Gy <= lots"}]}, "cannot be read"),
    ],
)
def test_bad_limits_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        bixel.run(BASE | changes)
