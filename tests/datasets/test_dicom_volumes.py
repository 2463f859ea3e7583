import runpy

import numpy as np
import pytest
from conftest import ROOT
from matplotlib.path import Path as Polygon

from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.importers.dicom.raster import shares_of
from bixel.datasets.importers.dicom.slabs import slabs_of
from bixel.datasets.store.sources import read_patient

pytestmark = pytest.mark.filterwarnings("ignore::bixel.InputWarning")


@pytest.mark.parametrize("seed", range(8))
def test_shares_agree_with_points_tested_one_by_one(seed):
    rng = np.random.default_rng(seed)
    grid = Grid.of((1, 9, 11), (2, *rng.uniform(2, 4, 2)), (0, -10, -14))
    angles = np.sort(rng.uniform(0, 2 * np.pi, 12))[:: rng.choice([-1, 1])]
    corners = rng.uniform(3, 22, (12, 1)) * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    shares = shares_of(slabs_of([corners], np.array([0.0, 2]), np.array([-1.0, 1, 3])), grid)
    ours = np.zeros(grid.shape)
    ours[shares.box] = shares.values
    fine = grid.with_spacing(np.divide(grid.spacing_mm, [1, 30, 30]))
    inside = Polygon(corners[:, :2]).contains_points(fine.points_mm(np.arange(fine.size))[:, :2])
    np.testing.assert_allclose(ours[0], inside.reshape(9, 30, 11, 30).mean(axis=(1, 3)), atol=0.04)


@pytest.mark.parametrize(
    "source, target, listed_cc",
    [
        ("sts002", "GTV_Mass_CT", {"GTV_Mass_CT": 53.3}),
        pytest.param(
            "head-phantom.zip", "CTV", {"CTV": 121.2, "BrainStem": 33.9, "BODY": 6870}, marks=pytest.mark.slow
        ),
    ],
)
def test_real_exports_have_their_listed_volumes(data, source, target, listed_cc):
    patient = read_patient(data / "dicom" / source)
    volumes = {name: len(patient.structures[name]) * patient.grid.voxel_cc for name in listed_cc}
    assert volumes == pytest.approx(listed_cc, rel=0.03) and patient.targets == [target]


@pytest.mark.slow
def test_dvhs_from_the_1_mm_files_of_nelms_meet_the_analytic_values(data):
    errors_percent = runpy.run_path(str(ROOT / "benchmarks" / "nelms.py"))["errors_percent"]
    errors = np.abs(errors_percent(data / "dicom" / "nelms-dvh.zip", 1, 1))
    assert errors.shape == (20, 4) and errors.max() < 3
