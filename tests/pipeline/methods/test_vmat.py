"""Arcs and segments, judged from the exported file: by a model of the linac, and by recalculation."""

import numpy as np
import pydicom
import pytest
from dicom_files import assert_valid
from linac import delivery_of
from plans import prepare
from scipy import ndimage

import bixel
from bixel.datasets.phantoms import make_phantom

JOB = {
    "case": "phantom:cylinder",
    "grid_mm": 6,
    "prescription": {"Target": 60},
    "goal": [{"structure": "Target", "require": "D90% >= 57 Gy"}],
}


def judged(job, folder):
    result = bixel.run(JOB | job)
    bixel.export(result, folder)
    assert_valid(folder)
    again = bixel.run(JOB | {"method": "recalculate", "plan": folder / "rtplan.dcm"})
    assert np.abs(again.dose - result.evaluation.dose.values).max() < 0.003 * again.dose.max()
    assert again.summary["verdict"]["met"] and result.summary["verdict"]["met"]
    seen = delivery_of(folder / "rtplan.dcm", job["delivery"]["mlc"])
    assert seen.faults == [] and seen.seconds <= job["delivery"]["max_seconds"]
    assert seen.seconds == pytest.approx(result.summary["delivery"]["seconds"], rel=0.005)
    return result, seen


@pytest.mark.slow
@pytest.mark.parametrize("mlc", ["millennium-120", "agility"])
def test_an_arc_keeps_the_machines_limits_and_a_hard_one(mlc, tmp_path):
    arc = [{"start": 200, "stop": 160, "direction": "cw", "collimator": 15}]
    job = {"method": "vmat", "arc": arc, "delivery": {"mlc": mlc, "max_seconds": 70}}
    result, seen = judged(job | {"limit": [{"structure": "Target", "max": 65}]}, tmp_path)
    assert seen.degrees <= 4 and result.metric("Target", "Dmax") <= 65.01
    assert pydicom.dcmread(tmp_path / "rtplan.dcm").BeamSequence[0].BeamType == "DYNAMIC"


@pytest.mark.slow
def test_segments_are_few_heavy_large_and_quick_enough(tmp_path):
    table = {"mlc": "millennium-120", "segments": 30, "min_mu": 5, "min_area_cm2": 4, "max_seconds": 110}
    _, seen = judged({"beams": {"gantry": [0, 72, 144, 216, 288], "beamlet_mm": 10}, "delivery": table}, tmp_path)
    assert len(seen.units) <= 30 and seen.units.min() >= 5 - 1e-4 and seen.areas_cm2.min() >= 4


def test_too_little_time_for_the_gantry_is_refused():
    with pytest.raises(bixel.InputError, match=r"the gantry needs 119\.3 s"):
        prepare(bixel.Job.load(JOB | {"method": "vmat", "delivery": {"max_seconds": 100}}))


def test_the_marrow_touches_its_organs_and_has_a_body():
    patient = make_phantom("marrow")
    target = np.isin(np.arange(patient.grid.size), patient.structures["PTV"]).reshape(patient.grid.shape)
    beside = ndimage.binary_dilation(target).ravel()
    for organ in ("Lung_L", "Lung_R", "SpinalCord", "Kidney_L", "Kidney_R"):
        assert beside[patient.structures[organ]].sum() >= 10
    assert set(patient.structures) == {*make_phantom("tmi:0.2").structures, "Body"}
    assert np.isin(patient.structures["PTV"], patient.structures["Body"]).all()
