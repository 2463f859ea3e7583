"""Robust plans against Clarabel's cone program and against sampling, and simulated courses."""

import numpy as np
import pytest
from cones import chance_program_of, scenario_matrices, scenario_program
from plans import command, write_job
from scipy import sparse

import bixel
from bixel.datasets.errors import InputError
from bixel.solvers.chance.model import ChanceModel
from bixel.solvers.limits.limit import Limit, Stack

COSTS = [
    {"structure": "Target", "dose": 60, "under": 2, "over": 1, "power": 1},
    {"structure": "Organ", "dose": 15, "over": 1, "power": 1},
    {"structure": "Body", "dose": 0, "over": 3, "power": 1},
]
SHIFTS = [{"shift_mm": shift, "probability": 0.2} for shift in ([4, 0, 0], [-3.1, 2.2, 0], [0, -2, 3.5])]
JOB = {
    "method": "robust",
    "case": "phantom:cylinder",
    "grid_mm": 8,
    "beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 16, "full_kernels": False},
    "objective": COSTS,
    "limit": [{"structure": "Target", "min": 56, "max": 66}],
    "robust": {"scenarios": SHIFTS, "fractions": 30, "dose_error": 0.02, "courses": 0},
}


def changed(job=JOB, **robust):
    return job | {"robust": job["robust"] | robust}


@pytest.fixture(scope="module")
def client():
    with bixel.Client(workers=2) as started:
        yield started


def line_case(path, seed):
    """Beamlets along a line of voxels, in three positions."""
    random, places = np.random.default_rng(seed), np.arange(60.0)[:, None]
    centres, depths = random.uniform(10, 45, (3, 9)), random.uniform(-0.02, 0.02, 3)

    def matrices(shift):
        doses = (np.exp(-(((places + shift - c) / 4) ** 2) + d * places) for c, d in zip(centres, depths, strict=True))
        return [sparse.csr_array((dose * (dose > 1e-3)).astype(np.float32)) for dose in doses]

    structures = {"Target": np.arange(20, 36), "Organ": np.arange(37, 46), "Body": np.arange(60)}
    scenarios = {"left": matrices(-1.5), "right": matrices(2)}
    case = bixel.Case.from_matrices(path, matrices(0), structures, ["Target"], scenarios=scenarios)
    return case, [sparse.hstack(matrices(shift), "csr").astype(float) for shift in (0, -1.5, 2)]


def test_the_mean_and_the_variance_match_sampling():
    random, p, fractions = np.random.default_rng(0), np.array([0.5, 0.3, 0.2]), 6
    matrices, x, errors = random.random((3, 4, 5)), random.random(5), random.random(5) / 3
    stack = Stack([Limit(np.arange(4), 1, 0.0), Limit(np.arange(4), 1, 0.0, mean=True)], 4)
    at = ChanceModel(stack, None, np.zeros(5), None, p, fractions, errors).moments(matrices @ x, x)
    drawn = matrices[random.choice(3, (20_000, fractions), p=p)]  # a matrix for each fraction of each course
    totals = ((drawn + errors * random.standard_normal(drawn.shape)) @ (x / fractions)).sum(axis=1)
    totals = np.c_[totals, totals.mean(axis=1)]
    np.testing.assert_allclose(at.mean, totals.mean(axis=0), atol=4 * at.deviation.max() / 20_000**0.5)
    np.testing.assert_allclose(at.deviation, totals.std(axis=0), rtol=0.02)


@pytest.mark.parametrize("algorithm", ["slp", "multipliers"])
@pytest.mark.parametrize("seed", range(3))
def test_named_scenarios_reach_clarabels_optimum(client, tmp_path, seed, algorithm):
    case, matrices = line_case(tmp_path / "case.zarr", seed)
    scenarios = [{"name": "left", "probability": 0.3}, {"name": "right", "probability": 0.25}]
    job = changed(scenarios=scenarios, algorithm=algorithm) | {"case": case, "grid_mm": None, "beams": None}
    job["limit"] = [{"structure": "Target", "min": 54, "max": 72}]
    result = client.submit(job).result()
    assert result.objective == pytest.approx(chance_program_of(result, job, matrices)[1], rel=1e-3)
    assert result.summary["worst_violation"] < 0.01 and result.summary["solver"]["reason"] == "converged"


SQUARES = [cost | {"power": 2} for cost in COSTS[:2]] + [COSTS[2] | {"over": 0.01, "power": 2}]
NAMED = [{"name": "left", "probability": 0.3}, {"name": "right", "probability": 0.25}]


@pytest.mark.parametrize("placement", ["task", pytest.param("graph", marks=pytest.mark.slow)])
def test_quadratic_costs_reach_clarabels_optimum(client, tmp_path, placement):
    case, matrices = line_case(tmp_path / "case.zarr", 1)
    job = changed(scenarios=NAMED) | {"case": case, "grid_mm": None, "beams": None, "objective": SQUARES}
    job |= {"limit": [{"structure": "Target", "min": 57, "max": 66}], "solver": {"placement": placement}}
    result = client.submit(job).result()
    assert result.objective == pytest.approx(chance_program_of(result, job, matrices, squared=True)[1], rel=2e-3)
    assert result.summary["verdict"]["met"] and result.summary["limits"][0]["value"] < 57.02  # the minimum binds


@pytest.mark.parametrize("placement", ["task", pytest.param("graph", marks=pytest.mark.slow)])
@pytest.mark.parametrize("optimise", ["expected", "worst"])
def test_scenarios_steer_fmo_to_clarabels_optimum(client, tmp_path, optimise, placement):
    case, matrices = line_case(tmp_path / "case.zarr", 2)
    job = {"case": case, "objective": SQUARES, "limit": [{"structure": "Target", "max": 60.5}]}
    job |= {"robust": {"scenarios": NAMED, "optimise": optimise, "courses": 0}}
    job["solver"] = {"placement": placement, "tolerance": 1e-5}  # 0.01 Gy of the limit is worth about 1e-4
    result, voxels, p = client.submit(job).result(), case.structures, [0.45, 0.3, 0.25]
    terms = [(voxels[t["structure"]], t["dose"], t.get("under", 0), t["over"]) for t in SQUARES]
    doses = [matrix @ np.concatenate(result.fluence) for matrix in matrices]
    each = [
        sum(np.mean(np.where(z[r] < dose, under, over) * (z[r] - dose) ** 2) for r, dose, under, over in terms)
        for z in doses
    ]
    best = scenario_program(matrices, p if optimise == "expected" else None, terms, (voxels["Target"], 60.5))
    assert result.objective == pytest.approx(np.dot(p, each) if optimise == "expected" else max(each), rel=1e-4)
    assert result.objective == pytest.approx(best, rel=5e-3)
    assert [own["objective"] for own in result.summary["scenarios"]["each"]] == pytest.approx(each, rel=1e-4)
    assert doses[0][voxels["Target"]].max() == pytest.approx(60.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("optimise", ["worst", "chance"])
def test_limits_that_conflict_get_their_least_change_among_scenarios(client, tmp_path, optimise):
    limits = [{"structure": "Target", "min": 55}, {"structure": "Body", "max": 50, "relax": False}]
    job = {"case": line_case(tmp_path / "case.zarr", 0)[0], "objective": SQUARES, "limit": limits}
    summary = client.submit(job | {"robust": {"scenarios": NAMED, "optimise": optimise}}).result().summary
    assert [limit["met"] for limit in summary["limits"]] == [False, True] and 5 <= summary["worst_violation"] < 7


@pytest.fixture(scope="module")
def optimum(client):
    result = client.submit(JOB | {"solver": {"max_iterations": 1}}).result()
    return chance_program_of(result, JOB, scenario_matrices(result, JOB))[1]


@pytest.mark.parametrize("algorithm", ["slp", "multipliers"])
def test_shifts_reach_clarabels_optimum(client, optimum, algorithm):
    result = client.submit(changed(algorithm=algorithm)).result()
    assert result.objective == pytest.approx(optimum, rel=1e-3) and result.summary["worst_violation"] < 0.01
    isocentres = {beam.isocentre_mm for beam in result.case.beams if beam.beamlet_mm == 16}
    assert isocentres == {result.beams[0].isocentre_mm}  # shifted beams are not among the case's own


@pytest.mark.slow
def test_scenarios_on_several_workers_take_the_same_steps(client):
    job = changed(algorithm="multipliers")
    task, graph = (
        client.submit(job | {"solver": {"placement": p, "max_iterations": 1}}).result() for p in ("task", "graph")
    )
    assert graph.summary["solver"]["placement"] == "graph" and graph.objective == pytest.approx(
        task.objective,
        rel=2e-5,  # doses travel between workers as float32
    )


@pytest.mark.parametrize("algorithm", ["slp", "multipliers"])
def test_the_nominal_program(client, algorithm):
    result = client.submit(changed(nominal=True, algorithm=algorithm)).result()
    certain = changed(scenarios=[], dose_error=0)
    assert result.objective == pytest.approx(
        chance_program_of(result, certain, scenario_matrices(result, certain))[1], rel=1e-3
    )


def test_a_shift_moves_the_patient_and_not_the_beams(client):
    job = changed(scenarios=[{"shift_mm": [0, 0, 8], "probability": 0.5}]) | {"solver": {"max_iterations": 1}}
    result = client.submit(job).result()
    still, moved = (
        (m @ np.concatenate(result.fluence)).reshape(result.dose.shape) for m in scenario_matrices(result, job)
    )
    np.testing.assert_allclose(moved[2:-3], still[3:-2], atol=0.01 * still.max())  # a voxel now lies one slice higher


def test_over_many_courses_only_the_robust_plan_keeps_its_chance(client):
    def worst(**robust):
        facts = client.submit(changed(courses=1000, **robust)).result().summary["courses"]
        return max(limit["worst_frequency"] for limit in facts["limits"])

    assert 0.03 < worst() < 0.05 + 4 * (0.05 * 0.95 / 1000) ** 0.5 and worst(nominal=True) > 0.5


@pytest.mark.parametrize("algorithm", ["slp", "multipliers"])
def test_limits_that_no_plan_keeps_give_the_closest_marked_as_such(client, algorithm):
    job = changed(algorithm=algorithm, violation=0.001) | {"limit": [{"structure": "Target", "min": 59.5, "max": 60.5}]}
    summary = client.submit(job).result().summary
    assert summary["solver"]["reason"] == "infeasible" and 0.1 < summary["worst_violation"] < 10
    assert any("NOT meet" in text for text in summary["warnings"])


@pytest.mark.parametrize(
    "method",
    [{}, {"method": "conformal", "prescription": {"Target": 60}, "search": {"count": 2, "step": 30, "voxels": 200}}],
    ids=["fmo", "conformal"],
)
def test_any_plan_can_be_simulated(client, tmp_path, capsys, method):
    job = {"case": "phantom:cylinder", "grid_mm": 8, "beams": {"beamlet_mm": 16}} | method
    job["robust"] = {"scenarios": [{"shift_mm": [0, 0, 12], "probability": 0.5}], "fractions": 1, "courses": 60}
    assert command(capsys, "run", write_job(tmp_path / "job.toml", job)).status == 0
    result = bixel.Result.open(tmp_path / "runs" / "job")
    coldest = result.summary["courses"]["targets"]["Target"]["minimum"]
    delivered = result.dose if result.sequenced_dose is None else result.sequenced_dose
    assert coldest["max"] == pytest.approx(delivered.ravel()[result.case.structures["Target"]].min(), rel=1e-3)
    assert coldest["min"] < coldest["mean"] < coldest["max"] - 3
    assert client.submit(job).result().summary["courses"] == result.summary["courses"]
    assert "60 simulated courses" in (result.folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (changed(scenarios=SHIFTS * 2), "add up to 1.2"),
        (changed(violation=0.5), "violation must be less than 0.5"),
        (changed(violation=0), "violation must be greater than 0"),
        (changed(scenarios=[{"name": "left", "probability": 0.1}]), "no scenario 'left'"),
        (changed(scenarios=[], optimise="worst"), "no scenarios"),
        (changed(scenarios=[{"probability": 0.1}]), "either shift_mm"),
        (JOB | {"objective": COSTS[1:], "limit": []}, "Nothing asks for any dose"),
    ],
)
def test_bad_jobs_are_refused(job, words):
    with pytest.raises(InputError, match=words):
        bixel.run(job)


def test_imported_matrices_cannot_be_shifted(tmp_path):
    with pytest.raises(InputError, match="cannot be shifted"):
        bixel.run(JOB | {"case": line_case(tmp_path / "case.zarr", 0)[0], "grid_mm": None, "beams": None})


@pytest.mark.parametrize("algorithm", ["slp", "multipliers"])
def test_no_cost_buys_a_violation_and_a_fixed_limit_comes_first(client, tmp_path, algorithm):
    case, scenarios = line_case(tmp_path / "case.zarr", 0)[0], [{"name": "left", "probability": 0.3}]
    job = changed(scenarios=scenarios, algorithm=algorithm) | {"case": case, "grid_mm": None, "beams": None}
    summary = client.submit(job | {"limit": [{"structure": "Organ", "mean_max": 0.02}]}).result().summary
    assert summary["solver"]["reason"] == "converged" and summary["worst_violation"] < 0.01
    limits = [{"structure": "Target", "min": 55}, {"structure": "Organ", "max": 5, "relax": False}]
    summary = client.submit(job | {"limit": limits}).result().summary
    assert summary["solver"]["reason"] == "infeasible" and [limit["met"] for limit in summary["limits"]] == [
        False,
        True,
    ]


def test_limits_that_the_true_dose_puts_out_of_reach_leave_the_plan_sane(client):
    """On so coarse a grid, the dose between the rows passes both limits by more than lies between them."""
    job = {
        "method": "robust",
        "case": "phantom:nasopharynx",
        "grid_mm": [5.4, 5.4, 1.8],
        "beams": {"gantry": [round(360 * n / 17, 2) for n in range(17)]},
        "objective": [
            {"structure": "CTV", "dose": 70, "under": 1.8, "over": 2.4, "power": 1},
            {"structure": "PTV", "dose": 0, "over": 1, "power": 1},
            {"structure": "Normal", "dose": 0, "over": 6, "power": 1},
        ],
        "limit": [{"structure": "CTV", "min": 66, "max": 74}],
        "robust": {"scenarios": SHIFTS[:2], "fractions": 40, "courses": 0},
    }
    result = client.submit(job).result()
    assert not result.summary["limits"][0]["met"] and result.metric("Normal", "Dmean") < 35
