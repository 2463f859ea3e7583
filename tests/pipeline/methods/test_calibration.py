"""A clinic's calibration on the built-in machines, and a plan's own doses as a check of it."""

from warnings import catch_warnings

import numpy as np
import pydicom
import pytest
from dicom_files import item
from rt_plans import beam, group, point, write_plan

import bixel

AT_SSD = {"setup": "ssd", "depth_mm": "max"}
DEPTHS = np.arange(1.0, 160, 2)


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    """Water from y = 0, with voxel centres on the y axis."""
    density, path = np.ones((21, len(DEPTHS), 21)), tmp_path_factory.mktemp("tank") / "tank.zarr"
    masks = {"Water": density > 0, "PTV": np.pad(np.ones((3, 14, 3), dtype=bool), [(9, 9), (33, 33), (9, 9)])}
    keys = {"spacing_mm": (10, 2, 10), "origin_mm": (-100, 1, -100), "grid_mm": (10, 2, 10)}
    return bixel.Case.from_arrays(path, density=density, masks=masks, targets=["PTV"], **keys)


@pytest.mark.parametrize(
    ("machine", "calibration"),
    [
        ("6MV", AT_SSD),
        ("15MV", AT_SSD),
        ("6MV-FFF", {"setup": "ssd", "depth_mm": 51, "cgy_per_mu": 0.85}),
        ("15MV", {"setup": "sad", "depth_mm": 101, "cgy_per_mu": 0.9, "machine": "15 mv"}),
    ],
)
def test_the_engine_gives_the_calibrations_dose_in_its_set_up(tank, machine, calibration):
    depth = calibration["depth_mm"]
    isocentre = [0, depth if calibration["setup"] == "sad" else 0, 0]
    beams = {"gantry": [0], "machine": machine, "calibration": calibration, "isocentre_mm": isocentre}
    axis = bixel.calculate(tank, beams, [np.ones((20, 20))])[10, :, 10]
    gy = axis.max() if depth == "max" else np.interp(depth, DEPTHS, axis)
    assert gy == pytest.approx(calibration.get("cgy_per_mu", 1), rel=0.003)


def field(number=1, energy=6):
    first = {"NominalBeamEnergy": energy}
    return beam([point(0, {"ASYMX": [-50, 50], "ASYMY": [-50, 50]}), point(1)], number=number, first=first)


def recalculated(tank, plan, **keys):
    result = bixel.run({"method": "recalculate", "case": tank, "plan": plan} | keys)
    return result, [text for text in result.summary["warnings"] if "plan states" in text]


def test_a_plans_own_doses_show_that_its_linac_has_another_calibration(tank, tmp_path):
    # 100 MU at an SSD of 1,000 mm: 1 Gy at the maximum, and the published 66.4% and 86.1% at 100 and 50 mm.
    one, scheme = field(), group({1: 100}, 5)
    scheme.ReferencedBeamSequence[0].update({"BeamDose": 0.664, "BeamDoseSpecificationPoint": [0, 100, 0]})
    share = item(ReferencedDoseReferenceNumber=4, CumulativeDoseReferenceCoefficient=round(0.861 / 0.664, 5))
    one.ControlPointSequence[-1].ReferencedDoseReferenceSequence = [share]
    points = [item(DoseReferenceNumber=4, DoseReferencePointCoordinates=[0, 50, 0])]
    plan = write_plan(tmp_path / "RP.dcm", [one], FractionGroupSequence=[scheme], DoseReferenceSequence=points)

    result, (warning,) = recalculated(tank, plan, output=tmp_path / "run", delivery={"fractions": 2})
    low = 100 * ((1000 / 1015) ** 2 - 1)
    assert [row["plan_gy"] for row in result.summary["beam_doses"]] == pytest.approx([0.664, 0.861], rel=1e-4)
    assert [row["difference_percent"] for row in result.summary["beam_doses"]] == pytest.approx([low, low], abs=0.4)
    assert "less" in warning and "calibration = {" in warning
    assert '<td class="n">0.664' in bixel.report(result.folder).read_text(encoding="utf-8")

    moved = {"calibration": AT_SSD, "isocentre_mm": [20, 0, 10]}
    result, warnings = recalculated(tank, plan, beams=moved)
    assert not warnings and result.summary["beam_doses"][0]["point_mm"] == [20, 100, 10]


@pytest.mark.parametrize("keys", [{}, {"method": "conformal", "search": {"count": 2, "voxels": 100, "step": 30}}])
def test_a_calibrated_plan_keeps_its_dose_through_its_run_folder_and_its_export(tank, keys, tmp_path):
    def planned(output, **beams):
        job = {
            "case": tank,
            "output": output,
            "prescription": {"PTV": 20},
            "solver": {"max_iterations": 8, "rounds": 1},
        }
        beams |= {"gantry": [0, 180], "beamlet_mm": 10, "machine": "6MV"}
        return bixel.run(job | {"beams": beams} | keys)

    usual = planned(tmp_path / "usual")
    run = planned(tmp_path / "run", calibration={"setup": "sad", "depth_mm": "max", "cgy_per_mu": 0.8})

    def gy_per_mu(result):
        return result.metric("PTV", "Dmean") / sum(one.monitor_units[-1] for one in result.treatments)

    assert gy_per_mu(run) / gy_per_mu(usual) == pytest.approx(0.8, rel=0.03)
    with catch_warnings(action="ignore"):
        path = bixel.export(run, tmp_path / "dicom", anatomy=False)[0]
    for source in (run.folder, path):
        again, warnings = recalculated(tank, source)
        assert again.metric("PTV", "Dmean") == pytest.approx(run.metric("PTV", "Dmean"), rel=0.003) and not warnings
    edited = pydicom.dcmread(path)
    edited.BeamSequence[0].ControlPointSequence[0].NominalBeamEnergy = 10
    edited.save_as(path)
    with pytest.raises(bixel.InputError, match="no built-in machine of 10 MV"):
        recalculated(tank, path)


@pytest.mark.parametrize(
    ("calibration", "cause"),
    [
        ({"setup": "ssd"}, "depth_mm is missing"),
        ({"setup": "ssd", "depth_mm": "deep"}, 'must be "max"'),
        ({"setup": "ssd", "depth_mm": 15}, "in the build-up of 15MV"),
        ({"setup": "ssd", "depth_mm": 100, "cgy_per_mu": 0.67}, "one dose at depth for 15MV and 6MV"),
        ([AT_SSD, AT_SSD], "two calibrations for one machine"),
        (AT_SSD | {"machine": "linac.toml"}, "must be a built-in one"),
        (AT_SSD | {"machine": "6MV-FFF"}, "for no machine that the job uses"),
    ],
)
def test_a_calibration_that_cannot_be_meant_is_refused(tank, calibration, cause, tmp_path):
    plan = write_plan(tmp_path / "RP.dcm", [field(), field(2, 15)])
    with pytest.raises(bixel.InputError, match=cause):
        recalculated(tank, plan, beams={"calibration": calibration})
