"""The verdict is true of the exported plan, whatever the method, and the lung gets its dose."""

import json

import numpy as np
import pydicom
import pytest
from plans import command, tiny_case, tiny_job, write_job

import bixel

BASE = {"case": "phantom:cylinder", "grid_mm": 6, "beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 8}}
COSTS = [{"structure": "Target", "dose": 60, "under": 10, "over": 10}, {"structure": "Organ", "dose": 0, "over": 1}]
COSTS += [{"structure": "Body", "dose": 40, "over": 30, "exclude": ["Target"]}]
LIMITS = [{"structure": "Target", "min": 52, "max": 68}, {"structure": "Organ", "max": 45}]


def rebuilt_dose(result, path):
    """Of an RT Plan with ideal leaves: its control points are drawn into maps here, with no code of Bixel's."""
    plan, size = pydicom.dcmread(path), result.beams[0].beamlet_mm
    group, maps, centres = plan.FractionGroupSequence[0], [], size * np.arange(-20, 21)
    for beam, named in zip(plan.BeamSequence, group.ReferencedBeamSequence, strict=True):
        edges = np.array(beam.BeamLimitingDeviceSequence[2].LeafPositionBoundaries)
        pairs, inside = (np.searchsorted(edges, centres) - 1).clip(0, len(edges) - 2), np.ptp(edges) / 2
        fluence, points = np.zeros((41, 41)), beam.ControlPointSequence
        for first, second in zip(points[::2], points[1::2], strict=True):
            left, right = np.reshape(first.BeamLimitingDevicePositionSequence[-1].LeafJawPositions, (2, -1))
            opened = (left[pairs, None] < centres) & (centres < right[pairs, None])
            opened &= abs(centres - edges.mean())[:, None] < inside
            fluence += opened * (second.CumulativeMetersetWeight - first.CumulativeMetersetWeight)
        units = named.BeamMeterset * group.NumberOfFractionsPlanned / beam.FinalCumulativeMetersetWeight
        maps.append(fluence * units / 100)
    gantry = [beam.ControlPointSequence[0].GantryAngle for beam in plan.BeamSequence]
    isocentre = list(plan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition)
    return bixel.calculate(result.case, {"gantry": gantry, "beamlet_mm": size, "isocentre_mm": isocentre}, maps)


def test_limits_hold_in_the_dose_of_the_exported_control_points(tmp_path):
    beams = BASE["beams"] | {"beamlet_mm": 7.5}  # whole pixels of the engine, so that a map's border does not matter
    result = bixel.run(BASE | {"beams": beams, "objective": COSTS, "limit": LIMITS})
    verdict = result.summary["verdict"]
    assert all(limit["met"] for limit in verdict["limits"]) and verdict["dose"] == "ideal leaves"
    plan, exported = bixel.export(result, tmp_path)
    dose = rebuilt_dose(result, plan)
    assert abs(dose - result.sequenced_dose).max() < 0.1 < abs(dose - result.dose).max()
    for seen in (bixel.evaluate(result.case, dose), bixel.evaluate(result.case, exported)):
        voxels = seen.dose.values.ravel()[result.case.structures["Target"]]
        assert voxels.min() > 51.9 and voxels.max() < 68.1
    assert result.metric("Target", "Dmin") > 51.99 and result.metric("Organ", "Dmax") < 45.01


def test_a_goal_that_rounding_would_lose_is_kept_where_goals_steer():
    job = BASE | {"objective": [*COSTS, {"type": "smoothness", "weight": 0.1}], "goal": []}
    ideal = bixel.run(job | {"delivery": {"sequence": False}}).metric("Target", "D2%")
    job |= {"delivery": {"levels": 12, "mlc": "ideal"}}
    job["goal"] = [{"structure": "Target", "require": f"D2% <= {ideal + 0.02:.2f} Gy"}]
    assert not bixel.run(job).summary["verdict"]["met"]
    assert bixel.run(job | {"derive": "goals"}).summary["verdict"]["met"]


def test_the_verdict_heads_the_terminal_the_status_and_the_report(tmp_path, capsys):
    job = write_job(tmp_path / "job.toml", tiny_job(tiny_case(tmp_path / "case.zarr").path, output="run"))
    answer, words = command(capsys, "run", job), "NOT MET: 1 of 2 goals met in the ideal dose."
    assert answer.status == 0 and answer.out.startswith(words)
    assert words in command(capsys, "status", tmp_path / "run").out.splitlines()[0]
    assert json.loads(command(capsys, "status", tmp_path / "run", "--json").out)["met"] is False
    assert words in (tmp_path / "run" / "report.html").read_text(encoding="utf-8").split("<section")[1]
    assert command(capsys, "run", job, "--strict", "--overwrite").status == 3


@pytest.mark.slow
def test_a_lung_target_gets_its_dose_which_the_pencil_beam_only_claims():
    job = {"case": "phantom:lung", "grid_mm": 5}
    true, pencil = bixel.run(job), bixel.run(job | {"beams": {"full_kernels": False}})
    assert true.summary["verdict"]["met"] and true.metric("PTV", "D95%") >= 54
    assert true.summary["solver"]["reason"] == "converged"
    maps = [np.zeros((21, 21)) for _ in pencil.beams]
    for fluence, positions, own in zip(maps, pencil.positions_mm, pencil.fluence, strict=True):
        fluence[tuple(np.rint(positions.T[::-1] / 5).astype(int) + 10)] = own
    claimed, found = pencil.metric("PTV", "D95%"), bixel.calculate(pencil.case, {}, maps)
    assert claimed > 50 and bixel.evaluate(pencil.case, found).metric("PTV", "D95%") < 0.9 * claimed


@pytest.mark.parametrize(("fluence", "words"), [([], "0 fluence maps"), ([[1, 2]], "shape"), ([[[-1]]], "negative")])
def test_bad_fluence_is_refused(fluence, words):
    case = bixel.run(BASE | {"solver": {"max_iterations": 1}}).case
    with pytest.raises(bixel.InputError, match=words):
        bixel.calculate(case, {"gantry": [0]}, fluence)
