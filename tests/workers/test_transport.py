from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bixel.datasets.geometry import beam_axes
from bixel.datasets.grid import Grid, Image
from bixel.datasets.machines import load_machine
from bixel.workers.engine import rays
from bixel.workers.engine.transport import density_correction

GRID = Grid.of((40, 40, 40), (4, 4, 4), (-78, -78, -78))
POINTS = GRID.points_mm(np.arange(GRID.size)).astype(np.float32)
RADIUS = np.linalg.norm(POINTS, axis=1).reshape(GRID.shape)
CHEST = np.select([RADIUS < 10, RADIUS < 55, RADIUS < 75], [1, 0.25, 1], 0)
EDGES = np.linspace(-20, 20, 5)


def correction(density, fluence, u=EDGES, v=EDGES, points=POINTS, gantry=30, machine="6MV", isocentre=(0, 0, 0)):
    view = rays.View(beam_axes(gantry, 10), np.array(isocentre, dtype=np.float64), 1000.0)
    image = Image(GRID, density.astype(np.float32))
    return density_correction(image, load_machine(machine), view, fluence, u, v, view.project(points))


def test_it_is_linear():
    a, b = np.random.default_rng(0).random((2, 4, 4))
    whole = correction(CHEST, 3 * a - 0.5 * b)
    assert np.abs(whole).max() > 0.05
    assert whole == pytest.approx(3 * correction(CHEST, a) - 0.5 * correction(CHEST, b), abs=1e-5)
    assert not correction(CHEST, 0 * a).any()


@pytest.mark.parametrize("gantry", [0, 30, 90])
@pytest.mark.parametrize("shape", [RADIUS < 70, RADIUS < 1000], ids=["ball", "cube"])
def test_it_is_nearly_zero_in_water_of_any_shape(shape, gantry):
    found = correction(shape, np.ones((4, 4)), 5 * EDGES, 5 * EDGES, gantry=gantry)
    assert np.abs(found[shape.ravel()]).max() < 0.01


def test_cells_may_be_uneven():
    fluence = np.array([[1.0, 1, 1, 3]] * 4)
    merged = correction(CHEST, np.array([[1.0, 3]]), np.array([-20.0, 10, 20]), np.array([-20.0, 20]))
    assert merged == pytest.approx(correction(CHEST, fluence), abs=1e-5)


def test_threads_agree():
    with ThreadPoolExecutor(2) as pool:
        first, *others = pool.map(lambda _: correction(CHEST, np.ones((4, 4))), range(4))
    assert all(np.array_equal(first, other) for other in others)
