"""Contours as people draw them, against volumes that geometry gives."""

import numpy as np
import pytest
from dicom_files import box

from bixel.datasets.anatomy.grid import Grid
from bixel.datasets.importers.dicom.raster import shares_of
from bixel.datasets.importers.dicom.slabs import slabs_of

GRID = Grid.of((41, 50, 50), (2.5, 2, 2), (-50, -49, -49))
SLICES = GRID.axis_mm(0)


def measured(contours, **options):
    slabs = slabs_of([np.array(c, float) for c in contours], SLICES, np.append(SLICES, 52.5) - 1.25, **options)
    return shares_of(slabs, GRID).values.sum() * GRID.voxel_cc * 1000, " ".join(slabs.remarks)


def circle(radius, z, x=0.0, start=0.0, points=90):
    angles = start + np.linspace(0, 2 * np.pi, points, endpoint=False)
    return np.stack([x + radius * np.cos(angles), radius * np.sin(angles), np.full(points, z)], axis=1)


@pytest.mark.parametrize("z", [[-20, -15, -10, -5, 0, 5, 10, 15, 20], [-20, -17.5, -5, 0, 20], [-20, 0, 20]])
def test_a_leaning_cone_on_some_slices_is_the_whole_cone(z):
    volume, remarks = measured([circle(14 + at / 2, at, x=at / 2) for at in z])
    assert volume == pytest.approx(2.5 * np.pi * ((14 + SLICES[12:29] / 2) ** 2).sum(), rel=0.015)
    assert "interpolated" in remarks and "separate" not in remarks


def test_a_part_that_skips_slices_beside_one_that_does_not():
    volume, _ = measured(box((-30, -10), (0, 10), SLICES[:13]) + box((10, 30), (0, 10), SLICES[:13:3]))
    assert volume == pytest.approx(2 * 200 * 32.5, rel=0.01)


@pytest.mark.parametrize(
    "radii, apart, aside", [([9, 9, 9, 9], 25, 0), ([4, 7, 8, 7, 4], 15, 0), ([5, 5, 5], 10, 20), ([9], 40, 0)]
)
def test_separate_parts_are_not_bridged(radii, apart, aside):
    volume, remarks = measured(
        circle(radius, 2.5 * n + apart * part, aside * part) for part in (0, 1) for n, radius in enumerate(radii)
    )
    assert volume == pytest.approx(2 * 2.5 * np.pi * np.square(radii).sum(), rel=0.01) and "separate" in remarks


@pytest.mark.parametrize(
    "contours, area",
    [
        ([circle(20, 0), circle(20, 0.1, start=1, points=70)[::-1]], 400 * np.pi),
        ([circle(20, 0), circle(19.95, 0), circle(10, 0), circle(10, 0, start=2)], 300 * np.pi),
        ([circle(20, 0), circle(20, 0, x=0.6)], 400 * np.pi + 24),
        ([circle(20, 0), circle(19, 0)], 39 * np.pi),
        ([np.concatenate([circle(20, 0)] * 2)], 400 * np.pi),
        ([np.concatenate([circle(20, 0), [(20, 0, 0), (10, 0, 0)], circle(10, 0)[::-1]])], 300 * np.pi),
        (box((0, 20), (0, 20), [0]) + box((10, 30), (0, 20), [0]), 600),
    ],
)
def test_what_is_drawn_twice_counts_once_and_holes_stay(contours, area):
    assert measured(contours)[0] == pytest.approx(2.5 * area, rel=0.01)


def test_xor_contours_cancel_where_they_overlap():
    volume, _ = measured(box((0, 20), (0, 20), [0]) + box((10, 30), (0, 20), [0]), exclusive=True)
    assert volume == pytest.approx(2.5 * 400)
