"""Algorithm WOP, the leaves and the field search, on arrays alone."""

import itertools

import numpy as np
import pytest
from cones import least_excess

from bixel.datasets.linac.geometry import beam_axes
from bixel.pipeline.methods.conformal.regions import voxel_bounds
from bixel.solvers.conformal.field_search import Name, basic_positions, coarse_sets
from bixel.solvers.conformal.wop import Voxels, wop
from bixel.solvers.leaves import openings as leaves


def problem(seed):
    """A third are rank-deficient by repeated and empty fields, and a third by having few voxels."""
    random = np.random.default_rng(seed)
    fields, count = random.integers(3, 60), random.integers(8, 30) if seed % 3 == 2 else 300
    doses = random.random((fields, count)) ** 2 * random.uniform(0.1, 10, (fields, 1))
    if seed % 3 == 1:
        doses = np.vstack([doses, 2 * doses[:3], doses[:1] + doses[1:2], np.zeros(count)])
    in_target = np.arange(count) < count // 3
    upper = np.where(in_target, 60 + 4 * (seed % 2), random.uniform(0, 40, count))
    return doses, Voxels(random.uniform(0.1, 5, count), np.where(in_target, 60, -np.inf), upper)


@pytest.mark.parametrize("options", [{}, {"bounded": False}, {"sample": 0.5}], ids=["default", "paper", "sampled"])
@pytest.mark.parametrize("seed", range(18))
def test_wop_meets_the_kkt_conditions_and_clarabels_optimum(seed, options):
    doses, voxels = problem(seed)
    found, target = wop(doses, voxels, **options), np.isfinite(voxels.lower)
    matrix, right = np.vstack([doses.T, -doses.T[target]]), np.r_[voxels.upper, -voxels.lower[target]]
    weights = 2 * np.r_[voxels.importance, voxels.importance[target]]
    excess = np.maximum(matrix @ found.x - right, 0)
    gradient, scale = (weights * excess) @ matrix, np.abs((weights * np.maximum(-right, 0)) @ matrix).max()
    assert found.x.min() >= 0 and np.abs(np.where(found.x > 0, gradient, np.minimum(gradient, 0))).max() < 1e-6 * scale
    assert found.value == pytest.approx(weights @ excess**2 / 2)
    assert found.value == pytest.approx(least_excess(matrix, right, weights)[1], rel=1e-6, abs=1e-7)


def test_the_leaf_example_of_section_11():
    """Figure 2: of 17 open rows in three groups, rows 0 to 5 close, and the others keep their middle third."""
    half = 30 + 3.0 * np.sin(np.arange(17))
    left, right = leaves.basic_position((-half + 6, half + 6), (1, 2, 1, 3), 3)
    assert np.flatnonzero(left < right).tolist() == list(range(6, 17))
    np.testing.assert_allclose([left[6:], right[6:]], [6 - half[6:] / 3, 6 + half[6:] / 3])
    groups = [leaves.basic_position((-half, half), (0, 3, i, i + 1), 3) for i in range(3)]
    assert [np.flatnonzero(a < b)[[0, -1]].tolist() for a, b in groups] == [[0, 5], [6, 10], [11, 16]]
    assert [len(basic_positions(p, 1, 1)) for p in (3, 4)] == [36, 100]


@pytest.mark.parametrize("seed", range(20))
def test_leaves_are_only_drawn_back_and_never_collide(seed):
    random = np.random.default_rng(seed)
    left = random.uniform(-50, 50, 14)
    right = left + np.r_[random.uniform(-10, 20, 13), 5]
    new_left, new_right = leaves.without_collisions((left, right))
    opened = left < right
    assert (new_left[1:] <= new_right[:-1]).all() and (new_left[:-1] <= new_right[1:]).all()
    assert (new_left <= left)[opened].all() and (new_right >= right)[opened].all()
    assert (new_left == new_right)[~opened].all()


def test_an_opening_holds_the_margin_and_shielding_covers_the_organ():
    point = np.array([[10.0, 2.0, 0]], dtype=np.float32)
    left, right = leaves.around(point, 0, 5, 5, 6)  # pairs from −15 to 15
    assert np.flatnonzero(left < right).tolist() == [2, 3, 4]
    np.testing.assert_allclose(right[2:5] - 10, [21**0.5, 5, 4])
    assert leaves.around(point, 90, 1, 5, 6)[0][1] == pytest.approx(1)  # the point is now at (2, −10)
    organ = np.array([np.inf, -5.0, 40]), np.array([-np.inf, 8.0, 50])
    opening = np.full(3, -20.0), np.full(3, 20.0)
    assert leaves.shielding(opening, organ, True)[0].tolist() == [-20, 8, -20]
    assert leaves.shielding(opening, organ, False)[1].tolist() == [20, -5, 20]


def test_a_table_that_passes_its_end_keeps_the_direction_and_the_wedge():
    for wedge in range(9):
        turned = Name(40, 88, wedge).turned(couch=4)
        before, after = beam_axes(40, 92), beam_axes(turned.gantry, turned.couch)
        assert (turned.gantry, turned.couch) == (320, -88) and (turned.wedge - 1) // 4 == (wedge - 1) // 4
        np.testing.assert_allclose(after[2], before[2], atol=1e-12)
        toes = [
            beam_axes(*angles, "HFS", 90 * (w - 1))[1] for angles, w in (((40, 92), wedge), (turned[:2], turned.wedge))
        ]
        assert wedge == 0 or np.allclose(*toes)


def test_the_coarse_sets_are_nested_and_end_in_the_papers():
    sets = coarse_sets(True, 1)
    assert all(set(small) <= set(large) for small, large in itertools.pairwise(sets))
    assert len(sets[-1]) == 360 - 2 * 5 * 5  # at gantry 0° and 180° the table changes nothing


def test_the_bounds_of_section_5_by_hand():
    points = np.array([[0, 0, 0], [9, 0, 0], [0, 0, 5], [2, 0, 0]], dtype=float)
    doses = np.array([[1.0, 0.1, 0.5, 0.2], [0.8, 0.1, 1.0, 0.8]])
    least, average = voxel_bounds(points, np.array([60, 60, 60, -np.inf]), doses)
    assert (least[3], average[3]) == pytest.approx((24, (24 + 60) / 2))
