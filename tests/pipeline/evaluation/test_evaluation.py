"""Finely sampled structures, against what geometry gives."""

from dataclasses import replace

import numpy as np
import pytest

import bixel
from bixel.datasets.anatomy.dose import Dose, Refinement
from bixel.datasets.anatomy.grid import Grid, average_onto
from bixel.datasets.anatomy.patient import Patient
from bixel.datasets.phantoms.shapes import WATER, box, draw, ellipsoid
from bixel.datasets.store.case import write_case
from bixel.pipeline.aims.derived_structures import with_derived
from bixel.pipeline.evaluation.evaluation import Evaluation
from bixel.pipeline.job.tables import StructureTable
from bixel.pipeline.result import write_plan

GRID = Grid.of((20, 20, 20), (5, 5, 5), (-47.5,) * 3)
CENTRE = np.array([1.0, -2.0, 0.7])
POINTS = GRID.points_mm(np.arange(GRID.size))


def ball_cc(radius):
    return 4 / 3 * np.pi * radius**3 / 1000


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    ball, body = ellipsoid(tuple(CENTRE), (10, 10, 10)), box((0, 0, 0), (80, 80, 80))
    right = box((CENTRE[0] + 15, 0, 0), (30, 40, 40))
    solids = {"Ball": ball, "Right": right, "Left": ball - right, "Body": body}
    return write_case(tmp_path_factory.mktemp("ball"), draw("ball", GRID, [(body, WATER)], solids, ["Ball"], {}))


def test_a_sphere_in_a_linear_dose(case):
    """A cap of height h holds h²(3r − h) / 4r³ of a sphere."""
    seen = bixel.evaluate(case, (60 + POINTS[:, 0] - CENTRE[0]).reshape(case.shape))
    assert case.volume_cc("Ball") == pytest.approx(ball_cc(10), rel=0.003)
    for height in (1, 3, 10, 17):
        share = height**2 * (30 - height) / 4000
        assert seen.metric("ball", f"D{100 * share}%") == pytest.approx(70 - height, abs=0.05)
        assert seen.metric("Ball", f"D{share * ball_cc(10):.5f}cc") == pytest.approx(70 - height, abs=0.05)
        assert seen.metric("Ball", f"V{70 - height}Gy") == pytest.approx(100 * share, abs=0.2)
    assert [seen.metric("Ball", m) for m in ("Dmin", "Dmean", "Dmax")] == pytest.approx([50, 60, 70], abs=0.15)
    gy, weights = seen.doses("Ball", exclude=["Right"])
    assert gy.max() == pytest.approx(60, abs=0.15) and weights.sum() == pytest.approx(ball_cc(10) / 2, rel=0.02)


def test_fine_nodes_follow_a_curved_dose_that_voxels_miss(case):
    def curved(points):
        return 60 * np.exp(-((points - CENTRE) ** 2).sum(axis=1) / 200)

    refinement, values = Refinement.of(case), curved(POINTS).reshape(case.shape)
    fine, coarse = (Evaluation(case, d) for d in (Dose(values, refinement, curved(refinement.points_mm)), Dose(values)))
    for percent in (2, 50, 98):
        assert fine.dose_at("Ball", percent) == pytest.approx(60 * np.exp(-((percent / 100) ** (2 / 3)) / 2), rel=0.01)
    assert coarse.dose_at("Ball", 2) < 0.96 * fine.dose_at("Ball", 2)
    assert fine.dose_at("Body", 0) == pytest.approx(fine.dose_at("Ball", 0)) == pytest.approx(60, rel=0.01)


def test_air_without_a_dose_does_not_cool_the_skin(case):
    assert bixel.evaluate(case, case.spread(np.full(len(case.order), 50.0))).metric("Body", "Dmin") == 50


@pytest.mark.parametrize("side", [12, 90])
def test_one_hot_or_cold_voxel_is_found_in_a_body(tmp_path, side):
    water = np.ones((side,) * 3)
    case = bixel.Case.from_arrays(tmp_path / "c", density=water, spacing_mm=3, masks={"Body": water})
    water[4, 5, 6], water[8, 2, 3] = 9, 0.25
    seen = bixel.evaluate(case, water)
    assert [seen.metric("Body", metric) for metric in ("Dmin", "Dmax")] == pytest.approx([0.25, 9], abs=1e-5)


def test_a_dvh_is_that_of_the_sphere(case):
    table = bixel.evaluate(case.path, 60 + POINTS[:, 0] - CENTRE[0]).dvh().to_pydict()
    ball = np.array(table["structure"]) == "Ball"
    height = (70 - np.array(table["dose_gy"])[ball]).clip(0, 20)
    share = height**2 * (30 - height) / 4000
    np.testing.assert_allclose(np.array(table["volume_percent"])[ball], 100 * share, atol=0.3)
    np.testing.assert_allclose(np.array(table["volume_cc"])[ball], ball_cc(10) * share, atol=0.02)


@pytest.mark.parametrize("grid_mm", [None, 5])
def test_the_lung_phantoms_spheres_have_their_volumes_on_any_grid(tmp_path, grid_mm):
    lung = bixel.import_case("phantom:lung", tmp_path / "lung.zarr", grid_mm=grid_mm)
    assert [lung.volume_cc(name) for name in ("GTV", "PTV")] == pytest.approx([ball_cc(10), ball_cc(15)], rel=0.005)
    density = average_onto(lung.image.density, lung.image.grid, lung.grid).ravel()
    rim = lung.voxels_outside("PTV", ["GTV"])
    assert np.median(density[lung.structures["GTV"]]) > 0.9 and np.median(density[rim]) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("keys", "cc", "inner", "outer"),
    [
        ({"type": "margin", "of": "Ball", "margin_mm": 1}, ball_cc(11), 0, 11),
        ({"type": "margin", "of": "Ball", "margin_mm": 12}, ball_cc(22), 0, 22),
        ({"type": "margin", "of": "Ball", "margin_mm": -3}, ball_cc(7), 0, 7),
        ({"type": "margin", "of": ["Left", "Ball"], "margin_mm": -3}, ball_cc(7), 0, 7),
        ({"type": "ring", "of": "Ball", "margin_mm": 6, "gap_mm": 2}, ball_cc(16) - ball_cc(12), 12, 16),
        ({"type": "difference", "of": ["Ball", "Left"]}, ball_cc(10) / 2, 0, 10),
    ],
)
def test_what_is_derived_from_a_sphere(case, keys, cc, inner, outer):
    made = with_derived(case, [StructureTable(name="New", **keys)])
    assert made.volume_cc("New") == pytest.approx(cc, rel=0.015)
    assert len(made.structures["New"]) == pytest.approx(made.volume_cc("New") / GRID.voxel_cc, abs=1)
    offsets = made.samples("New").points_mm - CENTRE
    radii = np.linalg.norm(offsets, axis=1)
    assert inner - 0.3 < radii.min() and radii.max() == pytest.approx(outer, abs=0.3)
    assert keys["type"] != "difference" or offsets[:, 0].min() > -0.3  # nothing is left of the shared surface


@pytest.mark.parametrize("margin_mm", [0.5, 3, 7])
def test_a_margin_around_a_mask_has_the_volume_of_steiners_formula(tmp_path, margin_mm):
    """A box grows by slabs on its faces, quarter cylinders on its edges and eighths of a ball at its corners."""
    mask = np.pad(np.ones((4, 4, 4), dtype=bool), 6)
    given = {"density": np.ones(mask.shape), "spacing_mm": (5, 2.5, 2.5), "masks": {"Box": mask}}
    table = StructureTable(name="PRV", type="margin", of="Box", margin_mm=margin_mm)
    made = with_derived(bixel.Case.from_arrays(tmp_path / "c", **given), [table])
    faces_mm2, edges_mm = 2 * (20 * 10 + 20 * 10 + 10 * 10), 4 * (20 + 10 + 10)
    cc = (20 * 10 * 10 + faces_mm2 * margin_mm + edges_mm * np.pi * margin_mm**2 / 4) / 1000 + ball_cc(margin_mm)
    assert made.volume_cc("PRV") == pytest.approx(cc, rel=0.015)


def test_a_margin_ends_at_the_skin_and_a_difference_may_be_empty(case):
    tables = [
        StructureTable(name="Wide", type="margin", of="Ball", margin_mm=200),
        StructureTable(name="None", type="difference", of=["Left", "Ball"]),
    ]
    made = with_derived(case, tables)
    assert made.volume_cc("Wide") == pytest.approx(512, rel=0.001) and not len(made.structures["None"])


def test_a_store_without_shapes_fills_its_voxels_as_boxes(tmp_path):
    """As every store was written before shapes were kept."""
    voxels = np.flatnonzero((np.abs(POINTS) < 10).all(axis=1))
    cube = write_case(
        tmp_path / "c", Patient("cube", GRID.size, {"Cube": voxels, "All": np.arange(GRID.size)}, [], GRID)
    )
    seen = bixel.evaluate(cube, 60 + POINTS[:, 1])
    assert not cube.shapes and cube.volume_cc("Cube") == pytest.approx(8)
    assert [seen.metric("Cube", m) for m in ("D98%", "D50%", "D2cc")] == pytest.approx([50.4, 60, 65], abs=0.05)


def test_a_run_folder_keeps_derived_shapes_and_the_judged_dose(case, tmp_path):
    job = {"case": case, "prescription": {"Ball": 50}, "beams": {"gantry": [0], "beamlet_mm": 20}}
    job |= {"structure": [{"name": "PRV", "type": "margin", "of": "Ball", "margin_mm": 2}], "output": tmp_path / "r"}
    result = bixel.run(job | {"solver": {"max_iterations": 2, "rounds": 1}})
    refinement = Refinement.of(result.case)
    write_plan(
        replace(result, judged=Dose(result.dose, refinement, 20 + refinement.points_mm[:, 2] - CENTRE[2])),
        tmp_path / "r" / "plan.zarr",
    )
    opened = bixel.Result.open(tmp_path / "r")
    assert opened.judged.values is opened.dose
    assert [opened.metric("PRV", m) for m in ("Dmin", "Dmax")] == pytest.approx([8, 32], abs=0.25)
    assert bixel.Case(tmp_path / "r" / "plan.zarr" / "case").volume_cc("PRV") == pytest.approx(ball_cc(12), rel=0.01)


def test_a_case_from_arrays_keeps_its_masks_and_its_density(tmp_path):
    hu, mask = np.zeros((20, 30, 30)), np.zeros((20, 30, 30), dtype=bool)
    mask[5:8, 10:14, 20:25] = True
    given = {"spacing_mm": (2, 1, 1), "origin_mm": (100, 10, 0), "masks": {"PTV": mask}, "targets": "PTV"}
    case = bixel.Case.from_arrays(tmp_path / "c.zarr", hu=hu, **given)
    points = case.samples("PTV").points_mm
    assert case.grid.spacing_mm == (3, 3, 3) and case.volume_cc("PTV") == pytest.approx(0.12)
    np.testing.assert_allclose([points.min(0), points.max(0)], [[19.5, 19.5, 109], [24.5, 23.5, 115]], atol=0.02)
    np.testing.assert_allclose(case.image.density, 1)
    for wrong, words in (
        ({}, "either"),
        ({"density": hu - 1000}, "give `hu`"),
        ({"hu": hu[0]}, "shape"),
        ({"hu": hu + np.nan}, "finite"),
        ({"hu": hu, "spacing_mm": (1, -1, 1)}, "spacing_mm"),
        ({"hu": hu, "masks": {"PTV": mask[1:]}}, "mask of 'PTV'"),
        ({"hu": hu, "masks": {"PTV": mask + 1}}, "labels"),
        ({"hu": hu, "origin_mm": 1e9}, "origin_mm"),
        ({"hu": hu, "grid_mm": "fine"}, "grid_mm"),
        ({"hu": hu, "grid_mm": [[1, 2, 3]]}, "grid_mm"),
        ({"hu": hu, "masks": {1: mask}}, "dictionary of names"),
        ({"hu": hu, "targets": None}, "list of names"),
        ({"hu": hu, "targets": [["PTV"]]}, "list of names"),
        ({"hu": hu, "targets": ["GTV"]}, "not a structure"),
    ):
        with pytest.raises(bixel.InputError, match=words):
            bixel.Case.from_arrays(tmp_path / "other.zarr", **given | wrong)


def test_what_cannot_be_evaluated_is_refused(case):
    dose = np.ones(case.shape)
    with pytest.raises(bixel.InputError, match="case or its path first"):
        bixel.evaluate(dose, case)
    for wrong, words in ((dose[1:], "shape"), (-dose, "negative"), (dose * np.inf, "finite"), ("no.dcm", "not exist")):
        with pytest.raises(bixel.InputError, match=words):
            bixel.evaluate(case, wrong)
    for metric, words in (
        ("D95% > 3 Gy", "cannot be read"),
        ("D9cc", "metric 'D9cc'"),
        ("V95%", "prescription"),
        (95, "as text"),
    ):
        with pytest.raises(bixel.InputError, match=words):
            bixel.evaluate(case, dose).metric("Ball", metric)
