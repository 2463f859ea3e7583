"""The gamma test on ramps, where it has a closed form."""

import numpy as np
import pytest

from bixel.pipeline.evaluation.gamma import pass_rate

SPACING = (3.0, 2.0, 1.0)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("percent", "mm"), [(3, 3), (1, 2)])
def test_an_offset_passes_up_to_the_distance_of_the_ramps_line(axis, percent, mm):
    """A ramp of slope s that is raised by d has γ = d / √(tolerance² + s²·distance²), but where the grid ends."""
    ramp = 100 - SPACING[axis] * np.indices(np.roll([20, 4, 4], axis))[axis]
    most = np.hypot(percent, mm)
    assert 0.8 <= pass_rate(ramp, ramp + 0.97 * most, SPACING, percent, mm) < 1
    assert pass_rate(ramp, ramp + 1.01 * most, SPACING, percent, mm) == 0


def test_low_doses_and_voxels_that_were_not_calculated_take_no_part():
    reference = np.repeat([100.0, 50, 9, 70], 16).reshape(4, 4, 4)
    evaluated = np.repeat([102.0, 54, 40, np.nan], 16).reshape(4, 4, 4)
    assert pass_rate(reference, evaluated, (1000, 1, 1)) == 0.5
