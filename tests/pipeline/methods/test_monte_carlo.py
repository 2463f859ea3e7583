"""Runs with [monte_carlo]. Those that transport particles are slow tests: the first builds pyradmc's tables."""

import sys

import numpy as np
import pytest
from holding import until
from plans import command, write_job
from rt_plans import beam, point, write_plan

import bixel
from bixel.pipeline.delivery.tally import GROUPS, denoised

SHAPE, BUBBLE = (20, 20, 20), (10, 10, 10)
GOALS = [{"structure": "PTV", "require": require} for require in ("Dmean >= 1 Gy", "Dmax <= 9 Gy")]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two oblique fields on a box of water, with one voxel of air in the target."""
    folder, density, target = tmp_path_factory.mktemp("box"), np.ones(SHAPE), np.zeros(SHAPE, dtype=bool)
    density[BUBBLE], target[8:12, 8:12, 8:12] = 0, True
    keys = {"spacing_mm": (5, 5, 5), "origin_mm": (-47.5,) * 3, "grid_mm": 5, "targets": ["PTV"]}
    case = bixel.Case.from_arrays(folder / "box.zarr", density=density, masks={"PTV": target}, **keys)
    set_ups = {"GantryAngle": 20, "BeamLimitingDeviceAngle": 30}, {"GantryAngle": 250, "PatientSupportAngle": 25}
    beams = [
        beam([point(0, {"ASYMX": [-20, 32], "ASYMY": [-30, 20]}), point(1)], number=number, first=first)
        for number, first in enumerate(set_ups, 1)
    ]
    plan = write_plan(folder / "RP.dcm", beams)
    return {"method": "recalculate", "case": str(case.path), "plan": str(plan), "goal": GOALS}


def simulated(job, uncertainty, seed=0, resume=False, **keys):
    return bixel.run(job | {"monte_carlo": {"uncertainty": uncertainty, "seed": seed}} | keys, resume=resume)


@pytest.fixture(scope="module")
def result(job, tmp_path_factory):
    return simulated(job, 0.03, output=tmp_path_factory.mktemp("run"))


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_takes_noise_and_spikes_away_and_keeps_a_real_detail(seed):
    truth = np.full(SHAPE, 0.03)
    truth[:, :, 4] = 0.4
    groups = truth + 0.02 * GROUPS**0.5 * np.random.default_rng(seed).standard_normal((GROUPS, *SHAPE))
    groups[0, 10, 10, 15] += 2
    voxels = np.arange(truth.size)
    found = denoised(groups.reshape(GROUPS, -1), voxels, SHAPE, np.ones(truth.size)).mean(axis=0).reshape(SHAPE)
    assert np.abs(found - truth)[2:-2, 2:-2, 8:-2].max() < 0.025 < 0.1 < (groups.mean(axis=0) - truth).max()
    assert found[:, :, 4].mean() == pytest.approx(0.4, rel=0.1)
    assert found[:, :, 8:].mean() == pytest.approx(0.03, abs=0.001)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"monte_carlo": {"uncertainty": 2}}, "2% is 0.02"),
        ({"monte_carlo": {"uncertainty": 1e-5}}, "from 0.001 to 0.2"),
        ({"method": "fmo", "plan": None}, 'use "recalculate"'),
        ({"beams": {"isocentre_mm": [0, 0, 900]}}, "miss the patient"),
    ],
)
def test_a_job_that_cannot_work_is_refused(job, changes, words):
    with pytest.raises(bixel.InputError, match=words):
        bixel.run(job | {"monte_carlo": {}} | changes)


def test_without_the_extra_the_job_is_refused_with_the_command(job, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pyradmc", None)
    with pytest.raises(bixel.InputError, match=r"pip install 'bixel\[monte-carlo\]'"):
        simulated(job, 0.05, output=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_it_stops_at_the_uncertainty_and_agrees_with_the_own_engine(job, result):
    own, told = bixel.run(job).dose, result.summary["monte_carlo"]
    high = own > own.max() / 2
    high[BUBBLE] = False
    assert 0.025 < told["uncertainty"] <= 0.03 and told["dose_to"] == "water"
    assert np.sqrt(np.mean(result.raw_error[high] ** 2)) / own[high].mean() == pytest.approx(0.03, rel=0.2)
    assert result.raw_dose[high].mean() == pytest.approx(own[high].mean(), rel=0.025)
    assert np.corrcoef(result.raw_dose.ravel(), own.ravel())[0, 1] > 0.99
    assert told["gamma"]["3%/3 mm"] > 97 and "in the Monte Carlo dose" in result.summary["verdict"]["text"]


@pytest.mark.slow
def test_neither_noise_nor_a_bubble_is_a_hot_spot(job, result):
    own = bixel.run(job)
    assert result.raw_dose[BUBBLE] > 1.2 * own.dose.max()
    assert result.dose.max() == pytest.approx(own.dose.max(), rel=0.025)
    assert result.metric("PTV", "Dmax") == result.summary["verdict"]["goals"][1]["value"]


@pytest.mark.slow
def test_a_goals_uncertainty_is_its_spread_over_seeds(job):
    lines = [simulated(job, 0.08, seed).summary["verdict"]["goals"] for seed in range(16)]
    values, errors = (np.array([[goal[key] for goal in own] for own in lines]) for key in ("value", "uncertainty"))
    of_mean, of_maximum = errors.mean(axis=0) / values.std(axis=0, ddof=1)
    assert 0.65 < of_mean < 1.6 and 0.65 < of_maximum < 2.5  # a maximum's counts its bias too


@pytest.mark.slow
def test_the_verdict_says_what_noise_could_change(job, result, tmp_path, capsys):
    mean = result.metric("PTV", "Dmean")
    close = {"goal": [*GOALS, {"structure": "PTV", "require": f"Dmean >= {mean:.4f} Gy"}], "output": "run"}
    close |= {"limit": [{"structure": "PTV", "max": 9}], "monte_carlo": {"uncertainty": 0.03}}
    said = command(capsys, "run", write_job(tmp_path / "job.toml", job | close)).out
    verdict = bixel.Result.open(tmp_path / "run").summary["verdict"]
    assert [row["within_noise"] for row in (*verdict["goals"], *verdict["limits"])] == [False, False, True, False]
    assert f"Noise could change the outcome of PTV Dmean >= {mean:.4f} Gy." in said and " ± 0.0" in said


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [{"cores": 1}, {"workers": 3, "cores": 1, "processes": True}])
def test_the_workers_make_no_difference(job, result, cluster):
    other = simulated(job, 0.03, cluster=cluster)
    assert np.array_equal(other.dose, result.dose) and other.summary["verdict"] == result.summary["verdict"]


@pytest.mark.slow
def test_resuming_adds_histories_to_a_finished_run(job, result, tmp_path):
    rough = simulated(job, 0.06, output=tmp_path)
    with pytest.raises(bixel.InputError, match="holds a run already"):
        simulated(job, 0.03, output=tmp_path)
    for other in ({"monte_carlo": None}, {"monte_carlo": {"seed": 1}}):
        with pytest.raises(bixel.InputError, match="monte_carlo seed"):
            bixel.run(job | {"output": tmp_path} | other, resume=True)
    assert np.array_equal(simulated(job, 0.1, resume=True, output=tmp_path).dose, rough.dose)
    assert np.array_equal(simulated(job, 0.03, resume=True, output=tmp_path).dose, result.dose)
    assert f"Resuming at batch {rough.summary['monte_carlo']['batches']}." in bixel.Handle(tmp_path).logs()


@pytest.mark.slow
@pytest.mark.usefixtures("result")  # which has built the tables
def test_a_cancelled_run_has_the_dose_so_far(job, tmp_path):
    with bixel.Client() as client:
        handle = client.submit(job | {"monte_carlo": {"uncertainty": 0.001}, "output": tmp_path})
        until(lambda: (tmp_path / "checkpoint.npz").exists())
        handle.cancel()
        summary = handle.result().summary
    assert summary["verdict"]["text"].startswith("STOPPED EARLY") and summary["verdict"]["dose"] == "Monte Carlo"
    assert summary["monte_carlo"]["uncertainty"] > 0.001


@pytest.mark.slow
def test_the_folder_keeps_both_doses_and_the_report_shows_their_difference(job, result):
    stored = bixel.Result.open(result.folder)
    assert np.array_equal(stored.raw_dose, result.raw_dose) and np.array_equal(stored.raw_error, result.raw_error)
    assert stored.own_engine.values == pytest.approx(bixel.run(job).dose, abs=1e-5)
    page = bixel.report(result.folder).read_text(encoding="utf-8")
    assert "Difference from the dose of Bixel&#39;s own engine" in page and "Gamma 3%/3 mm" in page


@pytest.mark.slow
def test_a_normalised_plan_has_its_monte_carlo_dose_scaled(job, result):
    scaled = simulated(job, 0.03, delivery={"normalise": {"structure": "PTV", "require": "Dmean = 5 Gy"}})
    assert scaled.metric("PTV", "Dmean") == pytest.approx(5, rel=1e-4)
    assert scaled.raw_dose == pytest.approx(result.raw_dose * 5 / result.metric("PTV", "Dmean"), rel=1e-3)
