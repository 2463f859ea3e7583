"""A bolus lies in the beams that name it. Each dose is set against that on a patient who has only those drawn."""

import nibabel
import numpy as np
import pydicom
import pytest
from dicom_files import BODY, PTV, X, Y, Z, assert_valid, box, ct, hounsfield, item, structure_set, write
from rt_plans import square, write_plan

import bixel

pytestmark = pytest.mark.filterwarnings("ignore::bixel.InputWarning")

THICK = ("Wax", "BOLUS", box((-30, 30), (-43.75, -31.25), Z))  # ROI 16
THIN = ("Sheet", "BOLUS", box((-30, 30), (-36.25, -31.25), Z))  # ROI 19, within the other


def case_with(folder, *regions, anatomy=hounsfield):
    source = write(folder, [*ct(anatomy=anatomy), structure_set([BODY, PTV, *regions])])
    return bixel.import_case(source, folder.with_suffix(".zarr"), grid_mm=4)


def through(*numbers, **keys):
    listed = [item(ReferencedROINumber=number) for number in numbers]
    return square(NumberOfBoli=len(listed), ReferencedBolusSequence=listed, **keys)


def dose(case, plan, **keys):
    """Within the body."""
    result = bixel.run({"method": "recalculate", "case": case, "plan": plan} | keys)
    return result.dose.ravel()[case.structures["Outline"]]


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bolus")
    drawn = {"bare": (), "thick": (THICK,), "thin": (THIN,), "both": (THICK, THIN)}
    return {name: case_with(folder / name, *regions) for name, regions in drawn.items()}


def test_each_beam_passes_through_the_bolus_that_it_names(cases, tmp_path):
    path = tmp_path / "RP.dcm"
    bare = dose(cases["bare"], write_plan(path, [through()]))
    thick, thin = (dose(cases[name], write_plan(path, [through(16)])) for name in ("thick", "thin"))
    assert min(np.abs(thick - thin).max(), np.abs(thin - bare).max()) > 0.02
    plan = write_plan(path, [through(), through(19, number=2), through(16, number=3)], {1: 100, 2: 200, 3: 400})
    assert dose(cases["both"], plan) == pytest.approx(bare + 2 * thin + 4 * thick, abs=2e-3)
    assert dose(cases["both"], plan, bolus="sheet") == pytest.approx(7 * thin, abs=2e-3)
    with pytest.raises(bixel.InputError, match=r"Beam 2 has a bolus \(ROI 19\) that cannot be found"):
        dose(cases["thick"], plan)
    assert dose(cases["bare"], plan, bolus=[]) == pytest.approx(7 * bare, abs=2e-3)


def test_a_bolus_that_was_scanned_with_the_patient_comes_off_too(cases, tmp_path):
    def anatomy(x, y, z):
        return np.where((abs(x) < 30) & (abs(y + 37.5) < 6), 0, hounsfield(x, y, z))

    plan = write_plan(tmp_path / "RP.dcm", [through()])
    scanned = case_with(tmp_path / "scanned", THICK, anatomy=anatomy)
    assert dose(scanned, plan) == pytest.approx(dose(cases["bare"], plan), abs=2e-3)


def masks_case(folder):
    folder.mkdir()
    x, y, z = np.meshgrid(X, Y, Z, indexing="ij")
    affine = np.diag([-2, -2.5, 3, 1.0])
    affine[:3, 3] = -X[0], -Y[0], Z[0]
    volumes = {
        "ct": hounsfield(x, y, z),
        "Body": (abs(x) < 40) & (abs(y + 1.25) < 30),
        "Boost": (abs(x) < 9) & (abs(y + 20) < 8) & (abs(z) < 7),
        "bolus": (abs(x) < 30) & (abs(y + 37.5) < 6),
    }
    for name, values in volumes.items():
        nibabel.save(nibabel.Nifti1Image(values.astype(np.int16), affine), folder / f"{name}.nii.gz")
    return bixel.import_case(folder, folder.with_suffix(".zarr"), grid_mm=4)


@pytest.mark.parametrize("source", ["dicom", "masks"])
def test_a_plan_is_made_with_the_bolus_and_its_export_names_it(cases, source, tmp_path):
    case = cases["thick"] if source == "dicom" else masks_case(tmp_path / "masks")
    job = {"case": case, "output": tmp_path / "run", "prescription": {"Boost": 20}}
    run = bixel.run(job | {"beams": {"gantry": [0], "beamlet_mm": 10}, "solver": {"max_iterations": 5, "rounds": 1}})
    path = bixel.export(run.folder, tmp_path / "out")[0]
    assert_valid(tmp_path / "out")
    (named,) = pydicom.dcmread(path).BeamSequence[0].ReferencedBolusSequence
    assert named.BolusID == ("Wax" if source == "dicom" else "bolus")

    def mean(case, plan, **keys):
        result = bixel.run({"method": "recalculate", "case": case, "plan": plan} | keys)
        return result.metric("Boost", "Dmean") / run.metric("Boost", "Dmean")

    assert [mean(case, path), mean(case, run.folder)] == pytest.approx([1, 1], abs=0.003)
    assert abs(mean(case, path, bolus=[]) - 1) > 0.015
    if source == "masks":
        assert mean(tmp_path / "out", path, grid_mm=4) == pytest.approx(1, abs=0.003)
        assert mean(tmp_path / "out", path, grid_mm=4, bolus=[]) == pytest.approx(mean(case, path, bolus=[]), abs=0.003)


@pytest.mark.slow
def test_monte_carlo_sends_each_beam_through_its_own_bolus(cases, tmp_path):
    plan = write_plan(tmp_path / "RP.dcm", [through(), through(16, number=2)], {1: 100, 2: 300})
    job, body = {"method": "recalculate", "case": cases["both"], "plan": plan}, cases["both"].structures["Outline"]
    raw = bixel.run(job | {"monte_carlo": {"uncertainty": 0.04}}).raw_dose.ravel()[body]
    own, *wrong = (dose(cases["both"], plan, **keys) for keys in ({}, {"bolus": []}, {"bolus": "wax"}))
    for other in wrong:
        where = own - other > 0.1 if (own - other).max() > 0.1 else other - own > 0.1
        assert abs((raw - own)[where].mean()) < abs((raw - other)[where].mean()) / 2
