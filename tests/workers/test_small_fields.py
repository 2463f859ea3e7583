"""The built-in 6 MV machine, below the 30 mm from which it was fitted."""

import numpy as np
import pydicom
import pytest

import bixel
from bixel.datasets.linac.machines import load_machine
from bixel.pipeline.commissioning.comparison import water_dose
from bixel.pipeline.delivery.fluence import maps_through
from bixel.workers.tasks.forward import point_doses

# Measured on 17 Elekta linacs, 100 mm deep: Followill et al., J. Appl. Clin. Med. Phys. 13(5):282, 2012, Table 2.
MEASURED = {20: 0.790, 30: 0.842, 40: 0.878, 60: 0.930}


def test_output_factors_match_measured_ones():
    doses = {
        side: water_dose(load_machine("6MV"), (side, side), 1000, np.array([[0, 0, 100]]))[0]
        for side in (*MEASURED, 100)
    }
    assert {side: doses[side] / doses[100] for side in MEASURED} == pytest.approx(MEASURED, rel=0.02)


def test_another_systems_ten_square_fields_are_followed_after_one_factor(data, tmp_path):
    path = data / "rt-plans" / "square-fields-plan.dcm"
    plan = pydicom.dcmread(path, force=True)
    x, y, z = map(float, plan.BeamSequence[0].ControlPointSequence[0].IsocenterPosition)
    origin = (z - 295, y - 95, x - 295)
    case = bixel.Case.from_arrays(
        tmp_path / "tank.zarr", density=np.ones((60, 30, 60)), spacing_mm=(10,) * 3, origin_mm=origin
    )
    result = bixel.run({"method": "recalculate", "case": case, "plan": str(path)})
    ours = [
        point_doses(case.path, case.id, maps_through([own]), np.float32([[x, y, z]]))[0] for own in result.treatments
    ]
    ratios = np.divide(ours, [float(own.BeamDose) for own in plan.FractionGroupSequence[0].ReferencedBeamSequence])
    assert len(ratios) == 10 and np.abs(ratios / ratios.mean() - 1).max() < 0.02
