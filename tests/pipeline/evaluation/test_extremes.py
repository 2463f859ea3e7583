"""Hot and cold spots, against what geometry gives."""

import numpy as np
import pytest

import bixel
from bixel.datasets.anatomy.dose import Dose
from bixel.pipeline.evaluation.evaluation import Evaluation

Z, Y, X = np.meshgrid(*[(np.arange(n) - n // 2) * 3.0 for n in (61, 71, 81)], indexing="ij")
BLOCK = (abs(X - 12) < 10) & (abs(Y) < 7) & (abs(Z + 6) < 16)  # its faces: x 1.5 to 22.5, y ±7.5, z −22.5 to 10.5


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    masks = {"Block": BLOCK, "Right": X > 10, "Body": np.ones(X.shape)}
    return bixel.Case.from_arrays(tmp_path_factory.mktemp("spots"), density=masks["Body"], spacing_mm=3, masks=masks)


@pytest.mark.parametrize("seed", range(4))
def test_a_block_in_a_steep_dose_has_its_extremes_at_its_corners(case, seed):
    slopes = np.random.default_rng(seed).uniform(-1, 1, 3)
    seen = Evaluation(case, Dose(400 + slopes[0] * X + slopes[1] * Y + slopes[2] * Z))
    for exclude, last_x in (((), 22.5), (("Right",), 10.5)):
        reach = slopes[:, None] * [[1.5, last_x], [-7.5, 7.5], [-22.5, 10.5]]
        assert seen.dose_at("Block", 0, exclude) == pytest.approx(400 + reach.max(axis=1).sum(), abs=1e-3)
        assert seen.dose_at("Block", 100, exclude) == pytest.approx(400 + reach.min(axis=1).sum(), abs=1e-3)


def test_a_small_hot_spot_is_measured_as_well_in_the_body_as_in_its_part(case):
    """The dose falls by 1 Gy a mm from a point, so 0.1 cc is a ball of 2.88 mm. Interpolation rounds the cone."""
    seen = bixel.evaluate(case, np.maximum(60 - np.sqrt((X - 12) ** 2 + Y**2 + (Z + 6) ** 2), 0))
    assert seen.metric("Body", "Dmax") == seen.metric("Block", "Dmax") == 60
    assert seen.metric("Body", "D0.1cc") == pytest.approx(seen.metric("Block", "D0.1cc"), abs=0.06)
    assert seen.metric("Body", "D0.1cc") == pytest.approx(60 - 2.88, abs=0.5)
    body, block = (seen.metric(name, "V56Gy") * case.volume_cc(name) / 100 for name in ("Body", "Block"))
    assert body == pytest.approx(block, rel=0.04)


def test_a_structures_figures_do_not_depend_on_the_goals():
    job = {"method": "recalculate", "case": "phantom:head-neck", "grid_mm": 10, "plan": "example:fields"}
    names = list(bixel.run(job).case.structures)
    one, other = (bixel.run(job | {"goal": [{"structure": n, "require": "Dmax < 200 Gy"}]}) for n in names[-2:])
    for name in names:
        for metric in ("Dmax", "D0.1cc", "Dmean", "Dmin"):
            assert one.metric(name, metric) == pytest.approx(other.metric(name, metric), rel=1e-6)
        assert one.metric(name, "Dmax") <= one.metric("Body", "Dmax") + 1e-6
