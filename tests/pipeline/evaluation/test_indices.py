"""Indices and EQD2, against a dose whose isodoses are spheres."""

import numpy as np
import pytest
from plans import prepare, tiny_case, tiny_job

import bixel
from bixel.pipeline.aims.goal_terms import dvh_point

TARGET_MM = 16


def gy(radius_mm):
    return np.maximum(80 - radius_mm, 0)  # 60 Gy at 20 mm, and 30 Gy at 50 mm


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    radius = np.linalg.norm(np.indices((120,) * 3) - 59.5, axis=0)
    path, masks = tmp_path_factory.mktemp("ball") / "c.zarr", {"PTV": radius <= TARGET_MM, "Wide": radius <= 25}
    case = bixel.Case.from_arrays(path, density=np.ones(radius.shape), spacing_mm=(1, 1, 1), masks=masks, grid_mm=2.5)
    dose = gy(np.linalg.norm(case.grid.points_mm(np.arange(case.voxels)) - 59.5, axis=1))
    return bixel.evaluate(case, dose, prescription={"ptv": 60}, fractions=5)


def at(percent):
    return gy(TARGET_MM * (percent / 100) ** (1 / 3))


@pytest.mark.parametrize(
    ("structure", "metric", "value"),
    [
        ("PTV", "CI", (20 / 16) ** 3),
        ("PTV", "RTOG conformity index", (20 / 16) ** 3),
        ("PTV", "CI95%", (23 / 16) ** 3),
        ("PTV", "CI 57 Gy", (23 / 16) ** 3),
        ("PTV", "Paddick CI", (16 / 20) ** 3),
        ("Wide", "CI_Paddick", (20 / 25) ** 3),
        ("PTV", "R50%", (50 / 16) ** 3),
        ("PTV", "GI", (50 / 20) ** 3),
        ("PTV", "HI (ICRU 83)", (at(2) - at(98)) / at(50)),
        ("PTV", "RTOG HI", 79 / 60),
        ("PTV", "D50% EQD2(3)", at(50) * (at(50) / 5 + 3) / 5),
        ("Wide", "EQD2(10) V110Gy", 100 * (20 / 25) ** 3),  # 5 × 12 Gy
    ],
)
def test_metrics_of_spherical_isodoses(seen, structure, metric, value):
    assert seen.metric(structure, metric) == pytest.approx(value, rel=0.025)


def test_what_a_metric_lacks_is_named(seen):
    bare = bixel.evaluate(seen.case, seen.dose.values)
    for metric, words in [("CI", "no prescription"), ("Dmax EQD2(3)", "fractions")]:
        with pytest.raises(bixel.InputError, match=words):
            bare.metric("PTV", metric)
    assert bare.metric("PTV", "GI 200 Gy") == np.inf and bare.metric("PTV", "Paddick CI 200 Gy") == 0


def test_indirect_goals_are_judged_last_and_cannot_be_limits(tmp_path):
    job = tiny_job(tiny_case(tmp_path / "c.zarr").path, objective=[], prescription={"PTV": 50})
    job |= {"delivery": {"fractions": 5}, "goal": [{"structure": "Spinal Cord", "require": "D50% < 88 Gy EQD2(3)"}]}
    assert dvh_point(prepare(bixel.Job.load(job)).goals[0]) == pytest.approx((40, 50))  # 5 × 8 Gy
    measured = [{"structure": "PTV", "require": text} for text in ("GI 500 Gy < 4", "CI < 9", "Dmean EQD2(10) > 1 Gy")]
    bixel.run(job | {"goal": measured + job["goal"], "output": tmp_path / "run"})
    result = bixel.Result.open(tmp_path / "run")
    own, lines = result.dose[5:35], result.summary["verdict"]["goals"][-3:]
    expected = [999, (result.dose >= 50).sum() / 30, np.mean(own * (own / 5 + 10) / 12)]
    assert [line["value"] for line in lines] == pytest.approx(expected)
    assert [line["met"] for line in lines] == [False, True, True]
    assert result.metric("PTV", "mean EQD2(10)") == pytest.approx(expected[2])
    worse = prepare(bixel.Job.load(job | {"goal": [{"structure": "PTV", "require": "GI >= 3"}]}))
    assert any("do not steer: PTV GI >= 3" in text for text in worse.warnings)
    with pytest.raises(bixel.InputError, match="not held"):
        prepare(bixel.Job.load(job | {"limit": measured[1:2]}))


def test_each_lesion_has_its_own_index(tmp_path):
    z, y, x = np.indices((50, 50, 110)) - 24.5
    left, right = np.sqrt(x**2 + y**2 + z**2), np.sqrt((x - 60) ** 2 + y**2 + z**2)
    masks = {"A": left <= 8, "B": right <= 8, "Both": (left <= 8) | (right <= 8)}
    keys = {"density": np.ones(x.shape), "spacing_mm": (1, 1, 1), "grid_mm": 1}
    case = bixel.Case.from_arrays(tmp_path / "c.zarr", masks=masks, **keys)
    dose = np.maximum(np.maximum(30 - left, 32 - right), 0)  # 20 Gy at 10 mm, and at 12 mm
    seen = bixel.evaluate(case, dose, prescription={"A": 20, "B": 20})
    found = [seen.metric(name, "CI 20 Gy") for name in masks]
    assert found == pytest.approx(np.array([1000, 1728, 1364]) / 512, rel=0.03)
