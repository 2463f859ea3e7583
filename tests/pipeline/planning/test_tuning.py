"""Tuning by hand: objectives written out and added to, an earlier plan as the start, and normalisation."""

import tomllib

import numpy as np
import pytest
from linac import delivery_of
from plans import command, prepare, tiny_case, tiny_job, write_job

import bixel
from bixel.pipeline.job.method import METHOD_NAMES
from bixel.pipeline.planning.model import RunModel

JOB = {
    "case": "phantom:cylinder",
    "grid_mm": 8,
    "prescription": {"Target": 60},
    "beams": {"gantry": [0, 120, 240], "beamlet_mm": 10},
    "solver": {"rounds": 1},
}
ARC = {"method": "vmat", "beams": {}, "arc": [{"start": 300, "stop": 60, "direction": "cw"}]}


def to(require, **delivery):
    return {"delivery": {"normalise": {"structure": "Target", "require": require}, **delivery}}


@pytest.fixture
def starts(monkeypatch):
    """The variables that each solve from an earlier plan began with, and their dose by voxels."""
    seen, judge = [], RunModel.judge

    def watched(model, x, modelled):
        judgement = judge(model, x, modelled)
        if model.solving.run.study.start and not any(known is model for known in models):
            models.append(model)
            seen.append((x, model.solving.run.study.case.spread(judgement.dose)))
        return judgement

    models = []
    monkeypatch.setattr(RunModel, "judge", watched)
    return seen


@pytest.mark.slow
def test_the_written_job_gives_the_same_plan_and_can_be_edited(tmp_path, capsys):
    job = JOB | {"case": "phantom:head-neck", "prescription": {"PTV70": 70, "PTV56": 56}, "solver": {"rounds": 2}}
    job |= {"goal": [{"structure": "SpinalCord", "require": "Dmax < 45 Gy", "weight": 2}], "derive": "all"}
    job |= {"objective": [{"structure": "PTV56", "dose": 57, "under": 50}], "delivery": {"sequence": False}}
    written = tomllib.loads(command(capsys, "objectives", write_job(tmp_path / "job.toml", job)).out)
    assert {"fall-off", "lower-target", "ceiling", "smoothness"} < {table.get("type") for table in written["objective"]}
    derived, again = bixel.run(job), bixel.run(written)
    np.testing.assert_allclose(again.dose, derived.dose, atol=0.01)
    assert again.summary["warnings"] == derived.summary["warnings"] == []
    assert bixel.objectives(written) == written


def test_a_fall_off_is_what_the_manual_says():
    table = {"type": "fall-off", "over": 7, "distances_mm": [0, 40], "percents": [100, 20], "beyond_mm": 9}
    study = prepare(bixel.Job.load(JOB | {"solver": {}, "derive": "none", "objective": [table | {"within_mm": 50}]}))
    case = study.case
    points, target = case.grid.points_mm(case.order), case.grid.points_mm(case.structures["Target"])
    away = np.linalg.norm(points[:, None] - target, axis=2).min(axis=1)
    away = away[(away > 9) & (away <= 50)]
    allowed = np.ceil(np.maximum(100 - 2 * away, 20) / 5 - 1e-6) * 5 / 100 * 60
    expected = 7 * np.sum(np.maximum(40 - allowed, 0) ** 2) / min(len(away), 10 * len(target))
    z = np.full(len(points), 40.0)
    assert sum(term.add(z, 0, 0 * z) for term in study.aims.terms) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"derive": "goals"}, "needs .*objective"),
        ({"derive": "all", "prescription": None}, "has none"),
        ({"prescription": None, "objective": [{"type": "ceiling", "dose": 9, "over": 1}]}, "needs targets"),
        ({"objective": [{"type": "fall-off", "over": 1, "percents": [90]}]}, "one of percents for each"),
        ({"start_from": "nowhere"}, "start_from needs"),
        ({"start_from": "here", "output": "here"}, "own output"),
        (to("CI = 1"), "cannot scale"),
        (to("D95% = 60"), "normalise: The goal 'D95% = 60' bounds a dose"),
    ],
)
def test_what_cannot_be_tuned_is_refused(changes, words):
    with pytest.raises(bixel.InputError, match=words):
        prepare(bixel.Job.load(JOB | changes))


def test_a_solve_starts_from_the_earlier_dose_on_other_beamlets(tmp_path, starts):
    first = bixel.run(JOB | {"output": tmp_path / "run"})
    beams = {"gantry": [240, 60, 0, 120], "beamlet_mm": 10 / 3}  # nine to each earlier beamlet
    job = JOB | {"start_from": tmp_path / "run", "prescription": {"Target": 30}, "beams": beams}
    again = bixel.run(job | {"solver": {"max_iterations": 1}})
    target = first.case.structures["Target"]
    np.testing.assert_allclose(starts[0][1].ravel()[target], first.dose.ravel()[target] / 2, rtol=0.05)
    assert any("only 3 of this job's 4 beams" in text for text in again.summary["warnings"])


def test_a_converged_plan_is_left_as_it_is(tmp_path):
    job = tiny_job(tiny_case(tmp_path / "c.zarr").path, solver={"tolerance": 1e-9})
    first = bixel.run(job | {"output": tmp_path / "run"})
    again, cold = (bixel.run(job | {"solver": {"max_iterations": 1}, "start_from": s}) for s in (first.folder, None))
    assert again.objective == pytest.approx(first.objective, rel=1e-5) and cold.objective > 1.01 * first.objective


@pytest.mark.slow
def test_arcs_start_from_normalised_leaves_whose_time_is_checked_again(tmp_path, starts):
    first = bixel.run(JOB | ARC | to("Dmean = 66 Gy", max_seconds=21) | {"output": tmp_path / "run"})
    bixel.export(first, tmp_path / "dicom")
    seconds = delivery_of(tmp_path / "dicom" / "rtplan.dcm", "millennium-120").seconds
    assert seconds == pytest.approx(first.summary["delivery"]["seconds"], rel=0.005) and seconds > 21
    assert any("max_seconds = 21" in text for text in first.summary["warnings"])
    again = bixel.run(
        JOB | ARC | {"start_from": tmp_path / "run", "solver": {"max_iterations": 1}, "delivery": {"max_seconds": 999}}
    )
    target = first.case.structures["Target"]
    ratios = starts[0][1].ravel()[target] / first.dose.ravel()[target]
    np.testing.assert_allclose(ratios, 1, atol=0.01)
    assert 45 < again.metric("Target", "Dmean") < 63  # the scale was too high


@pytest.mark.slow
def test_the_exported_plan_is_normalised_and_what_that_breaks_is_named(tmp_path):
    job = JOB | to("D50% = 30 Gy", mlc="millennium-120", segments=12, min_mu=20) | {"solver": {"max_iterations": 30}}
    result = bixel.run(job | {"goal": [{"structure": "Target", "require": "Dmean > 50 Gy"}]})
    bixel.export(result, tmp_path)
    again = bixel.run(JOB | {"method": "recalculate", "plan": tmp_path / "rtplan.dcm"})
    assert again.metric("Target", "D50%") == pytest.approx(30, rel=0.002)
    (warning,) = [text for text in result.summary["warnings"] if "breaks" in text]
    least = delivery_of(tmp_path / "rtplan.dcm", "millennium-120").units.min()
    assert "Dmean > 50 Gy" in warning and f"a segment of {least:.4g} MU" in warning


@pytest.mark.parametrize("require", ["V40Gy >= 70%", "V40Gy <= 70%", "Dmean = 41 Gy", "D50% EQD2(α/β = 3) = 88 Gy"])
def test_a_normalised_plan_meets_its_goal_in_a_cohort(tmp_path, require):
    goal = {"structure": "PTV", "require": require.replace(") =", ") >=").replace("n =", "n <=")}
    job = tiny_job(tiny_case(tmp_path / "c.zarr").path, goal=[goal], sweep={"solver.seed": [0]})
    job |= {"delivery": {"fractions": 5, "normalise": goal | {"require": require}}, "output": tmp_path / "runs"}
    bixel.run(job)
    result = bixel.Result.open(next((tmp_path / "runs").glob("*/plan.zarr")).parent)
    dose = sum(result.case.matrix(beam) @ x for beam, x in zip(result.beams, result.fluence, strict=True))
    own = np.sort(dose[5:35])[::-1]
    found = {"V": own[20] / 40, "Dm": own.mean() / 41, "D5": own[14] / 40}
    assert next(v for k, v in found.items() if require.startswith(k)) == pytest.approx(1, rel=1e-4)
    assert result.summary["verdict"]["met"]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHOD_NAMES)
def test_every_method_is_normalised_and_starts_from_a_plan_or_says_that_it_does_not(method, tmp_path, capsys):
    job = tomllib.loads(command(capsys, "init", "phantom:cylinder", "--method", method).out) | {"grid_mm": 10}
    job |= ARC if method == "vmat" else {"beams": job.get("beams", {}) | {"beamlet_mm": 20}}
    job |= {"search": job["search"] | {"count": 3}} if "search" in job else {}
    if "time_limit" in job.get("search", {}):
        job["search"]["time_limit"] = 0.2
    job |= {"solver": {"max_iterations": 10}, "robust": job.get("robust", {}) | {"courses": 0}}
    bixel.run(JOB | {"solver": {"max_iterations": 5}, "output": tmp_path / "first"})
    result = bixel.run(job | to("D95% = 55 Gy") | {"start_from": tmp_path / "first"})
    assert any("start_from" in text for text in result.summary["warnings"]) or method in ("fmo", "repair", "robust")
    bixel.export(result, tmp_path / "dicom")
    again = bixel.run(JOB | {"grid_mm": 10, "method": "recalculate", "plan": tmp_path / "dicom" / "rtplan.dcm"})
    assert result.metric("Target", "D95%") == pytest.approx(55, rel=1e-4)
    assert again.metric("Target", "D95%") == pytest.approx(55, rel=0.01)
