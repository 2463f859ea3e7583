"""Derived structures, objectives from a prescription, their tuning, and `bixel init`."""

import tomllib

import numpy as np
import pytest
from plans import command, tiny_case, write_job

import bixel
from bixel.datasets.anatomy.grid import Grid, Image
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.errors import InputError
from bixel.datasets.store.case import write_case
from bixel.pipeline.aims.derived_structures import with_derived
from bixel.pipeline.job.starter import starter_job
from bixel.pipeline.job.tables import StructureTable
from bixel.pipeline.planning.model import RunModel

GRID = Grid((9, 11, 13), (2.5, 3.0, 2.0), (0.0, 0.0, 0.0))
POINTS = GRID.points_mm(np.arange(GRID.size))
JOB = {
    "case": "phantom:c-shape",
    "grid_mm": 8,
    "prescription": {"target": 50},
    "beams": {"gantry": [0, 52, 104, 156, 208, 260, 312], "beamlet_mm": 10},
    "goal": [{"structure": "Core", "require": "Dmean <= 20 Gy"}]
    + [{"structure": "Target", "require": text} for text in ("D95% >= 95%", "D99% >= 75%")],
    "delivery": {"sequence": False},
}


def blobs(path, seed):
    """Two random structures in a block of water that has air above it."""
    rng, density = np.random.default_rng(seed), np.ones(GRID.shape, dtype=np.float32)
    density[:, :2] = 0
    inside = {name: np.linalg.norm(POINTS - rng.choice(POINTS), axis=1) < rng.uniform(6, 14) for name in "AB"}
    structures = {name: np.flatnonzero(mask & (density.ravel() > 0)) for name, mask in inside.items()}
    return write_case(path, Patient("blobs", GRID.size, structures, ["A"], GRID, Image(GRID, density)))


def derive(case, **keys):
    return set(with_derived(case, [StructureTable(name="New", **keys)]).structures["New"])


@pytest.mark.parametrize("seed", range(6))
def test_derived_structures_against_brute_force(tmp_path, seed):
    case, margin = blobs(tmp_path / "case.zarr", seed), [2, 3, 4.2, 5, 7.5, 40][seed]
    a, b = set(case.structures["A"]), set(case.structures["B"])
    assert derive(case, type="union", of=["A", "B"]) == a | b
    assert derive(case, type="difference", of=["a", "b"]) == a - b
    gaps = (np.abs(POINTS[:, None] - POINTS[sorted(a | b)]) - np.divide(GRID.spacing_mm[::-1], 2)).clip(0)
    away = np.where(POINTS[:, 1] >= 6, np.linalg.norm(gaps, axis=2).min(axis=1), np.inf)  # from the voxels' faces
    grown = derive(case, type="margin", of=["A", "B"], margin_mm=margin)
    assert set(np.flatnonzero(away < margin - 0.7)) <= grown <= set(np.flatnonzero(away < margin + 0.7))
    assert derive(case, type="ring", of=["A", "B"], margin_mm=margin).isdisjoint(a | b)
    assert derive(case, type="margin", of=["A"], margin_mm=-margin) < a


def test_what_cannot_be_derived_or_prescribed_is_refused(tmp_path):
    case = tiny_case(tmp_path / "case.zarr")
    with pytest.raises(InputError, match="no grid"):
        derive(case, type="margin", of=["PTV"], margin_mm=3)
    with pytest.raises(InputError, match="already"):
        with_derived(case, [StructureTable(name="PTV", type="union", of=["PTV"])])
    for prescription, words in (({"Unused": 50}, "empty"), ({"PTV": 50, "ptv": 60}, "twice")):
        with pytest.raises(InputError, match=words):
            bixel.run({"case": str(case.path), "prescription": prescription})


@pytest.fixture(scope="module")
def tuned():
    return bixel.run(JOB)


def doses(result, name):
    return result.dose.ravel()[result.case.structures[name]]


def test_tuning_meets_a_goal_that_the_first_round_misses(tuned):
    first = bixel.run(JOB | {"solver": {"rounds": 1}})
    assert first.metric("Core", "Dmean") > 20 >= tuned.metric("Core", "Dmean")
    assert np.percentile(doses(tuned, "Target"), 5) >= 47.5
    assert tuned.dose.max() < 1.1 * 50


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="Met on a 4 mm grid. On this one, hot spots between the voxels stop the solve.")
def test_a_steep_goal_is_met_under_the_ceiling_on_a_coarse_grid():
    result = bixel.run(JOB | {"goal": [{"structure": "Core", "require": "Dmean <= 15 Gy"}, *JOB["goal"][1:]]})
    assert all(goal["met"] for goal in result.summary["goals"])


def test_a_goal_that_cannot_be_met_does_not_cost_the_target_its_dose():
    result = bixel.run(JOB | {"goal": [{"structure": "Body", "require": "Dmax <= 30 Gy"}]})
    assert [goal["met"] for goal in result.summary["verdict"]["goals"]] == [False, True]
    assert result.summary["goal_weights"][0] > 1


def test_a_derived_structure_can_be_prescribed_to_and_is_kept(tmp_path):
    wide = {"name": "Target + 8/mm", "type": "margin", "of": "Target", "margin_mm": 8}
    bixel.run(
        JOB | {"structure": [wide], "prescription": {wide["name"]: 40}, "goal": [], "output": str(tmp_path / "r")}
    )
    result = bixel.Result.open(tmp_path / "r")
    assert len(doses(result, wide["name"])) > len(doses(result, "Target"))
    assert np.percentile(doses(result, wide["name"]), 5) >= 38


def test_a_run_that_fails_in_a_later_round_resumes_with_its_aims(tmp_path, capsys, monkeypatch, tuned):
    job, aims, descend = write_job(tmp_path / "job.toml", JOB | {"output": "run"}), [], RunModel.descend

    def failing(model, objective, *rest):
        aims.append(objective.terms[len(model.objective.terms) + 1].dose)  # the ceiling's comes first
        if len(aims) == 2:
            raise InputError("The node went down.")
        return descend(model, objective, *rest)

    monkeypatch.setattr(RunModel, "descend", failing)
    assert command(capsys, "run", job).status == 2
    assert command(capsys, "run", job, "--resume").status == 0
    assert aims[1] < aims[0] - 1 and aims[2] == pytest.approx(aims[1], abs=0.05)
    result = bixel.Result.open(tmp_path / "run")
    assert all(goal["met"] for goal in result.summary["goals"])
    assert doses(result, "Core").mean() == pytest.approx(doses(tuned, "Core").mean(), rel=0.03)


@pytest.mark.parametrize("method", ["fmo", "add-drop"])
def test_the_job_that_init_prints_runs_as_it_is(tmp_path, capsys, method):
    name = 'PTV "5940"\n# ä'
    keys = {"structures": {name: range(5), "Cord": range(30, 60)}, "targets": [name]}
    case = tiny_case(tmp_path / "my case.zarr", matrices=[np.eye(75, 5) + 0.02 * n for n in range(3)], **keys)
    (tmp_path / "job.toml").write_text(command(capsys, "init", case.path, "--method", method).out, encoding="utf-8")
    assert tomllib.loads((tmp_path / "job.toml").read_text(encoding="utf-8"))["prescription"] == {name: 59.4}
    assert command(capsys, "run", tmp_path / "job.toml").status == 0
    assert doses(bixel.Result.open(tmp_path / "runs" / "job"), name).mean() == pytest.approx(59.4, rel=0.03)


@pytest.mark.parametrize(
    ("name", "dose"),
    [("PTV1_70", 70), ("PTV 50,4Gy", 50.4), ("PTV_7000_35fx", 70), ("PTV66_10mm", 66), ("CTV+10", 60), ("PTV2", 60)],
)
def test_init_reads_a_dose_from_a_name_but_not_a_margin(tmp_path, name, dose):
    case = tiny_case(tmp_path / "case.zarr", structures={name: range(5)}, targets=[name])
    job = starter_job(str(case.path), case, "fmo")
    assert tomllib.loads(job)["prescription"] == {name: dose}
    assert ("placeholder" in job) == (dose == 60)


@pytest.mark.slow
def test_an_openkbp_patient_is_planned_from_its_prescription(data):
    bounds = {"SpinalCord": 45, "Brainstem": 50}
    prescription = {"PTV70": 70, "PTV63": 63, "PTV56": 56}
    goals = [{"structure": name, "require": f"D0.1cc <= {bound} Gy"} for name, bound in bounds.items()]
    job = {"case": str(data / "openkbp" / "pt_201"), "prescription": prescription, "goal": goals}
    result = bixel.run(job | {"beams": {"beamlet_mm": 10}})
    for name, dose in prescription.items():
        assert np.percentile(doses(result, name), 5) >= 0.95 * dose
    for name, bound in bounds.items():
        assert np.sort(doses(result, name))[-1 - int(0.1 / result.case.voxel_cc)] <= bound
