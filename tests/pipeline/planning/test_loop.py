"""What holds of every plan from a prescription, whatever its beams, its grid, its doses and its goals."""

import numpy as np
import pytest
from scipy import optimize, sparse

import bixel
from bixel.pipeline.work.run import Run

C_SHAPE = {"case": "phantom:c-shape", "grid_mm": 10, "beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 10}}


def goals(*pairs):
    return [{"structure": structure, "require": require} for structure, require in pairs]


def hottest(result, metric):
    return max(result.metric(name, metric) for name in result.case.structures)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))])
def test_no_goal_buys_a_hot_spot_or_breaks_a_limit(seed):
    random = np.random.default_rng(seed)
    case, organ = [("phantom:c-shape", "Core"), ("phantom:cylinder", "Organ")][seed % 2]
    gy, count = round(float(2 * 40 ** random.random()), 1), int(random.integers(1, 10))
    most = round(random.uniform(0.4, 1) * gy, 2)
    wishes = [
        (organ, f"Dmean <= {0.02 * gy:.3f} Gy"),
        (organ, f"V{0.1 * gy:.2f}Gy <= 5%"),
        ("Target", "Dmin >= 108%"),
        ("Target", "D50% >= 140%"),
        ("Body", f"Dmean <= {0.01 * gy:.3f} Gy"),
    ]
    result = bixel.run(
        {
            "case": case,
            "grid_mm": float(random.choice([7, 10, 12])),
            "prescription": {"Target": gy},
            "beams": {"gantry": random.uniform(0, 360, count).round(), "beamlet_mm": float(random.choice([5, 10]))},
            "goal": goals(*(wishes[n] for n in random.permutation(5)[:2])),
            "limit": [{"structure": organ, "max": most}],
            "delivery": {"mlc": ["ideal", "millennium-120"][seed // 2 % 2]},
        }
    )
    assert hottest(result, "Dmax") <= 1.2 * gy and hottest(result, "D0.1cc") <= 1.1 * gy
    assert result.metric(organ, "Dmax") <= most + 0.01 and result.summary["verdict"]["limits"][0]["met"]
    assert result.metric("Target", "Dmean") > 0.5 * gy


@pytest.mark.slow
def test_doses_that_are_scaled_by_a_power_of_two_scale_the_plan():
    def planned(gy):
        wish = goals(("Core", f"Dmean <= {0.3 * gy} Gy"))
        return bixel.run(C_SHAPE | {"prescription": {"Target": gy}, "goal": wish, "delivery": {"fractions": 1}})

    small, large = planned(5), planned(40)
    np.testing.assert_allclose(8 * small.dose, large.dose, atol=0.004)


def test_a_maximum_on_the_target_moves_the_ceiling_and_one_on_an_organ_does_not():
    job = C_SHAPE | {"prescription": {"Target": 50}, "delivery": {"sequence": False}}
    hot = ("Target", "D50% >= 58 Gy")
    allowed, not_allowed = (
        bixel.run(job | {"goal": goals(hot, (name, "Dmax <= 65 Gy"))}) for name in ("Target", "Core")
    )
    assert allowed.summary["verdict"]["met"] and hottest(not_allowed, "D0.1cc") <= 55
    assert "ceiling" in not_allowed.summary["verdict"]["goals"][0]["blocked_by"]


@pytest.mark.slow
def test_relaxing_what_a_missed_goal_is_blamed_on_brings_it_nearer():
    def core(coverage):
        wishes = goals(("Core", "Dmean <= 2 Gy"), ("Target", f"D99% >= {coverage}%"))
        job = C_SHAPE | {"prescription": {"Target": 50}, "goal": wishes, "delivery": {"sequence": False}}
        return bixel.run(job).summary["verdict"]["goals"][0]

    blocked = core(97)
    assert blocked["blocked_by"] == "Target D99% >= 97%" and core(85)["value"] < blocked["value"] - 1


def test_own_objectives_are_solved_as_written_whatever_the_goals():
    costs = [{"structure": "Target", "dose": 50, "under": 10, "over": 10}, {"structure": "Core", "dose": 0, "over": 1}]
    job = C_SHAPE | {
        "beams": C_SHAPE["beams"] | {"full_kernels": False},
        "objective": costs,
        "delivery": {"sequence": True},
    }
    result = bixel.run(job | {"goal": goals(("Core", "Dmean <= 1 Gy"))})
    matrix = sparse.hstack([result.case.matrix(beam) for beam in result.beams], "csr")
    target, core = (matrix[result.case.structures[name]].toarray() for name in ("Target", "Core"))
    rows = np.vstack([target * (10 / len(target)) ** 0.5, core / len(core) ** 0.5])
    wanted = np.r_[np.full(len(target), 50 * (10 / len(target)) ** 0.5), np.zeros(len(core))]
    assert result.objective == pytest.approx(optimize.nnls(rows, wanted, maxiter=10**5)[1] ** 2, rel=0.01)
    assert "dose of ideal leaves" in result.summary["verdict"]["text"]
    assert bixel.run(job | {"goal": []}).summary["verdict"]["goals"] == []


def test_narrow_beamlets_do_not_ring_between_the_voxel_centres():
    costs = [
        {"structure": "Target", "dose": 50, "under": 100, "over": 100},
        {"structure": "Core", "dose": 10, "over": 1},
    ]
    result = bixel.run({"case": "phantom:c-shape", "grid_mm": 10, "objective": costs, "goal": []})
    assert hottest(result, "Dmax") < 1.1 * result.dose.max() < 75


def test_a_cancelled_run_returns_its_latest_good_plan_and_one_objective(monkeypatch):
    offer, offered = Run.offer, []

    def stopping(run, plan, dose):
        offer(run, plan, dose)
        offered.append(plan)
        if plan.solver["iterations"] > 60:
            run.pool.stop.set()

    monkeypatch.setattr(Run, "offer", stopping)
    result = bixel.run(C_SHAPE | {"prescription": {"Target": 50}, "goal": goals(("Core", "Dmean <= 14 Gy"))})
    assert result.summary["status"] == "cancelled" and result.history["iteration"][-1] > 60
    np.testing.assert_array_equal(np.concatenate(result.fluence), offered[-1].x)
    assert not np.array_equal(offered[-1].x, offered[0].x) and result.history["objective"][-1] == result.objective


def test_a_target_whose_end_lies_between_coarse_slices_gets_its_dose():
    result = bixel.run({"case": "phantom:c-shape", "grid_mm": 8, "prescription": {"Target": 50}})
    assert result.metric("Target", "D95%") >= 47.5
    assert result.metric("Body", "Dmax") < 55


@pytest.mark.slow
def test_a_hot_spot_between_coarse_slices_does_not_cost_the_target_its_dose():
    job = {"case": "phantom:prostate", "grid_mm": 12, "prescription": {"PTV": 78}, "beams": C_SHAPE["beams"]}
    result = bixel.run(job | {"goal": goals(("PTV", "D98% >= 95%"), ("Rectum", "V50Gy <= 35%"))})
    assert result.metric("PTV", "D98%") > 0.93 * 78 and hottest(result, "D0.1cc") <= 1.1 * 78


def test_fields_that_the_leaves_cannot_reach_are_refused():
    beams = {"gantry": [0], "isocentre_mm": [210, 0, 0]}
    with pytest.raises(bixel.InputError, match="go 150 mm past the axis"):
        bixel.run(C_SHAPE | {"prescription": {"Target": 50}, "beams": beams, "delivery": {"mlc": "agility"}})
